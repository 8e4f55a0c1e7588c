"""Hazards by age and year."""
