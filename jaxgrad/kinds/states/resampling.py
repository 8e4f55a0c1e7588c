"""The parametric bootstrap of a panel: new paths for the same lives, seen at the same visits.

The data do not say when a life that reached an absorbing state would have been seen afterwards. It takes the later
visits, in time since entry, of a life that is drawn from those still followed; and if that one is absorbed too, those
of another. The end of its observation is then a draw from the product-limit estimate of withdrawal.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgrad.covariates.effects import effects
from jaxgrad.errors import DataError
from jaxgrad.hazards.families.piecewise import increasing
from jaxgrad.hazards.multistate import StateModel, graph_of
from jaxgrad.kinds.lives.resampling import counts_to_draw
from jaxgrad.kinds.states import paths
from jaxgrad.kinds.states.columns import membership
from jaxgrad.kinds.states.paths import Sightings
from jaxgrad.kinds.states.quantities import occupancy
from jaxgrad.likelihood.kind import Sampler
from jaxgrad.observations.panels import Panel, columns_of, differs_from_last, enters, opens_life
from jaxgrad.observations.rows import Observations, source_table
from jaxgrad.observations.visits import paired
from jaxgrad.quantities.history import History, history_of, ranges


def _ordered(life: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Keys that sort by life and then by time, as NumPy sorts complex numbers."""
    return life + 1j * time


class _Schedule(NamedTuple):
    """When lives were seen, in time since their entries.

    Attributes:
        life: Whose each visit was, in order.
        elapsed: When it was.
        followed: For each life, when it was last seen.
        absorbed: Whether it was in an absorbing state then.
    """

    life: np.ndarray
    elapsed: np.ndarray
    followed: np.ndarray
    absorbed: np.ndarray

    def continued(self, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lives and the times of the visits that absorbed lives would have had; and how long each is followed."""
        # Times since different entries may differ by round-off alone.
        slack = 1e-9 * self.followed.max()
        # A life that withdrew at the time of another's absorption was still there to lend its visits.
        ends = self.followed + 2 * slack * ~self.absorbed
        by_end = np.argsort(ends)
        visits = _ordered(self.life, self.elapsed)
        followed = self.followed.copy()
        lives = np.flatnonzero(self.absorbed)
        borrowers = [np.zeros(0, int)]
        borrowed = [np.zeros(0, int)]
        while len(lives):
            outlasted = np.searchsorted(ends[by_end], followed[lives] + slack, "right")
            lives = lives[outlasted < len(ends)]
            lenders = by_end[generator.integers(outlasted[outlasted < len(ends)], len(ends))]
            first = np.searchsorted(visits, _ordered(lenders, followed[lives] + slack), "right")
            sizes = np.searchsorted(self.life, lenders, "right") - first
            borrowers.append(np.repeat(lives, sizes))
            borrowed.append(ranges(first, sizes))
            followed[lives] = np.maximum(followed[lives], self.followed[lenders])
            lives = lives[self.absorbed[lenders]]
        return np.concatenate(borrowers), self.elapsed[np.concatenate(borrowed)], followed


def _in_model_states(model: StateModel, data: Panel) -> dict[str, Any]:
    """The labels of a new panel: the model's states, and then the data's sets."""
    return {"states": (*model.states, *dict(data.state_sets)), "state_sets": data.state_sets, "exact": data.exact}


def _reported(model: StateModel, data: Panel, labels: np.ndarray, states: np.ndarray) -> np.ndarray:
    """What visits that saw these labels see of new states: the same set if the state is in it, and else the state."""
    names = _in_model_states(model, data)["states"]
    recoded = np.array([names.index(name) if name in names else -1 for name in data.states])
    return np.where(membership(model, data)[labels, states], recoded[labels], states)


def _each_life_apart(data: Panel, withdrawal: Any) -> tuple[Panel, np.ndarray | None]:
    """The rows with a copy of each life for each that it stands for; and any withdrawal time of each of those."""
    if isinstance(withdrawal, str):
        withdrawal = source_table(data).numbers(withdrawal)  # type: ignore[arg-type]
    elif np.shape(withdrawal) not in ((), (len(data),)):
        raise DataError(f"'withdrawal' must be a column, one time, or a time for each of the {len(data):,} pairs.")
    heads = np.flatnonzero(opens_life(data))
    copies = counts_to_draw(data)[heads]
    sizes = np.repeat(np.diff(heads, append=len(data)), copies)
    heads = np.repeat(heads, copies)
    lives = data.replace(table=None, ids=None)[ranges(heads, sizes)]
    lives = lives.replace(life=np.repeat(np.arange(len(heads)), sizes), count=np.ones(len(lives)))
    return lives, None if withdrawal is None else np.broadcast_to(np.asarray(withdrawal, float), len(data))[heads]


def _covariates(model: StateModel, data: Panel, known_throughout: bool) -> Observations | History:
    """A row for each life; or their paths, if any that the model reads change within a life."""
    never = np.full(len(data), np.inf)
    rows = Observations(data.start, data.start, never, np.full(len(data), -1), data.count, exact=True)
    rows = rows.replace(covariates=data.covariates, design=data.design)
    opens = opens_life(data)
    if not (differs_from_last(columns_of(data, effects(model)), len(data)) & ~opens).any():
        return rows[opens]
    if not known_throughout:
        raise DataError(
            "The covariates change within lives, and the data do not say how they would have gone on after a life was "
            'absorbed, without a move that was exactly timed, or at other visits. Use kind="case".'
        )
    return history_of(rows.replace(life=data.life, histories=True))


def new_paths(model: StateModel, data: Panel, withdrawal: Any, edges: Any) -> Sampler:
    """Each life begins as it did, and keeps its covariates and its visits."""
    data, withdrawals = _each_life_apart(data, withdrawal)
    members = membership(model, data)
    is_entry = enters(data)
    if (is_entry & (members.sum(axis=1) > 1)[data.target]).any():
        raise DataError('The model does not say how the state that a life enters comes to be unknown. Use kind="case".')
    heads = np.flatnonzero(opens_life(data))
    tails = np.append(heads[1:], len(data)) - 1
    first = Sightings(np.arange(len(heads)), data.start[heads], members.argmax(axis=1)[data.source[heads]])
    absorbed = ~(members @ graph_of(model).live)[data.target[tails]]
    same_visits = withdrawal is None and edges is None
    covariates = _covariates(model, data, same_visits and not absorbed.any() and not is_entry.any())
    edges = None if edges is None else increasing(edges, "edges")

    life, time, label = (column[~is_entry] for column in (data.life, data.end, data.target))
    schedule = _Schedule(life, time - first.time[life], data.end[tails] - first.time, absorbed)
    own_visits = _ordered(life, time)

    def visits(generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whose they are and when; and when each life's observation ends."""
        borrowers, elapsed, followed = schedule.continued(generator)
        limit = np.where(followed > schedule.followed * (1 + 1e-9), first.time + followed, data.end[tails])
        limit = limit if withdrawals is None else withdrawals
        if edges is None:
            lives = np.append(life, borrowers)
            times = np.append(time, first.time[borrowers] + elapsed)
        else:
            lives = np.repeat(first.life, len(edges))
            times = np.tile(edges, len(heads))
            limit = np.minimum(limit, edges[-1])
        limit = np.maximum(limit, first.time)
        earlier = (times > first.time[lives]) & (times < limit[lives])
        ends = np.isfinite(limit)
        return np.append(lives[earlier], first.life[ends]), np.append(times[earlier], limit[ends]), limit

    def with_sets(seen: Sightings) -> Sightings:
        if not (data.state_sets and len(life)):
            return seen
        places = np.minimum(np.searchsorted(own_visits, _ordered(seen.life, seen.time)), len(life) - 1)
        same = own_visits[places] == _ordered(seen.life, seen.time)
        return seen._replace(state=np.where(same, _reported(model, data, label[places], seen.state), seen.state))

    def sample(generator: np.random.Generator) -> Panel:
        lives, times, limit = visits(generator)
        path = paths.entries(model, first, limit, covariates, lambda lives, _: generator.random((2, len(lives))))
        seen = with_sets(paths.seen(model, path, lives, times, data.exact))
        # The pair whose covariates hold at each time.
        rows = np.searchsorted(_ordered(data.life, data.start), _ordered(seen.life, seen.time), "right") - 1
        columns = {name: getattr(data, name) for name in ("count", "weight", "covariates", "design", "table")}
        return paired(seen.life, seen.time, seen.state, rows, **columns, **_in_model_states(model, data))

    return sample


def new_counts(model: StateModel, data: Panel, withdrawal: Any, edges: Any) -> Sampler:
    """For a table of transitions: the lives that began a period alike are shared out anew among the states."""
    if withdrawal is not None or edges is not None:
        raise DataError("A table of transitions has its own periods, so it takes no withdrawal or edges.")
    data = data.replace(table=None)[data.count > 0]
    members = membership(model, data)
    saw_set = np.where((members.sum(axis=1) > 1)[data.target], data.target, -1)
    keys = np.column_stack([data.start, data.end, data.source, saw_set, *columns_of(data, effects(model))])
    _, examples, codes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    cohorts = data[examples]
    source = members.argmax(axis=1)[cohorts.source]
    chances = occupancy(model, cohorts, source, cohorts.start, cohorts.end)
    totals = np.bincount(codes.ravel(), data.count)
    # Counts that were made of shares need not be whole, so each life that is drawn may count for a little more or less.
    lives = np.maximum(np.round(totals), 1).astype(np.int64)

    size = len(model.states)
    cohort = np.repeat(np.arange(len(cohorts)), size)
    target = _reported(model, data, cohorts.target[cohort], np.tile(np.arange(size), len(cohorts)))
    cells = jax.tree.map(lambda column: column[cohort], cohorts).replace(
        source=source[cohort].astype(np.int32),
        target=target.astype(np.int32),
        life=np.arange(len(cohort)),
        **_in_model_states(model, data),
    )

    def sample(generator: np.random.Generator) -> Panel:
        counts = generator.multinomial(lives, chances / chances.sum(axis=1, keepdims=True)) * (totals / lives)[:, None]
        return cells.replace(count=counts.ravel())[counts.ravel() > 0]

    return sample
