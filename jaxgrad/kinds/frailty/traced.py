"""The likelihood of groups as a pure function."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.engine.mapping import Grouping
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.integration.meshes.meshing import Panels
from jaxgrad.kinds.frailty import terms
from jaxgrad.kinds.frailty.groups import stages
from jaxgrad.kinds.frailty.rows import (
    GROUP,
    coarse_events,
    exposed_rows,
    given_factor,
    interval_rows,
    timed_events,
    with_factor,
)
from jaxgrad.kinds.histories.carried import traced_rows
from jaxgrad.numerics import factors
from jaxgrad.numerics.arrays import (
    ByGroup,
    ByRow,
)
from jaxgrad.numerics.precision import Array, is_traced
from jaxgrad.observations.rows import Observations, column

# A smaller variance changes no digit of the likelihood, and its reciprocal may overflow.
_LEAST = 1e-14


def _mixture(model: SharedFrailty, data: Observations[Array], panels: Panels, verified: bool) -> ByGroup:
    """Each group's log-likelihood, by its code, in a vector as long as the rows."""
    codes = jnp.asarray(data.design[GROUP][0])
    groups = Grouping(len(data), codes)

    def summed(law: Hazard, rows: Observations[Array]) -> ByGroup:
        return groups.sums(traced_rows(law, rows, panels, verified))

    def given(log_factors: ByGroup) -> ByGroup:
        return summed(given_factor(model.family), with_factor(data, log_factors[codes]))

    variance = jnp.maximum(model.variance, _LEAST)
    expected = -summed(model.family, exposed_rows(data))
    events = groups.sums(jnp.asarray(timed_events(data), expected.dtype))
    # The nodes only say where the mean is taken, so they need no derivatives.
    known = lax.stop_gradient((variance, events, expected))
    if data.exact and data.kind is None:
        ends = () if model.distribution == "gamma" else factors.posterior_range(model.distribution, *known)
        mean = terms.log_mean(model.distribution, factors.NODES, expected, jnp.log(variance), events, *ends)
        # At this factor the events' terms are not lost beside the exposure's.
        near = lax.stop_gradient(-jnp.log1p(expected / (1 + events)))
        return given(near) + terms.beside_rows(mean, events, expected, near)
    accrued = lax.stop_gradient(-traced_rows(model.family, interval_rows(data), panels, False))
    intervals = groups._replace(multipliers=jnp.asarray(coarse_events(data), expected.dtype))
    low, high = lax.stop_gradient(terms.coarse_range(model.distribution, *known, intervals, accrued))
    log_factors, log_weights = factors.nodes(low, high)
    values = lax.map(jax.checkpoint(given), log_factors)
    joint = terms.log_joint(model.distribution, values, jnp.log(variance), log_factors, log_weights)
    return jax.nn.logsumexp(joint, axis=0)


def traced_groups(model: SharedFrailty, data: Observations[Array], panels: Panels, verified: bool) -> ByRow:
    """Each group's contribution, in its first row."""
    (labels,) = data.design[GROUP]
    # Any subset of the rows keeps the codes of the whole, which may be too large.
    if is_traced(labels):
        _, first_rows, codes = jnp.unique(labels, return_index=True, return_inverse=True, size=len(data))
    else:
        _, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
    data = data.replace(design={**data.design, GROUP: (codes,)})
    signed_rows, faulty = stages(model, data)
    values = sum(sign * _mixture(model, rows, panels, verified)[codes] for sign, rows in signed_rows)
    is_first = first_rows[codes] == np.arange(len(data))
    return jnp.where(is_first, values, 0.0) * column(data, "weight") * jnp.where(faulty, jnp.nan, 1.0)
