"""Advice on shared frailty, couples, moves between states, free baselines and likelihoods of one's own."""

# A default is the mistake that the advice mends.
# ruff: noqa: B008

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from tests.advice.following import FLAT, LIVES, advice, by_cause, following, lives, noting

pytestmark = pytest.mark.slow

# The log-likelihood of `LIVES` under `FLAT`.
PLAIN = 6 * np.log(0.1) - 3.6
COUNTS = jg.exposures(
    {"a": [60, 61], "d": [2, 4], "e": [10, 26], "group": ["a", "b"]}, age="a", deaths="d", central="e"
)
MOVE = {("a", "b"): FLAT}
VISITS = pd.DataFrame({"id": [1, 1, 2, 2], "t": [0, 2.0, 0, 3], "state": list("abaa")})


def shared(data=None, model=FLAT, by="group", **options):
    """With a variance of 1, a group with d deaths and a cumulative hazard H adds log d! - (d + 1) log(1 + H)."""
    return jg.log_likelihood(jg.SharedFrailty(model, by, variance=1.0, **options), lives() if data is None else data)


def mixed(first, second):
    return 6 * np.log(0.1) + np.log(24 * 2) - 5 * np.log1p(first) - 3 * np.log1p(second)


def repeated(model):
    rows = {"id": [1, 1], "from": [0, 1], "to": [1, 2]}
    return jg.log_likelihood(*jg.bind(model, jg.lifetimes(rows, entry="from", exit="to", id="id")))


test_shared_frailty = following(
    advice("Make them from one", lambda data=jg.lifetimes(exit=[1.0, 2]): shared(data), mixed(1, 2.6), data=lives()),
    advice("selected=False if not", lambda **k: shared(lives(entry=0.5), **k), mixed(0.8, 2.4), selected=False),
    advice(
        "Pass selected=True if",
        lambda **k: shared(lives(entry=0.5), **k),
        mixed(1, 2.6) + 2 * np.log(1.2),
        selected=True,
    ),
    advice("so use selected=False", lambda selected=True: shared(COUNTS, selected=selected) < 0, True, selected=False),
    advice(
        "For identical lives within one, use count",
        lambda role="weight": shared(lives(**{role: [1] * 7 + [2]})),
        mixed(1, 3.4),
        role="count",
    ),
    advice(
        "give SharedFrailty selected=True or False",
        lambda **k: len(jg.simulate(jg.SharedFrailty(FLAT, "group", **k), entry=1, covariates=LIVES, seed=0)),
        8,
        selected=False,
    ),
    advice(
        "both have a parameter 'variance'. Name the model",
        lambda model=jg.Frailty(FLAT, 0.5): jg.parameters(jg.SharedFrailty(model, "group"))["inner.variance"],
        0.5,
        model=jg.Sum(inner=jg.Frailty(FLAT, 0.5)),
    ),
    advice(
        "For repeated events use SharedFrailty",
        lambda model=jg.Frailty(FLAT, 1.0): repeated(model),
        np.log(2 * 0.1**2 / 1.2**3),
        model=jg.SharedFrailty(FLAT, "id", variance=1.0),
    ),
)

PAIR, COUPLES = jg.JointLives(FLAT, FLAT, "independent"), jg.couples(lives(), lives())

test_couples = following(
    advice(
        'or use copula="independent"',
        lambda copula="frank": jg.fit(jg.JointLives(FLAT, FLAT, copula), COUPLES).estimates["first.rate"],
        6 / 36,
        copula="independent",
    ),
    advice("takes couples(first, second)", lambda data=lives(): jg.log_likelihood(PAIR, data), 2 * PLAIN, data=COUPLES),
    advice(
        "need JointLives(first, second)", lambda model=FLAT: jg.log_likelihood(model, COUPLES), 2 * PLAIN, model=PAIR
    ),
    advice("fit data.first", lambda data=COUPLES: jg.log_likelihood(FLAT, data), PLAIN, data=COUPLES.first),
    advice(
        "For many couples, give Column(name)",
        lambda x=[60, 70], **k: jg.survival(PAIR.joint_life(x, 60), 5, **k),
        [np.exp(-1)] * 2,
        x=jg.Column("x"),
        covariates={"x": [60, 70]},
    ),
)


def visits(**options):
    return jg.panel(VISITS, id="id", time="t", state="state", **options)


def moves(clock="reset", **options):
    return jg.log_likelihood(jg.MultiState(MOVE, clock), visits(**options))


SEEN = np.log(-np.expm1(-0.2)) - 0.3

test_states = following(
    advice("pass exact=True to panel", moves, np.log(0.1) - 0.5, exact=True),
    advice('use clock="forward"', moves, SEEN, clock="forward"),
    advice("takes panel(...)", lambda data=lives(): jg.log_likelihood(jg.MultiState(MOVE), data), SEEN, data=visits()),
    advice(
        "needs a MultiState", lambda model=FLAT: jg.log_likelihood(model, visits()), SEEN, model=jg.MultiState(MOVE)
    ),
    advice(
        "Take that state out of the set",
        lambda members=("a", "b"): jg.log_likelihood(
            jg.MultiState(MOVE),
            jg.panel(
                VISITS.assign(state=list("aba?")),
                id="id",
                time="t",
                state="state",
                exact="b",
                state_sets={"?": members},
            ),
        ),
        np.log(0.1) - 0.5,
        members=("a",),
    ),
    advice(
        "pass percent=True",
        lambda **k: (
            jg.transitions(
                {"from": ["a"], "a": [80], "b": [20], "n": [50]}, source="from", target=["a", "b"], count="n", **k
            ).count
        ),
        [40, 10],
        percent=True,
    ),
)


def late(start=None):
    rows = {"in": [0, 2, 2, 2], "out": [1, 3, 4, 5], "why": list("yxyx"), "z": [0, 1, 0, 0]}
    data = jg.lifetimes(rows, entry="in", exit="out", cause="why")
    data = data if start is None else jg.restrict(data, start)
    return jg.log_likelihood(*jg.bind(jg.Regression(jg.FineGray("x"), ph="z"), data))


def incidence(family, given):
    return jg.cumulative_incidence(
        jg.fit(jg.Regression(family, ph="z"), by_cause()).model, 7.5, cause="x", given=given, covariates={"z": [0]}
    )


def smooth(family=jg.Cox(), data=lives(), **effects):
    return np.isfinite(jg.log_likelihood(*jg.bind(jg.Regression(family, **effects), data)))


SPLINE = jg.BSpline(knots=[0, 4, 8])

test_free_baselines = following(
    advice(
        "use Cox for each cause of Decrements",
        lambda family=jg.FineGray("x"): 0 < incidence(family, 5.5).item() < 1,
        True,
        family=jg.Decrements(x=jg.Cox(), y=jg.Cox()),
    ),
    advice("Use BSpline in its place", lambda **k: smooth(aft="z", **k), True, family=SPLINE),
    advice(
        "use Regression(BSpline(), ph=...)",
        lambda **k: smooth(data=jg.intervals(LIVES.assign(a=LIVES.t - 1), lower="a", upper="t"), ph="z", **k),
        True,
        family=SPLINE,
    ),
    # Three are at risk at the first event, and at the second there is one and one who lingers.
    advice("Begin later with restrict(data, start)", late, -np.log(3 * 2), start=2),
    advice(
        "Give them a 'cause'",
        lambda data=lives(): jg.log_likelihood(*jg.bind(jg.Regression(jg.FineGray("x"), ph="z"), data)) < 0,
        True,
        data=by_cause(),
    ),
)


GAP = LIVES.assign(t=LIVES.t.where(LIVES.t < 8))


class Waits(jg.Model):
    rate: jnp.ndarray = jg.parameter(0.1, jg.positive)

    def log_likelihood(self, row):
        return row["died"] * jnp.log(self.rate) - self.rate * row["t"]


def grouped(total=lambda terms, present: terms):
    class Groups(Waits):
        def log_likelihood(self, rows, present):
            return total(Waits.log_likelihood(self, rows), present)

    return jg.log_likelihood(Groups(), jg.records(LIVES[["t", "died", "group"]], by="group"))


def reloaded(**options):
    jg.save(jg.fit(Waits(), jg.records(LIVES)), "a.json")
    return jg.load("a.json", **options).estimates["rate"]


test_own_likelihoods = following(
    advice(
        "takes records(table)", lambda data=lives(): jg.log_likelihood(Waits(), data), PLAIN, data=jg.records(LIVES)
    ),
    advice("jnp.sum(terms, where=present)", grouped, PLAIN, total=lambda terms, present: jnp.sum(terms, where=present)),
    advice(
        'pass invalid="drop" to the fit',
        noting("Dropped 1 of 8", lambda **k: jg.fit(Waits(), jg.records(GAP), **k).estimates["rate"]),
        6 / 28,
        invalid="drop",
    ),
    advice("load(path, custom=[Waits])", reloaded, 6 / 36, custom=[Waits]),
)


def replicates(fit, **options):
    return len(jg.bootstrap(fit, 20, **options).samples)


def unknown_entry():
    rows = pd.DataFrame({"id": np.repeat(range(30), 2), "t": [0, 2.0] * 30, "state": list("abaca?" * 10)})
    data = jg.panel(rows, id="id", time="t", state="state", exact=True, state_sets={"?": ["b", "c"]})
    return jg.fit(jg.MultiState(MOVE | {("a", "c"): FLAT}), data)


test_resampling = following(
    advice(
        'and how they are seen. Use kind="case"',
        lambda kind="parametric": replicates(jg.fit(Waits(), jg.records(LIVES)), kind=kind),
        20,
        kind="case",
    ),
    advice(
        'comes to be unknown. Use kind="case"',
        lambda kind="parametric": replicates(unknown_entry(), kind=kind),
        20,
        kind="case",
    ),
    advice(
        "robust=True takes each group as one",
        lambda **k: (
            jg.fit(jg.SharedFrailty(FLAT, "group"), lives(), fixed={"variance": 1}, **k or {"cluster": "z"}).status
        ),
        "converged",
        robust=True,
    ),
)
