"""Parting lives into groups, and putting each group's estimate in one frame."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxgrad.errors import DataError
from jaxgrad.files.limits import MAX_GROUPS, require_size
from jaxgrad.observations import Observations
from jaxgrad.observations.groups import groups
from jaxgrad.observations.rows import require_observations


def parted(data: Observations, by: Any) -> tuple[list[str], dict[tuple[Any, ...], Observations]]:
    """The names of what the groups are by, and each group's rows under its labels, in order."""
    require_observations(data)
    grouping = groups(data, by, "by")
    require_size("The number of groups", len(grouping.labels), MAX_GROUPS)
    order = np.argsort(grouping.codes, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(grouping.codes))[:-1])
    labels = (label if len(grouping.names) > 1 else (label,) for label in grouping.labels)
    parts = {label: data[rows] for label, rows in zip(labels, members, strict=True) if data.count[rows].any()}
    return list(grouping.names), parts


def for_each_group(estimate: Callable[[Observations], pd.DataFrame], data: Observations, by: Any) -> pd.DataFrame:
    """The groups' frames end to end, behind a column for each of `by`. Errors and warnings name their group."""
    names, parts = parted(data, by)
    frames = []
    for labels, rows in parts.items():
        where = "For " + ", ".join(f"{name} {label}" for name, label in zip(names, labels, strict=True))
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                frame = estimate(rows)
        except DataError as error:
            raise DataError(f"{where}: {error}") from None
        for warning in caught:
            warnings.warn(f"{where}: {warning.message}", warning.category, stacklevel=3)
        if taken := [name for name in names if name in frame]:
            raise DataError(f"The result has a column {taken[0]!r} of its own, so it cannot be by one. Rename it.")
        frames.append(frame.assign(**dict(zip(names, labels, strict=True)))[[*names, *frame]])
    return pd.concat(frames, ignore_index=True)
