"""A panel as a rough set of lives for each move, from which the moves' families take their knots and starts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import inputs, resolve
from jaxgrad.hazards import accrual
from jaxgrad.hazards.multistate import StateModel, graph_of
from jaxgrad.kinds.states.columns import exact_states, membership, pairs_of
from jaxgrad.numerics.compilation import kept_jit
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.panels import Panel
from jaxgrad.observations.rows import Observations
from jaxgrad.observations.sketch import Sketch, sketch

_BLOCK = 1024
# The expected number of moves that stands for none.
_NEVER = 1e-6


def as_lives(model: StateModel, data: Panel) -> Observations:
    """Each pair as a spell on the model's clock, which has an exact event if it ends at the entry to a state."""
    _, start, end, entered, _ = pairs_of(model, data, np.dtype(float))
    shared = {name: getattr(data, name) for name in ("count", "weight", "covariates", "design")}
    return Observations(start, end, np.where(entered, end, np.inf), np.full(len(data), -1), **shared, exact=True)


def _places(model: StateModel, data: Panel) -> np.ndarray:
    """For two labels, and each state: its place on a shortest way from the one to the other, or -1."""
    graph = graph_of(model)
    members = membership(model, data)
    distances = graph.distances()
    # A way through a state that is exactly timed would have been seen.
    unseen = ~np.isin(np.arange(graph.size), exact_states(model, data))
    places = np.full((len(members), len(members), graph.size), -1)
    for i, j in set(zip(data.source.tolist(), data.target.tolist(), strict=True)):
        among = np.where(members[i][:, None] & members[j], distances, np.inf)
        state, last = np.unravel_index(among.argmin(), among.shape)
        for place in range(int(among.min()) + 1 if np.isfinite(among.min()) else 0):
            places[i, j, state] = place
            state = np.where(distances[state] == 1, distances[:, last] - 0.5 * unseen, np.inf).argmin()
    return places


def move_sketches(model: StateModel, data: Panel) -> list[Sketch]:
    """Each pair's time is shared equally among the states on a shortest way, with a move between each two."""
    lives = as_lives(model, data)
    places = _places(model, data)[data.source, data.target]
    # A state that is entered at the visit gets no time.
    shares = np.maximum(places.max(axis=1) + np.isinf(lives.upper), 1)
    lengths = (lives.lower - lives.entry) / shares

    def of_move(source: int, target: int) -> Sketch:
        place = places[:, source]
        at_risk = (place >= 0) & (place < shares) & (lives.count > 0)
        entry = lives.entry + place * lengths
        made = places[:, target] == place + 1
        spells = lives.replace(entry=entry, lower=entry + lengths, upper=np.where(made, entry + lengths, np.inf))
        seen = sketch(spells[at_risk] if at_risk.any() else lives.replace(upper=np.full(len(lives), np.inf)))
        if seen.events.any():
            return seen
        # It may have been made between visits, so it starts as a rare one.
        return dataclasses.replace(seen, events=0.3 * seen.lives / seen.lives.sum())

    graph = graph_of(model)
    return list(map(of_move, graph.sources, graph.targets))


@kept_jit
def _accrued(model: StateModel, covariates: dict[str, Array], start: Array, end: Array) -> Array:
    def one(row: dict[str, Array], start: Scalar, end: Scalar) -> Array:
        edges = accrual.halved(jnp.stack([start, end]), 1.0)
        return jnp.stack([accrual.accrued(law, edges[:-1], edges[1:], 1.0).sum() for law in resolve(model, row).terms])

    return jax.vmap(one)(covariates, start, end)


def never_made(model: StateModel, lives: Observations) -> list[str]:
    """The moves that no life would be expected to make, even if it spent all its time in their source."""
    expected = np.zeros(len(model.moves))
    for first in range(0, len(lives), _BLOCK):
        # The last block is padded, so that one size is compiled.
        rows = np.arange(first, first + _BLOCK)
        block = lives[np.minimum(rows, len(lives) - 1)]
        accrued = np.asarray(_accrued(model, inputs(model, block), block.entry, block.lower))
        expected += (block.count * (rows < len(lives))) @ accrued
    return [name for name, moves in zip(model.labels, expected, strict=True) if moves < _NEVER]
