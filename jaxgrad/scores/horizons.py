"""Scores of who has had the event by given times, with weights that make up for those censored before."""

from typing import Any, NamedTuple

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.numerics.precision import Array, float64
from jaxgrad.observations.rows import Observations, describe_rows
from jaxgrad.scores.forecasts import forecast
from jaxgrad.scores.outcomes import Outcomes


class BrierScore(NamedTuple):
    """The result of `brier_score`.

    Attributes:
        times: As given.
        value: At each, the mean squared error of the predicted probability. Lower is better.
        r_squared: The share by which that is below the error of the product-limit estimate, which ignores covariates.
            NaN where that has none.
        integral: The trapezoid rule's integral of `value` over the times, divided by their range. NaN for one time.
    """

    times: Array
    value: Array
    r_squared: Array
    integral: float


class AUC(NamedTuple):
    """The result of `auc`: the `value` at each of the `times`."""

    times: Array
    value: Array


class Cohort:
    """Lives that are followed from one start, each by way of its last row."""

    def __init__(self, rows: Outcomes, what: str) -> None:
        self.rows, self.what, self._last = rows, what, rows.last_rows(what)
        self.kept = np.flatnonzero((self._last == np.arange(len(self._last))) & (rows.mass > 0))
        if not len(self.kept):
            raise DataError("There are no rows to score: every count or weight is 0.")
        self.exit, self.event, self.ended, self.mass, self._uncensored = (
            values[self.kept] for values in (rows.exit, rows.event, rows.ended, rows.mass, rows.uncensored(self._last))
        )

    def of_lives(self, predictions: np.ndarray) -> np.ndarray:
        """Each life's prediction, from those of its rows."""
        if self.rows.data.life is not None:
            differs = abs(predictions - predictions[self._last]).reshape(len(predictions), -1) > 1e-12
            if differs.any():
                raise DataError(
                    f"{self.what} needs one prediction for each life, made at its start, but that changes in "
                    f"{describe_rows(self.rows.data, differs.any(axis=1))}. Score from one time, on "
                    "jaxgrad.landmark(data, time); or use concordance."
                )
        return predictions[self.kept]

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Whether each life has had the event by this time, and its share of the whole: 0 if that is not known."""
        last = self.exit.max()
        if time > last and not self.ended[self.exit == last].all():
            raise DataError(f"No life is followed beyond {last:g}, so nothing can be scored at {time:g}.")
        over, reached = self.ended & (self.exit <= time), self.exit >= time
        # No life is censored between the time and the next exit.
        until_then = self._uncensored[reached].max() if reached.any() else 1.0
        weights = self.mass * np.where(over, 1 / self._uncensored, reached / until_then)
        return over & self.event, weights / weights.sum()


def _shaped(times: Any, values: Any) -> Array:
    return np.array(values, float).reshape(np.shape(times))[()]


def brier_score(fit: Any, times: Any, data: Observations | None = None, *, cause: Any = None) -> BrierScore:
    """The mean squared difference between the predicted probability of an event by each time, and whether it came.

    Each life whose outcome is known is divided by the product-limit chance of being uncensored until just before its
    event, or that time. This supposes that censoring does not depend on the covariates.

    Args:
        fit: A fit or a model; or an array, rows by times, of survival, or with `cause` of its cumulative incidence.
        times: A time, or a list of them.
        data: Lives with exact or right-censored times, all followed from one start. By default, the fit's own.
        cause: Score this cause's cumulative incidence. A life that left by another has not had the event.
    """
    with float64():
        predicted = forecast(fit, data, cause)
        lives, own = Cohort(predicted.outcomes, "The Brier score"), predicted.outcomes.times(times, "times")
        chances = lives.of_lives(predicted.chances(own))
    values, plain = np.empty((2, len(own)))
    for i, time in enumerate(own):
        happened, shares = lives.at(time)
        values[i], plain[i] = shares @ (happened - chances[:, i]) ** 2, (shares @ happened) * (shares @ ~happened)
    explained = 1 - np.divide(values, plain, out=np.full(len(own), np.nan), where=plain > 0)
    order, span = np.argsort(own), np.ptp(own)
    integral = float(np.trapezoid(values[order], own[order]) / span) if span else np.nan
    return BrierScore(_shaped(times, times), _shaped(times, values), _shaped(times, explained), integral)


def auc(fit: Any, times: Any, data: Observations | None = None, *, cause: Any = None) -> AUC:
    """The chance that a life which has had the event by each time was given a higher risk than one which has not.

    This is the area under the cumulative, dynamic ROC curve, with lives weighted as in `brier_score`. A model's risk is
    its probability of the event by that time, and a tie counts as half.

    Args:
        fit: A fit or a model; a vector of risks, in which higher means sooner; or curves as for `brier_score`.
        times: A time, or a list of them.
        data: As for `brier_score`.
        cause: As for `brier_score`.
    """
    with float64():
        predicted = forecast(fit, data, cause)
        lives, own = Cohort(predicted.outcomes, "The AUC"), predicted.outcomes.times(times, "times")
        rankings = predicted.rankings(own)
    values = []
    for time, ranking in zip(own, rankings, strict=True):
        (happened, shares), rank = lives.at(time), lives.of_lives(ranking)
        cases, controls = np.bincount(rank, shares * happened), np.bincount(rank, shares * ~happened)
        if not (cases.any() and controls.any()):
            raise DataError(f"There is no AUC at {time:g}: {'every' if cases.any() else 'no'} life has had the event.")
        values.append(cases @ (np.cumsum(controls) - controls / 2) / cases.sum() / controls.sum())
    return AUC(_shaped(times, times), _shaped(times, values))
