"""The `Hazard` contract: write one of three methods and get the other two."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.compat.switches import switch_times
from jaxgrad.hazards.authoring import METHODS, adopt_methods, public
from jaxgrad.hazards.lineage import written
from jaxgrad.integration.rules import quadrature, traced_mesh
from jaxgrad.integration.rules.panels import Span
from jaxgrad.integration.rules.traced_mesh import Search
from jaxgrad.models.modules import Fittable, is_foreign
from jaxgrad.models.own import Model
from jaxgrad.numerics import special
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.sketch import Sketch

# For an integral inside an author's own method, which is itself evaluated at every node of a mesh.
_NESTED = Search(even=64, spare=32, hunts=False)


def is_origin(start: Scalar) -> bool:
    """Whether `start` is the plain number 0, as it is when nobody enters late. Then half the work can be skipped."""
    return isinstance(start, int | float) and start == 0


class Hazard(Fittable):
    """A law of decrement. Subclass it, declare fields with `parameter`, and write one method for scalar times.

    Write any one of `hazard`, `log_hazard` and `cumulative_hazard`: the others follow by autodiff or quadrature.
    A cumulative hazard in closed form is the fastest. `jump_times`, `adapted`, `starting_points` and
    `explain_failure` are optional.
    """

    # From how many rows its closed form costs so much that a fit does better to read it from a table.
    _tabled_from: ClassVar[float] = math.inf
    # Whether it integrates its parts from time 0, even for its hazard; and whether it shows them another time.
    _from_zero: ClassVar[bool] = False
    _own_clock: ClassVar[bool] = False
    # Whether it has a peak whose width is a parameter, which may then fall between the nodes of a rule.
    _peaked: ClassVar[bool] = False
    # Whether what `adapted` fills in only conditions the parameters, and leaves the set of laws as it is.
    _scale_free: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        adopt_methods(cls)

    def __check_init__(self) -> None:
        if not any(writes(self, name) for name in METHODS):
            raise TypeError(f"{type(self).__name__} must define one of hazard, log_hazard and cumulative_hazard.")

    @public
    def hazard(self, t: Scalar) -> Scalar:
        """The force of decrement at `t`. At a jump it is the value just before."""
        if writes(self, "log_hazard"):
            return jnp.exp(self.log_hazard(t))
        t = jnp.asarray(t, jnp.result_type(t, 1.0))
        size = lax.stop_gradient(jnp.abs(t))
        # From an earlier start and just short of t, so that no `minimum` or `clip` is differentiated at its tie.
        start, end = lax.stop_gradient(t) - size / 1024, t - size * jnp.finfo(t.dtype).eps
        return jax.jvp(lambda end: self.cumulative_hazard(start, end), (end,), (jnp.ones_like(end),))[1]

    @public
    def log_hazard(self, t: Scalar) -> Scalar:
        """The logarithm of the hazard at `t`."""
        return special.log(self.hazard(t))

    @public
    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        """The integral of the hazard from `start` to `end`."""
        search = traced_mesh.search_in_use() if quadrature.rule_in_use() is None else _NESTED
        jumps = all_jumps(self, jnp.result_type(start, end, 1.0))
        return traced_mesh.integral(lambda t: self.hazard(t), start, end, jumps, search)

    def jump_times(self) -> Times:
        """The times at which the hazard jumps or bends. Others are found too, most of them at no cost."""
        return ()

    def adapted(self, sketch: Sketch) -> Self:
        """This model with anything that it leaves to the data, such as knots, filled in. Called before a fit."""
        return jax.tree.map(
            lambda node: node.adapted(sketch) if isinstance(node, Hazard) else node, self, is_leaf=_inner(self)
        )

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        """Copies of this model from which to start a fit. The fit climbs from each, and keeps the highest."""
        return ()

    def explain_failure(self, sketch: Sketch) -> str | None:
        """Why these data give the family no maximum, and what to try, if it knows. Asked only after a fit fails."""
        return None

    def by_cause(self) -> dict[str, "Hazard"]:
        """The hazard of each cause; empty for a single decrement."""
        return {}

    def _adapted_by_cause(self, sketches: Sequence[Sketch]) -> Self:
        """`adapted`, from a sketch for each cause. A model that holds causes hands each its own."""
        return self.adapted(sketches[0]) if sketches[0].events.any() else self

    def _starts_by_cause(self, sketches: Sequence[Sketch]) -> Sequence[Self]:
        """`starting_points`, likewise."""
        return self.starting_points(sketches[0]) if sketches[0].events.any() else ()

    def _underlying(self) -> "Hazard":
        """The model less any covariates or random factor around it: what is asked, and named, when a fit fails."""
        return self

    def _integrates(self, method: str) -> bool:
        """Whether one of the three methods may need an integral that has no closed form."""
        return integrates(self) and (method == "cumulative_hazard" or any(node._from_zero for node in nodes(self)))

    def _all_jumps(self, dtype: Any) -> Array:
        return all_jumps(self, dtype)

    def _settled(self) -> "Hazard":
        """The same law for one row, with whatever it does to its parts' parameters already done."""
        return self

    def _spans(self, span: Span) -> Sequence[Span]:
        """For each of its `parts`, the times at which that is integrated when this is integrated over `span`."""
        return [span.from_zero() if self._from_zero else span] * len(parts(self))

    def _clocks(self, t: Scalar) -> Sequence[Scalar]:
        """For each of its `parts`, the time that it is shown at `t`."""
        return [t] * len(parts(self))


def writes(model: Hazard, method: str) -> bool:
    """Whether the model's class has its own version of a method."""
    if method in METHODS and is_foreign(type(model)):
        return method in written(model)
    return any(method in kind.__dict__ for kind in type(model).__mro__[: type(model).__mro__.index(Hazard)])


def _inner(model: Any) -> Callable[[Any], bool]:
    return lambda node: isinstance(node, Hazard) and node is not model


def parts(model: Any) -> list[Hazard]:
    """The hazards directly inside a model."""
    if isinstance(model, Hazard) and all(type(value) is np.ndarray for value in vars(model).values()):
        return []
    leaves = jax.tree.leaves(model, is_leaf=_inner(model))
    return [leaf for leaf in leaves if isinstance(leaf, Hazard)]


def has_default_values(model: Hazard) -> bool:
    """Whether nobody has given the model's families any values."""
    fields = (
        (node, field) for node in nodes(model) for field in dataclasses.fields(node) if "constraint" in field.metadata
    )
    return all(
        isinstance(field.default, int | float) and getattr(node, field.name) == field.default for node, field in fields
    )


def nodes(model: Hazard) -> list[Hazard]:
    """The model and every hazard inside it, at any depth."""
    return [model, *(node for part in parts(model) for node in nodes(part))]


def integrates(model: Hazard) -> bool:
    """Whether the model's cumulative hazard needs quadrature."""
    return not writes(model, "cumulative_hazard") or any(map(integrates, parts(model)))


def joint_jump_times(*times: Times) -> Times:
    present = [jnp.asarray(part) for part in times if len(part)]
    return jnp.concatenate(present) if present else ()


def is_own(model: Hazard) -> bool:
    """Whether the law is a user's code, which may hold anything. The package's own declare all their jumps."""
    return is_foreign(type(model)) or any(map(callable, jax.tree.leaves(model, is_leaf=_inner(model))))


def all_jumps(law: Hazard, dtype: Any) -> Array:
    """The jumps that a law declares, and those that its comparisons with time imply."""
    declared = jnp.asarray(law.jump_times(), dtype).reshape(-1)
    if not is_own(law):
        return declared
    if writes(law, "hazard") or writes(law, "log_hazard"):
        written = law.hazard if writes(law, "hazard") else law.log_hazard
    else:
        written = functools.partial(law.cumulative_hazard, 0.0)
    return jnp.concatenate([declared, switch_times(lambda t: written(t), dtype)])


def require_hazard(model: Any, role: str = "The model") -> None:
    if isinstance(model, type) and issubclass(model, Hazard):
        raise TypeError(f"{role} must be an instance: write {model.__name__}() rather than {model.__name__}.")
    if isinstance(model, Model):
        raise TypeError(
            f"{role} must be a Hazard, and {type(model).__name__} is a Model. For a law inside it, give predict a "
            "function such as lambda model: jaxgrad.survival(model.law, 70)."
        )
    if isinstance(model, Fittable) and hasattr(model, "moves") and not isinstance(model, Hazard):
        raise TypeError(
            f"{role} must be a Hazard, and a MultiState has one for each move, as model[source, target]. For the "
            "whole there are transition_probability, time_in_state, expected_moves and prevalence."
        )
    if hasattr(model, "joint_life") and not isinstance(model, Hazard):
        raise TypeError(
            f"{role} must be a Hazard, and JointLives describes two lives. Its laws are model.joint_life(x, y), "
            "last_survivor, first_life and second_life, which a function given to predict can use. For a life's own "
            "residuals or plots, fit that life alone."
        )
    if not isinstance(model, Hazard):
        raise TypeError(f"{role} must be a Hazard such as Gompertz(), not {type(model).__name__}.")
