"""A level times a known shape: the closed form and the iteration against the general fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgrad as jg
from jaxgrad import classical

SHAPES = {
    "constant": (None, jg.Exponential(), lambda t: t, lambda total: total),
    "Rayleigh": (jg.Rayleigh(1), jg.Rayleigh(), lambda t: t * t / 2, lambda total: np.sqrt(2 * total)),
    "Pareto": (lambda start, end: np.log(end / start), jg.Pareto(), np.log, np.exp),
}


def lives(name, seed, grouped=0.5, width=1.0, size=300, causes=None):
    """Late entrants, some withdrawn, and a share of the events known only to an interval."""
    random, (_, _, integral, inverse) = np.random.default_rng(seed), SHAPES[name]
    entry = random.uniform(1, 2, size)
    death = inverse(integral(entry) + random.exponential(1 / 0.6, size))
    event, banded = death < entry + 4, random.random(size) < grouped
    start = entry + np.floor((death - entry) / width) * width
    lower = np.where(event, np.where(banded, start, death), entry + 4)
    upper = np.where(event, np.where(banded, start + width, death), np.inf)
    cause = None if causes is None else np.where(event, random.choice(np.array(causes, object), size), None)
    return jg.intervals(entry=entry, lower=lower, upper=upper, cause=cause)


def assert_equals_fit(level, fit, name=None):
    name = name or next(iter(fit.estimates))
    assert_allclose(level.value, fit.estimates[name], rtol=1e-8)
    assert_allclose(level.standard_error, fit.standard_errors[name], rtol=1e-5)
    assert level.lower_bound * (1 - 1e-9) <= fit.estimates[name] <= level.upper_bound * (1 + 1e-9)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("grouped", [0, 0.5, 1])
def test_equals_the_general_fit(name, grouped):
    data = lives(name, 0, grouped)
    level = classical.known_shape(data, SHAPES[name][0])
    assert_equals_fit(level, jg.fit(SHAPES[name][1], data))
    assert (len(level.iterates) == 1) == (level.lower_bound == level.upper_bound) == (grouped == 0)


@pytest.mark.parametrize("width", [0.01, 0.5, 2, 4])
def test_the_iteration_rises_to_the_root_inside_its_bounds(width):
    for seed in range(20):
        data = lives("constant", seed, grouped=0.9, width=width, size=30)
        level, event = classical.known_shape(data), np.isfinite(data.upper)
        half = (data.upper - data.lower)[event] / 2
        exposure = (data.lower - data.entry).sum() + half.sum()

        def score(b, half=half, exposure=exposure):
            return (half == 0).sum() / b + (half[half > 0] / np.tanh(b * half[half > 0])).sum() - exposure

        assert_allclose(level.value, optimize.brentq(score, 1e-6, 1e3, xtol=1e-15), rtol=1e-12)
        assert (np.diff(level.iterates) > 0).all()
        assert level.lower_bound == level.iterates[0] == pytest.approx(event.sum() / exposure)
        assert level.value <= level.upper_bound


def test_one_interval_has_a_logarithm_for_its_answer():
    level = classical.known_shape(jg.grouped([0, 2], [999], entrants=1000))
    assert_allclose(level.value, np.log(1000) / 2, rtol=1e-12)
    assert level.upper_bound == np.inf


@pytest.mark.slow
def test_causes_of_one_shape_split_the_level():
    data = lives("constant", 1, causes=["a", "a", "b", None])
    level, fit = classical.known_shape(data), jg.fit(jg.Decrements(a=jg.Exponential(), b=jg.Exponential()), data)
    for cause in "ab":
        assert_equals_fit(level.causes[cause], fit, f"{cause}.rate")


def test_causes_of_unlike_shapes_separate_with_exact_times():
    shapes = {"a": None, "b": jg.Rayleigh(1)}
    data = lives("constant", 2, grouped=0, causes=["a", "b"])
    fit = jg.fit(jg.Decrements(a=jg.Exponential(), b=jg.Rayleigh()), data)
    assert_allclose(list(classical.known_shapes(data, shapes).values()), list(fit.estimates.values()), rtol=1e-8)

    data = jg.intervals(lower=[0, 2, 5], upper=[2, 4, np.inf], cause=["a", "b", None])
    with pytest.raises(jg.DataError, match="midpoints=True"):
        classical.known_shapes(data, shapes)
    assert classical.known_shapes(data, shapes, midpoints=True) == pytest.approx({"a": 1 / 9, "b": 2 / 35})


@pytest.mark.parametrize("exposure", ["central", "initial"])
def test_a_multiple_of_a_table_from_exposures(exposure):
    table, ages = jg.Gompertz(85, 10), np.arange(60, 90)
    deaths = np.random.default_rng(0).poisson(500 * np.exp((ages - 85) / 10) / 10, (2, 30))
    counts = {"a": deaths[0], "b": deaths[1]}
    data = jg.exposures(age=ages, deaths=counts, variance_ratio=1 + ages / 100, **{exposure: 800})
    pooled = jg.exposures(age=ages, deaths=deaths.sum(0), variance_ratio=1 + ages / 100, **{exposure: 800})
    assert_equals_fit(classical.known_shape(data, table), jg.fit(jg.Scaled(table), pooled))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (jg.lifetimes(exit=[1, 2], event=[0, 0]), "no event"),
        (jg.intervals(lower=[0, 0], upper=[1, 3]), "no life is known to have survived"),
    ],
)
def test_a_missing_maximum_is_explained(data, reason):
    assert reason in classical.why_no_level(data)
    with pytest.raises(jg.FitError, match=reason):
        classical.known_shape(data)
    assert classical.why_no_level(jg.combine(data, jg.lifetimes(exit=[1.0]))) is None


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"horizon": 9}, None, "right truncation"),
        ({"weight": [1, 2]}, None, "weights"),
        ({}, SHAPES["Pareto"][0], "infinite or NaN in 2 rows"),
    ],
)
def test_what_it_does_not_cover_is_refused(options, shape, message):
    with pytest.raises(jg.DataError, match=message):
        classical.known_shape(jg.lifetimes(exit=[1, 2], **options), shape)
