"""Fits whose answers come from a separate implementation and from published results."""

import itertools

import jax
import pytest

import jaxgrad as jg
from tests.support import CASES, answers, assert_same_fit, build, observations

FITS = answers("fits")


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_fit_agrees_from_default_starting_values(name, x64, request):
    path = CASES / f"{name}.csv"
    path = path if path.exists() else request.getfixturevalue("shared") / "cases" / path.name
    case = FITS[name]
    with jax.enable_x64(x64):
        fit = jg.fit(build(case["model"]), observations(path))
        assert jax.config.jax_enable_x64 is x64
    assert fit.status == "converged"
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-5)
    assert [name for name in fit.estimates if name in case["estimates"]] == list(case["estimates"])
    for parameter, error in case["standard_errors"].items():
        assert fit.estimates[parameter] == pytest.approx(case["estimates"][parameter], abs=1e-3 * error)
        assert fit.standard_errors[parameter] == pytest.approx(error, rel=1e-3)


def test_causes_seen_in_intervals_have_covariance_between_them_and_exact_ones_none():
    model = jg.Decrements(accident=jg.Exponential(), ageing=jg.Gompertz())
    assert abs(jg.fit(model, observations(CASES / "type3_multiple.csv")).covariance[0, 1]) > 1e-9
    assert abs(jg.fit(model, observations(CASES / "type1_multiple.csv")).covariance[0, 1]) < 1e-15


def test_grouped_equals_the_same_lives_row_by_row():
    model = jg.Decrements(accident=jg.Exponential(), ageing=jg.Gompertz())
    edges, entrants, withdrawals = [60, 65, 70, 75, 80], [100, 20, 0, 10], [3, 0, 5, 1]
    deaths = {"accident": [2, 1, 3, 1], "ageing": [5, 12, 16, 30]}
    # Here the last to enter leave first, the opposite of the order that grouped assumes.
    alive, rows = [], []
    for i, (start, end) in enumerate(itertools.pairwise(edges)):
        alive += [start] * entrants[i]
        rows += [(alive.pop(), start, end, cause) for cause, counts in deaths.items() for _ in range(counts[i])]
        rows += [(alive.pop(), end, None, None) for _ in range(withdrawals[i])]
    rows += [(entry, 80, None, None) for entry in alive]
    lives = jg.intervals(
        **dict(zip(("entry", "lower", "upper", "cause"), map(list, zip(*rows, strict=True)), strict=True))
    )
    counted, listed = (
        jg.fit(model, jg.grouped(edges, deaths, entrants=entrants, withdrawals=withdrawals)),
        jg.fit(model, lives),
    )
    assert_same_fit(counted, listed)
    assert counted.bic == pytest.approx(listed.bic)
