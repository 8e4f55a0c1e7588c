"""The scores of predictions, as scikit-learn's `scoring`."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from jaxgrad import scores
from jaxgrad.sklearn.regressor import innermost


@dataclasses.dataclass(eq=False)
class _Scorer:
    """A score as scikit-learn calls it. It is no closure, so that a search which holds it can be pickled."""

    score: Callable[..., Any]
    options: dict[str, Any]
    sign: float = 1.0
    weight_request: bool | str | None = None

    def set_score_request(self, *, sample_weight: bool | str | None = None) -> "_Scorer":
        """Under metadata routing, whether it is to get the weights, or the name that they are passed by."""
        self.weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=f"{self.score.__name__}'s scorer")
        request.score.add_request(param="sample_weight", alias=self.weight_request)
        return request

    def _accept_sample_weight(self) -> bool:
        """Without routing, a search with several scorers asks each of them this."""
        return True

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        regressor, X = innermost(estimator, X)
        data = regressor._observed(X, y, sample_weight)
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
