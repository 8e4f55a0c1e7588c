"""Advice on writing models, on fitting them, and on inference from the fits."""

# A default is the mistake that the advice mends.
# ruff: noqa: B008

import functools

import jax
import numpy as np
import pytest

import jaxgrad as jg
from tests.advice.following import FLAT, LIVES, RATE, advice, by_cause, fitted, following, lives

pytestmark = pytest.mark.slow

TABLE = LIVES.assign(one=1.0, far=LIVES.z + 1e6, same=LIVES.z)
COUNTS = jg.exposures(age=[60, 61], deaths=[50, 70], central=[1000, 1000])
# The lives with z = 1 have three deaths in 17 years, and the others three in 19.
EFFECT = np.log(19 / 17)


def regression(formula, family=None, **options):
    return jg.fit(
        jg.Regression(family or jg.Exponential(), ph=formula), jg.lifetimes(TABLE, exit="t", event="died"), **options
    )


def last(fit):
    return list(fit.estimates.values())[-1]


def rate(model=FLAT, data=None, **options):
    return jg.fit(model, lives() if data is None else data, **options).estimates["rate"]


@functools.cache
def cox():
    return regression("z", jg.Cox())


def replicates(fit, **options):
    return len(jg.bootstrap(fit, 20, **options).samples)


def offset(formula="offset(z)", **options):
    return regression(formula, **options).estimates["rate"]


def traced(function=jg.fit):
    return jax.jit(lambda data: function(FLAT, data).model.rate)(
        jg.lifetimes(exit=LIVES.t.values, event=LIVES.died.values)
    )


def bound(follow=False):
    model, data = jg.Regression(FLAT, ph="z"), lives()
    with jax.enable_x64():
        return jax.jit(jg.log_likelihood)(*(jg.bind(model, data) if follow else (model, data)))


def nested(inner):
    return jg.survival(jg.Frailty(inner, 1.0), 10)


test_models = following(
    advice("write Exponential() rather than", lambda model=jg.Exponential: rate(model), RATE, model=jg.Exponential()),
    advice(
        "Name the family: Sum(inner=family)",
        lambda inner=jg.Frailty(FLAT, 1.0): nested(inner),
        1 / (1 + np.log(2)),
        inner=jg.Sum(inner=jg.Frailty(FLAT, 1.0)),
    ),
    advice(
        "takes its parts by name",
        lambda parts=([FLAT, FLAT],): jg.survival(jg.Decrements(*parts), 5),
        np.exp(-1),
        parts=({"a": FLAT, "b": FLAT},),
    ),
    advice("Use s = 0 or s = 2", lambda s=1: len(jg.parameters(jg.GM(1, s))) > 0, True, s=2),
    advice("Give knots=", lambda **k: 0 < jg.survival(jg.BSpline(**k), 1) < 1, True, knots=[0, 1, 2]),
)

test_formulas = following(
    advice("fix its coefficient at 1", offset, 6 / (19 + 17 * np.e), formula="z", fixed={"ph.z": 1}),
    advice(
        "as in Cox(strata='column')",
        lambda ph="z + strata(group)", **k: regression(ph, jg.Cox(**k)).degrees_of_freedom,
        1,
        ph="z",
        strata="group",
    ),
    advice(
        "Give the clusters to the fit",
        lambda ph="z + cluster(t)", **k: last(regression(ph, **k)),
        EFFECT,
        ph="z",
        cluster="t",
    ),
    advice(
        "Use center(...) or scale(...)", lambda ph="I(z - np.mean(z))": last(regression(ph)), EFFECT, ph="center(z)"
    ),
    advice("For arithmetic, use I()", lambda ph="z ** 0.5": last(regression(ph)), EFFECT, ph="I(z ** 0.5)"),
    advice("Write center(far) in the formula", lambda ph="far": last(regression(ph)), EFFECT, ph="center(far)"),
    advice("jaxgrad.bind(model, data)", bound, 6 * np.log(0.1) - 3.6, follow=True),
)

test_free_baselines = following(
    advice(
        "Give it an earlier entry",
        lambda first=1: last(jg.fit(jg.Regression(jg.Cox(), ph="z"), lives(entry=[first] + [0] * 7))) - last(cox()) + 1,
        1,
        first=0.5,
    ),
    advice(
        "is for a fit of Cox or FineGray", lambda fit=fitted: len(jg.proportionality_test(fit())) > 0, True, fit=cox
    ),
    advice(
        'Use another, such as "km"',
        lambda transform=lambda t: t * np.nan: len(jg.proportionality_test(cox(), transform)) > 0,
        True,
        transform="km",
    ),
)

test_fitting = following(
    advice(
        "Give it as an interval from 0",
        lambda data=jg.lifetimes(exit=[0, 1, 2, 3.0]): jg.fit(jg.Weibull(), data).events,
        4,
        data=jg.intervals(lower=[0, 1, 2, 3], upper=[0.5, 1, 2, 3]),
    ),
    advice(
        "Add the survivors",
        lambda rows=1: rate(data=jg.intervals(lower=[0, 1][:rows], upper=[1, np.inf][:rows])),
        np.log(2),
        rows=2,
    ),
    advice("Use maximize", traced, RATE, function=jg.maximize),
    advice(
        "name it as censored",
        lambda **k: jg.fit(jg.Decrements(x=FLAT, y=FLAT), lives(event=None, cause="why", **k)).estimates["x.rate"],
        4 / 36,
        censored="alive",
    ),
    advice(
        "Leave it out of Decrements",
        lambda causes="xyw": jg.fit(jg.Decrements(dict.fromkeys(causes, FLAT)), by_cause()).estimates["y.rate"],
        2 / 36,
        causes="xy",
    ),
    advice(
        "Fix it, or use Exponential",
        lambda model=jg.Weibull(): rate(model, jg.lifetimes(exit=[2.0] * 8)),
        0.5,
        model=jg.Exponential(),
    ),
    advice(
        "write a function of the model as the penalty",
        lambda penalty=jg.ElasticNet(1.0, 0): rate(penalty=penalty),
        6 / 40,
        penalty=lambda model: 4 * model.rate,
    ),
    advice(
        "Leave out robust and cluster",
        lambda robust=True: last(regression("z", penalty=jg.ElasticNet(9.0), robust=robust)),
        0,
        robust=False,
    ),
    advice(
        "Take a copy with dict(...)",
        lambda copy=lambda each: each: copy(fitted().estimates).pop("rate"),
        RATE,
        copy=dict,
    ),
)

test_inference = following(
    advice(
        'no lives to resample. Use kind="parametric"',
        lambda **k: replicates(jg.fit(FLAT, COUNTS), **k),
        20,
        kind="parametric",
    ),
    advice(
        "Give fractions as weight",
        lambda count=1.5, **k: replicates(jg.fit(FLAT, lives(count=count, **k))),
        20,
        count=None,
        weight=1.5,
    ),
    advice(
        'Clusters need kind="case"',
        lambda kind="parametric": replicates(fitted(), kind=kind, cluster="group"),
        20,
        kind="case",
    ),
    advice(
        "not nested in the other",
        lambda f=jg.likelihood_ratio_test: len(f(regression("z"), regression("group"))),
        2,
        f=jg.compare,
    ),
    advice(
        "Fit Regression(Cox(), ph=...)",
        lambda fit=fitted: np.round(np.asarray(jg.residuals(fit(), "schoenfeld")).sum(), 5),
        0,
        fit=cox,
    ),
    advice(
        "Leave out data=",
        lambda data=lives(): np.round(np.asarray(jg.residuals(cox(), "score", data=data)).sum(), 5),
        0,
        data=None,
    ),
    advice(
        "Use the delta method",
        lambda method="simulation": jg.predict(cox(), jg.survival, 0.5, covariates={"z": [0]}, method=method).value,
        1,
        method="delta",
    ),
    advice(
        "Use cumulative_hazard or survival",
        lambda f=jg.hazard: f(cox().model, 0.5, covariates={"z": [0]}),
        1,
        f=jg.survival,
    ),
    advice(
        "Use restricted_mean",
        lambda f=jg.life_expectancy: f(cox().model, 0.5, covariates={"z": [0]}),
        0.5,
        f=jg.restricted_mean,
    ),
    advice(
        "Use a fit's model",
        lambda model=lambda: jg.Regression(jg.Cox(), ph=jg.Column("z")): jg.survival(
            model(), 0.5, covariates={"z": [0]}
        ),
        1,
        model=lambda: cox().model,
    ),
    advice("A model alone has no data: pass them", lambda **k: np.sum(jg.residuals(FLAT, **k)), 6 - 3.6, data=lives()),
    advice("Use life_table", lambda f=jg.decrement_table: f(FLAT, [0, 1]).q.iloc[0], -np.expm1(-0.1), f=jg.life_table),
)


def effect(family, data=None, formula="z", **options):
    return last(jg.fit(jg.Regression(family, ph=formula), lives() if data is None else data, **options))


def path(**options):
    return len(jg.penalty_path(jg.Regression(FLAT, ph="z"), lives(), l1_ratio=0, **options).strengths)


test_penalties = following(
    advice("so give the strengths", path, 2, strengths=[1.0, 0.1]),
    advice(
        "does not apply to a penalized fit. Use compare",
        lambda f=jg.likelihood_ratio_test: len(f(fitted(), regression("z", penalty=jg.ElasticNet(1.0, 0)))),
        2,
        f=jg.compare,
    ),
    advice(
        "or add a penalty",
        lambda **k: effect(FLAT, lives(event=LIVES.died * (1 - LIVES.z)), **k) < 0,
        True,
        penalty=jg.ElasticNet(1.0, 0),
    ),
    advice(
        "with another, or add a penalty",
        lambda **k: effect(jg.Cox(), formula="group", **k) < 0,
        True,
        penalty=jg.ElasticNet(1.0, 0),
    ),
    advice(
        "Use its standard errors, or bootstrap",
        lambda f=lambda fit: jg.likelihood_ratio_test(fit, regression("z", robust=True)): f(
            jg.fit(FLAT, lives(), robust=True)
        ),
        20,
        f=replicates,
    ),
)
