"""Sums over all pairs of an event and a row that outlasts it, in `n log n` time."""

import numpy as np


def _running(values: np.ndarray) -> np.ndarray:
    found = np.zeros(len(values) + 1)
    np.cumsum(values, out=found[1:])
    return found


def _run_ends(opens: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each item, where its run begins and ends."""
    starts, run = np.append(np.flatnonzero(opens), len(opens)), np.cumsum(opens) - 1
    return starts[run], starts[run + 1]


def _within(group: np.ndarray, moment: np.ndarray, case: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Each item's pairs in its group, for items in order of group and then of moment."""
    opens = np.append(True, group[1:] != group[:-1])
    (first, end), (now, after) = _run_ends(opens), _run_ends(opens | np.append(True, moment[1:] != moment[:-1]))
    cases, controls = _running(case), _running(control)
    return case * (controls[end] - controls[after]) + control * (cases[now] - cases[first])


def _inversions(rank: np.ndarray, case: np.ndarray, control: np.ndarray) -> np.ndarray:
    """By rank, each item's pairs in which the case comes first and has the higher rank. The ranks are a permutation.

    This is a radix sort from the highest bit. Two items are parted at just one bit, and are counted there.
    """
    bits = max(len(rank) - 1, 1).bit_length()
    size, extra = 2**bits, 2**bits - len(rank)
    rank = np.append(rank, np.arange(len(rank), size)).astype(np.int32 if bits < 31 else np.int64)
    case, control, found = np.pad(case, (0, extra)), np.pad(control, (0, extra)), np.zeros(size)
    half, places = size // 2, np.arange(size // 2)
    for bit in reversed(range(bits)):
        is_high = (rank & (1 << bit)) != 0
        low, high = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        order = np.concatenate([low, high])
        rank, case, control, found = (values.take(order) for values in (rank, case, control, found))
        # Items that agree in the higher bits lie together, with `width` of them on each side of this one.
        width, controls, cases = 1 << bit, _running(control[:half]), _running(case[half:])
        later = controls[width::width, None] - controls.take(high - places).reshape(-1, width)
        earlier = cases.take(low - places).reshape(-1, width) - cases[:-1:width, None]
        found[half:] += case[half:] * later.ravel()
        found[:half] += control[:half] * earlier.ravel()
    by_rank = np.empty(size)
    by_rank[rank] = found
    return by_rank[: size - extra]


def pair_sums(
    stratum: np.ndarray, moment: np.ndarray, risk: np.ndarray, case: np.ndarray, control: np.ndarray
) -> np.ndarray:
    """For each item, the weights of the concordant, the tied and all the pairs that it is in.

    A pair is two items of one stratum at different moments. Its weight is the earlier one's `case` times the later
    one's `control`, and it is concordant if the earlier has the higher risk. The first three are whole numbers from 0.
    """
    if stratum.any():
        moment, risk = (
            np.unique(stratum * (values.max() + 1) + values, return_inverse=True)[1] for values in (moment, risk)
        )
    # Within a moment the risks rise, so those items make no inversion.
    by_moment = np.argsort(moment * (risk.max() + 1) + risk)
    stratum, moment, risk, case, control = (values[by_moment] for values in (stratum, moment, risk, case, control))
    places = np.arange(len(risk))
    by_risk, rank = np.sort(risk * len(risk) + places) % len(risk), np.empty(len(risk), int)
    rank[by_risk] = places
    found, source = np.empty((3, len(risk))), by_moment[by_risk]
    found[0, source] = _inversions(rank, case, control)
    found[1, source] = _within(*(values[by_risk] for values in (risk, moment, case, control)))
    found[2, by_moment] = _within(stratum, moment, case, control)
    return found
