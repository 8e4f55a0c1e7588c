"""What a fit, a model or an array foretells of each row: a risk to rank, or the chance of an event by some times."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgrad import quantities
from jaxgrad.covariates.binding import bind_columns, unbound
from jaxgrad.covariates.effects import Effect, design_columns, effects, inputs
from jaxgrad.engine.flat import is_linear
from jaxgrad.engine.units import on_host
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.base import Hazard, require_hazard
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.partial import NO_CURVES, FineGray, Partial, baselines, time_of
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.hazards.regression import Regression
from jaxgrad.inference.refitting import require_fit
from jaxgrad.kinds.lives.causes import choose
from jaxgrad.numerics.compilation import kept_jit
from jaxgrad.numerics.precision import widen
from jaxgrad.observations.counting import counted
from jaxgrad.observations.rows import Observations, describe_rows, require_observations
from jaxgrad.scores.outcomes import Outcomes, outcomes

# Two of a model's risks tie if they differ by less than this share of their size.
_ROUND_OFF = 1e-14
_ARRAY_SLACK = 1e-6


def ranks(risks: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """Whole numbers from 0 in the order of the risks, which are equal where those differ by no more than `slack`."""
    order, found = np.argsort(risks), np.empty(len(risks), int)
    rising = risks[order]
    found[order] = np.append(0, np.cumsum(rising[1:] > rising[:-1] + slack))
    return found


class Forecast(abc.ABC):
    """The predictions for some rows.

    Attributes:
        outcomes: What those rows did.
        strata: For each row, the number of the group within which its risk can be compared; or None.
        lingers: Whether a life that left by another cause is still compared with later events.
    """

    outcomes: Outcomes
    strata: np.ndarray | None = None
    lingers: bool = False

    @abc.abstractmethod
    def ranking(self, horizon: float | None) -> tuple[np.ndarray, str]:
        """The rank of each row's risk, and what that risk is."""

    @abc.abstractmethod
    def chances(self, times: np.ndarray) -> np.ndarray:
        """The probability of the event, for each row by each time."""

    @abc.abstractmethod
    def rankings(self, times: np.ndarray) -> list[np.ndarray]:
        """For each time, the ranks of those probabilities."""

    def _known(self, values: np.ndarray) -> np.ndarray:
        if (bad := np.isnan(values).reshape(len(values), -1).any(axis=1)).any():
            raise DataError(f"The prediction is missing (NaN) in {describe_rows(self.outcomes.data, bad)}.")
        return values


class _Given(Forecast):
    """An array of risks, or of curves: survival, or with a cause its cumulative incidence."""

    def __init__(self, values: Any, data: Observations, cause: Any) -> None:
        try:
            self.values = np.asarray(values, float)
        except (TypeError, ValueError):
            raise TypeError(f"A score needs a fit, a model or an array, not {type(values).__name__}.") from None
        if self.values.ndim not in (1, 2) or len(self.values) != len(data):
            raise DataError(f"The array has the shape {self.values.shape}, but the data have {len(data):,} rows.")
        self.outcomes, self.cause = outcomes(data, cause), cause
        self._known(self.values)

    def _curves(self, times: np.ndarray) -> np.ndarray:
        """The checked curves, with the sign that makes them rise."""
        curves = self.values.reshape(len(self.values), -1)
        if curves.shape[1] != len(times):
            raise DataError(f"The curves need a column for each of {len(times):,} times, and have {curves.shape[1]:,}.")
        rising = curves * (-1 if self.cause is None else 1)
        refusals = {
            "is not between 0 and 1": abs(curves - 0.5) > 0.5 + _ARRAY_SLACK,
            "rises" if self.cause is None else "falls": np.diff(rising[:, np.argsort(times)]) < -_ARRAY_SLACK,
        }
        for problem, bad in refusals.items():
            if bad.any():
                raise DataError(
                    "The array must hold curves of survival, or with cause= of that cause's cumulative incidence, but "
                    f"it {problem} in {describe_rows(self.outcomes.data, bad.any(axis=1))}."
                )
        return rising

    def ranking(self, horizon: float | None) -> tuple[np.ndarray, str]:
        if self.values.ndim == 1:
            return ranks(self.values), "the given risk"
        if self.values.shape[1] < 2:
            raise DataError("One column could be risks or survival. Pass a vector in which higher means sooner.")
        return ranks(self._curves(np.arange(self.values.shape[1])).sum(axis=1)), "the mean of the given curve"

    def chances(self, times: np.ndarray) -> np.ndarray:
        return self._curves(times) + (self.cause is None)

    def rankings(self, times: np.ndarray) -> list[np.ndarray]:
        return [ranks(self.values)] * len(times) if self.values.ndim == 1 else list(map(ranks, self._curves(times).T))


_each_row = kept_jit(lambda effect, matrix: jax.vmap(effect)(matrix))


def _values(effect: Any, data: Observations) -> tuple[np.ndarray, float]:
    """An effect's value in each row, and the size of the numbers that were added to make it."""
    if not is_linear(effect):
        values = np.asarray(_each_row(*widen((effect, inputs(effect, data)[effect.key]))))
        return values, float(abs(values[np.isfinite(values)]).max(initial=0.0))
    columns, coefficients = design_columns(data, effect.key), np.asarray(effect.coefficients, float)
    if not effect.coding.is_plain:
        matrix = effect.coding.matrix(columns)
        return matrix @ coefficients, float((abs(matrix) @ abs(coefficients)).max())
    # A column at a time, since a matrix product may round equal rows differently.
    values, size = np.zeros(len(data)), 0.0
    for coefficient, own in zip(coefficients, columns, strict=True):
        term = coefficient * np.asarray(own, float)
        values, size = values + term, size + float(abs(term).max())
    return values, size


def _peeled(model: Hazard, cause: str | None) -> tuple[Hazard, list[tuple[str, Effect]]]:
    """The family inside a cause's regressions, and their effects by target."""
    found: list[tuple[str, Effect]] = []
    while True:
        if isinstance(model, Regression):
            found += zip(model.targets, model.effects, strict=True)
        if isinstance(model, Regression | SharedFrailty):
            model = model.family
        elif isinstance(model, Decrements) and cause is not None:
            model = model[cause]
        else:
            return model, found


class _Modelled(Forecast):
    """A model's predictions for lives in force at the first entry."""

    def __init__(self, model: Hazard, data: Observations, cause: Any) -> None:
        if time_of(model) is not None:
            raise DataError(NO_CURVES)
        if texts := unbound(model):
            raise DataError(f"The formula {texts[0]!r} has no coefficients yet. Fit the model first.")
        causes = tuple(model.by_cause())
        if causes and (others := sorted(set(counted(data)) - {*causes, *dict(data.cause_sets), "unknown"})):
            raise DataError(f"The data have the cause {others[0]!r}, and the model has only {', '.join(causes)}.")
        if own := tuple(each.cause for each in baselines(model) if isinstance(each, FineGray)):
            causes, cause, self.lingers = own, own[0] if cause is None else cause, True
        self.cause = None
        if causes and cause is not None:
            self.cause, *more = choose(cause, causes, "The model has")
            if more:
                raise DataError("A model is scored on one of its causes, or on all together.")
        self.model, self.outcomes = model, outcomes(data, cause)
        self.family, self.effects = _peeled(model, self.cause)
        if isinstance(self.family, Partial) and self.family.strata:
            # A stratum that the fit never saw has no baseline, but its rows can still be ranked.
            labels, rows = bind_columns(self.family.stratum, data, "raise")
            self.strata = np.asarray(rows.design[labels.key][0], int)

    def _by_predictor(self) -> tuple[np.ndarray, str] | None:
        """The ranking, if one number orders the cumulative hazards of a stratum's rows at all times."""
        targets = {target for target, _ in self.effects}
        if (effects(self.family) and self.strata is None) or not (targets <= {"ph"} or targets == {"aft"}):
            return None
        own = [effect for _, effect in self.effects]
        data = on_host(bind_columns(own, self.outcomes.data, None)[1])
        parts = [_values(effect, data) for effect in own]
        values = self._known(sum((part for part, _ in parts), np.zeros(len(data))))
        slack = _ROUND_OFF * sum(size for _, size in parts)
        if targets == {"aft"}:
            return ranks(-values, slack), "minus the aft predictor"
        return ranks(values, slack), "the ph predictor" if targets else "nothing: the model has no covariates"

    def _at(self, quantity: Any, times: np.ndarray) -> np.ndarray:
        found = self.outcomes
        return self._known(quantity(self.model, times, cause=self.cause, given=found.start, covariates=found.data))

    @staticmethod
    def _ranks(values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return ranks(np.log(values.clip(0)), 10 * _ROUND_OFF)

    def ranking(self, horizon: float | None) -> tuple[np.ndarray, str]:
        if found := self._by_predictor():
            return found
        rows = self.outcomes
        if horizon is None:
            later = rows.event & (rows.exit > rows.start) & (rows.mass > 0)
            times, masses = (rows.exit[later], rows.mass[later]) if later.any() else ([rows.exit.max()], [1.0])
            horizon = float(np.quantile(times, 0.5, weights=masses, method="inverted_cdf"))
        values = self._at(quantities.cumulative_hazard, np.array([horizon]))[:, 0]
        return self._ranks(values), f"the cumulative hazard from {rows.start:g} to {horizon:g}"

    def _require_incidence(self) -> None:
        if self.cause is None and (self.outcomes.ended & ~self.outcomes.event).any():
            raise DataError(
                "A model of one decrement does not give the chance of one cause among several. "
                "Fit Decrements, or leave out cause."
            )

    def chances(self, times: np.ndarray) -> np.ndarray:
        self._require_incidence()
        if self.cause is None:
            return -np.expm1(-self._at(quantities.cumulative_hazard, times))
        return self._at(quantities.cumulative_incidence, times)

    def rankings(self, times: np.ndarray) -> list[np.ndarray]:
        self._require_incidence()
        if self.cause is None and self.strata is None and (found := self._by_predictor()):
            return [found[0]] * len(times)
        # Survival near 0 has lost the digits that tell rows apart.
        values = self._at(quantities.cumulative_hazard, times) if self.cause is None else self.chances(times)
        return list(map(self._ranks, values.T))


def forecast(fit: Any, data: Observations | None, cause: Any) -> Forecast:
    """That of a fit, a model or an array."""
    if isinstance(fit, Fit):
        require_fit(fit, checked=False)
        fit, data = fit.model, fit.data if data is None else data
    if data is None:
        raise DataError("Pass the observations to score as data: only a fit made in memory holds its own.")
    if isinstance(fit, eqx.Module):
        require_hazard(fit, "The model to score")
    require_observations(data)
    return (_Modelled if isinstance(fit, Hazard) else _Given)(fit, on_host(data), cause)
