"""The columns of a formula that reads the time, each as a row's own number times a function of the time."""

from typing import Any

import numpy as np

from jaxgrad.covariates import formulas
from jaxgrad.covariates.binding import bind_columns, complete
from jaxgrad.covariates.effects import Formula, effects, read_variables
from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.rows import Observations, source_table

# Before a formula's key, these name each row's own numbers, and the functions of the time at each row's exit.
OF_ROWS, OF_TIMES = "#of rows ", "#of times "
_TRIED_TIMES = 16


def _matrix(effect: Formula, table: Table, name: str, times: Any) -> np.ndarray:
    """The formula's columns in these rows at these times."""
    assert effect.encoding is not None
    columns = formulas.encode(effect.encoding, table.with_columns({name: np.broadcast_to(times, len(table)).copy()}))
    return np.asarray(effect.coding.expanded(np.array(columns, float))).T


def _factored(effect: Formula, table: Table, name: str, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's two factors, read off along the time and along the row at which it is largest."""
    at_own_times = _matrix(effect, table, name, times)
    tried = np.unique(np.quantile(times, np.linspace(0, 1, _TRIED_TIMES), method="nearest"))
    pivots = np.unique(np.append(tried, times[abs(at_own_times).argmax(axis=0)]))
    of_rows = np.zeros_like(at_own_times)
    for time in pivots:
        columns = _matrix(effect, table, name, time)
        larger = abs(columns).max(axis=0) > abs(of_rows).max(axis=0)
        of_rows[:, larger] = columns[:, larger]
    of_times = np.ones_like(of_rows)
    rows = abs(of_rows).argmax(axis=0)
    for row in np.unique(rows):
        own = (rows == row) & (of_rows[row] != 0)
        of_times[:, own] = (
            _matrix(effect, table.take(np.full(len(table), row)), name, times)[:, own] / of_rows[row, own]
        )
    tolerance = 1e-9 * abs(of_rows).max(axis=0) * abs(of_times).max(axis=0)
    wrong = (abs(at_own_times - of_rows * of_times) > tolerance).any(axis=0)
    for time in tried:
        product = of_rows * of_times[np.argmax(times == time)]
        wrong |= (abs(_matrix(effect, table, name, time) - product) > tolerance).any(axis=0)
    if wrong.any():
        raise DataError(
            f"{effect.names[wrong.argmax()]} is not a function of the covariates times a function of {name}, as "
            f"x:log({name}) is. For a covariate that changes at times of its own, split the rows there and give an id."
        )
    return of_rows, of_times


def bind_with_time(model: Any, data: Observations, name: str, invalid: Invalid) -> tuple[Any, Observations]:
    """The model with its formulas learned at the times of events, and the rows with both factors of each column."""
    formulas_in = [effect for effect in effects(model) if isinstance(effect, Formula)]
    if not any(name in read_variables(effect) for effect in formulas_in):
        raise DataError(
            f'No formula reads the time {name!r}. Write one such as "x + x:log({name})", or leave out time.'
        )
    if all(OF_ROWS + effect.key in data.design for effect in formulas_in):
        return model, data
    # Only the times of events matter, so other rows borrow one, at which every function of the time is defined.
    is_event = np.isfinite(data.upper)
    if not is_event.any():
        raise DataError("There is no event in the data. Check the event column.")
    times = np.where(is_event, data.lower, np.resize(data.lower[is_event], len(data)))
    timed = complete(model, data.replace(table=source_table(data).with_columns({name: times})), invalid)
    model, timed = bind_columns(model, timed, invalid)
    table = source_table(timed)
    design = dict(timed.design)
    for effect in effects(model):
        if isinstance(effect, Formula):
            of_rows, of_times = _factored(effect, table, name, table.numbers(name))
            design |= {OF_ROWS + effect.key: tuple(of_rows.T), OF_TIMES + effect.key: tuple(of_times.T)}
    return model, timed.replace(design=design, table=data.table if len(timed) == len(data) else table)
