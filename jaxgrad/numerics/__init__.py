"""Quadrature, stable special functions and precision. Nothing here knows of hazards."""
