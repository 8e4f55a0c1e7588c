"""The bootstrap: many data sets like the fit's, all fitted at once."""

import dataclasses
import warnings
from typing import Any, Literal

import numpy as np

from jaxgrad.engine.flat import flatten
from jaxgrad.engine.units import CLUSTER
from jaxgrad.errors import DataError, FitError, FitWarning
from jaxgrad.files.limits import MAX_DRAWS, require_size
from jaxgrad.fitting.fitted import Fit, normal_quantile
from jaxgrad.fitting.groups import Fits
from jaxgrad.fitting.outcome import Request
from jaxgrad.fitting.progress import Progress
from jaxgrad.inference import resampling
from jaxgrad.inference.refitting import data_of, require_fit
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.numerics.precision import float64
from jaxgrad.observations.groups import Groups

# The rows of all the replicates that are in memory at once.
_ROWS = 1_000_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `bootstrap`. Pass it to `predict` as `method` for the interval of any quantity.

    Attributes:
        names: The parameters.
        estimates: The fit's own estimates, in that order.
        samples: A row of estimates for each replicate that had a maximum.
        free: The same on the free scale.
        failures: How many replicates had none.
    """

    names: tuple[str, ...]
    estimates: np.ndarray
    samples: np.ndarray
    free: np.ndarray
    failures: int

    @property
    def standard_errors(self) -> dict[str, float]:
        """The replicates' standard deviations, by name."""
        return dict(zip(self.names, self.samples.std(axis=0, ddof=1).tolist(), strict=True))

    def summary(self, level: float = 0.95) -> Any:
        """A pandas frame of the estimates, with standard errors and percentile intervals."""
        import pandas as pd

        normal_quantile(level)
        lower, upper = np.quantile(self.samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
        errors = list(self.standard_errors.values())
        columns = {"estimate": self.estimates, "standard_error": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def __repr__(self) -> str:
        return f"Bootstrap of {len(self.samples):,} replicates, and {self.failures:,} that failed\n{self.summary()}"


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    kind: Literal["case", "parametric"] = "case",
    seed: int = 0,
    cluster: Any = None,
    withdrawal: Any = None,
    edges: Any = None,
) -> Bootstrap:
    """Refit the model to many data sets like its own.

    Args:
        fit: A fit that holds its data.
        replicates: How many data sets.
        kind: "case" resamples the lives. "parametric" keeps their entries and covariates and draws new outcomes from
            the model; on exposures it draws new deaths.
        seed: The same seed gives the same result.
        cluster: For "case": a column or array whose rows are resampled together. By default, the fit's clusters.
        withdrawal: For "parametric": when each row's observation would have ended. By default a life that withdrew
            keeps its time, and one that did not gets a later one from the product-limit estimate of withdrawal.
            For couples, this and `edges` may be a tuple with a value for each life.
        edges: For "parametric": the times between which events are seen. By default, those of the data.
    """
    require_size("replicates", replicates, MAX_DRAWS, 1)
    require_fit(fit, any_model=True)
    data = data_of(fit)
    if kind not in ("case", "parametric") or replicates < 2:
        raise ValueError(
            f'kind must be "case" or "parametric", and replicates 2 or more; not {kind!r} and {replicates}.'
        )
    if kind == "parametric":
        kind_of(fit.model).require("parametric bootstrap")
    if cluster is None and fit.covariance_type == "clustered":
        cluster = data.design[CLUSTER][0]
    if cluster is not None if kind == "parametric" else (withdrawal is not None or edges is not None):
        raise DataError('Clusters need kind="case", and withdrawal and edges need kind="parametric".')

    if fit.covariance_type == "none":
        message = "With an L1 penalty, replicates show how stable the choice is. They give no valid intervals."
        warnings.warn(message, FitWarning, stacklevel=2)
    flat = flatten(fit.model)
    request = Request(fit.fixed, fit.tied, fit.penalty)
    generator = np.random.default_rng(seed)
    found = []
    with float64(), Progress(None, " replicates", replicates) as progress:
        sample = (
            resampling.cases(flat, data, cluster)
            if kind == "case"
            else kind_of(fit.model).redrawn(fit.model, data, withdrawal, edges)
        )
        done = 0
        while done < replicates:
            parts = [sample(generator)]
            parts += [sample(generator) for _ in range(min(_ROWS // len(parts[0]), replicates - done) - 1)]
            codes = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
            each = Groups(codes, list(range(len(parts))), ["replicate"])
            joined = kind_of(fit.model).joined(parts)
            found.append(Fits(flat, joined, each, request, devices=fit._source and fit._source.devices).maxima())
            done += len(parts)
            progress.note("", len(parts))
    free = np.concatenate(found)
    failures = replicates - len(free)
    if len(free) < max(replicates / 2, 2):
        raise FitError(
            f"{failures:,} of {replicates:,} replicates have no maximum: the data are too few for a bootstrap."
        )
    if failures:
        message = f"{failures:,} of {replicates:,} replicates have no maximum. Without them, intervals are too narrow."
        warnings.warn(message, FitWarning, stacklevel=2)
    return Bootstrap(tuple(fit.estimates), np.array(list(fit.estimates.values())), flat.natural(free), free, failures)
