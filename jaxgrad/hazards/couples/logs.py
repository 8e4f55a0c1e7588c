"""The quotients from which copulas are built, as logs that neither overflow nor lose their derivatives at 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad.numerics import special
from jaxgrad.numerics.compilation import stored
from jaxgrad.numerics.precision import Array, Scalar, largest_exponent


def _kept(function: Callable[[Array], Array], order: int = 2) -> Callable[[Array], Array]:
    """A function of each element, whose derivatives up to an order are worked out once for all directions.

    XLA would otherwise copy a series into every loop that reads it, and take far longer to compile.
    """
    value = jax.custom_jvp(lambda x: stored(function(x)))
    if not order:
        return value.fun
    slope = _kept(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1], order - 1)
    value.defjvp(lambda primals, tangents: (value(primals[0]), slope(primals[0]) * tangents[0]))
    return value


expm1_over_x, log1p_over_x = _kept(special.expm1_over_x), _kept(special.log1p_over_x)


@_kept
def log_expm1_over_x(x: Scalar) -> Scalar:
    """`log((exp(x) - 1) / x)`."""
    return jnp.where(x > 0, x, 0.0) + jnp.log(special.expm1_over_x(jnp.where(x > 0, -x, x)))


def capped_exp(x: Scalar) -> Scalar:
    """`exp(x)`, for a product whose other factor is 0 wherever this would overflow."""
    most = 2 * largest_exponent(jnp.result_type(x))
    return jnp.exp(jnp.where(x > most, most, x))


def log_log1p_over(scale: Scalar, log_x: Scalar) -> Scalar:
    """`log(log(1 + scale * x) / scale)`, for a scale of 0 or more."""
    large = jnp.log(lax.stop_gradient(scale)) + log_x > 0
    log_scale = jnp.log(jnp.where(large, scale, 1.0))
    whole = jnp.where(large, log_scale + log_x, 1.0)
    small = jnp.log(log1p_over_x(scale * capped_exp(jnp.where(large, -jnp.inf, log_x))))
    return jnp.where(large, jnp.log(whole + jnp.log1p(jnp.exp(-whole))) - log_scale, log_x + small)


def ordered(pair: Array | tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
    """The lesser and the greater. At a tie each keeps its own derivatives, which `minimum` would average."""
    return jnp.where(pair[0] > pair[1], pair[1], pair[0]), jnp.where(pair[0] > pair[1], pair[0], pair[1])


def overlap(pair: Array) -> Scalar:
    """`-log(1 - (1 - exp(-p)) (1 - exp(-q))) / (p q)` of a pair `p, q`, which is 1 where both are 0."""
    means = expm1_over_x(-pair)
    both = pair[0] * pair[1] * means[0] * means[1]
    least, most = ordered(jnp.where(both < 0.5, 1.0, pair))
    far = (least - jnp.log1p(-jnp.exp(least - most) * jnp.expm1(-least))) / least / most
    return jnp.where(both < 0.5, means[0] * means[1] * log1p_over_x(-jnp.where(both < 0.5, both, 0.0)), far)
