"""What is paid as a life goes through states, and how much of it falls due between two times."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.hazards import accrual
from jaxgrad.hazards.multistate import StateModel, graph_of
from jaxgrad.integration.rules.panels import gauss
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.quantities.worth import Worth


class Income(NamedTuple):
    """What is paid: by the year in a state, or on a move, or with neither nothing.

    Attributes:
        state: The state's number.
        move: The move's.
        worth: What a payment is worth.
        waiting: How much of each stay in the state is not paid for, if any.
    """

    state: int | None = None
    move: int | None = None
    worth: Worth = Worth()
    waiting: Scalar | None = None

    @property
    def is_paid(self) -> bool:
        return self.state is not None or self.move is not None

    def payer(self, model: StateModel) -> int | None:
        """The state in which a life must be."""
        return self.state if self.move is None else graph_of(model).sources[self.move]


class Varying:
    """An income whose worth changes with time, as a rate that a life in the paying state earns.

    With waiting, a life earns at each time what it will be paid that much later if it has not left by then. So the
    rate is earned until that long before the end.
    """

    def __init__(self, model: StateModel, income: Income, given: Scalar) -> None:
        self.model = model
        self.income = income
        self.given = given
        self.delay = 0.0 if income.waiting is None else income.waiting

    def jumps(self, of_laws: Array) -> Array:
        """All the times at which the equations jump or bend, in order."""
        own = self.given + self.income.worth.breaks(of_laws.dtype) - self.delay
        earlier = of_laws[: len(of_laws) * (self.income.waiting is not None)] - self.delay
        return jnp.sort(jnp.concatenate([of_laws, own, earlier]))

    def bound(self, t: Scalar) -> Scalar:
        """On the worth of what is earned at a time. An amount that is small now may be large later."""
        paid = (t - self.given + self.delay)[None]
        worth = self.income.worth
        return (jnp.maximum(jnp.abs(worth.amounts(paid)), 1.0) * jnp.exp(-worth.decay(paid)))[0]

    def worths(self, times: Array) -> Array:
        values = self.income.worth.values(times - self.given + self.delay)
        if self.income.waiting is None:
            return values
        sources = graph_of(self.model).sources
        for law, source in zip(self.model.terms, sources, strict=True):
            if source == self.income.state:
                leaving = jnp.vectorize(lambda t, law=law: law.cumulative_hazard(t, t + self.delay))(times)
                values *= jnp.exp(-leaving)
        return values

    def _means(self, edges: Array, rule: tuple[np.ndarray, np.ndarray]) -> Array:
        """The mean worth in each cell: over time, or over the move's hazard."""
        places, shares = (part.astype(edges.dtype) for part in rule)
        times = edges[:-1, None] + jnp.diff(edges)[:, None] * places
        weights = jnp.broadcast_to(shares, times.shape)
        if self.income.move is not None:
            law = self.model.terms[self.income.move]
            hazards = jnp.vectorize(lambda t: law.hazard(t))(jnp.where(times == 0, 1.0, times))
            is_usable = (jnp.isfinite(hazards) & (hazards > 0)).all(axis=1, keepdims=True)
            weights *= jnp.where(is_usable, hazards, 1.0)
        return jnp.sum(weights * self.worths(times), axis=1) / weights.sum(axis=1)

    def earned(self, edges: Array, accrued: Array) -> tuple[Array, Scalar, Scalar]:
        """What is earned in each cell; how far that may be off in all; and the largest worth that was seen.

        `accrued` has a row for each cell, with what each move accrues in it and then its length.
        """
        lengths = accrued[:, -1 if self.income.move is None else self.income.move]
        means = self._means(edges, gauss(accrual.NODES))
        others = lax.stop_gradient(self._means(edges, accrual.LOBATTO))
        doubt = lax.stop_gradient(jnp.sum(jnp.abs(means - others) * lengths))
        return means * lengths, doubt, jnp.abs(others).max()
