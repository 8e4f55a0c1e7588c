"""Making a public quantity of a function of one law and single numbers."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.errors import DataError
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.models.own_functions import OwnFunction
from jaxgrad.numerics.devices import accelerator_for
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced, precise, tracing
from jaxgrad.quantities.durations import with_durations
from jaxgrad.quantities.eager import STEPWISE, with_host_gradient
from jaxgrad.quantities.evaluator import Evaluator
from jaxgrad.quantities.grid import ByRow, Grid
from jaxgrad.quantities.tabulating import Need
from jaxgrad.quantities.undefined import warn_if_past_end, warn_if_undefined
from jaxgrad.quantities.worth import YieldCurve

# How the names begin of the numbers that are an amount's columns.
_OF_AMOUNT = "amount."

Bounds: TypeAlias = tuple[Array | float, Array | float]
Ages: TypeAlias = tuple[Array | float, Array | float, Array | float]


@dataclasses.dataclass(frozen=True, eq=False)
class Quantity:
    """What `predict` needs to know of a quantity. Each function takes the quantity's arguments by name.

    Attributes:
        scalar: The quantity for one law and single numbers.
        numbers: The arguments that may be arrays.
        need: What it asks of a law that has no closed form.
        check: Raises for concrete arguments that make no sense.
        bounds: The range of its values.
        through: For a probability that is a monotone function of a cumulative hazard: that cumulative hazard, on
            whose log its interval is built, and the function.
        ages: From its concrete value and numbers: the range of ages whose hazards it adds up, and the one age whose
            hazard it turns on, or NaN.
        remainder: For a sum over the time lived, from an age, the survival to it and the numbers: those that change
            for the part of the sum after that age, and what then multiplies it.
        by_label: From the model, the other arguments and the covariates: any of those arguments that name a column of
            labels, as numbers by row.
    """

    scalar: Callable[..., Scalar]
    numbers: tuple[str, ...]
    need: Need
    check: Callable[..., None]
    bounds: Callable[..., Bounds]
    through: tuple[Callable[..., Scalar], Callable[[Array], Array]] | None
    ages: Callable[..., Ages]
    remainder: Callable[..., tuple[dict[str, Array], Array | float]] | None
    by_label: Callable[..., dict[str, ByRow]]

    def arguments(self, args: tuple[Any, ...], options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """A call's numbers, and its other arguments."""
        call = inspect.signature(self.scalar).bind(None, *args, **options)
        call.apply_defaults()
        given = dict(list(call.arguments.items())[1:])
        numbers = {name: given.pop(name) for name in self.numbers if not self._is_option(name, given[name])}
        # Compiled code is looked up by the other arguments.
        given = {name: tuple(value) if isinstance(value, list) else value for name, value in given.items()}
        numbers |= _columns_of_amount(given.get("amount"))
        return {name: v if isinstance(v, Column) else _numbers(name, v) for name, v in numbers.items()}, given

    def _is_option(self, name: str, value: Any) -> bool:
        """Whether an argument that could be numbers is a curve, or is left out."""
        if value is None:
            return inspect.signature(self.scalar).parameters[name].default is None
        return name == "interest" and isinstance(value, YieldCurve)

    def grid(self, model: Any, args: tuple[Any, ...], options: Mapping[str, Any], covariates: Any) -> Grid:
        numbers, others = self.arguments(args, options)
        function, need = self.scalar, self.need
        model, covariates = with_durations(model, covariates, lasting=need.cumulative and "width" not in numbers)
        need.require(model)
        labelled = self.by_label(model, others, covariates)
        others = {name: value for name, value in others.items() if name not in labelled}
        is_level = all(others.get(name) is None for name in ("interest", "amount"))
        if others.get("cause") is not None:
            is_level &= others.get("timing", "continuous") == "continuous"
        elif "cause" in others and "timing" not in others:
            # The chance of leaving by any cause is a closed form.
            is_level = False
        on_host = need.on_host and is_level and "guarantee" not in numbers
        need = need._replace(on_host=on_host, sums=need.sums and others["timing"] != "continuous")
        function, need = kind_of(model).version(model, function, need, numbers)
        if labelled or others.get("amount") is not None:
            function = _WithRowsOwn(function, tuple(labelled))
        if others.get("amount") is not None:
            others["amount"] = others["amount"] if tracing() else OwnFunction(others["amount"])
        grid = Grid.make(function, need, model, numbers | labelled, others, covariates)
        if not is_traced(*grid.numbers.values()):
            for name, value in grid.numbers.items():
                if np.isnan(value).any():
                    raise DataError(f"'{name}' is missing (NaN).")
            self.check(**grid.numbers, **others)
            warn_if_past_end(model, grid.numbers.get("age", grid.numbers.get("given")))
        return grid


def _numbers(name: str, value: Any) -> Array:
    try:
        return as_float(value)
    except (TypeError, ValueError):
        advice = f" For each row's own value, give Column({value!r})." * isinstance(value, str)
        if isinstance(value, str) and value.endswith("%"):
            advice = " Write a rate as a fraction, such as 0.04."
        raise DataError(f"'{name}' must be a number or an array of them, not {value!r}.{advice}") from None


def _columns_of_amount(amount: Any) -> dict[str, Column]:
    """The columns that an amount names by its arguments after the time."""
    if amount is None:
        return {}
    if isinstance(amount, Column):
        raise DataError(f"For each row's own amount, name its column as an argument: lambda t, {amount.source}: ...")
    if not callable(amount):
        raise DataError(
            f"'amount' must be a function of time, such as lambda t: 1.02 ** t, not {amount!r}. For an amount that "
            "does not change, multiply the result by it."
        )
    try:
        further = list(inspect.signature(amount).parameters.values())[1:]
    except ValueError:
        return {}
    named = (each for each in further if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY))
    return {_OF_AMOUNT + each.name: Column(each.name) for each in named if each.default is each.empty}


class Coded(NamedTuple):
    """One row's own label, as the number that `Quantity.by_label` gave it."""

    number: Scalar


@dataclasses.dataclass(frozen=True)
class _WithRowsOwn:
    """A quantity's function, some of whose numbers are a row's labels, or the columns that its amount reads."""

    function: Callable[..., Scalar]
    labels: tuple[str, ...]

    def __call__(self, law: Any, **arguments: Any) -> Scalar:
        arguments |= {name: Coded(arguments[name]) for name in self.labels}
        if names := [name for name in arguments if name.startswith(_OF_AMOUNT)]:
            own = {name.removeprefix(_OF_AMOUNT): arguments.pop(name) for name in names}
            arguments["amount"] = functools.partial(arguments["amount"], **own)
        return self.function(law, **arguments)


def quantity(
    *numbers: str,
    need: Need,
    ages: Callable[..., Ages],
    remainder: Callable[..., tuple[dict[str, Array], Array | float]] | None = None,
    check: Callable[..., None] = lambda **_: None,
    bounds: Callable[..., Bounds] = lambda **_: (0.0, np.inf),
    through: tuple[Callable[..., Scalar], Callable[[Array], Array]] | None = None,
    by_label: Callable[..., dict[str, ByRow]] = lambda *_: {},
) -> Callable[[Callable[..., Scalar]], Callable[..., Array]]:
    """Make a public quantity of a scalar function: it broadcasts its `numbers`, and takes `covariates`."""

    def decorate(scalar: Callable[..., Scalar]) -> Callable[..., Array]:
        spec = Quantity(scalar, numbers, need, check, bounds, through, ages, remainder, by_label)

        @functools.wraps(scalar)
        @precise
        def public(model: Any, *args: Any, covariates: Any = None, **options: Any) -> Array:
            if STEPWISE.get() and tracing():
                given = args, options, covariates
                return with_host_gradient(lambda law: spec.grid(law, *given), model, given)
            grid = spec.grid(model, args, options, covariates)
            if tracing():
                return grid.traced()
            values = Evaluator(grid, device=accelerator_for(grid.size)).values()
            warn_if_undefined(scalar.__name__, model, values)
            return values[()]

        signature = inspect.signature(scalar)
        extra = inspect.Parameter("covariates", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Any)
        vars(public).update(
            spec=spec, __signature__=signature.replace(parameters=[*signature.parameters.values(), extra])
        )
        return public

    return decorate


def by_row(
    function: Callable[..., Array],
    need: Need,
    model: Any,
    numbers: Mapping[str, Array],
    rows: Any,
    **options: Any,
) -> Array:
    """A function of each row's law and of that row's own numbers."""
    n = len(next(iter(numbers.values())))
    columns = {name: values[:, None] for name, values in numbers.items()}
    laws = Grid.make(function, need, model, {}, options, rows)
    grid = dataclasses.replace(laws, numbers=columns, rows=n, shape=(n,))
    return grid.traced() if tracing() else Evaluator(grid).values()
