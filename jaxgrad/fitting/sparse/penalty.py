"""`ElasticNet`: the penalty on the sizes of coefficients."""

import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgrad.engine.flat import is_linear
from jaxgrad.errors import FitWarning
from jaxgrad.files.limits import MAX_PARAMETERS
from jaxgrad.models.modules import Fittable
from jaxgrad.models.parameters import require_names, slots
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced

TOO_LARGE = (
    f"and this model is too large for them: it has over {MAX_PARAMETERS:,} parameters besides those of large factors, "
    "very many levels, or a network. Use fewer columns"
)


def _is_users_module(owner: Any) -> bool:
    return not isinstance(owner, Fittable) and not type(owner).__module__.startswith("jaxgrad.")


class ElasticNet(eqx.Module):
    """A `penalty` of `strength * (l1_ratio * sum(abs(b)) + (1 - l1_ratio) * sum(b**2) / 2)`.

    `b` is the coefficients of all formulas and `Linear` effects. Their columns are taken as they are, so scale them
    first. With `l1_ratio=0` it also holds the weights of any modules, such as networks. A law's own parameters are
    never in it, and a model that has nothing else is refused: write a `penalty` of your own for those. The
    penalty is subtracted from the total log-likelihood, not from its mean.

    With an L1 part, some coefficients are exactly 0. The fit then has no standard errors, and its degrees of freedom
    count the other parameters.

    Args:
        strength: A number that is not negative.
        l1_ratio: 1 is the lasso, and 0 the ridge.
        spare: The names of coefficients that it leaves alone.
    """

    strength: Array
    l1_ratio: float = eqx.field(static=True)
    spare: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, strength: Any, l1_ratio: float = 1.0, *, spare: Sequence[str] = ()) -> None:
        self.spare = (spare,) if isinstance(spare, str) else tuple(spare)
        self.strength = as_float(strength)
        self.l1_ratio = float(l1_ratio)
        if self.strength.ndim:
            raise ValueError("ElasticNet takes one strength. For several, use penalty_path.")
        if not is_traced(self.strength) and not 0 <= self.strength < np.inf:
            raise ValueError(f"strength must be finite and not negative, but it is {strength}.")
        if not 0 <= self.l1_ratio <= 1:
            raise ValueError(f"l1_ratio must lie between 0 and 1, but it is {l1_ratio}.")

    def __repr__(self) -> str:
        return (
            f"ElasticNet({self.strength}, l1_ratio={self.l1_ratio:g}{f', spare={list(self.spare)}' * bool(self.spare)})"
        )

    def reaches(self, model: Any) -> list[np.ndarray]:
        """For each linear effect, which of its coefficients are penalized."""
        names = [slot.names for slot in slots(model) if is_linear(slot.owner)]
        require_names(self.spare, (name for own in names for name in own), "among the coefficients, to spare")
        return [~np.isin(own, self.spare) for own in names]

    def __call__(self, model: Any) -> Scalar:
        leaves = jax.tree.leaves(model)
        in_modules = [leaves[slot.leaf] for slot in slots(model) if _is_users_module(slot.owner)]
        vectors = [slot.owner.coefficients for slot in slots(model) if is_linear(slot.owner)]
        if self.spare:
            vectors = [b * reached for b, reached in zip(vectors, self.reaches(model), strict=True)]
        if in_modules and vectors and self.l1_ratio:
            message = "An ElasticNet with an L1 part leaves modules' weights free. With l1_ratio=0 it shrinks them."
            warnings.warn(message, FitWarning, stacklevel=2)
        vectors += [] if self.l1_ratio else in_modules
        if not vectors:
            raise ValueError(
                "This penalty acts on the coefficients of a formula or of Linear, and with l1_ratio=0 on a module's "
                "weights. The model has none. For a law's own parameters, write a function of the model as the penalty."
            )
        sizes = sum(abs(b).sum() for b in vectors)
        squares = sum((b**2).sum() for b in vectors)
        return self.strength * (self.l1_ratio * sizes + (1 - self.l1_ratio) * squares / 2)


def is_sparse(penalty: Any) -> bool:
    """Whether a penalty has an L1 part."""
    return (
        isinstance(penalty, ElasticNet)
        and penalty.l1_ratio > 0
        and (is_traced(penalty.strength) or bool(penalty.strength > 0))
    )


def refuse_sparse(penalty: Any, reason: str) -> None:
    if is_sparse(penalty):
        raise ValueError(f"This ElasticNet has an L1 part, {reason}, or set l1_ratio=0 for a ridge.")


def refuse_sandwich(penalty: Any) -> None:
    refuse_sparse(penalty, "so the fit has no standard errors to make robust. Leave out robust and cluster")
