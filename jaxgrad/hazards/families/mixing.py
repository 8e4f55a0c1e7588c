"""A population made of groups, each with its own law, whose shares change as the frailer die."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from jaxgrad.hazards.base import Hazard, is_origin
from jaxgrad.numerics.precision import Scalar
from jaxgrad.numerics.special import log, log_sum

# Each group's share at time 0, and its law; None for lives who never leave.
Groups = Sequence[tuple[Scalar, Hazard | None]]


def _cumulative(law: Hazard | None, start: Scalar, end: Scalar) -> Scalar:
    """A group's cumulative hazard. Once the group has died out it is a constant, lest its derivatives overflow."""
    if law is None or is_origin(end):
        return jnp.zeros_like(end, dtype=jnp.result_type(end, 1.0))
    value = lax.stop_gradient(law.cumulative_hazard(start, end))
    gone = value > 1e10
    if not is_origin(start):
        # A law that has overflowed at both ends may give NaN, but then its group has no share left.
        gone |= jnp.isnan(value) & (lax.stop_gradient(law.log_hazard(start)) > 30)
    alive = law.cumulative_hazard(start if is_origin(start) else jnp.where(gone, 0.0, start), jnp.where(gone, 0.0, end))
    return jnp.where(gone, jnp.fmin(value, jnp.inf), alive)


def _log_shares(groups: Groups, t: Scalar) -> list[Scalar]:
    """The logs of the groups' shares among the lives in force at `t`."""
    logs = [log(share) - _cumulative(law, 0.0, t) for share, law in groups]
    total = log_sum(logs)
    return [value - total for value in logs]


def mixed_log_hazard(groups: Groups, t: Scalar) -> Scalar:
    pairs = [(share, law) for share, (_, law) in zip(_log_shares(groups, t), groups, strict=True) if law is not None]
    return log_sum([jnp.where(share == -jnp.inf, share, share + law.log_hazard(t)) for share, law in pairs])


def mixed_cumulative_hazard(groups: Groups, start: Scalar, end: Scalar) -> Scalar:
    pairs = list(zip(_log_shares(groups, start), (_cumulative(law, start, end) for _, law in groups), strict=True))
    dying = sum(jnp.exp(share) * -jnp.expm1(-total) for share, total in pairs)
    # The log of the survivors would lose the digits of a few deaths, and the reverse.
    few = dying < 0.5
    return jnp.where(few, -jnp.log1p(-jnp.where(few, dying, 0.0)), -log_sum([share - total for share, total in pairs]))
