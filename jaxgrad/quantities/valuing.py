"""Valuing a flow under any law, in JAX."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.decrements import part_of
from jaxgrad.numerics.precision import Array, Scalar, tiny
from jaxgrad.quantities import marching, payments
from jaxgrad.quantities.cash_flows import Flow, Life
from jaxgrad.quantities.lifetime import can_end_suddenly, cumulative
from jaxgrad.quantities.payments import Accrued
from jaxgrad.quantities.tabulating import sums_long_flows


def _typed(flow: Flow) -> Flow:
    dtype = jnp.result_type(flow.age, flow.start, flow.term)
    age, start, term = (lax.convert_element_type(number, dtype) for number in flow[:3])
    return flow._replace(age=age, start=start, term=term)


def _paid(accrued: Accrued, jumps: Array, flow: Flow) -> Scalar:
    if flow.frequency is None:
        return marching.integrated(accrued, jumps, flow)
    total, rest = payments.summed(accrued, flow)
    if not sums_long_flows():
        return total + jnp.where(rest.term > 0, jnp.nan, 0.0)
    return total + marching.integrated(accrued, jumps, rest, wanted=rest.term > 0)


class OneLife(Life):
    """Payments are summed one by one, and all else is integrated cell by cell."""

    def __init__(self, law: Hazard) -> None:
        self.law = law

    def jumps(self, flow: Flow) -> Array:
        return jnp.asarray(self.law.jump_times(), flow.age.dtype).reshape(-1) - flow.age

    def _accrued(self, age: Scalar) -> Accrued:
        # A payment that is due at the very end of a table is made, whichever way its age is rounded.
        shortened = 1 - 8 * float(jnp.finfo(age.dtype).eps) * can_end_suddenly(self.law)

        def up_to(duration: Scalar) -> Scalar:
            end = age + duration
            if shortened < 1:
                end += lax.stop_gradient(jnp.maximum(end * shortened, age) - end)
            return jnp.asarray(self.law.cumulative_hazard(age, end), age.dtype)

        return jax.vmap(up_to)

    def in_force(self, flow: Flow) -> Scalar:
        """`while_in_force`, with no guarantee."""
        return _paid(self._accrued(flow.age), self.jumps(flow), flow)

    def while_in_force(self, flow: Flow, guarantee: Scalar | None = None) -> Scalar:
        flow = _typed(flow)
        if guarantee is None:
            return self.in_force(flow)
        certain = _paid(jnp.zeros_like, jnp.zeros(0, flow.age.dtype), _typed(flow._replace(term=guarantee)))
        begins = jnp.exp(-self._accrued(flow.age)(flow.start[None])[0])
        later = flow._replace(start=flow.start + guarantee, term=flow.term - guarantee)
        return jnp.where(later.term < 0, jnp.nan, begins * certain + self.in_force(_typed(later)))

    def chance_of_leaving(self, flow: Flow, cause: Any) -> Scalar:
        """The same as `on_leaving`, for a payment of 1 from now on with no interest."""
        if cause is None:
            return -jnp.expm1(-cumulative(self.law, flow.age, flow.age + flow.term))
        value = self.on_leaving(flow, cause)
        return jnp.where(flow.term >= 0, value - lax.stop_gradient(jnp.maximum(value - 1, 0.0)), jnp.nan)

    def on_leaving(self, flow: Flow, cause: Any = None) -> Scalar:
        flow = _typed(flow)
        law = self.law
        own = part_of(law, cause)

        def log_hazard(duration: Scalar) -> Scalar:
            t = flow.age + duration
            # Only a cell that does not count is seen at time 0, where the hazard may be infinite.
            return jnp.asarray(own.log_hazard(jnp.where(t == 0, tiny(t.dtype) ** 0.25, t)), t.dtype)

        def share(duration: Scalar) -> Scalar:
            """Those who reach a rate of 1 leave by its cause, or in equal shares if several causes have one."""
            if cause is None or not can_end_suddenly(law):
                return float(cause is None or len(law.by_cause()) == 1)
            laws = (own, *law.by_cause().values())
            mine, *every = (jnp.isinf(each.cumulative_hazard(flow.age, flow.age + duration)) for each in laws)
            return (mine / jnp.maximum(sum(every), 1)).astype(duration.dtype)

        leaving = marching.Leaving(jax.vmap(log_hazard), share)
        return marching.integrated(self._accrued(flow.age), self.jumps(flow), flow, leaving)


def life_of(model: Any) -> Any:
    """What values flows under a law; or what already stands for it."""
    return model if isinstance(model, Life) else OneLife(model)
