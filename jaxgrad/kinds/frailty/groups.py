"""The rows of a `SharedFrailty`: finding and checking their groups."""

import numpy as np

from jaxgrad.covariates import formulas
from jaxgrad.engine.units import CLUSTER
from jaxgrad.errors import DataError
from jaxgrad.files.grouping import Groups, table_groups
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.kinds.frailty.rows import GROUP
from jaxgrad.kinds.lives.derived import survived
from jaxgrad.numerics.precision import Array, ArrayT, is_traced, namespace
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.combining import combine
from jaxgrad.observations.groups import varies
from jaxgrad.observations.histories import course, unseen_from
from jaxgrad.observations.rows import LIVES, Observations, column, describe_rows, unlinked


def groups_of(model: SharedFrailty, data: Observations) -> Groups:
    if data.table is None:
        raise DataError(
            f"SharedFrailty needs the column {model.by[0]!r}, and these observations have no table. Make them from "
            "one; and before jit, vmap or grad call `model, data = jaxgrad.bind(model, data)`."
        )
    return table_groups(data.table, list(model.by))


def with_groups(model: SharedFrailty, data: Observations, invalid: Invalid) -> Observations:
    """The rows with a number for each one's group. Those of another model, or of separate parts, would not do."""
    if GROUP in data.design and data.table is None:
        return data
    if invalid == "drop" and data.table is not None:
        bad, reasons = formulas.missing(data.table, model.by)
        data = data if bad is None else data.without(bad, reasons)
    return data.replace(design={**data.design, GROUP: (groups_of(model, data).codes,)})


def stages(
    model: SharedFrailty, data: Observations[ArrayT]
) -> tuple[list[tuple[float, Observations[ArrayT]]], Array | bool]:
    """The rows whose mixtures make up the likelihood, each with its sign; and for traced rows, which are faulty."""
    codes = data.design[GROUP][0]
    faults = []
    start = unseen_from(data)
    xp = namespace(start, codes, data.kind)
    unseen = (data.entry > start) & (column(data, "kind") == LIVES)
    if data.horizon is not None:
        faults.append((xp.isfinite(data.horizon), "A life has a horizon", "SharedFrailty takes no right truncation"))
    if data.weight is not None:
        advice = "A weight stands for a whole group here. For identical lives within one, use count"
        faults.append((varies(data.weight, codes), "The weights of one group differ", advice))
    if data.life is not None:
        moves = codes != course(data).of_previous(codes, xp.asarray(codes)[course(data).order])
        faults.append((moves, "A life changes its group", "Give each of its groups' rows another id"))
    if CLUSTER in data.design:
        advice = "Each cluster must be made of whole groups; robust=True takes each group as one"
        faults.append((varies(data.design[CLUSTER][0], codes), "A group lies in several clusters", advice))
    if model.selected is None:
        advice = (
            "Pass selected=True if a group is in the data only because its lives survived until they were seen, and "
            "selected=False if not, as with a scheme's members or repeated events"
        )
        faults.append((unseen, "A life enters late or has a gap", advice))
    elif model.selected and data.kind is not None:
        advice = "They do not say who came through to be seen, so use selected=False"
        faults.append((data.kind != LIVES, "There are exposures", advice))
    faulty: Array | bool = False
    for bad, problem, advice in faults:
        if not is_traced(bad) and bad.any():
            raise DataError(f"{problem} in {describe_rows(data, bad, entry=data.entry)}. {advice}.")
        faulty = faulty | bad
    rows = data.replace(table=None, weight=None, horizon=None, ids=None)
    if not model.selected or not (is_traced(unseen) or unseen.any()):
        return [(1.0, rows)], faulty
    return _with_unseen(rows, start, unseen), faulty


def _with_unseen(data: Observations[ArrayT], start: ArrayT, unseen: ArrayT) -> list[tuple[float, Observations[ArrayT]]]:
    """The time before each row is lived under the covariates of the row before, or in a first row under its own."""
    xp = namespace(start, unseen, data.life)
    rows = np.arange(len(data))
    before = rows if data.life is None else course(data).of_previous(rows, course(data).order)
    missed = survived(data[before], xp.where(unseen, start, data.entry), data.entry).replace(count=data.count)
    missed = missed.replace(causes=data.causes, cause_sets=data.cause_sets)
    missed = missed if is_traced(unseen) else missed[unseen]
    whole = combine(unlinked(data), unlinked(missed))
    if not data.histories:
        return [(1.0, whole), (-1.0, unlinked(missed))]
    whole = whole.replace(life=xp.concatenate([data.life, missed.life]), histories=True)
    # The rows that were seen still say what the covariates were.
    counts = xp.concatenate([xp.zeros_like(data.count), missed.count])
    return [(1.0, whole), (-1.0, survived(whole, whole.entry, whole.lower).replace(count=counts))]
