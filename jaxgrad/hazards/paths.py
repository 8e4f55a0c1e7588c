"""The law of a life whose covariates follow a known path."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxgrad.covariates.effects import Column, Effect, effects, map_effects, resolved
from jaxgrad.hazards.base import Hazard, integrates
from jaxgrad.hazards.carrying import Continued, carriers, require_reachable
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.tabulation import breakpoint_times
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import anonymous, known
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar

# The input that holds when each piece of a path begins, padded with infinity.
STARTS = Column("#starts")


class _ByPiece(eqx.Module):
    """An effect's value in each piece."""

    values: Array = anonymous()


class _OnPath(Effect):
    """An effect whose input is that of each piece, end to end."""

    effect: Effect = anonymous()
    pieces: int = eqx.field(static=True, default=1)

    @property
    def key(self) -> str:
        return path_key(self.effect.key)

    def __call__(self, row: Array) -> _ByPiece:
        return _ByPiece(jax.vmap(lambda own: self.effect(own))(row.reshape(self.pieces, -1)))


def path_key(key: str) -> str:
    return f"#path {key}"


def _is_by_piece(node: Any) -> bool:
    return isinstance(node, _ByPiece)


class _Along(Hazard):
    """A piece's covariates hold after its start, up to and at the next. The first's hold from time 0.

    It has no cumulative hazard, so it gets one table as a whole, whichever of its laws needs one.
    """

    family: Hazard = anonymous()
    starts: Any = known()
    cause: str | None = eqx.field(static=True, default=None)
    _tabled_from: ClassVar[float] = 1e300

    def _edges(self) -> tuple[Array, Array, Array]:
        """The starts; and each piece's range, which is empty for the last and for padding."""
        starts = resolved(self.starts).values.at[0].set(0.0)
        since = jnp.where(jnp.isfinite(starts), starts, jnp.max(starts, where=jnp.isfinite(starts), initial=0.0))
        return starts, since, jnp.append(since[1:], since[-1])

    def _laws(self) -> Callable[[Array], Hazard]:
        """What gives the law in a piece."""
        _, since, until = self._edges()

        def law(piece: Array) -> Continued:
            own = jax.tree.map(lambda x: x.values[piece] if _is_by_piece(x) else x, self.family, is_leaf=_is_by_piece)
            return Continued(own, since[piece], tuple(state[piece] for state in states))

        states: list[Array] = []
        listed = carriers(law(jnp.zeros((), int)).family)
        states += [jnp.zeros_like(since)] * len(listed)
        for number, _ in listed:
            gains = jax.vmap(lambda j, k=number: law(j).gaining(k).cumulative_hazard(since[j], until[j]))  # type: ignore[misc]
            states[number] = jnp.append(0.0, jnp.cumsum(gains(jnp.arange(len(since)))[:-1]))
        return lambda piece: law(piece)._settled() if self.cause is None else law(piece).by_cause()[self.cause]

    def _piece(self, t: Scalar, side: Any = "left") -> Array:
        starts = self._edges()[0]
        found = jnp.searchsorted(starts[1:], jax.lax.stop_gradient(t), side, method="compare_all")
        return jnp.minimum(found, jnp.isfinite(starts).sum() - 1)

    def log_hazard(self, t: Scalar) -> Scalar:
        return self._laws()(self._piece(t)).log_hazard(t)

    def jump_times(self) -> Times:
        (starts, since, _), laws = self._edges(), self._laws()
        inner = jax.vmap(lambda piece: breakpoint_times(laws(piece), since.dtype))(jnp.arange(len(since)))
        inside = (inner > starts[:, None]) & (inner < jnp.append(starts[1:], jnp.inf)[:, None])
        # A jump lies in one piece, unless the covariates move it.
        most = 2 * inner.shape[1] + len(starts)
        return jnp.concatenate([starts[1:], jnp.sort(jnp.where(inside, inner, jnp.inf).ravel())[:most]])

    def by_cause(self) -> dict[str, Hazard]:
        labels = () if self.cause is not None else self.family.by_cause()
        return {label: replace(self, cause=label) for label in labels}


class _ClosedAlong(_Along):
    """The same for laws that have closed forms."""

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        (_, since, until), laws = self._edges(), self._laws()
        pieces = jnp.arange(len(since))
        # The first is never whole, and its law may have no integral from 0.
        whole = jax.vmap(lambda j: laws(j).cumulative_hazard(jnp.where(j > 0, since[j], until[j]), until[j]))(pieces)
        sums, first = jnp.cumsum(whole), self._piece(start, "right")
        last = jnp.maximum(self._piece(end), first)
        alone = first == last
        head = laws(first).cumulative_hazard(start, jnp.where(alone, end, until[first]))
        other = jnp.where(alone, first, last)
        tail = laws(other).cumulative_hazard(jnp.where(alone, start, since[last]), jnp.where(alone, start, end))
        return head + jnp.where(alone, 0.0, sums[jnp.maximum(last - 1, 0)] - sums[first] + tail)


def along(model: Hazard, pieces: int) -> Hazard:
    """The model with the same parameters in the same order, for inputs that are paths of this many pieces."""
    if not effects(model):
        return model
    if type(model) is Decrements:
        return replace(model, terms=tuple(along(term, pieces) for term in model.terms))
    require_reachable(model)
    family, starts = map_effects(lambda effect: _OnPath(effect, pieces), (model, STARTS))
    return (_Along if integrates(model) else _ClosedAlong)(family, starts)
