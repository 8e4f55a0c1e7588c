"""Parts that combine with any law and any data."""

from jaxgrad.hazards.parts.given import RelativeSurvival, Scaled
from jaxgrad.hazards.parts.heterogeneity import Cure, Frailty
from jaxgrad.hazards.parts.joined import Select, Spliced, Sum
from jaxgrad.hazards.parts.shared import SharedFrailty

__all__ = ["Cure", "Frailty", "RelativeSurvival", "Scaled", "Select", "SharedFrailty", "Spliced", "Sum"]
