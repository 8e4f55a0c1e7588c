"""A scikit-learn estimator, and scorers for it. It needs the `sklearn` extra."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxgrad.sklearn needs scikit-learn 1.6 or later: install jaxgrad's `sklearn` extra.") from error

from jaxgrad import quantities, scores
from jaxgrad.covariates.effects import Linear, effects
from jaxgrad.errors import DataError
from jaxgrad.files import as_table
from jaxgrad.fitting.fit import fit
from jaxgrad.fitting.sparse.penalty import ElasticNet
from jaxgrad.hazards.base import Hazard, require_hazard
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.families import Weibull
from jaxgrad.hazards.partial import FineGray, baselines
from jaxgrad.hazards.regression import Regression
from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.likelihood import log_likelihood
from jaxgrad.observations import Observations, intervals, lifetimes

__all__ = ["HazardRegressor", "auc_scorer", "brier_scorer", "concordance_scorer", "predict_curves"]


def _observations(matrix: np.ndarray, y: Any, weight: Any) -> Observations:
    shared = {"covariates": matrix, "weight": weight}
    if isinstance(y, Observations):
        if len(y) != len(matrix):
            raise DataError(f"X has {len(matrix):,} rows, and y has {len(y):,}.")
        return y.replace(covariates=matrix, weight=y.weight if weight is None else np.asarray(weight, dtype=float))
    if isinstance(y, np.ndarray) and y.dtype.names:
        fields = y.dtype.names
        if len(fields) == 2 and y.dtype[0].kind == "b":
            return lifetimes(event=y[fields[0]], exit=y[fields[1]], **shared)
        y = {name: y[name] for name in fields}
    if not hasattr(y, "columns") and not isinstance(y, dict):
        if y is None or np.ndim(y) != 1:
            raise DataError("y must be a structured array of event and time, a table with named columns, or the times.")
        return lifetimes(exit=y, **shared)
    table = as_table(y)
    roles = {name: "exit" if name.strip().lower() == "time" else name.strip().lower() for name in table.names}
    own = ("lower", "upper") if {"lower", "upper"} & set(roles.values()) else ("exit", "event")
    allowed = (*own, "entry", "cause", "count", "horizon")
    if set(roles.values()) - set(allowed) or not {"exit", "lower", "upper"} & set(roles.values()):
        raise DataError(
            f"y has the columns {list(table.names)}. It needs time and event, or lower and upper, and may also have "
            "entry, cause, count and horizon."
        )
    constructor: Any = intervals if "lower" in own else lifetimes
    return constructor(table, **{role: name for name, role in roles.items()}, **shared)


class HazardRegressor(RegressorMixin, BaseEstimator):
    """A hazard model with linear effects of all columns of `X`.

    The target `y` is scikit-survival's structured array of event and time; or a frame or structured array with
    `time` and `event`, or `lower` and `upper`, and optionally `entry`, `cause`, `count` and `horizon`; or
    `Observations`.

    Args:
        family: Any model; Weibull by default. Each cause of `Decrements` gets its own coefficients. A model that
            already has effects on the covariate matrix is fitted as it is.
        effect: "ph", "aft" or a parameter's name, or a list of those: where the covariates act.
        alpha: The strength of a ridge penalty, `alpha / 2` times the squared coefficients and weights of modules.
        l1_ratio: Above 0, the penalty is `ElasticNet(alpha, l1_ratio)`, which sets some coefficients to exactly 0.

    Attributes:
        fit_: The `Fit`.
        coef_: All linear coefficients, in the order of its estimates.
    """

    def __init__(
        self, family: Hazard | None = None, effect: Any = "ph", alpha: float = 0.0, l1_ratio: float = 0.0
    ) -> None:
        self.family, self.effect, self.alpha, self.l1_ratio = family, effect, alpha, l1_ratio

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _matrix(self, X: Any, reset: bool = False) -> np.ndarray:
        if not reset:
            check_is_fitted(self)
        matrix = validate_data(self, X, reset=reset, dtype=np.float64, accept_sparse="csr")
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HazardRegressor":
        """Fit by maximum likelihood. `sample_weight` is the constructors' `weight`."""
        if not self.alpha >= 0:
            raise ValueError(f"alpha must not be negative, but it is {self.alpha}.")
        matrix = self._matrix(X, reset=True)
        data, model = _observations(matrix, y, sample_weight), Weibull() if self.family is None else self.family
        require_hazard(model, "The family")
        if any(each.strata for each in baselines(model)):
            raise ValueError("HazardRegressor sees only a matrix, so it has no strata. Use jaxgrad.fit with a table.")
        linear = {target: Linear(matrix.shape[1]) for target in np.atleast_1d(self.effect).tolist()}
        if not effects(model) and isinstance(model, Decrements):
            model = Decrements({cause: Regression(part, **linear) for cause, part in model.by_cause().items()})
        elif not effects(model):
            model = Regression(model, **linear)
        penalty = ElasticNet(self.alpha, self.l1_ratio)
        self.fit_ = fit(model, data, penalty=penalty if self.alpha else None)
        self.coef_ = np.concatenate([[], *(e.coefficients for e in effects(self.fit_.model) if isinstance(e, Linear))])
        self.times_ = np.unique(np.quantile(data.upper[np.isfinite(data.upper)], np.linspace(0, 1, 100)))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Each row's median lifetime. It is infinite if survival stays above a half, as that of `Cox` may."""
        matrix = self._matrix(X)
        return np.asarray(quantities.quantile(self.fit_.model, 0.5, covariates=matrix))

    def predict_survival_function(self, X: Any, times: Any = None, *, given: float = 0.0) -> np.ndarray:
        """Survival for each row at each time. The times default to `times_`, quantiles of the training events."""
        matrix = self._matrix(X)
        times = self.times_ if times is None else times
        return np.asarray(quantities.survival(self.fit_.model, times, given, covariates=matrix))

    def predict_cumulative_incidence(self, X: Any, times: Any = None, *, cause: Any, given: float = 0.0) -> np.ndarray:
        """The probability of having left by `cause`, for each row at each time."""
        matrix = self._matrix(X)
        times = self.times_ if times is None else times
        incidence = quantities.cumulative_incidence(self.fit_.model, times, cause=cause, given=given, covariates=matrix)
        return np.asarray(incidence)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean log-likelihood of a life in these data; for `Cox`, their own partial one. Higher is better."""
        data = _observations(self._matrix(X), y, sample_weight)
        return float(log_likelihood(self.fit_.model, data) / multiplicity(data).sum())


def _innermost(estimator: Any, X: Any) -> tuple[HazardRegressor, Any]:
    """The regressor inside any searches and pipelines, and the columns that reach it."""
    while not isinstance(estimator, HazardRegressor):
        if isinstance(estimator, Pipeline):
            estimator, X = estimator[-1], estimator[:-1].transform(X) if len(estimator) > 1 else X
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                "This needs a HazardRegressor, a Pipeline that ends in one, or a fitted search that refits one, "
                f"not {type(estimator).__name__}."
            )
    return estimator, X


def predict_curves(estimator: Any, X: Any, times: Any = None, *, cause: Any = None, given: float = 0.0) -> np.ndarray:
    """Survival for each row at each time, or with `cause` its cumulative incidence.

    Args:
        estimator: A `HazardRegressor`, a `Pipeline` that ends in one, or a fitted search over either.
        X: The rows, before the pipeline's transforms.
        times: By default the regressor's `times_`.
        cause: The cause, if any. A `FineGray` has its own.
        given: The time at which the lives are in force.
    """
    regressor, X = _innermost(estimator, X)
    if cause is None and not any(isinstance(each, FineGray) for each in baselines(regressor.fit_.model)):
        return regressor.predict_survival_function(X, times, given=given)
    return regressor.predict_cumulative_incidence(X, times, cause=cause, given=given)


@dataclasses.dataclass(frozen=True, eq=False)
class _Scorer:
    """A score as scikit-learn calls it. It is no closure, so that a search which holds it can be pickled."""

    score: Callable[..., Any]
    options: dict[str, Any]
    sign: float = 1.0

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        regressor, X = _innermost(estimator, X)
        data = _observations(regressor._matrix(X), y, sample_weight)
        result = self.score(regressor.fit_, data=data, **self.options)
        integral = getattr(result, "integral", np.nan)
        return self.sign * float(np.mean(result.value) if np.isnan(integral) else integral)


def concordance_scorer(
    *, method: Literal["harrell", "uno"] = "harrell", horizon: float | None = None, cause: Any = None
) -> Callable[..., float]:
    """A `scoring` that is `jaxgrad.concordance` on the held-out rows."""
    return _Scorer(scores.concordance, {"method": method, "horizon": horizon, "cause": cause})


def brier_scorer(times: Any, *, cause: Any = None) -> Callable[..., float]:
    """A `scoring` that is minus `jaxgrad.brier_score` on the held-out rows: at one time, or its `integral`."""
    return _Scorer(scores.brier_score, {"times": times, "cause": cause}, -1.0)


def auc_scorer(times: Any, *, cause: Any = None) -> Callable[..., float]:
    """A `scoring` that is `jaxgrad.auc` on the held-out rows, averaged over the times."""
    return _Scorer(scores.auc, {"times": times, "cause": cause})
