"""Why a fit of a shared frailty fails."""

import numpy as np

from jaxgrad.kinds.lives.guide import HazardGuide
from jaxgrad.models.modules import listed


class FrailtyGuide(HazardGuide):
    def reason(self, involved: list[str]) -> str | None:
        families_reason = super().reason(involved)
        selected_late = self.flat.model.selected and np.median(self.sample.entry) > 0
        if families_reason or not (involved and selected_late):
            return families_reason
        return (
            f"No maximum was found in {listed(involved)}. Groups that were selected by a long survival of all "
            "their lives tell little of the hazard's level. If a group would have been in the data without some "
            "of its lives, as a scheme would, pass selected=False."
        )
