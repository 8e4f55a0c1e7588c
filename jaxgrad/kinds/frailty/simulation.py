"""Drawing the factors that groups of lives share."""

from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files.grouping import table_groups
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.kinds.frailty.rows import (
    LOG_FACTOR,
    given_factor,
    with_factor,
)
from jaxgrad.numerics.precision import tracing
from jaxgrad.observations import Observations
from jaxgrad.quantities.evaluation import by_row
from jaxgrad.quantities.history import History, with_input
from jaxgrad.quantities.probabilities import cumulative_hazard


def _log_factors(model: SharedFrailty, accrued: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """For groups that have come through these cumulative hazards."""
    from scipy.special import lambertw

    if not (variance := float(model.variance)):
        return np.zeros(len(accrued))
    if model.distribution == "gamma":
        return np.log(np.maximum(generator.gamma(1 / variance, 1 / (1 / variance + accrued)), 1e-300))
    # By rejection, from the prior moved to the survivors' mode.
    mode = -lambertw(variance * accrued).real
    logs, pending = np.zeros(len(accrued)), np.arange(len(accrued))
    while len(pending):
        away = generator.normal(0, np.sqrt(variance), len(pending))
        logs[pending] = mode[pending] + away
        pending = pending[generator.exponential(size=len(away)) < -mode[pending] / variance * (np.expm1(away) - away)]
    return logs


def given_groups(
    model: SharedFrailty, entry: np.ndarray, rows: Observations | None, path: Any, seed: np.ndarray
) -> tuple[Hazard, Any]:
    """The model given a factor that is drawn for each group, and the `path` or rows with it.

    Without the column that names the groups, each life is one.
    """
    if rows is None or rows.table is None or not all(name in rows.table for name in model.by):
        return model, path
    if tracing():
        raise TypeError("The groups of a SharedFrailty are not simulated under jit, vmap or grad.")
    if model.selected is None and entry.any():
        raise DataError("Lives enter late, so give SharedFrailty selected=True or False.")
    codes, accrued = table_groups(rows.table, list(model.by)).codes, np.zeros(len(entry))
    if model.selected:
        spec = vars(cumulative_hazard)["spec"]
        accrued = by_row(spec.scalar, spec.need, model.family, {"t": entry, "given": accrued}, path)
    generator = np.random.default_rng((seed * 2**53).astype(np.uint64))
    logs = _log_factors(model, np.bincount(codes, accrued), generator)[codes]
    path = with_input(path, LOG_FACTOR.key, logs) if isinstance(path, History) else with_factor(path, logs)
    return given_factor(model.family), path
