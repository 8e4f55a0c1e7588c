"""Integrals that have no closed form."""
