"""What was seen: the row type, its constructors and their checks."""

from jaxgrad.observations.aggregates import exposures, grouped
from jaxgrad.observations.combining import combine
from jaxgrad.observations.individuals import intervals, lifetimes
from jaxgrad.observations.landmarks import landmark
from jaxgrad.observations.rows import CENTRAL, INITIAL, LIVES, Observations
from jaxgrad.observations.windows import ignore_select, restrict, split

__all__ = [
    "CENTRAL",
    "INITIAL",
    "LIVES",
    "Observations",
    "combine",
    "exposures",
    "grouped",
    "ignore_select",
    "intervals",
    "landmark",
    "lifetimes",
    "restrict",
    "split",
]
