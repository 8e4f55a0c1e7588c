import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxgrad import crude
from jaxgrad.errors import DataError
from jaxgrad.observations import lifetimes, restrict

CASES = Path(__file__).parents[1] / "cases"
LIVES = pd.read_csv(CASES / "one_year.csv")
DATA = lifetimes(LIVES, entry="entry", exit="exit", event="event")
ASSUMPTIONS = ["udd", "balducci", "constant"]
WAYS = [
    {"assumption": assumption, "method": method}
    for assumption, method in itertools.product(ASSUMPTIONS, ["traditional", "moments", "likelihood"])
]
every_way = pytest.mark.parametrize("way", WAYS, ids=lambda way: "-".join(way.values()))


@every_way
def test_the_nine_answers(way):
    expected = json.loads((CASES / "one_year.json").read_text())[way["assumption"]][way["method"]]
    assert crude.one_year(DATA, **way).q.to_dict() == {90: pytest.approx(expected, abs=1e-12)}


def test_the_default_is_deaths_over_exposure():
    hazard = LIVES.event.sum() / (LIVES.exit - LIVES.entry).sum()
    row = crude.one_year(DATA).loc[90]
    assert_allclose([row.q, row.standard_error], [1 - np.exp(-hazard), np.exp(-hazard) * hazard / 65**0.5])


@pytest.mark.parametrize("assumption", ASSUMPTIONS)
def test_moments_use_planned_exits(assumption):
    a, b = LIVES.entry - 90, LIVES.planned_exit - 90
    dying = {
        "udd": lambda q: (b - a) * q / (1 - a * q),
        "balducci": lambda q: (b - a) * q / (1 - (1 - b) * q),
        "constant": lambda q: 1 - (1 - q) ** (b - a),
    }[assumption]
    expected = optimize.brentq(lambda q: dying(q).sum() - 65, 0.01, 0.9, xtol=1e-15)
    # A life that withdrew was not seen afterwards, whatever was planned.
    for planned in ("planned_exit", LIVES.planned_exit.where(LIVES.event == 1), LIVES.planned_exit + 1 - LIVES.event):
        found = crude.one_year(DATA, assumption=assumption, method="moments", planned_exit=planned)
        assert found.q[90] == pytest.approx(expected, abs=1e-12)
    with pytest.raises(DataError, match="'planned_exit' is before the exit in"):
        crude.one_year(DATA, planned_exit=90.5)


@every_way
def test_each_age_is_estimated_from_its_own_part_of_each_life(way):
    random = np.random.default_rng(0)
    entry = random.uniform(60, 62, 200)
    exit = np.ceil((entry + random.exponential(2, 200)) * 10) / 10
    data = lifetimes(entry=entry, exit=exit, event=random.random(200) < 0.6, count=random.integers(0, 3, 200))
    apart = pd.concat([crude.one_year(restrict(data, age, age + 1), **way) for age in range(60, 65)])
    pd.testing.assert_frame_equal(crude.one_year(data, **way).loc[:64], apart, rtol=1e-7)


@every_way
def test_the_standard_error_is_the_spread_of_the_estimates(way):
    # Each age is a study of its own, whose deaths follow the assumption.
    random, ages, lives, q = np.random.default_rng(1), 300, 150, 0.3
    chance = random.random((ages, lives))
    death = {
        "udd": chance / q,
        "balducci": chance / (1 - chance) * (1 - q) / q,
        "constant": np.log1p(-chance) / np.log1p(-q),
    }
    death = death[way["assumption"]]
    entry, planned = random.uniform(-1, 0.5, chance.shape).clip(0), random.uniform(0.5, 2, chance.shape).clip(max=1)
    age, seen = np.arange(ages)[:, None], death > entry
    data = lifetimes(
        entry=(age + entry)[seen], exit=(age + np.minimum(death, planned))[seen], event=(death <= planned)[seen]
    )
    table = crude.one_year(data, **way, planned_exit=(age + planned)[seen])
    assert table.standard_error.mean() == pytest.approx(table.q.std(), rel=0.1)
    assert ((table.lower < q) & (q < table.upper)).mean() > 0.93


@every_way
def test_no_lives_no_deaths_and_no_survivors(way):
    data = lifetimes(entry=[60, 62, 62], exit=[61, 62.3, 62.9], event=[0, 1, 1], count=[10, 2, 2])
    table = crude.one_year(data, **way)
    assert table.loc[61, ["q", "standard_error", "lower", "upper"]].isna().all()
    assert table.q[60] == table.lower[60] == 0 and table.upper[60] == pytest.approx(1 - 0.025**0.1)
    assert 0 < table.lower[62] < table.q[62] <= table.upper[62] <= 1


@every_way
def test_weights_count_in_the_rate_but_their_scale_does_not(way):
    weight = np.arange(len(LIVES)) % 3
    counted, weighted, scaled = (
        crude.one_year(lifetimes(LIVES, entry="entry", exit="exit", event="event", **option), **way)
        for option in ({"count": weight}, {"weight": weight}, {"weight": weight * 1e6})
    )
    assert weighted.q[90] == pytest.approx(counted.q[90])
    assert weighted.standard_error[90] > 1.15 * counted.standard_error[90]
    assert_allclose(scaled.iloc[:, :4], weighted.iloc[:, :4], rtol=1e-7)


def test_an_unknown_choice_is_refused():
    with pytest.raises(DataError, match="constant, udd, balducci"):
        crude.one_year(DATA, assumption="uniform")
