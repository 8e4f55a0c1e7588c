"""A scikit-learn estimator, and scorers for it. It needs the `sklearn` extra."""

try:
    from sklearn.utils.validation import validate_data  # noqa: F401
except ImportError as error:
    raise ImportError("jaxgrad.sklearn needs scikit-learn 1.6 or later: install jaxgrad's `sklearn` extra.") from error

from jaxgrad.sklearn.regressor import HazardRegressor, predict_curves
from jaxgrad.sklearn.scorers import _Scorer as _Scorer  # Pickled searches name it here.
from jaxgrad.sklearn.scorers import auc_scorer, brier_scorer, concordance_scorer

__all__ = ["HazardRegressor", "auc_scorer", "brier_scorer", "concordance_scorer", "predict_curves"]
