"""Which causes a comparison counts as its deaths: choosing them, naming them, and warning of a mismatch."""

import math
from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.couples.model import require_one_life
from jaxgrad.hazards.graduated.causes import PASS_CAUSE, rests_on_table, warn_of_causes
from jaxgrad.hazards.graduated.scales import warn_of_scale
from jaxgrad.hazards.graduated.selection import warn_of_selection
from jaxgrad.hazards.partial import FineGray, baselines
from jaxgrad.observations.arguments import label
from jaxgrad.observations.counting import JOINED, by_amounts, counted, tabulated
from jaxgrad.observations.rows import (
    CENTRAL,
    INITIAL,
    LIVES,
    Observations,
    column,
    describe_rows,
    require_observations,
    source_table,
)


def choose(cause: Any, known: tuple[str, ...], owner: str = "The data have") -> tuple[str, ...]:
    """The known labels that a cause, or a list of them, names in any case."""
    wanted = [label(name) for name in (cause if isinstance(cause, list | tuple | set) else [cause])]
    folded = {name.casefold(): name for name in known}
    if lacking := [name for name in wanted if name.casefold() not in folded]:
        choices = (
            f"The causes are: {', '.join(dict.fromkeys(known))}" if known else "There is one decrement, with no name"
        )
        raise DataError(f"{owner} no cause {lacking[0]!r}. {choices}.")
    if not wanted:
        raise DataError("The list of causes is empty.")
    return tuple(dict.fromkeys(name if name in known else folded[name.casefold()] for name in wanted))


def as_one(data: Observations, causes: tuple[str, ...]) -> Observations:
    """Rows that no longer repeat their exposure, with all their events under one label that recalls these causes."""
    codes = np.where(np.isfinite(data.upper) & bool(causes), 0, -1).astype(np.int32)
    return data.replace(cause=codes, causes=(JOINED.join(causes),) * bool(causes), cause_sets=())


def _from_table(data: Observations, cause: Any, parts: dict[str, np.ndarray]) -> Observations:
    chosen = choose(cause, tuple(parts))
    prefix = "amount_" * by_amounts(data)
    data, table = data.replace(count=sum(parts[name] for name in chosen)), source_table(data)
    if data.survivors is not None:
        # Initial exposure is the time lived, and the rest of the year of each death that is counted.
        exposure = np.sum([table.numbers(f"{prefix}initial_{name}") for name in chosen], axis=0)
        exposure = exposure - (len(chosen) - 1) * table.numbers(f"{prefix}central") if chosen[1:] else exposure
        data = data.replace(exposure=exposure, survivors=exposure - data.count)
    bad = ~(data.count >= 0) | ~(column(data, "survivors") >= 0)
    if bad.any():
        raise DataError(f"The deaths by cause are missing, negative or too many in {describe_rows(data, bad)}.")
    return as_one(data, chosen)


def tabulated_cause(rates: Any, data: Observations) -> str | None:
    """The one cause of a model's several whose deaths some exposures hold. None if they hold all, or name none."""
    model = rates.model if isinstance(rates, Fit) else rates
    own = rates.causes if isinstance(rates, Fit) else tuple(model.by_cause()) if isinstance(model, Hazard) else ()
    if len(own) < 2 or (column(data, "kind") == LIVES).any():
        return None
    ours = counted(data)
    left_out = {name.casefold() for name in own} - {name.casefold() for name in ours}
    # A cause of which the table has a column of zeros is not left out.
    left_out -= {name.casefold() for name, deaths in tabulated(data).items() if not deaths.any()}
    if not ours or not left_out or not {name.casefold() for name in ours} < {name.casefold() for name in own}:
        return None
    if len(ours) > 1 or not model.by_cause():
        raise DataError(
            f"The standard is of {', '.join(own)}, but the table's deaths are of {', '.join(ours)} alone. Tabulate the "
            "same causes (--decrement), or use another standard."
        )
    return ours[0]


def of_cause(data: Observations, cause: Any) -> tuple[Observations, np.ndarray]:
    """The data as one decrement, in which the other causes are withdrawals; and the positions of the rows kept."""
    require_observations(data)
    rows = np.arange(len(data))
    kind = column(data, "kind")
    if cause is None:
        return data, rows
    if parts := tabulated(data):
        return _from_table(data, cause, parts), rows
    sets = dict(data.cause_sets)
    members = [set(sets.get(name, name.split(JOINED))) for name in data.causes]
    known = tuple(dict.fromkeys(part for name in data.causes for part in sets.get(name, name.split(JOINED))))
    chosen = choose(cause, known)
    members.append(set(known))
    event = np.isfinite(data.upper)
    own = np.array([each <= set(chosen) for each in members])[data.cause]
    other = event & ~own & (data.count > 0)
    refusals = {
        "The event's cause is not known": np.array([bool(each & set(chosen)) for each in members])[data.cause],
        "One of several causes cannot be taken from initial exposures, as": kind == INITIAL,
        "The time at risk is not known where another cause came in an interval, as": (kind == LIVES)
        & (data.upper > data.lower),
        "The causes cannot be taken apart under right truncation, as": np.isfinite(column(data, "horizon")),
    }
    for problem, where in refusals.items():
        if (bad := other & where).any():
            raise DataError(f"{problem} in {describe_rows(data, bad)}. Take all causes together, or use Decrements.")
    data = data.replace(upper=np.where((kind == LIVES) & ~own, np.inf, data.upper))
    if (kind == LIVES).all():
        return as_one(data, chosen), rows
    # Each cause's row repeats its age's exposure, so several that are chosen stay apart.
    rows = rows[(kind == LIVES) | own | ((kind != CENTRAL) & (column(data, "survivors") > 0))]
    if len(chosen) == 1 and own[rows][kind[rows] != LIVES].all():
        return as_one(data[rows], chosen), rows
    kept = [code for code in range(len(data.causes)) if members[code] <= set(chosen) or code in data.cause[rows]]
    codes = np.full(len(data.causes) + 1, -1, np.int32)
    codes[kept] = range(len(kept))
    return data.replace(cause=codes[data.cause], causes=tuple(data.causes[code] for code in kept))[rows], rows


def caution(rates: Any, data: Observations, cause: Any) -> None:
    """Warn where a fit, a model or given rates are set against data that they may not be meant for."""
    model = rates.model if isinstance(rates, Fit) else rates
    require_one_life(model, "For this, the model")
    if isinstance(model, Hazard):
        warn_of_selection(model, data)
        warn_of_scale(model, data)
        if any(isinstance(each, FineGray) for each in baselines(model)):
            return
        tabled = rests_on_table(model)
        # A law that was fitted to these very events is a law of them all.
        if model.by_cause() or (isinstance(rates, Fit) and not tabled and math.isclose(rates.events, data.events)):
            return
    if cause is None:
        warn_of_causes(data, PASS_CAUSE, stacklevel=5)
