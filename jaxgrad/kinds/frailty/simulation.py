"""Drawing the factors that groups of lives share, and then the lives."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.errors import DataError
from jaxgrad.files.grouping import table_groups
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.integration.rules.panels import gauss
from jaxgrad.kinds.frailty.rows import GROUP, LOG_FACTOR, given_factor, with_factor
from jaxgrad.kinds.lives.simulation import Cohort, cohort_of, drawn_lives, further_randomness, seeded_uniforms
from jaxgrad.numerics.compilation import kept_jit
from jaxgrad.numerics.precision import Array, Scalar, is_traced, largest_exponent, namespace, tracing
from jaxgrad.observations import Observations, lifetimes
from jaxgrad.quantities.evaluation import by_row
from jaxgrad.quantities.history import History, with_input
from jaxgrad.quantities.probabilities import cumulative_hazard

# Stands in for a variance of 0, whose reciprocal is a gamma's shape.
_LEAST_VARIANCE = 1e-14
# How many standard deviations from its mode a log-normal factor's logarithm can lie.
_REACH = 8.0


def _excess(mode: Array, away: Array, variance: Scalar) -> Array:
    """How far the survivors' log density of a log-normal factor falls below the prior that is moved to their mode."""
    return -mode / variance * (namespace(mode, away).expm1(away) - away)


def _by_generator(model: SharedFrailty, accrued: Array, generator: np.random.Generator) -> np.ndarray:
    from scipy.special import lambertw

    variance = float(model.variance)
    if not variance:
        return np.zeros(len(accrued))
    if model.distribution == "gamma":
        return np.log(np.maximum(generator.gamma(1 / variance, 1 / (1 / variance + accrued)), 1e-300))
    mode = -lambertw(variance * accrued).real
    logs = np.zeros(len(accrued))
    pending = np.arange(len(accrued))
    while len(pending):
        away = generator.normal(0, np.sqrt(variance), len(pending))
        logs[pending] = mode[pending] + away
        rejected = generator.exponential(size=len(away)) < _excess(mode[pending], away, variance)
        pending = pending[rejected]
    return logs


def _lambert(x: Scalar) -> Scalar:
    """Lambert's W of a number that is not negative, by Newton's method from Winitzki's approximation."""
    size = jnp.log1p(x)
    w = size * (1 - jnp.log1p(size) / (2 + size))
    for _ in range(5):
        w -= (w - x * jnp.exp(-w)) / (1 + w)
    return w


def _selected_lognormal(key: jax.Array, variance: Scalar, accrued: Scalar) -> Scalar:
    """The log factor of a group that came through this cumulative hazard, with the derivatives of its quantile."""
    fixed_variance, fixed_accrued = lax.stop_gradient((variance, accrued))
    deviation = jnp.sqrt(fixed_variance)
    mode = -_lambert(fixed_variance * fixed_accrued)

    def propose(state: tuple[jax.Array, Scalar, jax.Array]) -> tuple[jax.Array, Scalar, jax.Array]:
        key, for_proposal, for_test = jax.random.split(state[0], 3)
        away = deviation * jax.random.normal(for_proposal, dtype=mode.dtype)
        return key, away, jax.random.exponential(for_test, dtype=mode.dtype) < _excess(mode, away, fixed_variance)

    drawn = mode + lax.while_loop(lambda state: state[2], propose, (key, jnp.zeros_like(mode), jnp.array(True)))[1]

    def density(log: Array) -> Array:
        return jnp.exp(-(log**2 - mode**2) / (2 * variance) - accrued * (jnp.exp(log) - jnp.exp(mode)))

    def mass(low: Scalar, high: Scalar) -> Scalar:
        places, weights = (jnp.asarray(part, mode.dtype) for part in gauss(48))
        return (high - low) * jnp.sum(weights * density(low + (high - low) * places))

    # Rejection has no derivatives. Those of a draw that keeps its rank follow from the distribution function.
    below = mass(mode - _REACH * deviation, drawn)
    whole = below + mass(drawn, mode + _REACH * deviation)
    rank = below / whole
    return drawn - (rank - lax.stop_gradient(rank)) * lax.stop_gradient(whole / density(drawn))


@kept_jit
def _by_key(distribution: str, selected: bool, variance: Scalar, accrued: jax.Array, key: jax.Array) -> jax.Array:
    variance = jnp.maximum(variance, _LEAST_VARIANCE).astype(accrued.dtype)
    if distribution == "gamma":
        logs = jax.random.loggamma(key, 1 / variance, accrued.shape, accrued.dtype) - jnp.log(1 / variance + accrued)
        return jnp.maximum(logs, -2 * largest_exponent(accrued.dtype))
    if not selected:
        return jnp.sqrt(variance) * jax.random.normal(key, accrued.shape, accrued.dtype)
    return jax.vmap(_selected_lognormal, (0, None, 0))(jax.random.split(key, len(accrued)), variance, accrued)


def log_factors(model: SharedFrailty, accrued: Array, randomness: np.random.Generator | jax.Array) -> Array:
    """The log of a factor for each of some groups, which have come through these cumulative hazards."""
    if isinstance(randomness, np.random.Generator):
        return _by_generator(model, accrued, randomness)
    logs = _by_key(model.distribution, bool(model.selected), model.variance, jnp.asarray(accrued), randomness)
    return logs if tracing() else np.asarray(logs)


def accrued_by_group(model: SharedFrailty, entry: Array, covariates: Any, codes: Array, groups: int) -> Array:
    """The cumulative hazard before entry by which each group was selected, for a factor of 1."""
    if not model.selected:
        return np.zeros(groups)
    spec = vars(cumulative_hazard)["spec"]
    by_life = by_row(spec.scalar, spec.need, model.family, {"t": entry, "given": np.zeros(len(entry))}, covariates)
    return jax.ops.segment_sum(by_life, codes, groups) if tracing() else np.bincount(codes, by_life, groups)


def _group_codes(model: SharedFrailty, rows: Observations[Array] | None) -> Array | None:
    """Each life's group, numbered from 0; None if the covariates name no groups."""
    if rows is not None and rows.table is not None and all(name in rows.table for name in model.by):
        return table_groups(rows.table, list(model.by)).codes
    if rows is None or rows.table is not None or GROUP not in rows.design:
        return None
    # Bound rows that have lost their table to a transformation. They may be a few of many, with large numbers.
    (codes,) = rows.design[GROUP]
    if is_traced(codes):
        return jnp.unique(codes, return_inverse=True, size=len(codes))[1]
    return np.unique(codes, return_inverse=True)[1]


def _with_factors(cohort: Cohort, logs: Array) -> Any:
    if isinstance(cohort.covariates, History):
        return with_input(cohort.covariates, LOG_FACTOR.key, logs)
    return with_factor(cohort.rows or lifetimes(exit=np.zeros(len(logs))), logs)


def simulate(model: SharedFrailty, n: int | None, seed: Any, options: dict[str, Any]) -> Observations:
    """Lives in groups. Without the column that names the groups, each life is one."""
    if options["horizon"] is not None:
        raise TypeError(
            "A SharedFrailty is simulated with no horizon. Right truncation would select the groups' factors too, "
            "through lives that the data do not show."
        )
    cohort = cohort_of(n, functools.partial(seeded_uniforms, seed), **options)
    late = namespace(cohort.entry).any(cohort.entry != 0)
    codes = _group_codes(model, cohort.rows)
    if codes is None:
        # The averaged law is that of a life which its own survival has selected.
        if model.selected is not False or not (is_traced(late) or late):
            return drawn_lives(model, cohort)
        codes = np.arange(len(cohort.entry))
    if model.selected is None and not is_traced(late) and late:
        raise DataError("Lives enter late, so give SharedFrailty selected=True or False.")

    groups = len(codes) if is_traced(codes) else int(codes.max()) + 1
    accrued = accrued_by_group(model, cohort.entry, cohort.covariates, codes, groups)
    logs = log_factors(model, accrued, further_randomness(seed, cohort.uniforms[:, 0]))[codes]
    if model.selected is None and is_traced(late):
        logs = jnp.where(late, jnp.nan, logs)
    return drawn_lives(given_factor(model.family), cohort, _with_factors(cohort, logs))
