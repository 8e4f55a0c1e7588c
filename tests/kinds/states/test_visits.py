"""The log-likelihood of a panel, against SciPy's solution of the forward equations."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jaxgrad as jg
from tests.kinds.states.equations import RATES, as_vector, by_life, constant, model, panel, visits

FRAME = visits(12)
SHAPES = np.array([0.5, 1.0, 1.7, 2.5])


class Seasonal(jg.Hazard):
    level: jax.Array = jg.parameter(0.2, jg.positive)

    def hazard(self, t):
        return self.level * (1 + 0.9 * jnp.sin(2 * jnp.pi * t))


class Window(jg.Hazard):
    level: jax.Array = jg.parameter(0.2, jg.positive)

    def hazard(self, t):
        return self.level * jnp.where((t > 2.3) & (t < 2.31), 50.0, 1.0)


def weibull(t):
    return SHAPES / 5 * (t / 5) ** (SHAPES - 1)


def regressions(effect):
    laws = model([jg.Regression(jg.Weibull(shape, 5.0), **{effect: "x"}) for shape in SHAPES])
    laws = jg.bind(laws, panel(FRAME))[0]
    return jg.with_parameters(laws, {name: 0.3 for name in jg.parameters(laws) if name.endswith(".x")})


def first_is(law):
    return model([law, *constant().terms[1:]])


def accelerated(t, row):
    """The hazards on a clock that has run at the pace of each earlier visit's x, which is the sine of its index."""
    earlier = FRAME[(FRAME.id == row.id) & (FRAME.time <= row.time)]
    paces = np.exp(-0.3 * np.sin(earlier.index.to_numpy()))
    return weibull(np.diff([0.0, *earlier.time[1:], t]) @ paces) * paces[-1]


LAWS = {
    "constant": (constant, lambda t, row: RATES, ()),
    "steps": (
        lambda: model([jg.PiecewiseConstant([1, 1.2, 3], rate * np.array([1, 4, 0.5, 2])) for rate in RATES]),
        lambda t, row: RATES * [1, 4, 0.5, 2][np.searchsorted([1, 1.2, 3], t)],
        (1, 1.2, 3),
    ),
    "ph": (lambda: regressions("ph"), lambda t, row: weibull(t) * np.exp(0.3 * row.x), ()),
    "aft": (lambda: regressions("aft"), accelerated, ()),
    "seasonal": (lambda: first_is(Seasonal()), lambda t, row: RATES * [1 + 0.9 * np.sin(2 * np.pi * t), 1, 1, 1], ()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_visits_exact_deaths_and_sets_of_states(name):
    make, rates, jumps = LAWS[name]
    sets = {"alive": ["well", "ill"]}
    hidden = (FRAME.index % 3 > 0) & (FRAME.time > 0) & (FRAME.state != "dead") & (FRAME.id < 6)
    frame = FRAME.assign(state=FRAME.state.mask(hidden, "alive"), x=np.sin(FRAME.index)).sample(frac=1, random_state=0)
    found = jg.log_likelihood(make(), panel(frame, exact=["dead"], state_sets=sets))
    assert found == pytest.approx(by_life(frame, rates, ["dead"], sets, jumps).sum(), abs=1e-7)


@pytest.mark.slow
def test_a_window_that_nothing_declares_is_right_or_said_to_be_inaccurate():
    expected = by_life(FRAME, lambda t, row: RATES * [50 if 2.3 < t < 2.31 else 1, 1, 1, 1], jumps=(2.3, 2.31)).sum()
    assert jg.log_likelihood(first_is(Window()), panel(FRAME)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["steps", "ph"])
def test_under_jit_the_value_and_its_gradient(name):
    laws, data = jg.bind(LAWS[name][0](), panel(FRAME, exact=["dead"]))
    with jax.enable_x64(True):
        free, build = as_vector(laws)
        value, slope = jax.jit(jax.value_and_grad(lambda z, data: jg.log_likelihood(build(z), data)))(free, data)
        step = 1e-4 * np.cos(np.arange(len(free)))
        above, below = (jg.log_likelihood(build(free + each), data) for each in (step, -step))
    assert float(value) == pytest.approx(by_life(FRAME, LAWS[name][1], ["dead"], jumps=LAWS[name][2]).sum(), abs=1e-5)
    assert np.asarray(slope) @ step == pytest.approx((above - below) / 2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "gap"), [([0.1] * 4, 1.0), ([1e4, 1e-9, 1e3, 1e-7], 1.0), ([0.5, 0.5, 0.5, 0.5], 3000.0)], ids=str
)
def test_equal_rates_unequal_rates_and_long_gaps_keep_their_derivatives(rates, gap):
    frame = pd.DataFrame({"id": [0, 0, 1, 1], "time": [0, gap] * 2, "state": ["well", "ill", "ill", "dead"]})

    def exact(*logs):
        a, b, c, d = map(mpmath.exp, logs)
        p = mpmath.expm(mpmath.matrix([[-a - b, a, b], [c, -c - d, d], [0, 0, 0]]) * gap)
        return mpmath.log(p[0, 1] * p[1, 2])

    with mpmath.workdps(60):
        logs = [mpmath.log(rate) for rate in rates]
        value = float(exact(*logs))
        slopes, bends = ([float(mpmath.diff(exact, logs, n * k)) for k in np.eye(4, dtype=int)] for n in (1, 2))
    assert jg.log_likelihood(constant(rates), panel(frame)) == pytest.approx(value, rel=1e-9)
    with jax.enable_x64(True):
        free, build = as_vector(constant(rates))
        slope = jax.grad(lambda z: jg.log_likelihood(build(z), panel(frame)))
        found = jax.jit(lambda z: (slope(z), jnp.diag(jax.jacfwd(slope)(z))))(free)
    assert_allclose(found, [slopes, bends], rtol=1e-6, atol=1e-9)


def test_a_state_whose_entries_are_timed_is_not_entered_unseen():
    frame = pd.DataFrame({"id": 0, "time": [0, 2, 3, 5], "state": ["well", "well", "ill", "well"]})
    a, b, c, d = RATES
    # From ill, one recovery at an unknown time, and then no move.
    recovered = c * (np.exp(-2 * (a + b)) - np.exp(-2 * (c + d))) / (c + d - a - b)
    found = jg.log_likelihood(constant(), panel(frame, exact=["ill"]))
    assert found == pytest.approx(-3 * (a + b) + np.log(a * recovered), abs=1e-10)


def test_many_states():
    size, random = 7, np.random.default_rng(0)
    q = random.uniform(0.01, 0.2, (size, size)) * ~np.eye(size, dtype=bool)
    laws = jg.MultiState({(i, j): jg.Exponential(q[i, j]) for i, j in np.argwhere(q).tolist()})
    counts = random.integers(1, 50, (size, size))
    source, target = np.indices(q.shape).reshape(2, -1)
    data = jg.transitions(source=source, target=target, count=counts.ravel(), period=1.5)
    assert jg.log_likelihood(laws, data) == pytest.approx(np.sum(counts * np.log(expm(1.5 * (q - np.diag(q.sum(1)))))))
