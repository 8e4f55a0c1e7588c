"""The bootstraps of groups that share a frailty."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.kinds.frailty.rows import GROUP, given_factor, with_factor
from jaxgrad.kinds.frailty.simulation import accrued_by_group, log_factors
from jaxgrad.kinds.lives.resampling import has_exposures, new_deaths, new_lives, one_row_a_life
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
    data = data.replace(table=None, ids=None)
    count = codes.max() + 1

    def sample(generator: np.random.Generator) -> Observations:
        times = generator.multinomial(count, np.full(count, 1 / count))[codes]
        return joined([data[times > copy] for copy in range(times.max())])

    return sample


def new_groups(model: SharedFrailty, data: Observations, withdrawal: Any, edges: Any) -> Sampler:
    """A new factor for each group; and given it, new outcomes for its lives or new deaths on its exposures."""
    law = given_factor(model.family)
    exposed = has_exposures(data, withdrawal, edges)
    if exposed:
        rows = data.replace(table=None)
    else:
        rows, outcomes = new_lives(law, one_row_a_life(data), withdrawal, edges)
    groups, codes = np.unique(rows.design[GROUP][0], return_inverse=True)
    accrued = accrued_by_group(model, rows.entry, rows, codes, len(groups))

    def sample(generator: np.random.Generator) -> Observations:
        with_factors = with_factor(rows, log_factors(model, accrued, generator)[codes])
        if exposed:
            return new_deaths(law, with_factors)(generator).replace(design=rows.design)
        return outcomes(generator, generator.random((2, len(rows))), with_factors)

    return sample
