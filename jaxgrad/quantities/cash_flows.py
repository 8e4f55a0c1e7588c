"""A cash flow that hangs on one life. Every expectation, incidence and present value of a `Hazard` is one."""

import abc
from typing import Any, NamedTuple

from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.quantities.worth import Worth


class Flow(NamedTuple):
    """What is paid, and when. Durations count from the valuation.

    Attributes:
        age: The life's age at the valuation, when it is in force.
        start: The duration at which the flow begins.
        term: For how long it runs, which may be for ever.
        worth: What a payment is worth.
        frequency: The number of periods in a unit of time; None if payment is continuous.
        in_arrears: Whether payment is at the end of each period, as it always is on leaving.
    """

    age: Scalar
    start: Scalar
    term: Scalar
    worth: Worth = Worth()
    frequency: int | None = None
    in_arrears: bool = False

    @property
    def end(self) -> Scalar:
        return self.start + self.term


class Life(abc.ABC):
    """A way to value flows under one law. Those that are not the usual one stand in a quantity for the law itself."""

    @abc.abstractmethod
    def while_in_force(self, flow: Flow, guarantee: Scalar | None = None) -> Array:
        """The value of the flow as a rate of payment, whose first `guarantee` is certain once it has begun."""

    @abc.abstractmethod
    def on_leaving(self, flow: Flow, cause: Any = None) -> Array:
        """The value of one payment, made if the life leaves within the term by this cause, or by any."""
