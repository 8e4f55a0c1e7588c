"""Making a public quantity of a function of one law and single numbers."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.errors import DataError
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced, precise, tracing
from jaxgrad.quantities.durations import with_durations
from jaxgrad.quantities.eager import STEPWISE, with_host_gradient
from jaxgrad.quantities.evaluator import Evaluator
from jaxgrad.quantities.grid import Grid
from jaxgrad.quantities.tabulating import Need
from jaxgrad.quantities.undefined import warn_if_undefined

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
        remainder: For a sum over the time lived, from an age and its numbers: those that change for what is left of
            the sum at that age, and the discount until then.
    """

    scalar: Callable[..., Scalar]
    numbers: tuple[str, ...]
    need: Need
    check: Callable[..., None]
    bounds: Callable[..., Bounds]
    through: tuple[Callable[..., Scalar], Callable[[Array], Array]] | None
    ages: Callable[..., Ages]
    remainder: Callable[..., tuple[dict[str, Array], Array | float]] | None

    def arguments(self, args: tuple[Any, ...], options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """A call's numbers, and its other arguments."""
        call = inspect.signature(self.scalar).bind(None, *args, **options)
        call.apply_defaults()
        given = dict(list(call.arguments.items())[1:])
        numbers = {name: given.pop(name) for name in self.numbers}
        # Compiled code is looked up by the other arguments.
        given = {name: tuple(value) if isinstance(value, list) else value for name, value in given.items()}
        return {name: v if isinstance(v, Column) else as_float(v) for name, v in numbers.items()}, given

    def grid(self, model: Any, args: tuple[Any, ...], options: Mapping[str, Any], covariates: Any) -> Grid:
        numbers, others = self.arguments(args, options)
        function, need = self.scalar, self.need
        model, covariates = with_durations(model, covariates, lasting=need.cumulative and "width" not in numbers)
        need.require(model)
        function, need = kind_of(model).version(model, function, need, numbers)
        grid = Grid.make(function, need, model, numbers, others, covariates)
        if not is_traced(*grid.numbers.values()):
            for name, value in grid.numbers.items():
                if np.isnan(value).any():
                    raise DataError(f"'{name}' is missing (NaN).")
            self.check(**grid.numbers, **others)
        return grid


def quantity(
    *numbers: str,
    need: Need,
    ages: Callable[..., Ages],
    remainder: Callable[..., tuple[dict[str, Array], Array | float]] | None = None,
    check: Callable[..., None] = lambda **_: None,
    bounds: Callable[..., Bounds] = lambda **_: (0.0, np.inf),
    through: tuple[Callable[..., Scalar], Callable[[Array], Array]] | None = None,
) -> Callable[[Callable[..., Scalar]], Callable[..., Array]]:
    """Make a public quantity of a scalar function: it broadcasts its `numbers`, and takes `covariates`."""

    def decorate(scalar: Callable[..., Scalar]) -> Callable[..., Array]:
        spec = Quantity(scalar, numbers, need, check, bounds, through, ages, remainder)

        @functools.wraps(scalar)
        @precise
        def public(model: Any, *args: Any, covariates: Any = None, **options: Any) -> Array:
            if STEPWISE.get() and tracing():
                given = args, options, covariates
                return with_host_gradient(lambda law: spec.grid(law, *given), model, given)
            grid = spec.grid(model, args, options, covariates)
            if tracing():
                return grid.traced()
            values = Evaluator(grid).values()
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
