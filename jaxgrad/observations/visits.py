"""Making a `Panel`: from lives' visits, or from a table of counts between states."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxgrad.errors import DataError, DataWarning, NothingLeft
from jaxgrad.files import Table, as_table
from jaxgrad.files.grouping import levels_of
from jaxgrad.numerics.precision import ArrayT, is_traced
from jaxgrad.observations.arguments import Arguments, Column, Invalid, frozen_sets, label
from jaxgrad.observations.panels import Panel, describe_pairs, opens_life, run_lengths
from jaxgrad.observations.ties import tidied

StateSets = Mapping[Any, Sequence[Any]] | None


def _arguments(table: Any, invalid: Invalid, **given: Column) -> Arguments:
    if is_traced(*given.values()):
        raise TypeError("A panel needs concrete values. Make it before jit, vmap or grad, and pass it in.")
    return Arguments(table, invalid, **given)


def _labels(arguments: Arguments, role: str) -> tuple[np.ndarray, tuple[str, ...]]:
    table, name = arguments.source(role)
    codes, levels = table.labels(name)
    arguments.forbid(codes < 0, f"{{{role}}} is missing")
    return codes, tuple(levels)


def rules(exact: Any, state_sets: StateSets) -> dict[str, Any]:
    """A panel's `exact` and `state_sets`."""
    sets = frozen_sets(state_sets, "state")
    if isinstance(exact, bool):
        return {"exact": exact or (), "state_sets": sets}
    names = [label(name) for name in ([exact] if np.isscalar(exact) else exact)]
    timed = {state for name in names for state in dict(sets).get(name, (name,))}
    return {"exact": tuple(sorted(timed)), "state_sets": sets}


def paired(life: np.ndarray, time: np.ndarray, state: np.ndarray, rows: np.ndarray, **fields: Any) -> Panel:
    """The pairs of visits that are in order of life and time. `rows` are theirs in the table and in other columns."""
    same = life[1:] == life[:-1]
    # A visit that is listed twice says nothing more.
    first = np.flatnonzero(same & ((time[1:] != time[:-1]) | (state[1:] != state[:-1])))
    if not len(first):
        raise NothingLeft("No life has two visits, so nothing is known of any move. Check the id column.")
    stays = np.append(False, same & (state[1:] == state[:-1]))
    since = time[np.maximum.accumulate(np.where(stays, 0, np.arange(len(life))))]
    vague = np.isin(fields["states"], list(dict(fields["state_sets"])))
    run = run_lengths(~vague[state[first]] | np.append(True, life[first][1:] != life[first][:-1]))
    table: Table | None = fields.pop("table")
    for name in fields.keys() & {"count", "weight", "covariates", "design"}:
        fields[name] = jax.tree.map(lambda column: column[rows[first]], fields[name])
    return Panel(
        *(time[first], time[first + 1], state[first].astype(np.int32), state[first + 1].astype(np.int32)),
        *(since[first], run, life[first]),
        longest=int(run.max()),
        table=None if table is None else table.take(rows[first]),
        later=None if table is None else table.take(rows[first + 1]),
        **fields,
    )


def refuse(data: Panel[ArrayT], bad: np.ndarray, problem: str, advice: str, invalid: str | None) -> Panel[ArrayT]:
    """Raise for some pairs, or drop their lives if the caller asked."""
    if not bad.any():
        return data
    reason = f"{problem} ({describe_pairs(data, bad)})"
    if invalid != "drop":
        raise DataError(f"{reason[0].upper()}{reason[1:]}. {advice}" + ', or pass invalid="drop"' * bool(invalid) + ".")
    return data.without(np.isin(data.life, data.life[bad]), [reason])


def panel(
    table: Any = None,
    *,
    id: Column,
    time: Column,
    state: Column,
    exact: Any = (),
    state_sets: StateSets = None,
    count: Column = None,
    weight: Column = None,
    covariates: Any = None,
    invalid: Invalid = "raise",
) -> Panel:
    """States seen at visits, for a `MultiState`. Each life's likelihood is conditional on its first visit.

    Args:
        table: A file, a frame or a dict of columns, with a row for each visit in any order. A visit's covariates
            hold until the next.
        id: Which life it is. Here and below: a column's name or an array.
        time: When the visit was.
        state: What was seen.
        exact: The states whose every entry has a row at its exact time, such as death; or True if all have.
        state_sets: Labels that mean one of several states, such as `{"alive": ["well", "ill"]}`.
        count: How many lives had this same history.
        weight: Each life's sampling weight. Weights give the sandwich covariance.
        covariates: The matrix for `Linear` and module effects, or the names of its columns.
        invalid: "drop" leaves out a life that has an invalid row, with a warning, instead of raising `DataError`.
    """
    given = {"id": id, "time": time, "state": state, "count": count, "weight": weight, "covariates": covariates}
    arguments = _arguments(table, invalid, **given)
    source = as_table({"row": np.zeros(arguments.length)}) if arguments.table is None else arguments.table
    life, ids = levels_of(*arguments.source("id"))
    arguments.forbid(life < 0, "{id} is missing")
    times = tidied(arguments.numbers("time"))
    arguments.require_finite("time")
    codes, states = _labels(arguments, "state")
    amounts = {"count": arguments.amounts("count", 1.0), "weight": arguments.amounts("weight", None)}
    matrix, rows = arguments.matrix(), np.lexsort((times, life))
    for role in amounts.keys() & arguments.given.keys():
        values, differs = np.asarray(amounts[role])[rows], np.zeros(len(rows), bool)
        differs[rows[1:]] = (life[rows][1:] == life[rows][:-1]) & (values[1:] != values[:-1])
        arguments.forbid(differs, f"{{{role}}} describes a whole life, but changes within one", role)

    fields = {"states": states, "table": source, "ids": ids, "covariates": matrix, **amounts}
    data = paired(life[rows], times[rows], codes[rows], rows, **fields, **rules(exact, state_sets))
    bad, reasons = arguments.faults()
    data = data.without(np.isin(data.life, np.append(life[bad], -1)), reasons) if reasons else data
    data = refuse(data, data.start == data.end, "a life has two states at one time", "Correct the times", invalid)
    vague = np.isin(states, list(dict(data.state_sets)))[data.source] & opens_life(data)
    advice = "The likelihood is conditional on the first state, so begin at a visit where that is known"
    return refuse(data, vague, "a life begins in a set of states", advice, invalid)


def transitions(
    table: Any = None,
    *,
    source: Column,
    target: Any,
    count: Column = None,
    start: Column = 0.0,
    period: Column = 1.0,
    percent: bool = False,
    state_sets: StateSets = None,
    covariates: Any = None,
) -> Panel:
    """Counts of lives by their state at the start of a period and at its end, for a `MultiState`.

    Args:
        table: A file, a frame or a dict of columns. Its other columns are covariates.
        source: The state at the start. Here and below: a column's name or an array.
        target: The state at the end. For a matrix, a list of its columns, which are named after the states.
        count: How many lives a row stands for. In a matrix, what its cells are multiplied by: the lives at the
            start, where the cells are shares.
        start: When the period began.
        period: How long it was.
        percent: Whether the cells of a matrix are percentages.
        state_sets: Labels that mean one of several states, such as a rating that was withdrawn.
        covariates: The matrix for `Linear` and module effects, or the names of its columns.
    """
    table = None if table is None else as_table(table)
    wide = table is not None and isinstance(target, list | tuple) and all(label(name) in table for name in target)
    if percent and (count is None or not wide):
        raise DataError("Percentages need a list of the matrix's columns as target, and the lives in a row as count.")
    given = {"source": source, "count": count, "start": start, "period": period, "covariates": covariates}
    cells = {f"cell{i}": label(name) for i, name in enumerate(target)} if wide else {}
    arguments = _arguments(table, "raise", **given, **(cells or {"target": target}))
    arguments.droppable = False
    first, length = tidied(arguments.numbers("start")), arguments.numbers("period")
    arguments.require_finite("start")
    arguments.forbid(~((length > 0) & (length < np.inf)), "{period} is not a positive number", "period")
    (sources, states), counts = _labels(arguments, "source"), arguments.amounts("count", 1.0)
    rows = np.repeat(np.arange(arguments.length), len(cells) or 1)
    if wide:
        shares = np.stack([arguments.amounts(role) for role in cells], axis=1) / (100 if percent else 1)
        if count is not None:
            advice = "With count, the cells are shares of it: pass percent=True if they are percentages"
            arguments.forbid(shares.sum(axis=1) > 1.02, "The cells add up to more than the whole", advice=advice)
            if len(short := np.flatnonzero((shares.sum(axis=1) < 0.98) & (counts > 0))):
                warnings.warn(
                    f"The cells add up to as little as {shares.sum(axis=1)[short].min():.1%} in "
                    f"{arguments.source('source')[0].describe_rows(short)}. The rest of those lives are left out.",
                    DataWarning,
                    stacklevel=2,
                )
        targets, ends = np.tile(np.arange(len(cells)), arguments.length), tuple(cells.values())
        counts = (counts[:, None] * shares).ravel()
    else:
        targets, ends = _labels(arguments, "target")
    states, matrix = tuple(dict.fromkeys((*states, *ends))), arguments.matrix()
    targets = np.array([states.index(name) for name in ends])[targets]
    taken = None if table is None else table.take(rows)
    data = Panel(
        *(first[rows], tidied(first + length)[rows], sources[rows].astype(np.int32), targets.astype(np.int32)),
        *(first[rows], np.ones(len(rows), np.int32), np.arange(len(rows)), counts),
        covariates=None if matrix is None else matrix[rows],
        states=states,
        by_life=False,
        table=taken,
        **rules((), state_sets),
    )
    vague = np.isin(states, list(dict(data.state_sets)))[data.source]
    return refuse(data, vague, "a period begins in a set of states", "Leave such rows out", None)
