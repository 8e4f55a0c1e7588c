"""`JointLives`: the model of a couple."""

from typing import Any, Literal

import numpy as np

from jaxgrad.covariates.fields import Column
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard, nodes, require_hazard
from jaxgrad.hazards.couples.copulas import COPULAS, Copula, Independent
from jaxgrad.hazards.couples.statuses import JointLife, LastSurvivor, OneLife
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.hazards.paths import started_at
from jaxgrad.models.modules import Fittable, show
from jaxgrad.models.parameters import anonymous
from jaxgrad.numerics.precision import Scalar, as_float, is_traced


def _age(value: Any, name: str) -> Any:
    if isinstance(value, Column):
        return value
    if (age := as_float(value)).ndim:
        raise DataError(f"The age '{name}' must be one number. For many couples, give Column(name) and covariates.")
    if not is_traced(age) and not 0 <= age < np.inf:
        raise DataError(f"The age '{name}' must be 0 or more and finite, not {value!r}.")
    return age


class JointLives(Fittable):
    """Two lives whose survival functions from time 0 are joined by a copula: `S(s, t) = C(S1(s), S2(t))`.

    It is fitted to `couples`. Its parameters have names such as `first.mode`, `second.ph.x` and `dependence`.

    Args:
        first: Any model of the first life. With `Decrements` the copula joins the times to an event by any cause,
            and which cause it is depends on that life's own hazards alone.
        second: Likewise for the second.
        copula: "frank" has a dependence of either sign, and is independent at 0. "clayton" is independent at its
            limit of 0, and "gumbel" at its limit of 1. "independent" has no parameter.
        dependence: Its value, or where a fit starts.
    """

    first: Hazard
    second: Hazard
    joint: Copula = anonymous()

    def __init__(
        self,
        first: Hazard,
        second: Hazard,
        copula: Literal["frank", "clayton", "gumbel", "independent"] = "frank",
        dependence: Any = None,
    ) -> None:
        require_hazard(first, "The first life's model")
        require_hazard(second, "The second life's model")
        if any(isinstance(node, SharedFrailty) for law in (first, second) for node in nodes(law)):
            raise TypeError("Couples are independent of each other, so a life's model cannot be a SharedFrailty.")
        if not isinstance(copula, str) or (kind := COPULAS.get(copula.casefold())) is None:
            raise ValueError(f"copula must be one of {', '.join(map(repr, COPULAS))}, not {copula!r}.")
        if kind is Independent and dependence is not None:
            raise ValueError("Independent lives have no dependence. Leave it out, or choose another copula.")
        self.first, self.second, self.joint = first, second, kind(*[dependence] * (dependence is not None))

    def __repr__(self) -> str:
        value = getattr(self.joint, "dependence", None)
        dependence = "" if value is None else f", dependence={show(value)}"
        return f"JointLives({self.first!r}, {self.second!r}, copula={self.copula!r}{dependence})"

    @property
    def copula(self) -> str:
        """The copula's name."""
        return self.joint.name

    @property
    def dependence(self) -> Scalar:
        """The copula's parameter; 0 for independent lives."""
        return getattr(self.joint, "dependence", np.float64(0.0))

    def kendall_tau(self) -> Scalar:
        """Kendall's rank correlation of the two lifetimes from time 0."""
        return self.joint.kendall_tau()

    def _given(self, x: Any, y: Any) -> tuple[Hazard, Hazard, Copula, tuple[Any, Any]]:
        ages = (_age(x, "x"), _age(y, "y"))
        return started_at(self.first, ages[0]), started_at(self.second, ages[1]), self.joint, ages

    def joint_life(self, x: Any, y: Any) -> Hazard:
        """The law of the time to the first death, from when the first life is alive at age `x` and the second at `y`.

        Its time starts at 0: `annuity(model.joint_life(65, 62), 0, interest=0.05)`. An age may be a `Column`.
        """
        return JointLife(*self._given(x, y))

    def last_survivor(self, x: Any, y: Any) -> Hazard:
        """The law of the time to the second death, as for `joint_life`."""
        return LastSurvivor(*self._given(x, y))

    def first_life(self, x: Any, y: Any) -> Hazard:
        """The law of the time to the first life's death, given that both are alive at these ages."""
        return OneLife(*self._given(x, y), 0)

    def second_life(self, x: Any, y: Any) -> Hazard:
        """The same for the second life. Its annuity less that on `joint_life` is the reversionary annuity to it."""
        return OneLife(*self._given(x, y), 1)


def require_one_life(model: Any, role: str) -> None:
    """Refuse the model of a couple where a law is needed, and say how to get one."""
    if isinstance(model, JointLives):
        require_hazard(model, role)
