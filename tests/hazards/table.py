"""Every family and part, with sensible values and times, and its hazard from SciPy or written out in NumPy."""

import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from scipy import interpolate, special, stats

import jaxgrad as jg

EXHAUSTIVE = os.environ.get("JAXGRAD_EXHAUSTIVE") == "1"
exhaustive = pytest.mark.skipif(not EXHAUSTIVE, reason="slow: set JAXGRAD_EXHAUSTIVE=1")


class Case(NamedTuple):
    """A model, the same without its values, increasing times, and an independent hazard.

    `origin` is where lives may start, `jumps` is where that hazard jumps, and `law` is SciPy's distribution.
    """

    model: jg.Hazard
    blank: jg.Hazard
    times: np.ndarray
    hazard: Callable
    law: object = None
    origin: float = 0.0
    jumps: tuple = ()


SHORT = np.array([0.05, 0.4, 1.3, 2.9, 5.2, 9.5])
AGES = np.array([0.3, 4.5, 21.5, 55.5, 80.5, 104.5])


def from_scipy(model, law, times=SHORT, origin=0.0):
    return Case(model, type(model)(), times, lambda t: np.exp(law.logpdf(t) - law.logsf(t)), law, origin)


def written(model, hazard, times=AGES, blank=None, jumps=()):
    return Case(model, type(model)() if blank is None else blank, times, hazard, jumps=tuple(jumps))


def gompertz(t, mode=80.0, scale=9.0):
    return np.exp((t - mode) / scale) / scale


def weibull(t, shape, scale):
    return shape / scale * (t / scale) ** (shape - 1)


def beard(t, damping):
    return np.exp(-9 + 0.1 * t) / (1 + damping * np.exp(-9 + 0.1 * t))


def heligman_pollard_odds(x, a, b, c, d, e, f, g, h):
    with np.errstate(divide="ignore"):
        return a ** ((x + b) ** c) + d * np.exp(-e * (np.log(x) - np.log(f)) ** 2) + g * h**x


def mixture(weights, laws):
    def hazard(t):
        pairs = list(zip(weights, laws, strict=True))
        return sum(w * law.pdf(t) for w, law in pairs) / (1 - sum(weights) + sum(w * law.sf(t) for w, law in pairs))

    return hazard


def b_spline(t):
    """SciPy's spline on the same knots, continued along its tangents."""
    spline = interpolate.BSpline([-5, -3, -1, 1, 3, 7, 11, 15, 19], SPLINE, 3)
    inside = np.clip(t, 1, 7)
    return np.exp(spline(inside) + spline(inside, 1) * (t - inside))


def royston_parmar(scale):
    link = {"hazard": stats.gumbel_l, "odds": stats.logistic, "normal": stats.norm}[scale]
    low, knot, high = np.log([0.2, 2.0, 8.0])
    w = (high - knot) / (high - low)

    def hazard(t):
        def basis(power):
            x = np.log(t)
            return sum(c * np.maximum(x - k, 0) ** power for c, k in ((1, knot), (-w, low), (w - 1, high)))

        value = -1.2 + 1.5 * np.log(t) + 0.08 * basis(3)
        return link.pdf(value) / link.sf(value) * (1.5 + 0.24 * basis(2)) / t

    model = jg.RoystonParmar(1, scale, knots=[0.2, 2, 8], intercept=-1.2, slope=1.5, coefficients=[0.08])
    return written(model, hazard, SHORT, jg.RoystonParmar(1, scale, knots=[0.2, 2, 8]), jumps=[0.2, 2, 8])


def generalized_gamma(mu, sigma, q):
    return stats.gengamma(1 / q**2, q / sigma, scale=np.exp(mu) * (q**2) ** (sigma / q))


def generalized_f(mu, sigma, q, p):
    d = np.sqrt(q**2 + 2 * p)
    law = stats.f(4 / (d * (d + q)), 4 / (d * (d - q)))

    def hazard(t):
        x = np.exp(d * (np.log(t) - mu) / sigma)
        return law.pdf(x) / law.sf(x) * x * d / (sigma * t)

    return hazard


# The next five have the arguments of the R package MortalityLaws.
def van_der_maen(x, a, b, c, i, n):
    return a + b * x + c * x**2 + i / (n - x)


def martinelle(x, a, b, c, d, k):
    return (a * np.exp(b * x) + c) / (1 + d * np.exp(b * x)) + k * np.exp(b * x)


def wittstein_q(x, a, b, n, m):
    return a ** -((b * x) ** n) / b + a ** -((m - x) ** n)


def rogers_planck_q(x, a0, a1, a2, a3, a, b, c, d, u):
    return a0 + a1 * np.exp(-a * x) + a2 * np.exp(b * (x - u) - np.exp(-c * (x - u))) + a3 * np.exp(d * x)


def kostaki_odds(x, a, b, c, d, e1, e2, f, g, h):
    return heligman_pollard_odds(x, a, b, c, d, np.where(x <= f, e1, e2) ** 2, f, g, h)


def annual(model, q):
    return written(model, lambda t: -np.log1p(-q(np.floor(t))), jumps=range(1, 131))


SPLINE = [-3.0, -1.0, -2.0, -0.5, -1.5]
PAPER = (0.004, 0.03, 0.15, 0.004, 10.0, 21.0, 5e-5, 1.1)
GOMPERTZ = stats.gompertz(np.exp(-80 / 9), scale=9)

FAMILIES = {
    "Exponential": from_scipy(jg.Exponential(0.3), stats.expon(scale=1 / 0.3)),
    "Rayleigh": from_scipy(jg.Rayleigh(1 / 9), stats.rayleigh(scale=3)),
    "Pareto": from_scipy(jg.Pareto(1.5), stats.pareto(1.5), 1 + SHORT, origin=1.0),
    "GeneralizedPareto": from_scipy(jg.GeneralizedPareto(3, -0.2), stats.genpareto(-0.2, scale=3)),
    "Weibull": from_scipy(jg.Weibull(0.8, 3), stats.weibull_min(0.8, scale=3)),
    "LogLogistic": from_scipy(jg.LogLogistic(2.5, 3), stats.fisk(2.5, scale=3)),
    "LogNormal": from_scipy(jg.LogNormal(1, 0.9), stats.lognorm(0.9, scale=np.e)),
    "Gamma": from_scipy(jg.Gamma(2.5, 0.8), stats.gamma(2.5, scale=1 / 0.8)),
    "GeneralizedGamma": from_scipy(jg.GeneralizedGamma(0.5, 1.4, -0.4), generalized_gamma(0.5, 1.4, -0.4)),
    "GeneralizedF": written(jg.GeneralizedF(0.5, 0.5, 0.4, 2), generalized_f(0.5, 0.5, 0.4, 2), SHORT),
    "InverseWeibull": from_scipy(jg.InverseWeibull(0.9, 1.5), stats.invweibull(0.9, scale=1.5)),
    "InverseGompertz": written(
        jg.InverseGompertz(2, 2.5), lambda t: stats.gumbel_r.pdf(t, 2, 2.5) / stats.gumbel_r.sf(t, 2, 2.5), SHORT
    ),
    "Opperman": written(jg.Opperman(0.16, 0.05, 0.09), lambda t: 0.16 / t**0.5 - 0.19 + 0.09 * t**0.5, SHORT),
    "VanDerMaen": written(
        jg.VanDerMaen.from_paper(0.1, -0.03, 0.001, 1.5, 10, center=4),
        lambda t: van_der_maen(t, 0.1, -0.03, 0.001, 1.5, 10),
        SHORT,
        jg.VanDerMaen(center=4),
    ),
    "StrehlerMildvan": written(
        jg.StrehlerMildvan(9, 0.011, 0.5),
        lambda t: 0.5 * np.exp(-18 * (1 - 0.011 * t) / 2),
        blank=jg.StrehlerMildvan(frequency=0.5),
    ),
    "Martinelle": written(
        jg.Martinelle(0.003, -7, 0.15, 60, 0.001),
        lambda t: martinelle(t, np.exp(-7), 0.15, 0.003, 60 * np.exp(-7), 0.001 * np.exp(-7)),
    ),
    "Wittstein": annual(jg.Wittstein(0.1, 1.1, 14, 108), lambda x: wittstein_q(x, np.exp(14**-1.1), 10, 1.1, 108)),
    "RogersPlanck": annual(
        jg.RogersPlanck(0.003, 0.08, 1, 0.05, 19, 0.5, 0.2, -9, 0.08),
        lambda x: rogers_planck_q(x, 0.003, 0.08, 0.05, np.exp(-9), 1, -0.2, 0.5, 0.08, 19),
    ),
    "Kostaki": annual(
        jg.Kostaki(0.02, 0.1**0.25, 0.25, 0.02, 21.5, 25, 4, 5e-5, 1.1),
        lambda x: 1 / (1 + 1 / kostaki_odds(x, 0.02, 0.1, 0.25, 0.02, 5, 2, 21.5, 5e-5, 1.1)),
    ),
    "Gompertz": from_scipy(jg.Gompertz(80, 9), GOMPERTZ, AGES),
    "LogLinear": written(jg.LogLinear(-1, -0.1), lambda t: np.exp(-1 - 0.1 * t), SHORT),
    "Makeham": written(jg.Makeham(0.003, 80, 9), lambda t: 0.003 + gompertz(t)),
    "Kannisto": written(jg.Kannisto(-9, 0.1), lambda t: special.expit(-9 + 0.1 * t)),
    "KannistoMakeham": written(jg.KannistoMakeham(0.003, -9, 0.1), lambda t: 0.003 + beard(t, 1)),
    "Beard": written(jg.Beard(-9, 0.1, 4), lambda t: beard(t, 4)),
    "MakehamBeard": written(jg.MakehamBeard(0.003, -9, 0.1, 4), lambda t: 0.003 + beard(t, 4)),
    "Perks": written(
        jg.Perks(0.003, -9, 0.1, 4), lambda t: (0.003 + np.exp(-9 + 0.1 * t)) / (1 + 4 * np.exp(-9 + 0.1 * t))
    ),
    "GammaGompertz": written(
        jg.GammaGompertz(80, 9, 0.4), lambda t: gompertz(t) / (1 + 0.4 * 9 * (gompertz(t) - gompertz(0)))
    ),
    "Siler": written(jg.Siler(0.1, 1.2, 0.002, 80, 9), lambda t: 0.1 * np.exp(-1.2 * t) + 0.002 + gompertz(t)),
    "Thiele": written(
        jg.Thiele(0.1, 0.8, 0.005, 24, 6, 80, 9),
        lambda t: 0.1 * np.exp(-0.8 * t) + 0.005 * np.exp(-(((t - 24) / 6) ** 2) / 2) + gompertz(t),
    ),
    "HeligmanPollard": written(
        jg.HeligmanPollard.from_paper(*PAPER),
        lambda t: np.log1p(heligman_pollard_odds(np.floor(t), *PAPER)),
        jumps=range(1, 131),
    ),
    "Carriere": written(
        jg.Carriere(0.1, 0.7, 0.8, 0.1, 5, 22, 80, 9),
        mixture([0.1, 0.09, 0.81], [stats.weibull_min(0.7, scale=0.8), stats.invweibull(5, scale=22), GOMPERTZ]),
    ),
    "PiecewiseConstant": written(
        jg.PiecewiseConstant([1, 4], [0.3, 0.1, 0.4]),
        lambda t: np.select([t <= 1, t <= 4], [0.3, 0.1], 0.4),
        SHORT,
        jg.PiecewiseConstant([1, 4]),
        [1, 4],
    ),
    "BSpline": written(
        jg.BSpline(knots=[1, 3, 7], coefficients=SPLINE), b_spline, SHORT, jg.BSpline(knots=[1, 3, 7]), [1, 3, 7]
    ),
    "RoystonParmar": royston_parmar("hazard"),
    "RoystonParmar odds": royston_parmar("odds"),
    "RoystonParmar normal": royston_parmar("normal"),
}

PARTS = {
    "Sum": written(
        jg.Sum(early=jg.Weibull(0.6, 300), late=jg.Gompertz(80, 9)),
        lambda t: weibull(t, 0.6, 300) + gompertz(t),
        blank=jg.Sum(early=jg.Weibull(), late=jg.Gompertz()),
    ),
    "Scaled": written(
        jg.Scaled(jg.Gompertz(80, 9), 1.4), lambda t: 1.4 * gompertz(t), blank=jg.Scaled(jg.Gompertz(80, 9))
    ),
    "Spliced": written(
        jg.Spliced([5, 40], child=jg.Weibull(0.5, 400), young=jg.Exponential(0.002), old=jg.Gompertz(80, 9)),
        lambda t: np.select([t <= 5, t <= 40], [weibull(t, 0.5, 400), 0.002], gompertz(t)),
        blank=jg.Spliced([5, 40], child=jg.Weibull(), young=jg.Exponential(), old=jg.Gompertz()),
        jumps=[5, 40],
    ),
    "Select": written(
        jg.Select(jg.Rayleigh(0.002), jg.Gompertz(80, 9), 8, 50),
        lambda t: np.where((t > 50) & (t <= 58), 0.002 * (t - 50), gompertz(t)),
        blank=jg.Select(jg.Rayleigh(), jg.Gompertz(), 8, 50),
        jumps=[50, 58],
    ),
    "Cure": written(
        jg.Cure(jg.Weibull(1.6, 2.5), 0.35),
        mixture([0.65], [stats.weibull_min(1.6, scale=2.5)]),
        SHORT,
        jg.Cure(jg.Weibull()),
    ),
    "Frailty": written(
        jg.Frailty(jg.Weibull(2, 2), 0.8),
        lambda t: weibull(t, 2, 2) / (1 + 0.8 * (t / 2) ** 2),
        SHORT,
        jg.Frailty(jg.Weibull()),
    ),
    "RelativeSurvival": written(
        jg.RelativeSurvival(jg.Weibull(0.8, 6), jg.Gompertz(80, 9), 75),
        lambda t: weibull(t, 0.8, 6) + gompertz(75 + t),
        SHORT,
        jg.RelativeSurvival(jg.Weibull(), jg.Gompertz(80, 9), 75),
    ),
}

CASES = FAMILIES | PARTS


def integrated(case):
    """A fine grid from the origin to the last time, and the independent hazard's integral up to each point."""
    last = case.times[-1]
    steps = case.origin + (last - case.origin) * np.concatenate([np.geomspace(1e-30, 1, 400), np.linspace(0, 1, 4000)])
    grid = np.unique([*steps, *case.times, *(jump for jump in case.jumps if jump < last)])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    half = np.diff(grid)[:, None] / 2
    with np.errstate(all="ignore"):
        pieces = np.nan_to_num(half * case.hazard(grid[:-1, None] + half * (nodes + 1))) @ weights
    return grid, np.append(0.0, np.cumsum(pieces))


def sample(case, size, seed, late=True):
    """Entry, exit and event of lives drawn from the independent hazard. Some withdraw, and half may enter late."""
    random = np.random.default_rng(seed)
    grid, total = integrated(case)
    span = grid[-1] - case.origin
    entry = case.origin + np.where(late * np.arange(size) % 2, random.uniform(0, 0.6 * span, size), 0.0)
    death = np.interp(np.interp(entry, grid, total) + random.exponential(size=size), total, grid, right=np.inf)
    end = np.minimum(entry + random.exponential(3 * span, size), grid[-1])
    return {"entry": entry, "exit": np.minimum(death, end), "event": death <= end}


def true_log_likelihood(case, lives):
    grid, total = integrated(case)
    lived = np.interp(lives["exit"], grid, total) - np.interp(lives["entry"], grid, total)
    return np.log(case.hazard(lives["exit"][lives["event"]])).sum() - lived.sum()
