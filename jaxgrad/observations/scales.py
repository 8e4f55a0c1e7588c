"""What the times of some observations measure, where their source says so."""

from typing import Any

import numpy as np

from jaxgrad.observations.counting import holds
from jaxgrad.observations.rows import Observations

# The columns in which the table of dated lives keeps each one's origins, so that they follow its rows.
ORIGIN, BIRTH, ISSUE = "_origin", "_birth", "_issue"
# Each is in years. A duration counts from 0 at issue, and a policy year from 1.
TIME_SCALES = ("age", "duration", "policy_year")


def stated_scale(data: Any) -> str | None:
    """One of `TIME_SCALES`, from the dates or from the name of the column of ages; None if neither says."""
    if not isinstance(data, Observations) or (table := data.table) is None:
        return None
    if ORIGIN in table:
        from_birth = BIRTH in table and np.array_equal(table.numbers(ORIGIN), table.numbers(BIRTH))
        return "age" if from_birth else "duration"
    if data.age is None:
        return None
    return next((name for name in TIME_SCALES if holds(data, name, data.age)), None)
