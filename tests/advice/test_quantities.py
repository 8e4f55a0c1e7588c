"""Advice on asking a model for quantities, and on drawing lives from it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from tests.advice.following import FLAT, advice, following, noting

pytestmark = pytest.mark.slow

P = np.exp(-0.1)
SHORT = jg.StandardTable([60, 61, 62], [0.5, 0.5, 0.5])
SCALED = jg.Regression(FLAT, ph=jg.Column("z"))
SELECT = jg.StandardTable(range(60, 64), [0.4, 0.4, 0.4, 1], select_ages=[60, 61], select=[[0.1, 0.2], [0.1, 0.2]])
CYCLE = jg.MultiState({("a", "b"): FLAT, ("b", "a"): FLAT})


def two_payments(**given):
    return lambda **change: jg.annuity(FLAT, 60, **{"interest": 0, "term": 2} | given | change)


def short(model=lambda table: table, **options):
    return jg.annuity(model(SHORT), 60, interest=0, **options)


def survival(model):
    return lambda model=model, **options: jg.survival(model, 10, **options)


def law(method):
    """A law of one's own with this log hazard."""

    class Own(jg.Hazard):
        def log_hazard(self, t):
            return method(t)

    return Own()


def own(method):
    return lambda method=method: jg.hazard(law(method), 1.0)


test_values = following(
    advice("For 4%, write 0.04", two_payments(interest=4), 1 + P / 1.04, interest=0.04),
    advice(
        'See timing="continuous"', two_payments(frequency=np.inf), 10 * (1 - P**2), frequency=1, timing="continuous"
    ),
    advice(
        "multiply the result by it",
        lambda amount=5, times=1: times * two_payments(amount=amount)(),
        5 * (1 + P),
        amount=None,
        times=5,
    ),
    advice("such as lambda t: 1.02 ** t", two_payments(amount=1.02), 1 + 1.02 * P, amount=lambda t: 1.02**t),
    advice(
        "jnp.floor in place of np.floor", two_payments(amount=lambda t: np.floor(t)), P, amount=lambda t: jnp.floor(t)
    ),
    advice(
        "jnp.where in place of if",
        two_payments(amount=lambda t: 2 if t > 0.5 else 1),
        1 + 2 * P,
        amount=lambda t: jnp.where(t > 0.5, 2, 1),
    ),
    advice(
        "lambda t, balance:",
        two_payments(amount=lambda t: np.array([1, 2]) * t),
        [P, 2 * P],
        amount=lambda t, balance: balance * t,
        covariates={"balance": [1, 2]},
    ),
    advice("Give a term", short, 1.75, term=3),
    advice(
        "close_table(table, Kannisto()) closes it",
        noting("reach the limiting age", short),
        1.875,
        model=lambda table: jg.close_table(table, limiting_age=63).model,
    ),
    advice(
        "give Column('t')", lambda t="t": jg.survival(FLAT, t, covariates={"t": [1, 2]}), [P, P**2], t=jg.Column("t")
    ),
    advice("covariates=", survival(SCALED), np.exp(-2), covariates={"z": [np.log(2)]}),
    advice("write Exponential() rather than", survival(jg.Exponential), np.exp(-0.1), model=jg.Exponential()),
    advice(
        "model.joint_life(x, y)",
        survival(jg.JointLives(FLAT, FLAT, "independent")),
        np.exp(-2),
        model=jg.JointLives(FLAT, FLAT, "independent").joint_life(60, 60),
    ),
    advice(
        "use at_duration(d)",
        lambda model=SELECT, covariates={"duration": [0]}: jg.survival(model, 61, 60, covariates=covariates),
        0.9,
        model=SELECT.at_duration(0),
        covariates=None,
    ),
)

test_laws_of_ones_own = following(
    advice(
        "Write jnp.where(condition, a, b)",
        own(lambda t: 0.0 if t > 0 else 1.0),
        1,
        method=lambda t: jnp.where(t > 0, 0.0, 1.0),
    ),
    advice("Write jnp.exp for np.exp", own(lambda t: np.exp(t - 1)), np.e, method=lambda t: jnp.exp(t - 1)),
    advice(
        "jnp.floor(t).astype(int) for int(t)",
        own(lambda t: 1.0 * int(t)),
        np.e,
        method=lambda t: 1.0 * jnp.floor(t).astype(int),
    ),
    advice(
        "Add up its terms with jnp.sum",
        own(lambda t: t * jnp.ones(2)),
        np.e**2,
        method=lambda t: jnp.sum(t * jnp.ones(2)),
    ),
)

test_simulation = following(
    advice("by n, arrays or covariates", lambda **k: len(jg.simulate(FLAT, seed=0, **k)), 20, n=20),
    advice(
        "Give a withdrawal time, or edges",
        lambda **k: jg.simulate(jg.Cure(FLAT), 20, seed=0, **k).lower.max(),
        5,
        withdrawal=5,
    ),
    advice(
        "a withdrawal time, or edges",
        lambda **k: jg.simulate(jg.Cure(FLAT), 20, seed=0, **k).lower.max(),
        5,
        edges=[0, 5],
    ),
    advice(
        "Give a withdrawal time, or visits", lambda **k: jg.simulate(CYCLE, 20, seed=0, **k).end.max(), 5, withdrawal=5
    ),
    advice("a withdrawal time, or visits", lambda **k: jg.simulate(CYCLE, 20, seed=0, **k).end.max(), 5, visits=[0, 5]),
)
