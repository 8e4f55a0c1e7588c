"""Each row's actual and expected events under a model. Their difference has mean zero if the model is true."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.integration.rules import quadrature
from jaxgrad.integration.rules.panels import Span
from jaxgrad.kinds.lives.columns import exposure_shares, membership
from jaxgrad.kinds.lives.terms import Row, RowKind, log_central_rate
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.special import expm1_over_x, log1mexp, log_sum
from jaxgrad.observations.rows import CENTRAL, INITIAL, LIVES, Observations, column, in_bands
from jaxgrad.quantities import dependent_rate, hazard
from jaxgrad.quantities.evaluation import by_row
from jaxgrad.quantities.lifetime import cumulative, span_alive
from jaxgrad.quantities.tabulating import Need, between


def _row_span(entry: Scalar, lower: Scalar, upper: Scalar, horizon: Scalar = np.inf, **_: Any) -> Span:
    last = jnp.where(jnp.isfinite(horizon), horizon, jnp.where(jnp.isfinite(upper), upper, lower))
    return between(entry, lower)._replace(reach=last)


def _any_cause(law: Hazard, entry: Scalar, lower: Scalar, upper: Scalar, horizon: Scalar) -> Scalar:
    """The cumulative hazard at the event, averaged over its interval. With a horizon, that of the truncated law."""

    def accrued(t: Scalar) -> Scalar:
        truncated = jnp.isfinite(horizon)
        left, whole = (log1mexp(law.cumulative_hazard(s, jnp.where(truncated, horizon, s))) for s in (t, entry))
        return law.cumulative_hazard(entry, t) + jnp.where(truncated, whole - left, 0.0)

    before = accrued(lower)
    during = jnp.where(
        jnp.isfinite(upper) & (upper > lower), accrued(jnp.where(jnp.isfinite(upper), upper, lower)) - before, 0.0
    )
    return before + jnp.where(during > 700, 1.0, 1 - 1 / expm1_over_x(during))


def _one_cause(
    law: Hazard, entry: Scalar, lower: Scalar, upper: Scalar, *, cause: str, members: tuple[str, ...], interval: bool
) -> Array:
    """The chance that the event was by `cause`, and that cause's cumulative hazard; both given what was seen."""
    causes = law.by_cause()
    own = causes[cause]
    before = cumulative(causes[cause], entry, lower)

    def log_hazard(t: Scalar) -> Scalar:
        return log_sum([causes[name].log_hazard(t) for name in members])

    if not interval:
        share = jnp.exp(own.log_hazard(lower) - log_hazard(lower)) if len(members) > 1 else 1.0
        return jnp.stack([jnp.where(jnp.isfinite(upper) & (cause in members), share, 0.0), before])
    end = lower + span_alive(law, lower, upper - lower)
    total, accrued = (functools.partial(part.cumulative_hazard, lower) for part in (law, own))

    def log_mean(log_term: Callable[[Scalar], Scalar]) -> Scalar:
        return quadrature.log_integral(lambda t: log_term(t) - total(t), lower, end, law.jump_times())

    seen = log_mean(log_hazard)
    by_own = log_mean(own.log_hazard)
    weighted = log_mean(lambda t: log_hazard(t) + jnp.log(jnp.maximum(accrued(t), 0.0)))
    return jnp.stack([jnp.exp(by_own - seen) * (cause in members), before + jnp.exp(weighted - seen)])


def central_rate(law: Hazard, start: Scalar, end: Scalar, *, cause: str | None) -> Scalar:
    """The central rate over a band, of one cause or of all, as the likelihood has it."""
    members = None if cause is None else jnp.array([name == cause for name in law.by_cause()])
    return jnp.exp(log_central_rate(law, Row(lower=start, upper=end, members=members), RowKind("band", certain=True)))


OVER_BAND = Need(lambda start, end, **_: between(start, end), meshed=True, bounded=True)


def expected_deaths(model: Hazard, data: Observations) -> np.ndarray:
    """For rows of exposures, the deaths expected by each row's own cause."""
    expected = np.zeros(len(data))
    kind = column(data, "kind")
    bands = in_bands(data)
    middle, year = (vars(function)["spec"] for function in (hazard, dependent_rate))
    for code in np.unique(data.cause):
        cause = data.causes[code] if code >= 0 and model.by_cause() else None
        for rows, function, need, numbers in (
            (bands, central_rate, OVER_BAND, {"start": data.lower, "end": data.upper}),
            ((kind == CENTRAL) & ~bands, middle.scalar, middle.need, {"t": (data.lower + data.upper) / 2}),
            (kind == INITIAL, year.scalar, year.need, {"age": data.lower, "width": data.upper - data.lower}),
        ):
            rows = rows & (data.cause == code) & (column(data, "exposure") > 0)
            if rows.any():
                own = {name: values[rows] for name, values in numbers.items()}
                rates = by_row(function, need, model, own, data[rows], cause=cause)
                expected[rows] = column(data, "exposure")[rows] * rates
    return expected * exposure_shares(model, data)


def actual_and_expected(model: Hazard, data: Observations, cause: str | None) -> tuple[np.ndarray, np.ndarray]:
    """For rows of lives the figures for one life, and for rows of exposures those of the whole row."""
    causes = list(model.by_cause())
    lives = column(data, "kind") == LIVES
    actual = np.array(np.where(lives, np.isfinite(data.upper), data.count))
    expected = np.zeros(len(data))
    times = {"entry": data.entry, "lower": data.lower, "upper": data.upper}
    if not lives.all():
        wanted = np.array([*(cause is None or name == cause for name in data.causes), cause is None])[data.cause]
        actual = actual * (lives | wanted)
        expected = expected_deaths(model, data) * wanted
    if cause is None or len(causes) == 1:
        if lives.any():
            numbers = {name: values[lives] for name, values in (times | {"horizon": column(data, "horizon")}).items()}
            expected[lives] = by_row(_any_cause, Need(_row_span), model, numbers, data[lives])
        return actual, expected
    if np.isfinite(column(data, "horizon")).any():
        raise DataError("Under right truncation the causes have no separate expected events. Leave out cause=.")
    members = membership(model, data)
    spread = np.isfinite(data.upper) & (data.upper > data.lower)
    for code, interval in {
        (int(a), bool(b)) for a, b in np.unique(np.column_stack([data.cause, spread])[lives], axis=0)
    }:
        rows = lives & (data.cause == code) & (spread == interval)
        options = {
            "cause": cause,
            "members": tuple(np.array(causes)[members[code]].tolist()),
            "interval": interval,
        }
        numbers = {name: values[rows] for name, values in times.items()}
        actual[rows], expected[rows] = by_row(
            _one_cause, Need(_row_span, meshed=interval), model, numbers, data[rows], **options
        ).T
    return actual, expected
