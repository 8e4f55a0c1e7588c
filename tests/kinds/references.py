"""Likelihoods of histories and of shared frailty, written from their definitions with NumPy and SciPy alone."""

import itertools

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

import jaxgrad as jg


class HiddenWeibull(jg.Hazard):
    """A Weibull law with no cumulative hazard, as a user might write it."""

    shape: float = jg.parameter(1.0, jg.positive)
    scale: float = jg.parameter(5.0, jg.positive)

    def hazard(self, t):
        return self.shape / self.scale * (t / self.scale) ** (self.shape - 1)


def spells(lives=60, seed=0):
    """Histories of up to four rows, with late entry, gaps and covariates that change; in no order."""
    generator, rows = np.random.default_rng(seed), []
    for life in range(lives):
        time = generator.choice([0.0, generator.uniform(0, 2)])
        for _ in range(4):
            x, z, length = generator.normal(), generator.normal(), generator.uniform(0.3, 3)
            event = generator.random() < 0.3 * np.exp(0.5 * x)
            rows.append(
                (f"life {life}", f"g{life % 9}", time, time + length, event, x, z, generator.choice(["a", "b"]))
            )
            time += length + generator.choice([0.0, 0.0, 0.5])
            if event:
                break
    table = pd.DataFrame(rows, columns=["id", "group", "start", "stop", "event", "x", "z", "cause"])
    table["cause"] = table.cause.where(table.event)
    return table.sample(frac=1, random_state=seed).reset_index(drop=True)


def along(table, gain):
    """For each row, the sums of `gain(row, start, end)` over its life up to its start and up to its stop."""
    found = np.zeros((len(table), 2))
    for _, own in table.sort_values("start").groupby("id"):
        rows, total, since = list(own.itertuples()), 0.0, 0.0
        for row, following in zip(rows, [*rows[1:], None], strict=True):
            found[row.Index] = [total + gain(row, since, t) for t in (row.start, row.stop)]
            if following is not None:
                total, since = total + gain(row, since, following.start), following.start
    return found.T


def log_mean(log_given, variance, distribution):
    """The log of the mean of `exp(log_given(z))` over a frailty, by adaptive quadrature in log z."""
    gamma = stats.loggamma(1 / variance, loc=np.log(variance))
    prior = (gamma if distribution == "gamma" else stats.norm(0, np.sqrt(variance))).logpdf

    def joint(u):
        return prior(u) + log_given(np.exp(u))

    top = optimize.minimize_scalar(lambda u: -joint(u), bounds=(-12, 6), method="bounded")
    edges = top.x + np.array([-700, -100, -20, -5, -1, -0.1, 0.1, 1, 3, 12, 30])
    with np.errstate(all="ignore"):
        parts = [
            integrate.fixed_quad(lambda u: np.exp(np.vectorize(joint)(u) + top.fun), a, b, n=24)[0]
            for a, b in itertools.pairwise(edges)
        ]
    return np.log(sum(parts)) - top.fun


def derivatives(function, point, step=1e-4):
    """The gradient and Hessian by central differences."""
    moves = np.eye(len(point)) * step
    gradient = np.array([function(point + a) - function(point - a) for a in moves]) / (2 * step)
    hessian = np.zeros((len(point),) * 2)
    for i, a in enumerate(moves * 5):
        for j, b in enumerate(moves[: i + 1] * 5):
            corners = (
                function(point + a + b) - function(point + a - b) - function(point - a + b) + function(point - a - b)
            )
            hessian[i, j] = hessian[j, i] = corners / (100 * step**2)
    return gradient, hessian


def assert_maximum(fit, function):
    """The fit is where a reference log-likelihood of the free parameters has its maximum, with that curvature."""
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.log_likelihood, function(fit.free), rtol=1e-8)
    gradient, hessian = derivatives(function, fit.free)
    covariance = np.linalg.inv(-hessian)
    errors = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(covariance @ gradient / errors, 0, atol=1e-4)
    np.testing.assert_allclose((fit.free_covariance - covariance) / np.outer(errors, errors), 0, atol=1e-3)
