"""`Kind`: all that fitting, inference and quantities know of a kind of model."""

import abc
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np

from jaxgrad.covariates.binding import bind_columns, complete
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.units import UnitKind, Units
from jaxgrad.errors import DataError
from jaxgrad.models.modules import require_fittable
from jaxgrad.observations.arguments import Invalid, check_invalid

if TYPE_CHECKING:
    from jaxgrad.fitting.fitted import Fit
    from jaxgrad.fitting.search.guide import Guide
    from jaxgrad.quantities.grid import Grid
    from jaxgrad.quantities.tabulating import Need

Fitted = TypeVar("Fitted")
Data = TypeVar("Data")

# What statistics forbids to some kinds. "parts" is fitting a stream, or in several processes. "draws" is taking a
# prediction's interval from draws of the parameters.
Ability = Literal["parts", "simulate", "parametric bootstrap", "draws"]
# Gives one data set of a bootstrap.
Sampler = Callable[[np.random.Generator], Units]


class Refusal(NamedTuple):
    """Why a kind lacks an ability, and what to do instead."""

    error: type[Exception]
    message: str


class Noise(NamedTuple):
    """What a model's estimates beside its parameters add to a quantity's gradients.

    Attributes:
        columns: How many there are: one for each parameter, and then some of unit variance.
        gradients: From some elements of a grid, those columns.
    """

    columns: int
    gradients: Callable[[np.ndarray], np.ndarray]


class Margin(NamedTuple):
    """One life in a unit that has one or more.

    Attributes:
        role: The attribute that holds its part of the model and of the data; None if it is the whole.
        flat: Its own model.
        span: Where its parameters lie in the whole free vector.
    """

    role: str | None
    flat: Flat
    span: slice

    def of(self, whole: Any) -> Any:
        """Its part of a model or of some data."""
        return whole if self.role is None else getattr(whole, self.role)


class Independent(NamedTuple):
    """The units that a sandwich takes as independent: each row's, numbered from 0; their labels; and their name."""

    codes: np.ndarray
    labels: Any = None
    name: Any = None


_KINDS: list[type["Kind"]] = []


class Kind(UnitKind):
    """A kind of model. A subclass is known to `kind_of` as soon as it is defined.

    Attributes:
        precedence: Where several kinds claim a model, the highest has it.
        guide: What knows its starts and its failures, if anything does.
        refusals: The abilities that it lacks.
        simulation_options: The arguments of `simulate` that it takes.
        counts_events: Whether a fit's summary has a number of events.
        nonparametric: Whether its fitted model holds estimates beside the parameters, which end where the data end.
        compiles_slowly: Whether a user's function of its model is better run one quantity at a time.
    """

    precedence: ClassVar[int] = 0
    guide: ClassVar[type["Guide"] | None] = None
    refusals: ClassVar[Mapping[Ability, Refusal]] = {}
    simulation_options: ClassVar[frozenset[str]] = frozenset({"entry", "withdrawal", "horizon", "edges", "covariates"})
    counts_events: ClassVar[bool] = True
    nonparametric: ClassVar[bool] = False
    compiles_slowly: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "claims" in vars(cls):
            _KINDS.append(cls)
            _KINDS.sort(key=lambda kind: -kind.precedence)

    @staticmethod
    @abc.abstractmethod
    def claims(model: Any) -> bool:
        """Whether a model is of this kind."""

    def require(self, ability: Ability) -> None:
        """Raise if the kind lacks an ability."""
        if refusal := self.refusals.get(ability):
            raise refusal.error(refusal.message)

    # Binding.

    @abc.abstractmethod
    def require_units(self, model: Any, data: Any) -> None:
        """Refuse data of another kind, and a model whose parts do not go together."""

    def readable(self, model: Any, data: Units, invalid: Invalid) -> Units:
        """The units that the model can have made, with any columns that it needs beside those of its effects."""
        return data

    def valid_units(self, model: Any, data: Units, invalid: Invalid) -> Units:
        """The units that `bind` would keep."""
        return complete(model, self.readable(model, data, invalid), invalid)

    def bind(self, model: Fitted, data: Units, invalid: Invalid) -> tuple[Fitted, Units]:
        """The model with its formulas learned, and the units with the columns that it reads."""
        return bind_columns(model, self.readable(model, data, invalid), invalid)

    def unfitted(self, model: Fitted) -> Fitted:
        """The model less what an earlier fit took from its own data, beside parameters and formulas."""
        return model

    def grouping_columns(self, model: Any) -> tuple[str, ...]:
        """The columns whose rows must lie together in a stream."""
        return ()

    def indivisible(self, model: Any) -> str | None:
        """What its `independent_units` are called, if each must lie whole in one process."""
        return None

    def require_whole(self, flat: Flat, data: Units, codes: np.ndarray, role: str) -> None:
        """Refuse to take the rows apart by these codes, if that would part rows that depend on each other."""

    # Fitting.

    def margins(self, flat: Flat) -> list[Margin]:
        """The lives in a unit, if it is made of lives that have a `Hazard` each."""
        return []

    def covariate_rows(self, data: Units, parameter: str) -> Any:
        """The rows in whose design a parameter's effect finds its columns."""
        return data

    def contributes(self, flat: Flat, data: Units) -> np.ndarray:
        """Which rows' covariates the likelihood depends on."""
        return np.asarray(self.multipliers(data) != 0)

    def require_sound(self, flat: Flat, data: Units) -> None:
        """Raise if the model contradicts itself over these data, at its own values."""

    def always_robust(self, model: Any) -> bool:
        """Whether its likelihood is no true one even without weights, so that its covariance must be a sandwich."""
        return False

    def traced_influences(self, model: Any, data: Units, panels: Any) -> Any:
        """As `traced`, but only for its gradient: each unit's weighted score, as a sandwich needs it."""
        return self.traced(model, data, panels, verified=False)

    def causes(self, model: Any) -> tuple[str, ...]:
        """The causes that the model itself names."""
        return ()

    def unit_name(self, data: Units, lives: float) -> str:
        """What a fit's summary calls the units."""
        return "rows"

    # Inference.

    def independent_units(self, model: Any, data: Units) -> Independent:
        return Independent(np.arange(len(data)))

    def resampled(self, flat: Flat, data: Units, cluster: Any) -> Sampler | None:
        """The case bootstrap, unless it is enough to draw the `independent_units` and raise their counts."""
        return None

    def redrawn(self, model: Any, data: Units, withdrawal: Any, edges: Any) -> Sampler:
        """The parametric bootstrap: new outcomes for the same units, seen in the same way."""
        raise DataError(f'{type(model).__name__} does not say how to draw new data. Use kind="case".')

    def residuals(self, fit: "Fit | Any", name: str, cause: Any, data: Units | None) -> Any:
        """Its own kind of residual by that name, or `NotImplemented`. Every kind has "score" and "dfbeta" anyway."""
        return NotImplemented

    # Quantities.

    def simulate(self, model: Any, n: int | None, seed: Any, options: dict[str, Any]) -> Units:
        """Units drawn from the model. `options` has the other arguments of `simulate`."""
        raise TypeError(f"{type(model).__name__} does not say how to draw new data.")

    def with_covariates(self, model: Any, covariates: Any) -> tuple[Any, Any]:
        """The model and the covariates of a quantity, in a form in which its effects find their columns."""
        return model, covariates

    def version(self, model: Any, function: Any, need: "Need", numbers: dict[str, Any]) -> tuple[Any, "Need"]:
        """What stands for a quantity's function of one law, and for its need."""
        return function, need

    def through(self, model: Any, usual: Any) -> Any:
        """The cumulative hazard on whose log a probability's interval is built, and the function of it."""
        return usual

    def noise(self, grid: "Grid", free: np.ndarray, alone: bool) -> Noise | None:
        """That of a `nonparametric` kind. With `alone` it serves only for each value's own error."""
        return None

    def reads_ages(self, model: Any, row: Mapping[str, Any]) -> bool:
        """Whether the law for a row of covariates may be asked about ages that the data never reached."""
        return True

    def why_undefined(self, model: Any) -> str:
        """What else than a hazard that is undefined can make a quantity NaN, as the end of a sentence."""
        return ""


def kind_of(model: Any) -> Kind:
    require_fittable(model)
    for kind in _KINDS:
        if kind.claims(model):
            return kind()
    raise TypeError(f"The model must be a Hazard such as Gompertz(), or a Model, not {type(model).__name__}.")


def bind(model: Fitted, data: Data, *, invalid: Invalid = "raise") -> tuple[Fitted, Data]:
    """Turn the model's formulas into arrays, so that both can go through `jit`, `vmap` and `grad`.

    A formula learns its categories, knots and means from the first data that it is bound to, and keeps them.

    Args:
        model: Any model.
        data: Observations or records whose table has the formulas' columns.
        invalid: "drop" leaves out rows with a missing covariate, with a warning, instead of raising `DataError`.
    """
    kind = kind_of(model)
    kind.require_units(model, data)
    check_invalid(invalid)
    return kind.bind(model, data, invalid)
