"""Hazard models fitted by maximum likelihood in JAX."""
