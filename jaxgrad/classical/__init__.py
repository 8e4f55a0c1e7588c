"""Maximum likelihood where it has a closed form or one equation, in NumPy and apart from the general fit."""

from jaxgrad.classical.exponential import Estimates, gompertz, makeham, why_no_gompertz
from jaxgrad.classical.shapes import Level, known_shape, known_shapes, why_no_level

__all__ = [
    "Estimates",
    "Level",
    "gompertz",
    "known_shape",
    "known_shapes",
    "makeham",
    "why_no_gompertz",
    "why_no_level",
]
