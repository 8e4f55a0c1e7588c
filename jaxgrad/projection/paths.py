"""The futures of a surface's indices and of its cohort effect. Each is linear in the past, plus normal noise."""

import warnings
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from jaxgrad.errors import DataError, FitError


class Future(NamedTuple):
    """The mean, its derivatives in the past values, and the covariance of what those do not determine."""

    mean: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray


def random_walk(indices: np.ndarray, years: np.ndarray, ahead: int) -> Future:
    """For a row of each index, together: a walk with drift. The future is index by index, and so is the past."""
    if len(years) < 3:
        raise DataError("A forecast needs three years or more, to tell a drift from the steps about it.")
    span, steps, gaps = years[-1] - years[0], np.arange(1.0, ahead + 1), np.diff(years)
    shocks = (np.diff(indices) - np.outer(indices[:, -1] - indices[:, 0], gaps / span)) / np.sqrt(gaps)
    slopes = np.zeros((ahead, len(years)))
    slopes[:, 0], slopes[:, -1] = -steps / span, 1 + steps / span
    # The steps to come, and the error in the drift.
    spread = np.minimum.outer(steps, steps) + np.outer(steps, steps) / span
    covariance = np.kron(shocks @ shocks.T / (len(gaps) - 1), spread)
    return Future((indices @ slopes.T).ravel(), np.kron(np.eye(len(indices)), slopes), covariance)


def arima(effects: np.ndarray, order: tuple[int, int, int], ahead: int) -> Future:
    """With a constant, which is a drift if the effects are differenced once."""
    from statsmodels.tsa.arima.model import ARIMA
    from statsmodels.tsa.arima_process import arma2ma

    if len(order) != 3 or not all(isinstance(each, int) and 0 <= each <= 5 for each in order) or order[1] > 1:
        raise ValueError(f"cohort_order must be an ARIMA's (p, d, q), with d of 0 or 1, not {order!r}.")
    if len(effects) < 10 + sum(order):
        raise DataError(f"There are only {len(effects)} cohorts with an effect, which is too few for this ARIMA.")
    # In units of a typical step, which the library's optimizer needs.
    unit, trend = np.diff(effects).std(), "t" if order[1] else "c"
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1, "blas"):
        fit = ARIMA(effects / unit, order=order, trend=trend).fit(cov_type="oim", method_kwargs={"maxiter": 500})
        if not fit.mle_retvals["converged"] or not np.isfinite(fit.cov_params()).all():
            raise FitError(f"The ARIMA{order} for the cohorts did not converge. Give a simpler cohort_order.")

        def mean(values: np.ndarray, parameters: np.ndarray) -> np.ndarray:
            return ARIMA(values, order=order, trend=trend).filter(parameters, cov_type="none").forecast(ahead)

        central = mean(effects / unit, fit.params)
        # Without a moving average, only the last few cohorts count.
        moves = np.eye(len(effects))[0 if order[2] else -(order[0] + order[1] + 1) :]
        slopes = np.column_stack([mean(effects / unit + move, fit.params) - central for move in moves]) @ moves
        each = (
            np.column_stack(
                [mean(effects / unit, fit.params + move) - central for move in np.eye(len(fit.params)) * 1e-6]
            )
            / 1e-6
        )
    polynomial = np.convolve(fit.polynomial_ar, [1, -1]) if order[1] else fit.polynomial_ar
    lags = np.subtract.outer(np.arange(ahead), np.arange(ahead))
    impulses = np.where(lags >= 0, arma2ma(polynomial, fit.polynomial_ma, ahead)[lags], 0.0)
    covariance = fit.params[-1] * impulses @ impulses.T + each @ fit.cov_params() @ each.T
    return Future(unit * central, slopes, unit**2 * covariance)
