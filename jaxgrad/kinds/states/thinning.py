"""A panel in fewer rows: a sample from which to start a fit, or the same likelihood with like rows made one."""

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.units import CLUSTER
from jaxgrad.kinds.states.carried import carried_rows
from jaxgrad.numerics.distinct import distinct_rows
from jaxgrad.observations.panels import Panel, differs_from_last, opens_life


def _with_changing_covariates(data: Panel) -> np.ndarray:
    """The rows of the lives in which any covariate changes."""
    columns = [column for group in data.design.values() for column in group]
    columns += [] if data.covariates is None else list(data.covariates.T)
    opens = opens_life(data)
    life = np.cumsum(opens)
    return np.isin(life, life[differs_from_last(columns, len(data)) & ~opens])


def sampled(data: Panel, size: int) -> Panel:
    """About `size` runs that stand for all. A life whose covariates change is kept whole: the model may remember."""
    if len(data) <= 2 * size:
        return data
    # Each kind of pair gets its share, and a rare one at least a few rows, so that no move goes missing.
    heads = np.flatnonzero(data.run)
    kinds = np.unique(data.source[heads] * len(data.states) + data.target[heads], return_inverse=True)[1]
    totals = np.bincount(kinds, data.count[heads])
    wanted = np.maximum(size * totals / totals.sum(), size / 8 / len(totals) + 8)
    chances = np.minimum(data.count[heads] * (wanted / np.where(totals > 0, totals, 1.0))[kinds], 1.0)

    opens_unit = (opens_life(data) | ~_with_changing_covariates(data))[heads]
    chances = np.maximum.reduceat(chances, np.flatnonzero(opens_unit))
    unit = np.repeat(np.cumsum(opens_unit) - 1, data.run[heads])
    drawn = (np.random.default_rng(0).random(len(chances)) < chances)[unit]
    sample = data.replace(table=None)[drawn]
    return sample.replace(count=sample.count / chances[unit[drawn]])


def merged(flat: Flat, data: Panel) -> Panel:
    """The panel with like rows of different lives made one, if that leaves few."""
    if len(data) <= 256:
        return data
    stands_alone = (data.run == 1) & ~carried_rows(flat.model, data)
    keys = [data.start, data.end, data.source, data.target, np.where(stands_alone, -1, np.arange(len(data)))]
    keys += [column for group in (*flat.columns(data).values(), data.design.get(CLUSTER, ())) for column in group]
    keys += [data.since] * (flat.model.clock == "reset")
    keys += [] if data.weight is None else [data.weight]
    codes = distinct_rows(keys, min(len(data) // 4, 3000 + len(data) // 1000))
    if codes is None:
        return data
    first = np.sort(np.unique(codes, return_index=True)[1])
    few = data.replace(table=None)[first]
    return few.replace(count=np.bincount(codes, data.count)[codes[first]], unmerged=data)
