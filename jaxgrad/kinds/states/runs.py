"""A run of visits as the engine's unit: its value by a rule, and the evidence on whether that rule is good enough."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.covariates.effects import resolve
from jaxgrad.engine.recipe import Recipe
from jaxgrad.hazards import accrual
from jaxgrad.hazards.base import integrates
from jaxgrad.hazards.multistate import StateModel, graph_of
from jaxgrad.kinds.states import terms
from jaxgrad.kinds.states.terms import Pair, Rule
from jaxgrad.numerics.compilation import map_blocks
from jaxgrad.numerics.precision import Array, Scalar

# Over the data's whole span, a user's hazard is looked at in this many cells: more than a node in each 1/2,000 of it.
_PROBES = 1000


class Run(NamedTuple):
    """A known state and the visits after it.

    Attributes:
        source: The state's number.
        share: The longest of the pairs, over the span of all the data.
        pairs: With a first axis. Padding has no length, and allows every state.
        inputs: The covariates of each pair, unless the model was already resolved for them.
    """

    source: Scalar
    share: Scalar
    pairs: Pair
    inputs: dict[str, Array]


class Seen(NamedTuple):
    """How the states were seen: which have their entries exactly timed, and whether that leaves no move unseen."""

    exact: tuple[int, ...]
    path: bool


class Evidence(NamedTuple):
    """A run's value, its error, the most that one exponential takes, and the most jumps between two visits."""

    value: Scalar
    error: Scalar
    largest: Scalar
    jumps: Scalar


def _by_pair(function: Callable[[StateModel, Pair], Any], model: StateModel, run: Run) -> Any:
    """`vmap` of `function(law, pair)`. Inside a scan, second derivatives would pass over a law's custom rules."""

    def one(pair: Pair, inputs: dict[str, Array]) -> Any:
        return function(resolve(model, inputs), pair)

    if len(run.pairs.end) > 1:
        return jax.vmap(one)(run.pairs, run.inputs)
    return jax.tree.map(lambda part: part[None], one(*_first((run.pairs, run.inputs))))


def _first(parts: Any) -> Any:
    return jax.tree.map(lambda part: part[0], parts)


def run_terms(model: StateModel, run: Run, rule: Rule, seen: Seen) -> list[Scalar]:
    """The run's log-likelihood, as a sum."""
    if seen.path:
        return _first(_by_pair(lambda law, pair: terms.path_terms(law, run.source, pair, rule), model, run))
    first = (np.arange(len(model.states), dtype=run.source.dtype) == run.source).astype(run.source.dtype)
    steps = _by_pair(lambda law, pair: terms.passage(law, pair, rule, seen.exact), model, run)
    onward = functools.partial(terms.onward, graph_of(model), rule, seen.exact)
    return [lax.scan(onward, first, steps)[1].sum() if len(run.pairs.end) > 1 else onward(first, _first(steps))[1]]


def _missed(law: Any, pair: Pair, rule: Rule, share: Scalar) -> Scalar:
    """How much more or less than a rule finds is accrued on a far finer grid."""
    edges, power = terms.edges_of([law], pair, rule)
    edges = accrual.halved(edges, power)
    pieces = jnp.ceil(_PROBES * share / (2 * max(rule.cells, 1)))

    def add(i: Array, total: Scalar) -> Scalar:
        places = [(i.astype(total.dtype) + k) / pieces for k in (0, 1)]
        starts, ends = (accrual.graded(edges[:-1], edges[1:], power, place)[0] for place in places)
        return total + accrual.accrued(law, starts, ends, power).sum()

    found = accrual.accrued(law, edges[:-1], edges[1:], power).sum()
    return jnp.abs(lax.fori_loop(0, pieces.astype(np.int32), add, -found))


def evidence(model: StateModel, run: Run, rule: Rule, seen: Seen) -> Evidence:
    """It has no derivatives."""
    graph = graph_of(model)

    def facts(law: StateModel, pair: Pair) -> list[Scalar]:
        zero = jnp.zeros_like(pair.end)
        largest = zero if seen.path else graph.largest(terms.amounts_of(law.terms, pair, rule)).max()
        jumps = accrual.jump_times(law.terms, pair.end.dtype)
        missed = [
            jnp.where((not seen.path) | (run.source == source), _missed(term, pair, rule, run.share), 0.0)
            for term, source in zip(law.terms, graph.sources, strict=True)
            if integrates(term) and accrual.is_foreign([term])
        ]
        return [largest, jnp.sum((jumps > pair.start) & (jumps < pair.end), dtype=zero.dtype), sum(missed, zero)]

    largest, jumps, missed = _by_pair(facts, model, run)
    value = finer = sum(run_terms(model, run, rule, seen))
    if rule.cells or accrual.is_foreign(model.terms):
        finer = sum(run_terms(model, run, rule._replace(halved=True, cells=max(rule.cells, 1)), seen))
    # A value that is huge has round-off to match.
    error = jnp.where(value == finer, 0.0, jnp.abs(finer - value) / jnp.maximum(jnp.abs(finer) / 100, 1.0))
    return Evidence(value, jnp.maximum(error, missed.sum()), largest.max(), jumps.max())


@dataclasses.dataclass(frozen=True)
class RunRecipe(Recipe):
    """Runs that are padded to `width` pairs. With more than one, each pair's covariates are among its `own` columns."""

    rule: Rule
    seen: Seen
    width: int

    @property
    def cost(self) -> int:
        return self.width * (2 + (self.rule.cells + self.rule.jumps) // 2 + self.rule.squarings * 2)

    @property
    def has_terms(self) -> bool:
        return self.seen.path

    @property
    def by_pairs(self) -> bool:
        return self.seen.path

    @property
    def resolves_effects(self) -> bool:
        return self.width > 1

    def unit(self, columns: dict[str, Array]) -> Run:
        by_pair = {name: values.reshape(self.width, -1) for name, values in columns.items() if name != "run"}
        (start, end, entered), (source, share) = by_pair.pop("times").T, columns["run"]
        pairs = Pair(start, end, entered, by_pair.pop("target"))
        return Run(source, share, pairs, {name.removeprefix("."): values for name, values in by_pair.items()})

    def terms(self, resolved: Any, unit: Run, knowns: Sequence[Array], node: Scalar = None) -> list[Scalar]:
        return run_terms(resolved, unit, self.rule, self.seen)

    def log_likelihood(self, resolved: Any, unit: Run, knowns: Sequence[Array]) -> Scalar:
        return sum(self.terms(resolved, unit, knowns))


def evidence_kernel(recipe: RunRecipe, free: Array, knowns: Sequence[Array], blocks: Array, used: Array) -> Array:
    """A row of `Evidence` for each run."""
    model = recipe.model(free, knowns)

    def one(run: Run, own: dict[str, Array]) -> Array:
        law = model if recipe.resolves_effects else resolve(model, own)
        return jnp.stack(evidence(law, run, recipe.rule, recipe.seen))

    return map_blocks(lambda block: recipe.over_units(one, *recipe.unpack(block)[1:]), blocks, used)
