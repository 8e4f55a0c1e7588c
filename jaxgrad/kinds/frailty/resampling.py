"""The bootstraps of groups that share a frailty."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.kinds.frailty.rows import (
    GROUP,
)
from jaxgrad.likelihood.kind import Sampler
from jaxgrad.observations.groups import groups, varies
from jaxgrad.observations.rows import Observations, describe_rows


def whole_groups(data: Observations, cluster: Any, joined: Callable[[list[Observations]], Observations]) -> Sampler:
    """A group that is drawn twice has two factors, so its rows are copied, where others' counts would be raised."""
    (shared,) = data.design[GROUP]
    codes = np.unique(shared, return_inverse=True)[1] if cluster is None else groups(data, cluster, "cluster").codes
    if (apart := varies(codes, shared)).any():
        raise DataError(
            f"A group lies in several clusters in {describe_rows(data, apart)}. They must hold whole groups."
        )
    data, count = data.replace(table=None, ids=None), codes.max() + 1

    def sample(generator: np.random.Generator) -> Observations:
        times = generator.multinomial(count, np.full(count, 1 / count))[codes]
        return joined([data[times > copy] for copy in range(times.max())])

    return sample
