"""The ladders that a row climbs until its integrals pass their check, and that check.

A row's level has two digits. The outer says how a density is integrated over its interval. The inner says how it
builds a table for a law that differs by row.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import resolve
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.tabulation import Plan
from jaxgrad.integration.rules import quadrature
from jaxgrad.integration.rules.quadrature import Rule
from jaxgrad.integration.rules.traced_mesh import Search
from jaxgrad.kinds.lives.recipe import LivesRecipe
from jaxgrad.kinds.lives.terms import Row, log_central_rate, poisson_term, row_log_likelihood
from jaxgrad.numerics.arrays import Count, KnownArrays, Stack, TracedFree
from jaxgrad.numerics.compilation import map_blocks, stored
from jaxgrad.numerics.precision import Scalar

_HEEDED = (4, 16, 64, 256, 1024)
OUTER = (
    Rule(0, breaks=2),
    Rule(0, breaks=2, graded=True),
    *(Rule(0, breaks, meshed=True) for breaks in _HEEDED),
    Rule(15),
    Rule(63),
    Rule(255),
)
GRADED, _MESHED, _SEARCHED = 1, 2, 2 + len(_HEEDED)
BASE = 16
LAST_INNER = 3

# A rule passes if its check agrees this closely for each life.
_ROW_TOLERANCE = 1e-10


def outer_rule(level: int, plan: Plan) -> Rule:
    rule = OUTER[level % BASE]
    return rule._replace(meshed=True) if rule.splits and plan.leaves else rule


def inner_plan(level: int, plan: Plan, probing: Search) -> Plan:
    """Eight nodes to a panel, then sixteen, and then a search of the row's own, short and then long."""
    inner = level // BASE
    plan = plan._replace(own=plan.own._replace(order=16 if inner else 8))
    if inner < 2:
        return plan
    return plan._replace(breaks=None, search=probing._replace(spare=64 if inner < LAST_INNER else 1024))


def _checking(recipe: LivesRecipe) -> LivesRecipe:
    plan = recipe.plan
    if plan.by_row and plan.search is None:
        plan = plan._replace(own=plan.own._replace(order=16), search=recipe.probing)
    elif plan.by_row:
        plan = plan._replace(own=plan.own._replace(verified=True))
    return dataclasses.replace(recipe, plan=plan)


def _unseen(law: Hazard, row: Row) -> Scalar:
    """How far the row's nodes miss each cause's cumulative hazard. A narrow feature between them shows here."""
    causes = list(law.by_cause().values()) or [law]
    error: Scalar = 0.0
    exact = [cause.cumulative_hazard(row.lower, row.upper) for cause in causes]
    members = [1.0] if row.members is None else list(row.members)
    own = sum(member * value for member, value in zip(members, exact, strict=True))
    for cause, value, member in zip(causes, exact, members, strict=True):
        gap = jnp.abs(quadrature.integral(cause.hazard, row.lower, row.upper, law.jump_times()) - value)
        # Less what a difference of two cumulative hazards can be trusted to.
        gap = gap - value * (1e-8 + 1e-11 * jnp.abs(row.upper) / (row.upper - row.lower))
        error += jnp.where(gap > 0, gap * (1 + member / own), 0.0)
    return error


def value_kernel(recipe: LivesRecipe, free: TracedFree, knowns: KnownArrays, blocks: Stack, used: Count) -> jax.Array:
    """For one life in each row: its log-likelihood; and where it integrates, the checks that `errors` reads."""
    model = recipe.model(free, knowns)
    rule = recipe.rule
    banded = recipe.kind.form == "band"
    # A band's term is flat in its rate just where the rate fits, which would hide any error. So the rate is checked.
    term = log_central_rate if banded else row_log_likelihood

    def one(row: Row, own: dict[str, jax.Array]) -> jax.Array:
        raw = resolve(model, own)
        law = recipe.law(raw, row, knowns)
        value = term(law, row, recipe.kind)
        if not recipe.integrates:
            return value[None]
        finer = _checking(recipe).law(raw, row, knowns) if recipe.plan.by_row else law
        inner = term(finer, row, recipe.kind) if recipe.plan.by_row else value
        outer = value
        unseen = jnp.zeros(())
        count = jnp.zeros((), int)
        if recipe.kind.integrates:
            with quadrature.using(rule._replace(checking=True)):
                outer = term(law, row, recipe.kind)
            meshed = dataclasses.replace(recipe, rule=rule._replace(meshed=True)).law(raw, row, knowns)
            if len(breaks := jnp.asarray(meshed.jump_times())):
                count = jnp.sum((breaks > row.lower) & (breaks < row.upper))
            may_hide = recipe.plan.leaves or len(breaks) > 2 or any(node._peaked for node in nodes(raw))
            if not (rule.meshed or rule.splits) and may_hide:
                unseen = jnp.where((row.lower < row.upper) & (row.upper < jnp.inf), _unseen(law, row), 0.0)
        if banded:
            rate = value
            size = row.deaths + row.exposure * jnp.exp(value)
            value = poisson_term(row, value)
            inner, outer = (value + jnp.where(check == rate, 0.0, size * (check - rate)) for check in (inner, outer))
        found = [value, inner, outer, unseen, count]
        return jnp.stack([stored(jnp.asarray(part, value.dtype)) for part in found])

    return map_blocks(lambda block: recipe.over_units(one, *recipe.unpack(block)[1:]), blocks, used)


def any_error(recipe: LivesRecipe, result: jax.Array) -> jax.Array:
    """Whether `errors` could find any in a result of `value_kernel`. It runs where the result lies."""
    value = result[:, :1]
    checks = result[:, 1:3]
    unseen = result[:, 3]
    return ~((abs(checks - value) <= _ROW_TOLERANCE * (1 + abs(value))).all() & (unseen == 0).all())


def _gap(value: np.ndarray, check: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        gap = np.nan_to_num(np.abs(check - value), nan=np.inf, posinf=np.inf)
        agree = (check == value) | (np.isnan(check) & np.isnan(value))
        return np.where(agree | (np.isfinite(gap) & (gap <= _ROW_TOLERANCE * (1 + np.abs(value)))), 0.0, gap)


def errors(result: np.ndarray, level: int, recipe: LivesRecipe) -> tuple[np.ndarray, np.ndarray]:
    """From `value_kernel`: each row's error, and the level that it should take, which is its own if none is finer."""
    value, inner, outer, unseen, count = result.T
    inner = _gap(value, inner)
    outer = _gap(value, outer) + np.nan_to_num(unseen, posinf=np.inf)
    place = level % BASE
    rule = recipe.rule
    enough = _MESHED + np.searchsorted(_HEEDED, count)
    # Where the breaks are all heeded and the rule still fails, the fault is not theirs.
    heeded = count <= (rule.breaks or 0) if rule.meshed or not recipe.plan.leaves else np.zeros(len(count), bool)
    following = np.where(heeded, _SEARCHED if place else GRADED, enough)
    if rule.splits:
        following = np.full(len(value), min(place + 1, len(OUTER) - 1))
    # The outer rule is judged on the law's table, so that is made right first.
    finer_table = (inner > 0) & (level // BASE < LAST_INNER)
    return inner + outer, np.where(finer_table, level + BASE, level + np.where(outer > 0, following - place, 0))
