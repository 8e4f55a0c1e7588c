"""Asking a hazard's families about a sketch of the data: for their knots, their starts, and why they fail."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxgrad.covariates.effects import inputs, resolve
from jaxgrad.engine.flat import Flat
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard, nodes, writes
from jaxgrad.hazards.regression import Regression
from jaxgrad.kinds.lives.columns import membership
from jaxgrad.models.modules import listed
from jaxgrad.models.parameters import parameters, slots, with_parameters
from jaxgrad.models.slips import require_single_values
from jaxgrad.numerics.compilation import kept_jit
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations, last_seen
from jaxgrad.observations.sketch import Sketch, sketch


def cause_sketches(model: Hazard, data: Observations) -> list[Sketch]:
    """A sketch for each cause. An event of uncertain cause is shared out in proportion to the certain ones."""
    members = membership(model, data)
    if members.shape[1] == 1:
        return [sketch(data)]
    by_label = np.roll(np.bincount(data.cause + 1, data.count * np.isfinite(data.upper), len(members)), -1)
    shares = members * (by_label @ (members & (members.sum(axis=1, keepdims=True) == 1)) + 0.5)
    shares /= shares.sum(axis=1, keepdims=True)
    return [sketch(data, share[data.cause]) for share in shares.T]


def adapted(model: Hazard, data: Observations) -> Hazard:
    """The model with what its families leave to the data filled in."""
    require_single_values(model)
    if not any(writes(node, "adapted") and not isinstance(node, Regression) for node in nodes(model)):
        return model
    return model._adapted_by_cause(cause_sketches(model, data))


def _like(flat: Flat, point: Hazard) -> Hazard:
    """A start in the model's own shape, which one that a parent class offers may lack."""
    if len(slots(point)) == len(flat.slots):
        return point
    return with_parameters(flat.model, {name: value for name, value in parameters(point).items() if name in flat.names})


def family_starts(flat: Flat, sketches: Callable[[], Sequence[Sketch]]) -> list[np.ndarray]:
    """The free vectors that the model's families suggest, with its own values wherever they suggest nothing."""
    if not flat.layout.size:
        return []
    try:
        points = flat.model._starts_by_cause(sketches())
    except DataError:
        raise
    except (ValueError, IndexError, ZeroDivisionError):
        # Degenerate data, such as no exposure at all. The fit goes on from the model's values and explains any failure.
        return []
    found = (flat.free_of(_like(flat, point)) for point in points)
    return [free for free in found if free.shape == flat.free.shape and np.isfinite(free).all()]


@kept_jit
def _hazards(model: Hazard, covariates: dict[str, Array], times: Array) -> list[Array]:
    def one(own: dict[str, Array], t: Array) -> list[Array]:
        law = resolve(model, own)
        return [cause.hazard(t) for cause in law.by_cause().values() or [law]]

    return jax.vmap(one)(covariates, times)


def bad_hazard(flat: Flat, free: np.ndarray, data: Observations) -> str | None:
    """Where the hazard is negative or NaN, among times spread over the data's spells."""
    rows = np.resize(np.linspace(0, len(data) - 1, min(len(data), 1024)).astype(int), 4096)
    data = data.replace(table=None)[rows]
    model = flat.at(free)
    end = last_seen(data)
    times = data.entry + (end - data.entry) * np.repeat([1.0, 0.5, 0.1, 1e-6], 1024)
    for cause, hazards in zip(model.by_cause() or [""], _hazards(model, inputs(model, data), times), strict=True):
        bad = np.flatnonzero(~(np.asarray(hazards) >= 0) & (end > data.entry))
        if len(bad):
            i = bad[np.argmin(times[bad])]
            value = "NaN" if np.isnan(hazards[i]) else f"negative ({float(hazards[i]):.4g})"
            shown = listed([f"{name} = {number:.6g}" for name, number in parameters(model).items()])
            return f"The hazard{f' of {cause!r}' if cause else ''} is {value} at time {times[i]:.6g}, with {shown}"
    return None


def families_say(flat: Flat, sketches: Sequence[Sketch], involved: list[str], part: str = "cause") -> str | None:
    """Why the family of a cause whose parameters are `involved` has no maximum, if it knows."""
    whole = flat.model._underlying()
    causes = whole.by_cause() or {"": whole}
    for (cause, model), seen in zip(causes.items(), sketches, strict=True):
        concerned = not involved or any(name.startswith(f"{cause}." if cause else "") for name in involved)
        if concerned and seen.events.any() and (reason := model.explain_failure(seen)):
            subject = f"the {part} {cause!r}" if cause else "these data"
            return f"{type(model._underlying()).__name__} has no maximum for {subject}: {reason}"
    return None
