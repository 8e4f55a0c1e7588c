"""Surfaces whose log rate is a sum of terms in age, period and cohort."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from jaxgrad.covariates.effects import Column
from jaxgrad.hazards.surfaces import starting
from jaxgrad.hazards.surfaces.cells import cells_of
from jaxgrad.hazards.surfaces.lexis import Lexis
from jaxgrad.hazards.surfaces.series import Series
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import anonymous, known
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.sketch import Sketch

Response = str | Callable[[np.ndarray], np.ndarray]

_RESPONSES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "flat": np.ones_like,
    "rising": lambda ages: ages - ages.mean(),
    "falling": lambda ages: ages.mean() - ages,
    "young": lambda ages: np.maximum(ages.mean() - ages, 0.0),
    "curved": lambda ages: (ages - ages.mean()) ** 2 - ages.var(),
}


def _shape(response: Response, ages: np.ndarray) -> np.ndarray | None:
    if isinstance(response, str):
        return None if response == "free" else _RESPONSES[response](ages)
    values = np.asarray(response(ages.copy()), float)
    if values.shape not in ((), ages.shape) or not np.isfinite(values).all() or not values.any():
        raise ValueError(f"A response must give a finite number for each of the {len(ages)} ages, and not all 0.")
    return values + np.zeros(len(ages))


class Surface(Lexis):
    """`log m(x, t) = level[x] + Σ response[x] index[t] + response[x] cohort[t - x]`, for exposures by age and year.

    Each response is "free", to be fitted; "flat", for 1; "rising", for x less the mean age; "falling", for minus that;
    "young", for the latter where it is positive; "curved", for its square less that square's mean; or your own
    function of the array of ages. The constraints that make the terms unique are found and imposed.

    Args:
        period: A response for each index by year.
        cohort: That of the cohort effect, if there is one.
        level: Whether each age has a level of its own.
        year: The column of years.
        pool: How many of the first cohorts, and of the last, share their neighbor's effect, since they are seen in
            few cells. A cohort without deaths always does.
    """

    series: tuple[Series, ...] = anonymous(labels="names")
    names: tuple[str, ...] = eqx.field(static=True, default=())
    responses: tuple[Any, ...] = eqx.field(static=True, default=())
    shapes: tuple[Array | None, ...] = known(default=())
    has_level: bool = eqx.field(static=True, default=True)
    has_cohort: bool = eqx.field(static=True, default=False)
    pool: Array = known(default=None)
    shifts: Array | None = known(default=None)

    def __init__(
        self,
        period: Sequence[Response] = (),
        cohort: Response | None = None,
        *,
        level: bool = True,
        year: str = "year",
        pool: int = 0,
    ) -> None:
        self.responses = (
            *([period] if isinstance(period, str) or callable(period) else period),
            *[cohort] * (cohort is not None),
        )
        for each in self.responses:
            if not callable(each) and each not in ("free", *_RESPONSES):
                raise ValueError(
                    f"A response is a function of age or one of: free, {', '.join(_RESPONSES)}; not {each!r}."
                )
        if not self.responses:
            raise ValueError("A surface needs a term by period or by cohort.")
        if not isinstance(pool, int | np.integer) or pool < 0:
            raise ValueError(f"pool must be a number of cohorts, not {pool!r}.")
        self.year, self.has_level, self.has_cohort, self.pool = (
            Column(year),
            bool(level),
            cohort is not None,
            np.array(pool),
        )
        self.series, self.names, self.shapes, self.by_cohort = (), (), (), False
        self.shifts = None
        # Only until the data give them, which is before anything reads them.
        self.ages = self.knots = self.years = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        shown = [f"pool={self.pool}"] * bool(self.pool)
        if type(self) is Surface:
            each = [
                repr(own) if isinstance(own, str) else getattr(own, "__name__", "function") for own in self.responses
            ]
            cohort = [f"cohort={each.pop()}"] if self.has_cohort else []
            shown = [f"[{', '.join(each)}]", *cohort, *["level=False"] * (not self.has_level), *shown]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _term_names(self) -> list[tuple[str, str]]:
        """For each term, the names of its response and of its index."""
        count = len(self.responses) - self.has_cohort
        numbers = [""] if count == 1 else range(1, count + 1)
        return [(f"response{n}", f"index{n}") for n in numbers] + [("cohort_response", "cohort")] * self.has_cohort

    def _log_rate(self, cell: Array, place: Array, year: Scalar) -> Scalar:
        values = {name: jnp.asarray(each.whole()) for name, each in zip(self.names, self.series, strict=True)}
        found = values["level"][cell] if self.has_level else 0.0
        for (response, index), shape in zip(self._term_names(), self.shapes, strict=True):
            own = place
            if index == "cohort":
                firsts = jnp.asarray(self.series[self.names.index(index)].points)
                own = jnp.maximum(
                    jnp.searchsorted(firsts, year - jnp.asarray(self.ages)[cell], "right", method="compare_all") - 1, 0
                )
            found += (values[response] if shape is None else jnp.asarray(shape))[cell] * values[index][own]
        return found if self.shifts is None else found + jnp.asarray(self.shifts)[cell, place]

    def adapted(self, sketch: Sketch) -> Self:
        cells = cells_of(sketch, self.year, type(self).__name__, int(self.pool) if self.has_cohort else None)
        shapes = tuple(_shape(response, cells.ages) for response in self.responses)
        pairs = zip(self._term_names(), shapes, strict=True)
        terms = [starting.Term(*names, shape) for names, shape in pairs]
        with threadpool_limits(1, "blas"):
            found = starting.fitted(cells, terms, self.has_level)
        grid = {"ages": cells.ages, "knots": cells.knots, "years": cells.years, "shifts": None}
        return replace(self, series=tuple(found.values()), names=tuple(found), shapes=shapes, **grid)

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        return [self]


class LeeCarter(Surface):
    """`log m(x, t) = level[x] + response[x] index[t]`. The responses add up to 1, and the indices to 0."""

    def __init__(self, *, year: str = "year") -> None:
        super().__init__(["free"], year=year)


class AgePeriodCohort(Surface):
    """`log m(x, t) = level[x] + index[t] + cohort[t - x]`. The last two add up to 0, and the cohorts have no trend.

    The arguments are those of `Surface`.
    """

    def __init__(self, *, year: str = "year", pool: int = 0) -> None:
        super().__init__(["flat"], "flat", year=year, pool=pool)


class CairnsBlakeDowd(Surface):
    """`log m(x, t) = index1[t] + (x - mean age) index2[t]`: for the central rate, not the logit of q."""

    def __init__(self, *, year: str = "year") -> None:
        super().__init__(["flat", "rising"], level=False, year=year)


class RenshawHaberman(Surface):
    """`log m(x, t) = level[x] + response[x] index[t] + cohort[t - x]`: Lee and Carter's, with cohorts that add up to 0.

    The arguments are those of `Surface`.
    """

    def __init__(self, *, year: str = "year", pool: int = 0) -> None:
        super().__init__(["free"], "flat", year=year, pool=pool)


class Plat(Surface):
    """`log m(x, t) = level[x] + index1[t] + d index2[t] + max(d, 0) index3[t] + cohort[t - x]`.

    There d is the mean age less x. The indices add up to 0, and the cohorts have no quadratic trend. The other
    arguments are those of `Surface`.

    Args:
        young: Whether to have the third index, which Plat leaves out for old ages alone.
    """

    def __init__(self, *, young: bool = True, year: str = "year", pool: int = 0) -> None:
        super().__init__(["flat", "falling", *["young"] * young], "flat", year=year, pool=pool)
