"""A small sample of every kind of model, with its log-likelihood written from the definition in NumPy.

In each, some lives enter late. A reference takes the table, the parameters by name, each row's effect, and a weight for
each independent unit.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import gammaln

import jaxgrad as jg

SIZE = 240
SPELLS = {"entry": "entry", "exit": "exit", "event": "event"}


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """
    Attributes:
        table: With the columns `x`, `level` and `unit`. A unit's rows lie together.
        model: Gives the model for a formula.
        columns: The keywords of `stream`, which are also those of `constructor`.
        coefficient: The name of the effect of `x`.
        simulated: The arguments of `simulate`, and from the parameters how many events those should give.
    """

    table: pd.DataFrame
    model: Callable
    constructor: Callable
    columns: dict
    coefficient: str
    reference: Callable
    simulated: tuple = ({}, None)

    def data(self, table=None):
        return self.constructor(self.table if table is None else table, **self.columns)

    @functools.cached_property
    def fit(self):
        return jg.fit(self.model("x"), self.data())

    @property
    def units(self):
        return self.table.unit.nunique()

    def log_likelihood(self, parameters, weights=None):
        prefix = self.coefficient.removesuffix("x")
        of_levels = [parameters.get(f"{prefix}level[T.{level}]", 0.0) for level in LEVELS]
        effect = parameters[self.coefficient] * self.table.x.to_numpy()
        effect = effect + np.array(of_levels)[np.searchsorted(LEVELS, self.table.level.to_numpy(str))]
        columns = {name: values.to_numpy() for name, values in self.table.items()}
        return self.reference(columns, parameters, effect, np.ones(self.units) if weights is None else weights)


LEVELS = [f"l{number:02}" for number in range(24)]


def _lives(seed, factors=1.0):
    random = np.random.default_rng(seed)
    x = random.normal(size=SIZE)
    entry = random.uniform(0, 1, SIZE) * (random.random(SIZE) < 0.5)
    time = 4 * ((entry / 4) ** 1.5 + random.exponential(size=SIZE) / np.exp(0.5 * x) / factors) ** (1 / 1.5)
    limit = random.uniform(5, 12, SIZE)
    columns = {"entry": entry, "exit": np.minimum(time, limit), "event": time < limit, "x": x}
    return pd.DataFrame(columns | {"level": np.resize(LEVELS, SIZE), "unit": np.arange(SIZE)})


def _weibull(parameters, t):
    """The cumulative hazard and the log hazard."""
    shape, scale = parameters["shape"], parameters["scale"]
    return (t / scale) ** shape, np.log(shape / scale) + (shape - 1) * np.log(np.maximum(t, 1e-300) / scale)


def _weibull_rows(rows, parameters, effect):
    """Each row's log hazard at its event, and its cumulative hazard."""
    cumulative, log_hazard = _weibull(parameters, rows["exit"])
    return rows["event"] * (log_hazard + effect), (cumulative - _weibull(parameters, rows["entry"])[0]) * np.exp(effect)


def lives_reference(rows, parameters, effect, weights):
    return weights @ np.subtract(*_weibull_rows(rows, parameters, effect))


def frailty_reference(rows, parameters, effect, weights):
    by_row = (*_weibull_rows(rows, parameters, effect), rows["event"])
    logs, cumulative, events = (np.bincount(rows["unit"], values) for values in by_row)
    k = 1 / parameters["variance"]
    return weights @ (logs + gammaln(k + events) - gammaln(k) + k * np.log(k) - (k + events) * np.log(k + cumulative))


def _histories():
    """Each life has a second row from half its time on, in which `x` is higher."""
    lives = _lives(1)
    middle = (lives.entry + lives.exit) / 2
    parts = [lives.assign(exit=middle, event=False), lives.assign(entry=middle, x=lives.x + 0.5)]
    return pd.concat(parts).sort_values(["unit", "entry"]).reset_index(drop=True)


def histories_reference(rows, parameters, effect, weights):
    first, second = (np.exp(-effect[place::2]) for place in (0, 1))
    entry, middle, exit = rows["entry"][::2], rows["exit"][::2], rows["exit"][1::2]
    cumulative, log_hazard = _weibull(parameters, middle * first + (exit - middle) * second)
    before = _weibull(parameters, entry * first)[0]
    return weights @ (rows["event"][1::2] * (log_hazard + np.log(second)) - cumulative + before)


def _couples():
    random = np.random.default_rng(3)
    table = _lives(3)
    levels = np.log1p(random.exponential(size=(2, SIZE)) / random.gamma(1.0, size=SIZE))
    first, second = table.entry + 4 * levels[0] / np.exp(0.5 * table.x), table.entry + 5 * levels[1]
    return table.assign(exit=first.clip(upper=9), event=first < 9, exit2=second.clip(upper=9), event2=second < 9)


def _as_couples(table, second_entry, second_exit, second_event, **first):
    second = jg.lifetimes(table, entry=second_entry, exit=second_exit, event=second_event)
    return jg.couples(jg.lifetimes(table, **first), second)


def couples_reference(rows, parameters, effect, weights):
    """Clayton's copula is a gamma factor on hazards whose integrals are `expm1(dependence * H) / dependence`."""
    d = parameters["dependence"]
    rates = np.array([parameters["first.rate"] * np.exp(effect), np.full(len(effect), parameters["second.rate"])])
    exits, events = rates * [rows["exit"], rows["exit2"]], np.array([rows["event"], rows["event2"]])
    at_exit, at_entry = (np.log1p(np.expm1(d * levels).sum(axis=0)) for levels in (exits, rates * rows["entry"]))
    terms = (events * (np.log(rates) + d * exits)).sum(axis=0) + events.all(axis=0) * np.log1p(d)
    return weights @ (terms - (1 / d + events.sum(axis=0)) * at_exit + at_entry / d)


def _chance_of_illness(falling, recovering, was_ill, gap):
    steady = falling / (falling + recovering)
    return steady + (was_ill - steady) * np.exp(-(falling + recovering) * gap)


def _visits():
    """Five visits of each life, from its entry."""
    random = np.random.default_rng(4)
    lives = _lives(4)
    ill = [random.random(SIZE) < 0.3]
    for _ in range(4):
        ill.append(random.random(SIZE) < _chance_of_illness(0.4 * np.exp(0.5 * lives.x), 0.5, ill[-1], 0.7))
    table = lives.loc[lives.index.repeat(5)].reset_index(drop=True)
    states = np.where(np.transpose(ill).ravel(), "ill", "well")
    return table.assign(time=table.entry + 0.7 * np.tile(np.arange(5), SIZE), state=states)


def states_reference(rows, parameters, effect, weights):
    ill, effect = (rows["state"] == "ill").reshape(-1, 5), effect.reshape(-1, 5)[:, :-1]
    falling = parameters["well>ill.rate"] * np.exp(effect)
    chance = _chance_of_illness(falling, parameters["ill>well.rate"], ill[:, :-1], 0.7)
    return weights @ np.log(np.where(ill[:, 1:], chance, 1 - chance)).sum(axis=1)


def _at_risk(rows):
    """For each row's exit, and each row."""
    return (rows["entry"] < rows["exit"][:, None]) & (rows["exit"] >= rows["exit"][:, None])


def _partial(at_risk, events, effect, weights):
    return (weights * events) @ (effect - np.log(at_risk @ (weights * np.exp(effect))))


def cox_reference(rows, parameters, effect, weights):
    return _partial(_at_risk(rows), rows["event"], effect, weights)


def _causes():
    table = _lives(5)
    cause = np.random.default_rng(6).choice(["relapse", "death"], SIZE, p=[0.8, 0.2])
    return table.assign(cause=np.where(table.event, cause, "censored"))


def fine_gray_reference(rows, parameters, effect, weights):
    """With Geskus's weights: the product-limit chances of no withdrawal by a time, and of an entry before it."""
    entry, exit = rows["entry"], rows["exit"]
    at_risk = _at_risk(rows)
    staying = np.where(~rows["event"] & (exit < exit[:, None]), 1 - 1 / at_risk.sum(axis=1), 1.0).prod(axis=1)
    present = ((entry <= entry[:, None]) & (exit > entry[:, None])).sum(axis=1)
    entered = np.where(entry >= exit[:, None], 1 - 1 / present, 1.0).prod(axis=1)
    seen = staying * entered
    lingering = (rows["cause"] == "death") & (exit < exit[:, None])
    return _partial(at_risk + lingering * seen[:, None] / seen, rows["cause"] == "relapse", effect, weights)


class Spell(jg.Model):
    law: jg.Hazard

    def log_likelihood(self, row):
        return row["event"] * self.law.log_hazard(row["exit"]) - self.law.cumulative_hazard(row["entry"], row["exit"])


def own_reference(rows, parameters, effect, weights):
    return lives_reference(rows, {name.removeprefix("law."): v for name, v in parameters.items()}, effect, weights)


def _weibull_ph(formula):
    return jg.Regression(jg.Weibull(), ph=formula)


def _exponential_ph(formula):
    return jg.Regression(jg.Exponential(), ph=formula)


def _with_factors():
    factors = np.random.default_rng(7).gamma(2, 0.5, SIZE // 5).repeat(5)
    return _lives(2, factors).assign(unit=np.arange(SIZE) // 5)


# A hundred lives with an effect of 0, each followed for a time of 2.
_FOLLOWED = {"covariates": {"x": np.zeros(100), "unit": np.arange(100) // 5}, "withdrawal": 2.0}
_PATH = jg.History({"from": [0.0, 1.0], "x": [0.0, 1.0]}, start="from")

SAMPLES = {
    "lives": Sample(
        _lives(0),
        _weibull_ph,
        jg.lifetimes,
        SPELLS,
        "ph.x",
        lives_reference,
        (_FOLLOWED, lambda p: -100 * np.expm1(-_weibull(p, 2.0)[0])),
    ),
    "histories": Sample(
        _histories(),
        lambda formula: jg.Regression(jg.Weibull(), aft=formula),
        jg.lifetimes,
        SPELLS | {"id": "unit"},
        "aft.x",
        histories_reference,
        (
            {"n": 100, "covariates": _PATH, "withdrawal": 2.0},
            lambda p: -100 * np.expm1(-_weibull(p, 1 + np.exp(-p["aft.x"]))[0]),
        ),
    ),
    "frailty": Sample(
        _with_factors(),
        lambda formula: jg.SharedFrailty(_weibull_ph(formula), "unit", selected=False),
        jg.lifetimes,
        SPELLS,
        "ph.x",
        frailty_reference,
        (_FOLLOWED, lambda p: 100 * (1 - (1 + p["variance"] * _weibull(p, 2.0)[0]) ** (-1 / p["variance"]))),
    ),
    "couples": Sample(
        _couples(),
        lambda formula: jg.JointLives(_exponential_ph(formula), jg.Exponential(), "clayton"),
        _as_couples,
        SPELLS | {"second_entry": "entry", "second_exit": "exit2", "second_event": "event2"},
        "first.ph.x",
        couples_reference,
        (_FOLLOWED, lambda p: -100 * (np.expm1(-2 * p["first.rate"]) + np.expm1(-2 * p["second.rate"]))),
    ),
    "states": Sample(
        _visits(),
        lambda formula: jg.MultiState({("well", "ill"): _exponential_ph(formula), ("ill", "well"): jg.Exponential()}),
        jg.panel,
        {"id": "unit", "time": "time", "state": "state"},
        "well>ill.ph.x",
        states_reference,
        (
            {"covariates": _FOLLOWED["covariates"], "visits": [2.0]},
            lambda p: 100 * _chance_of_illness(p["well>ill.rate"], p["ill>well.rate"], 0, 2.0),
        ),
    ),
    "Cox": Sample(
        _lives(8), lambda formula: jg.Regression(jg.Cox(), ph=formula), jg.lifetimes, SPELLS, "ph.x", cox_reference
    ),
    "Fine-Gray": Sample(
        _causes(),
        lambda formula: jg.Regression(jg.FineGray("relapse"), ph=formula),
        jg.lifetimes,
        {"entry": "entry", "exit": "exit", "cause": "cause"},
        "ph.x",
        fine_gray_reference,
    ),
    "own": Sample(_lives(9), lambda formula: Spell(_weibull_ph(formula)), jg.records, {}, "law.ph.x", own_reference),
}
