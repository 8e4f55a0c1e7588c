"""The rows of Cox's model as the engine's units, where its formula reads the time."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import Formula
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.packed import Packed
from jaxgrad.engine.placement import CORES, Placement
from jaxgrad.engine.units import Totals, Units
from jaxgrad.errors import DataError
from jaxgrad.hazards.partial import NO_CURVES, baselines, time_of
from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.kinds.lives.residuals import Events
from jaxgrad.kinds.partial.causes import causes_of, faults, regression_effects
from jaxgrad.kinds.partial.guide import PartialGuide
from jaxgrad.kinds.partial.kind import RiskedLives
from jaxgrad.kinds.varying.columns import bind_with_time
from jaxgrad.kinds.varying.packed import PackedVarying, over_causes
from jaxgrad.kinds.varying.terms import risks_of, row_influences, row_values
from jaxgrad.numerics.arrays import ByRow
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.rows import Observations


class VaryingGuide(PartialGuide):
    def warn_of_data(self, data: Units) -> None:
        """The time is no outcome, even where it has the name of the column of exits."""

    def flat_directions(self, data: Units, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        packed = PackedVarying(self.flat, data, {}, CORES)
        information = packed.information(np.zeros(len(moving)))[np.ix_(moving, moving)]
        sizes = np.sqrt(abs(information.diagonal()))
        sizes = np.where(sizes > 1e-9 * sizes.max(initial=0), sizes, np.inf)
        shares, directions = np.linalg.eigh(information / np.outer(sizes, sizes))
        sums = directions[:, shares < 1e-9]
        involved = abs(sums).max(axis=1, initial=0) > 1e-4
        return np.flatnonzero(moving)[involved], sums[involved]

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        return super(PartialGuide, self).obstacle(totals, moving) or self.unseen(moving)


class VaryingLives(RiskedLives):
    """Its fit has coefficients and their errors, and no baseline."""

    precedence = 4
    guide = VaryingGuide

    @staticmethod
    def claims(model: Any) -> bool:
        return time_of(model) is not None

    def require_units(self, model: Any, data: Any) -> None:
        super().require_units(model, data)
        laws = list(model.by_cause().values()) or [model]
        if not all(baselines(law) and regression_effects(law) for law in laws):
            raise TypeError(
                "Beside Cox(time=), each cause needs Cox and a formula. Fit the other causes by themselves."
            )
        if not all(isinstance(effect, Formula) for law in laws for effect in regression_effects(law)):
            raise TypeError("With Cox(time=), each effect must be a formula. Give the covariates as a table's columns.")
        if len({time_of(law) for law in laws} - {None}) > 1:
            raise TypeError("The causes call the time by different names. Give them one.")

    def bind(self, model: Any, data: Units, invalid: Invalid) -> tuple[Any, Units]:
        return bind_with_time(model, data, str(time_of(model)), invalid)

    def packed(
        self,
        flat: Flat,
        data: Observations,
        centers: Mapping[str, np.ndarray],
        placement: Placement,
        whole: Totals | None,
    ) -> Packed:
        return PackedVarying(flat, data, centers, placement)

    def completed(self, flat: Flat, model: Any, free: np.ndarray, data: Observations) -> Any:
        return model

    def _traced(self, function: Callable[..., ByRow], model: Any, data: Observations[Array]) -> Array:
        multipliers = jnp.asarray(multiplicity(data), jnp.result_type(data.lower, 1.0))
        risks = [risks_of(cause, data) for cause in causes_of(model, data)[0]]
        return (
            multipliers * over_causes(function, model, risks, multipliers) * jnp.where(faults(model, data), jnp.nan, 1)
        )

    def traced(self, model: Any, data: Observations[Array], panels: Any, *, verified: bool = True) -> Array:
        return self._traced(row_values, model, data)

    def traced_influences(self, model: Any, data: Observations[Array], panels: Any) -> Array:
        return self._traced(row_influences, model, data)

    def residuals(self, fit: Any, name: str, cause: Any, data: Observations | None) -> Any:
        if name in ("score", "dfbeta"):
            return NotImplemented
        raise DataError(NO_CURVES)

    def events_expected(self, model: Any, data: Observations, cause: Any, own_rows: bool) -> Events:
        raise DataError(NO_CURVES)

    def with_covariates(self, model: Any, covariates: Any) -> tuple[Any, Any]:
        raise DataError(NO_CURVES)
