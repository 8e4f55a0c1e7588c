"""Parts that join several laws into one decrement: side by side, by age, or by time since selection."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import Column, resolved
from jaxgrad.hazards.base import Hazard, joint_jump_times
from jaxgrad.hazards.decrements import Additive, require_single
from jaxgrad.hazards.families.piecewise import increasing, overlap
from jaxgrad.hazards.parts.given import per_life
from jaxgrad.integration.rules.panels import Span
from jaxgrad.models.modules import replace, show
from jaxgrad.models.parameters import known
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced
from jaxgrad.observations.sketch import Sketch


class Sum(Additive):
    """One decrement whose hazard is a sum of named terms: `Sum(early=Weibull(), late=Gompertz())`.

    The data do not say which term caused an event; if they do, use `Decrements`. `model["early"]` is one term.
    """

    def starting_points(self, sketch: Sketch) -> Sequence["Sum"]:
        count = len(self.terms)
        levels = np.linspace(0, 1, 41)
        rank = np.interp(sketch.time, sketch.quantiles(levels), levels)
        points = list(self.started_from([sketch.share(1 / count)] * count))
        # Terms of one family must start apart, and any term may be the one that explains the early events.
        leaning = [math.comb(count - 1, k) * rank**k * (1 - rank) ** (count - 1 - k) for k in range(count)]
        orders = itertools.permutations(leaning) if count < 4 else (leaning[k:] + leaning[:k] for k in range(count))
        for order in orders if count > 1 else ():
            points += self.started_from([dataclasses.replace(sketch, events=sketch.events * w) for w in order])[:1]
        return points


class Spliced(Additive):
    """A different law on each range of ages: `Spliced([1, 40], infant=Weibull(), young=Exponential(), old=Gompertz())`.

    Each law sees the age itself, not the time since its knot. The hazard may jump at a knot, which belongs to the
    range that ends there. `model["old"]` is one law.

    Args:
        knots: The ages at which the law changes.
        terms: The laws in order of age, as one dict.
        **named: Or by name.
    """

    knots: Array = known()

    def __init__(self, knots: Any, terms: Mapping[Any, Hazard] | None = None, /, **named: Hazard) -> None:
        super().__init__(terms, **named)
        self.knots = increasing(as_float(knots).reshape(-1), "knots")
        if len(self.knots) != len(self.terms) - 1 or not len(self.knots):
            raise ValueError(
                f"Spliced needs one or more knots and one more law than knots, not {len(self.knots)} knots and "
                f"{len(self.terms)} laws."
            )

    def __repr__(self) -> str:
        return super().__repr__().replace("(", f"({show(self.knots)}, ", 1)

    def _ranges(self) -> list[tuple[Hazard, Scalar, Scalar]]:
        edges = [-math.inf, *self.knots, math.inf]
        return list(zip(self.terms, edges[:-1], edges[1:], strict=True))

    def log_hazard(self, t: Scalar) -> Scalar:
        # A law is never asked about an age outside its range, where it may overflow or be undefined.
        logs = [law.log_hazard(overlap(t, t, low, high)[1]) for law, low, high in self._ranges()]
        return jnp.select([t <= knot for knot in self.knots], logs[:-1], logs[-1])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return sum(law.cumulative_hazard(*overlap(start, end, low, high)) for law, low, high in self._ranges())

    def jump_times(self) -> Times:
        return joint_jump_times(self.knots, super().jump_times())

    def _spans(self, span: Span) -> Sequence[Span]:
        return [span.within(low, high) for _, low, high in self._ranges()]

    def _windows(self, sketch: Sketch) -> list[Sketch]:
        return [sketch.window(low, high) for _, low, high in self._ranges()]

    def adapted(self, sketch: Sketch) -> "Spliced":
        pairs = zip(self.terms, self._windows(sketch), strict=True)
        return replace(self, terms=tuple(law.adapted(window) for law, window in pairs))

    def starting_points(self, sketch: Sketch) -> Sequence["Spliced"]:
        return self.started_from(self._windows(sketch))

    def explain_failure(self, sketch: Sketch) -> str | None:
        for name, law, window in zip(self.labels, self.terms, self._windows(sketch), strict=True):
            if not window.events.any():
                return f"the range of {name!r} has no event. Move the knots, or leave that law out."
            if reason := law.explain_failure(window):
                return f"in the range of {name!r}, {reason}"
        return None


class Select(Hazard):
    """A select period and then an ultimate law: `select(t - selected)` for `period`, and after it `ultimate(t)`.

    Time is age. Before selection, too, a life follows the ultimate law.

    Args:
        select: The model by duration since selection. To let it depend on the age at selection, as it usually
            does, write `Regression(PiecewiseConstant([1]), ph="issue_age")` or the like.
        ultimate: The model by age.
        period: The length of the select period.
        selected: The age at selection: the column that holds it, or one number for all.
    """

    select: Hazard
    ultimate: Hazard
    period: Scalar = known()
    selected: Any = known()
    _own_clock: ClassVar[bool] = True

    def __init__(self, select: Hazard, ultimate: Hazard, period: Any, selected: Any) -> None:
        require_single(select, "Select's select model")
        require_single(ultimate, "Select's ultimate model")
        self.select, self.ultimate, self.period = select, ultimate, as_float(period)
        if self.period.ndim or not (is_traced(self.period) or 0 < self.period < math.inf):
            raise ValueError(f"The select period must be one positive, finite time, not {period}.")
        self.selected = per_life(selected, "Select's age at selection")

    def log_hazard(self, t: Scalar) -> Scalar:
        selected = resolved(self.selected)
        inside = (selected <= t) & (t <= selected + self.period)
        select = self.select.log_hazard(jnp.where(inside, t - selected, self.period))
        return jnp.where(inside, select, self.ultimate.log_hazard(jnp.where(inside, selected + self.period, t)))

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        selected = resolved(self.selected)
        first, last = overlap(start, end, selected, selected + self.period)
        before = self.ultimate.cumulative_hazard(*overlap(start, end, -jnp.inf, selected))
        after = self.ultimate.cumulative_hazard(*overlap(start, end, selected + self.period, jnp.inf))
        return before + self.select.cumulative_hazard(first - selected, last - selected) + after

    def jump_times(self) -> Times:
        durations = joint_jump_times(jnp.stack([0 * self.period, self.period]), self.select.jump_times())
        return joint_jump_times(resolved(self.selected) + durations, self.ultimate.jump_times())

    def _spans(self, span: Span) -> Sequence[Span]:
        return [span.on_clock(lambda t: t - resolved(self.selected)).within(0.0, self.period), span]

    def _clocks(self, t: Scalar) -> Sequence[Scalar]:
        duration = t - resolved(self.selected)
        return [jnp.where(duration > 0, duration, 0.0), t]

    def _periods(self, sketch: Sketch) -> tuple[Sketch, Sketch]:
        """The select and the ultimate experience. A sketch has no columns, so entry stands for selection."""
        selected = sketch.entry if isinstance(self.selected, Column) else self.selected
        entry, exit, time = (t - selected for t in (sketch.entry, sketch.exit, sketch.time))
        select = dataclasses.replace(sketch, entry=entry, exit=exit, time=time).window(0.0, self.period)
        ultimate = sketch.window(selected + self.period, np.inf)
        return select, ultimate if ultimate.events.any() else sketch

    def adapted(self, sketch: Sketch) -> "Select":
        select, ultimate = self._periods(sketch)
        return replace(self, select=self.select.adapted(select), ultimate=self.ultimate.adapted(ultimate))

    def starting_points(self, sketch: Sketch) -> Sequence["Select"]:
        both = Additive(select=self.select, ultimate=self.ultimate).started_from(self._periods(sketch))
        return [replace(self, select=pair["select"], ultimate=pair["ultimate"]) for pair in both]
