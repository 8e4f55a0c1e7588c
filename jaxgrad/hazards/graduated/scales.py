"""Noticing that a standard table and some data count time from different origins."""

import warnings

from jaxgrad.errors import DataWarning
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.graduated.standard import DurationTable, StandardTable
from jaxgrad.hazards.parts.given import RelativeSurvival
from jaxgrad.observations.rows import Observations
from jaxgrad.observations.scales import stated_scale


def warn_of_scale(model: Hazard, data: Observations) -> None:
    tables = [node for node in nodes(model) if isinstance(node, StandardTable)]
    # A background table is read at the age at entry plus the duration.
    if not tables or any(isinstance(node, RelativeSurvival) for node in nodes(model)):
        return
    own = "duration" if isinstance(tables[0], DurationTable) else "age"
    if (stated := stated_scale(data)) not in (None, own):
        message = f"The standard table is by {own}, and the data are by {stated}. Each is read as the other."
        warnings.warn(message, DataWarning, stacklevel=4)
