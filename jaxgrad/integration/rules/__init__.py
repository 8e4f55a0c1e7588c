"""Panels, quadrature and tables for any function of time. Nothing here knows of a model."""
