"""The case bootstrap of any kind of unit."""

from typing import Any

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.units import Units
from jaxgrad.errors import DataError
from jaxgrad.likelihood.kind import Sampler, kind_of
from jaxgrad.observations.groups import groups


def whole_counts(data: Units) -> np.ndarray:
    if (data.count != np.round(data.count)).any():
        raise DataError("A bootstrap of lives needs whole counts. Give fractions as weight instead.")
    return data.count.astype(np.int64)


def cases(flat: Flat, data: Units, cluster: Any) -> Sampler:
    """Independent units drawn with replacement, or whole clusters of them."""
    kind = kind_of(flat.model)
    if (own_sampler := kind.resampled(flat, data, cluster)) is not None:
        return own_sampler
    if cluster is None:
        codes = kind.independent_units(flat.model, data).codes
        first_rows = np.unique(codes, return_index=True)[1]
        sizes = whole_counts(data)[first_rows]
    else:
        codes = groups(data, cluster, "cluster").codes
        kind.require_whole(flat, data, codes, "cluster")
        sizes = np.ones(codes.max() + 1, np.int64)
    data = data.replace(table=None)

    def sample(generator: np.random.Generator) -> Units:
        draws = generator.multinomial(sizes.sum(), sizes / sizes.sum())[codes]
        return data.replace(count=draws * (1.0 if cluster is None else data.count))[draws > 0]

    return sample
