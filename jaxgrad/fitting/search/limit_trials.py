"""Trying whether a parameter's best value is at its limit. The host's search and the traced one both judge by these.

A coordinate that Newton's method cannot settle is pushed far the way it was going. If the likelihood is no lower there
and has ceased to depend on it, it is held at that limit.
"""

from typing import Any

import numpy as np

from jaxgrad.numerics.arrays import array_module
from jaxgrad.numerics.newton import State
from jaxgrad.numerics.precision import ArrayT, absolute


def distance(dtype: Any) -> float:
    """How far, in e-folds, a parameter is pushed to stand for its limit."""
    return 40.0 if np.dtype(dtype) == np.float64 else 15.0


def curvatures(hessian: ArrayT) -> ArrayT:
    return array_module(hessian).abs(hessian.diagonal())


def suspects(state: State[ArrayT], max_step: np.ndarray) -> ArrayT:
    """The coordinates in which the likelihood is nearly flat over a longest step; or without one, that drift."""
    xp = array_module(state.hessian)
    curvature = curvatures(state.hessian)
    limited = np.isfinite(max_step)
    faint = xp.where(limited, curvature * np.where(limited, max_step, 0) ** 2 < 1, state.drift > 0.05)
    return faint & (curvature > 0)


def directions(state: State[ArrayT]) -> ArrayT:
    return array_module(state.gradient).where(state.gradient < 0, -1, 1)


def ranks(state: State[ArrayT], ranged: np.ndarray) -> ArrayT:
    """The lowest is tried first. A factor that runs to 0 explains more simply than any shape that it multiplies."""
    xp = array_module(state.point)
    return xp.tanh(state.point / 100) + xp.where(ranged & (state.gradient < 0), 0.0, 3.0)


def pushes(state: State[ArrayT], ranged: np.ndarray) -> ArrayT:
    """How far each coordinate would go. One that is no logarithm or logit takes its scale from the likelihood."""
    xp = array_module(state.point)
    scale = xp.where(ranged, 1.0, absolute(state.gradient) / curvatures(state.hessian))
    return directions(state) * distance(state.point.dtype) * scale


def faded(state: State[ArrayT], pushed_hessian: ArrayT) -> ArrayT:
    """The coordinates that have ceased to matter enough for a push of their own to have reached a limit."""
    return curvatures(pushed_hessian) <= 1e-4 * curvatures(state.hessian)


def idle(state: State[ArrayT], pushed_hessian: ArrayT) -> ArrayT:
    """Those that have no effect at all any more, as the shape of a term whose factor has run to 0."""
    before = curvatures(state.hessian)
    return (curvatures(pushed_hessian) <= np.exp(-0.575 * distance(state.point.dtype)) * before) & (before > 0)
