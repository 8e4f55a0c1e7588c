"""A few rows that stand for many."""

import numpy as np

from jaxgrad.observations.rows import Observations, column


def subsample(data: Observations, size: int) -> Observations:
    """About `size` rows that stand for all: half of them events, with counts raised to make up for the rest."""
    if len(data) <= 2 * size:
        return data
    generator = np.random.default_rng(0)
    drawn = np.sort(generator.integers(len(data), size=size))
    if data.kind is not None:
        ratio = column(data, "variance_ratio")[drawn] * (size / len(data))
        return data.replace(table=None)[drawn].replace(variance_ratio=ratio)
    # Rows that stand for many lives are all kept, and so are events where they are rare.
    event = data.upper < np.inf
    kept = np.zeros(len(data), bool) if data.count.strides == (0,) else data.count > 2 * data.count.sum() / size
    rare = np.count_nonzero(event) < len(data) / 8
    strata = [(np.flatnonzero(kept), 1.0)]
    if rare:
        rows = np.flatnonzero(event & ~kept)
        chosen = rows if len(rows) <= size // 2 else generator.choice(rows, size // 2, replace=False)
        strata.append((chosen, len(rows) / max(len(chosen), 1)))
    strata.append((drawn[~(kept[drawn] | (rare & event[drawn]))], len(data) / size))
    sample = data.replace(table=None)[np.concatenate([rows for rows, _ in strata])]
    return sample.replace(count=sample.count * np.concatenate([np.full(len(rows), times) for rows, times in strata]))


def whole_lives(data: Observations, size: int) -> Observations:
    """The same with all the rows of each life that is taken. Long histories get more rows, so as to hold events."""
    assert data.life is not None
    lives, rows = np.bincount(data.life) > 0, len(data)
    size = int(size * np.clip(rows / lives.sum() / 8, 1, 8))
    if rows <= 2 * size:
        return data
    left = np.bincount(data.life, data.upper < np.inf) > 0
    shares = np.minimum(size / 2 / np.maximum(np.bincount(left[data.life], minlength=2), 1), 1.0)
    chances = np.minimum(shares[left[data.life].astype(int)] * data.count / data.count.mean(), 1.0)
    drawn = np.random.default_rng(0).random(len(lives))[data.life] < chances
    if not drawn.any():
        return data
    sample = data.replace(table=None)[drawn]
    return sample.replace(count=sample.count / chances[drawn])
