"""Fits whose penalty sets some coefficients to exactly 0."""
