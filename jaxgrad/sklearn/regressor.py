"""`HazardRegressor`, and its curves from inside a pipeline or a search."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxgrad import quantities
from jaxgrad.covariates.effects import Linear, effects
from jaxgrad.errors import DataError, FitError
from jaxgrad.files import as_table
from jaxgrad.fitting.fit import fit
from jaxgrad.fitting.fitted import Fit
from jaxgrad.fitting.sparse.penalty import ElasticNet
from jaxgrad.hazards.base import Hazard, require_hazard
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.families import Weibull
from jaxgrad.hazards.partial import FineGray, baselines, map_baselines, unfitted
from jaxgrad.hazards.regression import Regression
from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.likelihood import log_likelihood
from jaxgrad.likelihood.kind import bind
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import parameters, slots
from jaxgrad.observations import Observations, lifetimes
from jaxgrad.sklearn.features import Features, has_categories, positions
from jaxgrad.sklearn.targets import observations


def _stratified(family: Hazard, strata: list[str]) -> Hazard:
    """The family with a baseline of its own for each stratum."""
    if not strata:
        return family
    if baselines(family):
        return unfitted(map_baselines(lambda baseline: replace(baseline, strata=tuple(strata)), family))
    formula = "*".join(f"C(`{name}`)" for name in strata)
    return Regression(family, **dict.fromkeys(parameters(family), formula))


def _coefficient_names(model: Hazard, columns: np.ndarray) -> list[str]:
    """Those of some columns of the matrix, in every linear effect."""
    return [slot.names[i] for slot in slots(model) if isinstance(slot.owner, Linear) for i in np.flatnonzero(columns)]


class HazardRegressor(RegressorMixin, BaseEstimator):
    """A hazard model with linear effects of all columns of `X`.

    In a frame, each column of text or of categories gets a coefficient for every level but its first.

    The target `y` is scikit-survival's structured array of event and time; or a frame or structured array with
    `time` and `event`, or `lower` and `upper`, and optionally `entry`, `cause`, `count` and `horizon`; or
    `Observations`.

    Args:
        family: Any model; Weibull by default. Each cause of `Decrements` gets its own coefficients. A model that
            already has effects on the covariate matrix is fitted as it is.
        effect: "ph", "aft" or a parameter's name, or a list of those: where the covariates act.
        alpha: The strength of a ridge penalty, `alpha / 2` times the squared coefficients and weights of modules.
        l1_ratio: Above 0, the penalty is `ElasticNet(alpha, l1_ratio)`, which sets some coefficients to exactly 0.
        strata: Columns, by name or position, each of whose values has a baseline of its own, and no coefficient.
        unpenalized: Columns, likewise, that the penalty spares.

    Attributes:
        fit_: The `Fit`.
        coef_: All linear coefficients, in the order of its estimates. That of a constant column is 0.
        coef_names_: The column that each coefficient of one effect belongs to, such as "region[north]".
    """

    def __init__(
        self,
        family: Hazard | None = None,
        effect: Any = "ph",
        alpha: float = 0.0,
        l1_ratio: float = 0.0,
        strata: Any = None,
        unpenalized: Any = None,
    ) -> None:
        self.family = family
        self.effect = effect
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.strata = strata
        self.unpenalized = unpenalized

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = True
        # Its score is a log-likelihood, which cannot be held to the bar that is set for R squared.
        tags.regressor_tags.poor_score = True
        return tags

    def _learn_columns(self, X: Any) -> list[str]:
        validate_data(self, X, skip_check_array=True)
        family = Weibull() if self.family is None else self.family
        require_hazard(family, "The family")
        strata = self.strata if self.strata is not None else next((each.strata for each in baselines(family)), ())
        is_plain = not has_categories(X) and np.size(strata) == 0
        if is_plain:
            validate_data(self, X, dtype=np.float64, accept_sparse="csr", ensure_min_samples=2)
        names = list(getattr(self, "feature_names_in_", [f"x{place}" for place in range(self.n_features_in_)]))
        self._features = None if is_plain else Features(X, names, positions(strata, names, "strata"))
        self.coef_names_ = names if self._features is None else self._features.names
        return names

    def _columns(self, X: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The matrix, and the strata by name."""
        if (features := getattr(self, "_features", None)) is not None:
            return features(validate_data(self, X, reset=False, skip_check_array=True))
        matrix = validate_data(self, X, reset=False, dtype=np.float64, accept_sparse="csr")
        return matrix if isinstance(matrix, np.ndarray) else matrix.toarray(), {}

    def _observed(self, X: Any, y: Any, weight: Any) -> Observations:
        matrix, strata = self._columns(X)
        data = observations(matrix, y, weight if weight is None or np.isscalar(weight) else np.asarray(weight))
        return data.replace(table=as_table(strata)) if strata else data

    def _matrix(self, X: Any) -> Any:
        """The covariates of a prediction."""
        check_is_fitted(self)
        matrix, strata = self._columns(X)
        return lifetimes(strata, exit=0.0, covariates=matrix) if strata else matrix

    def _model(self) -> Hazard:
        model = Weibull() if self.family is None else self.family
        strata = [] if self._features is None else list(self._features.strata.values())
        if effects(map_baselines(lambda _: None, model)):
            return _stratified(model, strata)
        linear = {target: Linear(len(self.coef_names_)) for target in np.atleast_1d(self.effect).tolist()}

        def regressed(law: Hazard) -> Hazard:
            return Regression(_stratified(law, strata), **linear) if self.coef_names_ else _stratified(law, strata)

        if isinstance(model, Decrements):
            return Decrements({cause: regressed(law) for cause, law in model.by_cause().items()})
        return regressed(model)

    def _fitted(self, model: Hazard, data: Observations, spared: np.ndarray) -> Fit:
        of_strata = [name for name in parameters(bind(model, data)[0]) if "C(" in name] if data.table else []
        penalty = ElasticNet(self.alpha, self.l1_ratio, spare=_coefficient_names(model, spared) + of_strata)
        options: dict[str, Any] = {"penalty": penalty if self.alpha else None}
        try:
            return fit(model, data, **options)
        except (DataError, FitError):
            # A column that is constant, as a rare one may be in one fold, says nothing that the baseline does not.
            rows = np.asarray(data.covariates)[multiplicity(data) > 0]
            if not (constant := _coefficient_names(model, (rows == rows[:1]).all(axis=0))):
                raise
            return fit(model, data, fixed=dict.fromkeys(constant, 0.0), **options)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "HazardRegressor":
        """Fit by maximum likelihood. `sample_weight` is the constructors' `weight`."""
        if not self.alpha >= 0:
            raise ValueError(f"alpha must not be negative, but it is {self.alpha}.")
        names = self._learn_columns(X)
        sources = range(len(names)) if self._features is None else self._features.sources
        spared = np.isin(sources, positions(self.unpenalized, names, "unpenalized"))
        data = self._observed(X, y, sample_weight)
        if not multiplicity(data).any():
            raise DataError("Every row has a weight or a count of zero, so there is nothing to fit.")
        self.fit_ = self._fitted(self._model(), data, spared)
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
        check_is_fitted(self)
        data = self._observed(X, y, sample_weight)
        return float(log_likelihood(self.fit_.model, data) / multiplicity(data).sum())


def innermost(estimator: Any, X: Any) -> tuple[HazardRegressor, Any]:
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
    regressor, X = innermost(estimator, X)
    if cause is None and not any(isinstance(each, FineGray) for each in baselines(regressor.fit_.model)):
        return regressor.predict_survival_function(X, times, given=given)
    return regressor.predict_cumulative_incidence(X, times, cause=cause, given=given)
