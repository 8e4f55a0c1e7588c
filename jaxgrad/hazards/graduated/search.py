"""Where to start a GM or LGM fit: the summits of a Poisson likelihood on binned rates, found order by order."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from jaxgrad.numerics import newton
from jaxgrad.observations.sketch import Sketch

_BINS = 60
_STEPS = 35
# Trial values of the polynomial, as multiples of the crude rate.
_SHARES = (0.8, 0.3, -1.0, -6.0, -40.0)
# A summit this far below the best, in log-likelihood, may still be the best of the exact likelihood.
_RIVAL = 2.0

_Derivatives = Callable[[np.ndarray], newton.Derivatives]


class Binned(NamedTuple):
    """Deaths and central exposures at increasing ages. Tuples, so that searches on them can be remembered."""

    ages: tuple[float, ...]
    deaths: tuple[float, ...]
    exposure: tuple[float, ...]

    @property
    def scaled(self) -> np.ndarray:
        ages = np.array(self.ages)
        return (2 * ages - ages[0] - ages[-1]) / (np.ptp(ages) or 1.0)


class Summit(NamedTuple):
    """Where a climb ended: the coefficients of both polynomials in `Binned.scaled`, and whether it is a maximum."""

    value: float
    point: np.ndarray
    reached: bool


def binned(sketch: Sketch) -> Binned:
    """The data's own ages if they are exposures, and otherwise even bins."""
    if np.allclose(sketch.time, (sketch.entry + sketch.exit) / 2):
        ages, index = np.unique(sketch.time, return_inverse=True)
        deaths, exposure = (np.bincount(index, w) for w in (sketch.events, sketch.lives * (sketch.exit - sketch.entry)))
    else:
        edges = np.linspace(sketch.entry.min(), sketch.exit.max(), _BINS + 1)
        ages, (deaths, exposure) = (edges[:-1] + edges[1:]) / 2, sketch.rates(edges)
    return Binned(*(tuple(values[exposure > 0].tolist()) for values in (ages, deaths, exposure)))


def formula(data: Binned, r: int, s: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """GM's value at each age for each point, and its exponential term."""
    basis = chebvander(data.scaled, max(r, s, 1) - 1)
    growth = np.exp(points[..., r:] @ basis[:, :s].T) * (s > 0)
    return points[..., :r] @ basis[:, :r].T + growth, growth


def _climb(data: Binned, r: int, s: int, logistic: bool, starts: np.ndarray) -> list[Summit]:
    deaths, exposure = np.array(data.deaths), np.array(data.exposure)
    basis = chebvander(data.scaled, max(r, s) - 1)
    both, grows = np.hstack([basis[:, :r], basis[:, :s]]), np.arange(r + s) >= r
    saturated = deaths @ (np.log(np.maximum(deaths, 1e-300) / exposure) - 1)

    def derivatives(points: np.ndarray) -> newton.Derivatives:
        value, growth = formula(data, r, s, points)
        damping = 1 / (1 + value) if logistic else np.ones_like(value)
        first = deaths * damping / value - exposure * damping**2
        second = -deaths / value**2 + logistic * (deaths + 2 * exposure * damping) * damping**2
        slopes = np.where(grows, growth[..., None], 1.0) * both
        hessian = (slopes * second[..., None]).swapaxes(1, 2) @ slopes
        hessian[:, r:, r:] += (basis[:, :s].T * (first * growth)[:, None, :]) @ basis[:, :s]
        hazard = np.where(value > 0, value * damping, np.nan)
        return np.log(hazard) @ deaths - hazard @ exposure - saturated, (first[:, None, :] @ slopes)[:, 0], hessian

    def climbed(function: _Derivatives, points: np.ndarray) -> list[Summit]:
        state = newton.begin(points, function(points), deaths.sum())
        state = newton.climb(function, state, np.full(r + s, np.inf), enough=1e-7, steps=_STEPS)
        reached = (state.decrement < 1e-6) | (state.status == newton.MAXIMUM)
        found = zip(state.value.tolist(), state.point, reached.tolist(), strict=True)
        return [Summit(*summit) for summit in found if np.isfinite(summit[0])]

    found = climbed(derivatives, starts)
    if r and s and (going := [summit.point for summit in found if not summit.reached]):
        nodal = _Nodal(r, s)
        further = climbed(functools.partial(nodal.derivatives, derivatives), nodal.heights(np.array(going)))
        found += [summit._replace(point=nodal.coefficients(summit.point)) for summit in further]
    return found


class _Nodal:
    """GM with its values at `s` ages in place of the exponent's coefficients.

    Where the two terms nearly cancel, the likelihood has a long curved ridge along which Newton's method crawls.
    The hazard hardly changes along it, so in these coordinates it is nearly straight.
    """

    def __init__(self, r: int, s: int) -> None:
        basis = chebvander(chebpts1(s), max(r, s) - 1)
        self.r, self.exponent, self.solver = r, basis[:, :s], np.linalg.inv(basis[:, :s])
        self.growth = np.hstack([-basis[:, :r], np.eye(s)])

    def heights(self, points: np.ndarray) -> np.ndarray:
        a, b = np.split(points, [self.r], axis=-1)
        return np.concatenate([a, np.exp(b @ self.exponent.T) - a @ self.growth[:, : self.r].T], axis=-1)

    def coefficients(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([points[..., : self.r], np.log(points @ self.growth.T) @ self.solver.T], axis=-1)

    def derivatives(self, plain: _Derivatives, points: np.ndarray) -> newton.Derivatives:
        value, gradient, hessian = plain(self.coefficients(points))
        logs = self.growth / (points @ self.growth.T)[..., None]
        jacobian = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
        jacobian[:, self.r :] = self.solver @ logs
        bend = (logs * (gradient[:, self.r :] @ self.solver)[..., None]).swapaxes(1, 2) @ logs
        return value, (gradient[:, None] @ jacobian)[:, 0], jacobian.swapaxes(1, 2) @ hessian @ jacobian - bend


def _trial_points(data: Binned, r: int, s: int, logistic: bool) -> list[np.ndarray]:
    """For each of a range of polynomials, the exponential term that makes up the rest of the crude rates."""
    deaths, exposure, u = np.array(data.deaths), np.array(data.exposure), data.scaled
    level = deaths.sum() / exposure.sum()
    flat = np.zeros(r + s)
    flat[r if s else 0] = np.log(level) if s else level
    if not r or not s:
        return [flat]
    smooth = formula(data, 0, s, summits(data, 0, s, logistic)[0].point)[0]
    basis, weights, points = chebvander(u, max(r, s) - 1), np.sqrt(deaths + 0.5), []
    least, typical = smooth.min(), np.exp(np.log(smooth).mean())
    heights = [share * (least if share > 0 else typical / 3) for share in _SHARES]
    tilts = (0.0, -5.0, -1.0, 0.3, 1.0, 5.0) if r > 1 else (0.0,)
    for height, tilt in itertools.product(heights, tilts):
        line = np.pad([height + tilt * typical / 2, tilt * typical / 2], (0, r))[:r]
        rest = np.maximum(smooth - basis[:, :r] @ line, 0.02 * smooth)
        # An error in the exponent counts by its share of the whole hazard.
        scale = weights * rest / smooth
        if np.isfinite(scale * np.log(rest)).all():
            exponent = np.linalg.lstsq(basis[:, :s] * scale[:, None], np.log(rest) * scale)[0]
            points.append(np.concatenate([line, exponent]))
    return points


def nested_orders(r: int, s: int) -> list[tuple[int, int]]:
    """The orders with one term fewer that this one contains."""
    fewer = [(r - 1, s)] * (r > 0) + [(r, s - 1)] * (s > 1)
    return [(i, j) for i, j in fewer if i + j > 0 and not (i and j == 1)]


@functools.lru_cache(maxsize=128)
def summits(data: Binned, r: int, s: int, logistic: bool) -> list[Summit]:
    """The best few distinct ends of climbs from the nested orders' summits and from trial points, best first."""
    with np.errstate(all="ignore"):
        starts = _trial_points(data, r, s, logistic)
        for i, j in nested_orders(r, s):
            nested = summits(data, i, j, logistic)
            starts += [np.concatenate([np.pad(p[:i], (0, r - i)), np.pad(p[i:], (0, s - j))]) for _, p, _ in nested]
        found = sorted(_climb(data, r, s, logistic, np.array(starts)), key=lambda summit: -summit.value)
    kept = found[:1]
    for summit in found[1:]:
        # Of the climbs that are still going, only the highest is worth going on with.
        rival = summit.reached and summit.value > kept[0].value - _RIVAL
        if rival and len(kept) < 3 and summit.value < kept[-1].value - 1e-4:
            kept.append(summit)
    return kept
