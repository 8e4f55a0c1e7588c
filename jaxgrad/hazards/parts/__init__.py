"""Parts that combine with any law and any data."""

from jaxgrad.hazards.parts.given import RelativeSurvival, Scaled

__all__ = ["RelativeSurvival", "Scaled"]
