"""From the arguments of `predict` to the target whose values they ask for."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgrad.covariates.binding import bind_columns
from jaxgrad.covariates.effects import Column, inputs, read_variables
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.surfaces.lexis import Lexis
from jaxgrad.inference.populations import of_mean_curve
from jaxgrad.inference.targets import Each, Target, Total
from jaxgrad.models.modules import replace
from jaxgrad.models.own_functions import OwnFunction
from jaxgrad.numerics.precision import Array
from jaxgrad.quantities.durations import with_durations
from jaxgrad.quantities.evaluation import Quantity
from jaxgrad.quantities.grid import Grid
from jaxgrad.quantities.history import life_rows


def _with_own_values(
    function: Callable[..., Array], args: tuple[Any, ...], options: dict[str, Any], law: Any, /, **own: Array
) -> Array:
    """A user's function, in which each argument that is a `Column` has the row's own value."""
    args = tuple(own.get(f"#{place}", value) for place, value in enumerate(args))
    return function(law, *args, **{name: own.get(f"#{name}", value) for name, value in options.items()})


def _lacks(covariates: Any, effect: Any) -> bool:
    """Whether there is no column for an effect to read."""
    if covariates is None or not isinstance(effect, Column):
        return covariates is None
    table = life_rows(covariates).table
    return table is not None and not all(name in table for name in read_variables(effect))


def grid_of(model: Any, quantity: Any, args: tuple[Any, ...], options: dict[str, Any], covariates: Any) -> Grid:
    if isinstance(spec := getattr(quantity, "spec", None), Quantity):
        return spec.grid(model, args, options, covariates)
    if not callable(quantity):
        raise TypeError(f"The quantity must be a function of a model, such as jaxgrad.survival, not {quantity!r}.")
    model, covariates = with_durations(model, covariates)
    if isinstance(model, Lexis) and _lacks(covariates, model.year):
        # The function is to choose a year or a cohort.
        model = replace(model, year=np.array(np.nan))
    columns = {f"#{name}": value for name, value in (*enumerate(args), *options.items()) if isinstance(value, Column)}
    function = OwnFunction(functools.partial(_with_own_values, quantity, args, options))
    return Grid.make(function, None, model, columns, {}, covariates)


def _multipliers(total: Any, covariates: Any, rows: int) -> np.ndarray:
    """What each row counts for in a total."""
    if isinstance(total, bool | np.bool_):
        return np.ones(rows)
    if isinstance(total, str | Column):
        column = Column(total) if isinstance(total, str) else total
        bound = bind_columns([column], life_rows(covariates), None)[1]
        return np.asarray(column(inputs([column], bound)[column.key].T), float)
    multipliers = np.asarray(total, float)
    if multipliers.shape != (rows,) or not np.isfinite(multipliers).all():
        raise DataError(f"'total' must be True, a column's name, or a finite number for each of the {rows:,} rows.")
    return multipliers


@dataclasses.dataclass(frozen=True)
class Question:
    """A quantity with its arguments, and how its rows are brought together, if they are."""

    fit: Fit
    quantity: Callable[..., Array]
    args: tuple[Any, ...]
    options: dict[str, Any]
    average: bool | str = False
    total: Any = False

    def __post_init__(self) -> None:
        if self.average not in (None, False, True, "survival"):
            raise ValueError(f'average must be True, False or "survival", not {self.average!r}.')
        if self.average and self.has_total:
            raise ValueError("Ask for a total or for an average, not both. A weighted mean is a total of shares.")

    @property
    def has_total(self) -> bool:
        return self.total is not None and self.total is not False

    @property
    def is_by_row(self) -> bool:
        return not (self.average or self.has_total)

    def grid(self, covariates: Any) -> Grid:
        return grid_of(self.fit.model, self.quantity, self.args, self.options, covariates)

    def target(self, covariates: Any, alone: bool = False) -> Target:
        """With `alone`, it is not to be combined with another."""
        if self.has_total and covariates is None:
            raise DataError("A total needs covariates: the rows to add up.")
        if self.average and covariates is None:
            raise DataError("An average needs covariates: the population to average over.")

        def ask(quantity: Any, *args: Any, **options: Any) -> Each:
            return Each(self.fit, quantity, grid_of(self.fit.model, quantity, args, options, covariates))

        if self.average == "survival":
            return of_mean_curve(self.fit, ask, self.quantity, self.args, self.options)
        each = Each(self.fit, self.quantity, self.grid(covariates), alone and self.is_by_row)
        rows = each.grid.rows
        if self.has_total:
            return Total(each, _multipliers(self.total, covariates, rows))
        return Total(each, np.full(rows, 1 / rows)) if self.average else each
