"""Drawing the time and the cause of a decrement."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.partial import baselines
from jaxgrad.integration.rules.panels import Span
from jaxgrad.numerics.precision import Array, Scalar, namespace
from jaxgrad.quantities.evaluation import by_row
from jaxgrad.quantities.lifetime import can_end_suddenly, duration_until
from jaxgrad.quantities.tabulating import Need, between, lifetime


def _span(entry: Scalar, horizon: Scalar, limit: Scalar, **_: Scalar) -> Span:
    """Up to a horizon the whole cumulative hazard is needed, and otherwise only while lives are in force and seen."""
    truncated = between(entry, horizon)
    seen = lifetime(entry, limit)
    return Span(*(jnp.where(jnp.isfinite(horizon), *pair) for pair in zip(truncated, seen, strict=True)))


_UNTIL_SEEN = Need(_span)


def _draw(law: Hazard, entry: Scalar, horizon: Scalar, limit: Scalar, first: Scalar, second: Scalar) -> Array:
    """The time and the position of the cause, from two uniform numbers."""
    truncated = jnp.isfinite(horizon)
    last = jnp.where(jnp.isfinite(horizon), horizon, limit)
    ends = jnp.isfinite(last) & (last > entry)
    # Without a horizon it is only compared, and its derivative may have overflowed.
    whole, most = (law.cumulative_hazard(entry, jnp.where(used, last, entry)) for used in (truncated, ends))
    level = -jnp.log1p(-first * jnp.where(truncated, -jnp.expm1(-whole), 1.0))
    unseen = ~truncated & jnp.isfinite(last) & (jax.lax.stop_gradient(most) < level) & (most >= 0)
    time = jnp.minimum(entry + duration_until(law, entry, jnp.where(unseen, 0.0, level)), horizon)
    time = jnp.where(unseen, jnp.inf, time)
    causes = list(law.by_cause().values())
    if len(causes) < 2:
        return jnp.stack([time, jnp.zeros_like(time)])
    logs = jnp.stack([cause.log_hazard(jax.lax.stop_gradient(time)) for cause in causes])
    if can_end_suddenly(law):
        # The time found may lie a rounding error short of the rate of 1 that ends the life.
        past = jax.lax.stop_gradient(time) * (1 + 32 * jnp.finfo(time.dtype).eps)
        final = jnp.stack([cause.log_hazard(past) == jnp.inf for cause in causes])
        logs = jnp.where(final.any(), jnp.where(final, 0.0, -jnp.inf), logs)
    position = jnp.sum(jnp.cumsum(jax.nn.softmax(jax.lax.stop_gradient(logs)))[:-1] < second)
    return jnp.stack([time, position.astype(time.dtype)])


def draw(
    model: Hazard, entry: Array, horizon: Array, uniforms: Array, rows: Any, limit: Array | float = np.inf
) -> tuple[Array, Array]:
    """A time and the position of its cause, for each entry. One that comes after `limit` may be infinite."""
    if baselines(model):
        raise TypeError("Lives are not drawn from a free baseline, which ends at the last event. Use BSpline or a law.")
    limit = namespace(limit).broadcast_to(limit, entry.shape)
    numbers = {"entry": entry, "horizon": horizon, "limit": limit, "first": uniforms[0], "second": uniforms[1]}
    drawn = by_row(_draw, _UNTIL_SEEN, model, numbers, rows)
    return drawn[:, 0], drawn[:, 1].astype(np.int32)


def group(entry: Array, time: Array, limit: Array, edges: Array) -> tuple[Array, Array]:
    """The interval in which each event is seen, given when its observation would end in any case."""
    xp = namespace(entry, time, limit, edges)
    edges = xp.asarray(edges)
    index = xp.clip(xp.searchsorted(edges, time), 0, len(edges) - 1)
    lower = xp.where(index > 0, xp.maximum(edges[index - 1], entry), entry)
    return lower, xp.minimum(edges[index], limit)
