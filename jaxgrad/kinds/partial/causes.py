"""The causes whose baselines are left free, and what they ask of a model and of its rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.partial import FineGray, Partial, baselines, map_baselines
from jaxgrad.hazards.regression import Regression
from jaxgrad.kinds.lives.columns import membership, multiplicity
from jaxgrad.kinds.partial.risk_sets import RiskSets, risk_sets
from jaxgrad.kinds.partial.subdistribution import with_lingering
from jaxgrad.kinds.partial.terms import Tallies, tallies
from jaxgrad.numerics.precision import Array, ArrayT, Scalar, is_traced, namespace
from jaxgrad.observations.rows import LIVES, Observations, describe_rows

_SMOOTH = "For a baseline of almost any shape that takes such rows, use Regression(BSpline(), ph=...)"
_BY_CAUSE = (
    "Fit Decrements with a Regression(BSpline(), ...) for each cause, and ask for its cumulative_incidence. Its "
    "effects are on each cause's hazard"
)


class Absent(Hazard):
    """In a baseline's place, it leaves an event's term as its effects alone, and survival's as 0."""

    def log_hazard(self, t: Scalar) -> Scalar:
        return jnp.zeros_like(t)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return jnp.zeros_like(end)


def without_baselines(model: Hazard) -> Hazard:
    return map_baselines(lambda _: Absent(), model)


def regression_effects(model: Hazard) -> list[Any]:
    return [effect for node in nodes(model) if isinstance(node, Regression) for effect in node.effects]


class Cause(NamedTuple):
    """One with a free baseline: its label if the model has several, its model, and which rows are its events."""

    label: str | None
    model: Hazard
    events: Array

    @property
    def baseline(self) -> Partial:
        return baselines(self.model)[0]

    @property
    def effects(self) -> list[Any]:
        return regression_effects(self.model)

    def strata(self, data: Observations[ArrayT]) -> ArrayT | None:
        return None if self.baseline.stratum is None else data.design[self.baseline.stratum.key][0]

    def risk_sets(self, data: Observations[Array]) -> tuple[RiskSets, Array | bool]:
        """Its own; and the events for which those are not defined."""
        multipliers = multiplicity(data)
        sets = risk_sets(data, self.events & (multipliers > 0), self.strata(data))
        return with_lingering(sets, data, multipliers) if isinstance(self.baseline, FineGray) else (sets, False)

    def tallies(self, sets: RiskSets, data: Observations[Array]) -> Tallies:
        return tallies(sets, multiplicity(data), data.count if self.baseline.ties == "efron" else None)


def require_structure(model: Any) -> None:
    """Refuse a free baseline anywhere but under `ph` and `Decrements`."""
    for node in nodes(model) if baselines(model) else ():
        if isinstance(node, Partial) or not (inside := baselines(node)):
            continue
        name = type(inside[0]).__name__
        advice = f"{_BY_CAUSE}." if isinstance(inside[0], FineGray) else "Use BSpline in its place."
        if type(node) not in (Regression, Decrements):
            raise TypeError(
                f"{name} cannot be fitted inside {type(node).__name__}, where its baseline would not cancel from the "
                f"partial likelihood. {advice}"
            )
        if isinstance(node, Regression) and set(node.targets) - {"ph"}:
            raise TypeError(
                f"Around {name} a Regression takes only ph, the one effect under which the baseline cancels. {advice}"
            )
        if isinstance(node, Decrements) and any(isinstance(each, FineGray) for each in inside):
            raise TypeError("FineGray is a model of one cause among all. Fit each cause's by itself.")


def faults(model: Hazard, data: Observations[Array]) -> Array | bool:
    """Raise for concrete rows that a partial likelihood cannot use. Of traced ones, say which they are."""
    found = []
    event = data.upper < np.inf
    first, *_ = baselines(model)
    smooth = _BY_CAUSE if isinstance(first, FineGray) else _SMOOTH
    xp = namespace(data.entry, data.lower, data.upper, data.cause, data.horizon)
    if data.kind is not None:
        found.append((data.kind != LIVES, "exposures", smooth))
    if data.horizon is not None:
        found.append((xp.isfinite(data.horizon), "a horizon", smooth))
    if not data.exact:
        found.append((event & (data.upper > data.lower), "an event in an interval", smooth))
    at_origin = (data.entry == 0) & (data.entry.min() == 0)
    advice = "Give it an earlier entry, since nobody is at risk at the moment of entering"
    found.append((event & (data.lower == data.entry) & ~at_origin, "an event at the life's entry", advice))
    if isinstance(first, FineGray):
        if first.cause not in data.causes:
            known = f"Their causes are: {', '.join(data.causes)}" if data.causes else "Give them a 'cause'"
            raise DataError(f"The data have no cause {first.cause!r} for FineGray. {known}.")
        unsure = [label in dict(data.cause_sets) for label in data.causes]
    else:
        unsure = list(membership(model, data).sum(axis=1) > 1)
    if any(unsure := [*unsure, True][: len(data.causes) + 1]):
        found.append((event & xp.asarray(unsure)[data.cause], "an event of uncertain cause", smooth))
    faulty: Array | bool = False
    for bad, what, advice in found:
        if not is_traced(bad) and bad.any():
            where = describe_rows(data, bad, entry=data.entry, lower=data.lower)
            raise DataError(f"A partial likelihood cannot use {what}, as in {where}. {advice}.")
        faulty = faulty | bad
    return faulty


def causes_of(model: Hazard, data: Observations[ArrayT]) -> tuple[list[Cause], Observations[ArrayT] | None]:
    """Those with free baselines; and if there are others, the rows with the events of those alone."""
    event = data.upper < np.inf
    xp = namespace(data.upper, data.cause)
    if not (each := model.by_cause()):
        own = baselines(model)[0]
        return [
            Cause(
                None,
                model,
                event & (data.cause == data.causes.index(own.cause)) if isinstance(own, FineGray) else event,
            )
        ], None
    members = xp.asarray(membership(model, data))[data.cause]
    found = [Cause(label, law, event & members[:, i]) for i, (label, law) in enumerate(each.items()) if baselines(law)]
    if len(found) == len(each):
        return found, None
    taken = sum(cause.events for cause in found) > 0
    return found, data.replace(upper=xp.where(taken, np.inf, data.upper), cause=xp.where(taken, -1, data.cause))


def require_usable(model: Hazard, data: Observations) -> None:
    """Raise for `faults`, and where late entry leaves Fine and Gray's weights without a value."""
    faults(model, data)
    if not isinstance(baselines(model)[0], FineGray) or data.entry.min() == data.entry.max():
        return
    _, undefined = causes_of(model, data)[0][0].risk_sets(data)
    if isinstance(undefined, np.ndarray | jax.Array) and undefined.any():
        raise DataError(
            f"FineGray cannot weigh the earlier competing events at the event in "
            f"{describe_rows(data, undefined, lower=data.lower)}: before it, all who were at risk had left by some "
            "cause, so the estimate of survival is 0. Begin later with restrict(data, start), when more have entered."
        )
