"""What a payment is worth today: its amount, and its discount by a flat rate or a `YieldCurve`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.compat.switches import switch_times
from jaxgrad.errors import DataError
from jaxgrad.models.modules import show
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced, tracing


class YieldCurve(eqx.Module):
    """Effective spot rates by term, to give as any `interest=`.

    The logarithm of the discount factor is linear between terms, and the first and the last spot rate hold beyond
    them. It is a pytree, so the `rates` of a gradient in it are key-rate sensitivities.

    Args:
        terms: Increasing times since the valuation, all above 0.
        rates: The effective rate for each, per unit of time, such as 0.05.
    """

    terms: Array
    rates: Array

    def __init__(self, terms: Any, rates: Any) -> None:
        self.terms = as_float(terms)
        self.rates = as_float(rates)
        if self.terms.ndim != 1 or self.terms.shape != self.rates.shape or not self.terms.size:
            raise DataError(
                f"A YieldCurve takes one or more terms and a rate for each, but their shapes are {self.terms.shape} "
                f"and {self.rates.shape}."
            )
        if not is_traced(self.terms) and not (np.isfinite(self.terms) & (np.diff(self.terms, prepend=0) > 0)).all():
            raise DataError(f"A YieldCurve's terms must be finite, above 0 and increasing, not {show(self.terms)}.")
        if not is_traced(self.rates) and not (np.isfinite(self.rates) & (self.rates > -1)).all():
            raise DataError(f"A YieldCurve's rates must be finite and above -1, not {show(self.rates)}.")

    def __repr__(self) -> str:
        return f"YieldCurve({show(self.terms)}, {show(self.rates)})"

    def _decay(self, duration: Scalar) -> Scalar:
        terms = jnp.asarray(self.terms)
        forces = jnp.log1p(jnp.asarray(self.rates))
        between = jnp.interp(duration, jnp.append(0.0, terms), jnp.append(0.0, terms * forces))
        return jnp.where(duration >= terms[-1], forces[-1] * duration, between)


def rates_of(interest: Scalar | YieldCurve) -> Array:
    return interest.rates if isinstance(interest, YieldCurve) else interest


class Worth(NamedTuple):
    """The value now of what is paid after a duration.

    Attributes:
        interest: An effective rate, or a curve.
        amount: What is paid, as a function of the duration; None for 1.
    """

    interest: Scalar | YieldCurve = 0.0
    amount: Callable[[Scalar], Scalar] | None = None

    @property
    def is_level(self) -> bool:
        """Whether it is 1 at a flat rate, for which there are closed forms."""
        return self.amount is None and not isinstance(self.interest, YieldCurve)

    @property
    def force(self) -> Scalar:
        """The force of interest, if it is flat."""
        assert not isinstance(self.interest, YieldCurve)
        return jnp.log1p(self.interest) if tracing() else np.log1p(self.interest)

    def decay(self, durations: Array) -> Array:
        """Minus the logarithm of the discount factor."""
        if isinstance(self.interest, YieldCurve):
            return self.interest._decay(durations).astype(durations.dtype)
        return self.force * durations

    def _amount(self, duration: Scalar) -> Scalar:
        assert self.amount is not None
        try:
            value = jnp.asarray(self.amount(duration), duration.dtype)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "'amount' must be written in jax.numpy: jnp.floor in place of np.floor, jnp.where in place of if, and "
                "jnp.asarray(schedule)[...] to look up a schedule."
            ) from error
        if value.size != 1:
            raise DataError(
                f"'amount' must give one number for one time, but it gave the shape {value.shape}. For each row's own "
                "amounts, name their columns as further arguments: lambda t, balance: ..."
            )
        return value.reshape(())

    def amounts(self, durations: Array) -> Array:
        if self.amount is None:
            return jnp.ones_like(durations)
        return jax.vmap(self._amount)(durations.ravel()).reshape(durations.shape)

    def values(self, durations: Array) -> Array:
        return self.amounts(durations) * jnp.exp(-self.decay(durations))

    def breaks(self, dtype: Any) -> Array:
        """The durations at which it is known to jump or bend."""
        terms = jnp.asarray(self.interest.terms if isinstance(self.interest, YieldCurve) else (), dtype)
        return terms if self.amount is None else jnp.concatenate([terms, switch_times(self._amount, dtype)])
