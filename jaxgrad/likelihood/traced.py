"""The log-likelihood of rows whose values are not known yet, as under `jit`, `vmap` and `grad`."""

import functools

import jax
import jax.numpy as jnp

from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.effects import inputs, resolve
from jaxgrad.likelihood import columns as read
from jaxgrad.likelihood.terms import Row, fields, row_log_likelihood
from jaxgrad.numerics import quadrature
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.special import only_where
from jaxgrad.observations.rows import Observations

# Rows times nodes evaluated at once. More rows are taken a block at a time, and recomputed for a gradient.
_WORK = 2**20


def traced_values(model: Hazard, data: Observations, rule: quadrature.Rule, integrates: bool) -> Array:
    """Each row's contribution. Rows cannot be sorted here, so each pays for every kind that the data could hold."""
    members = read.membership(model, data)
    masks = read.kinds(data, members, every_possible=True)
    dtype = jnp.result_type(data.lower, 1.0)
    names = dict.fromkeys(["entry", *(name for kind in masks for name in fields(kind))])
    rows = Row(**{name: jnp.asarray(read.field(data, name), dtype) for name in names})
    # A spell of no length contributes nothing anywhere, but at time 0 the hazard may be infinite.
    empty = (rows.event == 0) & (rows.lower == 0) & (rows.entry == 0) & masks[next(iter(masks))]
    rows = rows._replace(entry=rows.entry + empty, lower=rows.lower + empty, members=jnp.asarray(members)[data.cause])
    times = jnp.asarray(read.multiplicity(data), dtype)

    def one(row: Row, covariates: dict[str, Array], times: Scalar, chosen: list[Array]) -> Scalar:
        law = resolve(model, covariates)
        terms = [functools.partial(row_log_likelihood, kind=kind) for kind in masks]
        if len(terms) == 1:
            value = terms[0](law, row)
        else:
            value = sum(only_where(mask, term, law, row) for mask, term in zip(chosen, terms, strict=True))
        return times * jnp.where((times == 0) & ~jnp.isfinite(value), 0.0, value)

    coupled = any(kind.form == "integral" for kind in masks)
    block = _WORK // (rule.nodes * (8 if coupled and integrates else 1)) if coupled or integrates else len(data)
    columns = (rows, inputs(model, data), times, [jnp.asarray(mask) for mask in masks.values()])
    with quadrature.using(rule):
        if len(data) <= block:
            return jax.vmap(one)(*columns)
        return jax.lax.map(jax.checkpoint(lambda row: one(*row)), columns, batch_size=max(block // 8, 1))
