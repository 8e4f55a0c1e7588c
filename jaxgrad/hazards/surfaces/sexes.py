"""Noticing that a surface is fitted to both sexes at once."""

import warnings

from jaxgrad.covariates.effects import effects, read_variables
from jaxgrad.errors import DataWarning
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.surfaces.lexis import by_calendar
from jaxgrad.observations.rows import Observations


def warn_of_sexes(model: Hazard, data: Observations) -> None:
    if data.table is None or not any(map(by_calendar, nodes(model))):
        return
    read = {name.casefold() for effect in effects(model) for name in read_variables(effect)}
    for name in (name for name in ("sex", "gender") if name in data.table and name not in read):
        codes, levels = data.table.labels(name)
        if len(present := [level for code, level in enumerate(levels) if (codes == code).any()]) > 1:
            warnings.warn(
                f"The rows for {name} {' and '.join(present)} are pooled in one surface. For one alone, keep only its "
                f"rows (--where {name}={present[0]}).",
                DataWarning,
                stacklevel=4,
            )
