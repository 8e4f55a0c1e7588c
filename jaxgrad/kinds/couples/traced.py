"""The log-likelihood of couples under a transformation: one rule for all, and NaN where it fails its check."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import inputs, resolve
from jaxgrad.hazards import tabulation
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.integration.meshes.meshing import FoundMesh
from jaxgrad.kinds.couples import terms
from jaxgrad.kinds.couples.margins import columns
from jaxgrad.kinds.couples.terms import LADDER, Form, Life
from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.kinds.lives.traced import traced_settings
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.couples import Couples

# The evaluations made at once.
_WORK = 2**20


def traced_values(model: JointLives, data: Couples[Array], panels: Any, *, verified: bool) -> Array:
    """Each couple's contribution."""
    if isinstance(panels, FoundMesh):
        raise ValueError("A mesh from find_mesh is for one life. For couples, leave panels out or give a number.")
    dtype = jnp.result_type(data.first.lower, data.second.lower, 1.0)
    laws = (model.first, model.second)
    units = []
    tables = []
    forms = []
    for law, rows in zip(laws, data.lives, strict=True):
        life = Life(*(jnp.asarray(part, dtype) for part in columns(law, rows)))
        covariates = inputs(law, rows)
        _, plan, search = traced_settings(law, rows, panels, verified)
        meshes = tabulation.traced_meshes(law, covariates, terms.span(model.joint, life), plan, search, meshed=False)
        units.append((life, covariates))
        tables.append((meshes, plan))
        forms.append(Form(not rows.exact, not rows.exact and len(law.by_cause()) > 1 and bool(rows.causes)))
    # A traced call cannot try one rule after another. In two dimensions it can afford fewer nodes.
    dimensions = sum(form.causes for form in forms)
    nodes = LADDER[1 if dimensions == 2 else 2]
    tolerance = 1e-6 if dtype == np.float64 else 3e-4

    def one(unit: list[tuple[Life, dict[str, Array]]]) -> Scalar:
        tabulated = [
            tabulation.tabulated(resolve(law, row), terms.span(model.joint, life), *table, meshed=False)
            for law, (life, row), table in zip(laws, unit, tables, strict=True)
        ]
        lives = [life for life, _ in unit]
        value, error = terms.couple_log_likelihood(model.joint, tabulated, lives, forms, nodes, checked=verified)
        return value + jnp.where(verified & ~(error < tolerance), jnp.nan, 0.0)

    abreast = max(_WORK // (nodes.size**dimensions + sum(plan.nodes for _, plan in tables)), 1)
    if len(data) <= abreast:
        values = jax.vmap(one)(units)
    else:
        values = jax.lax.map(jax.checkpoint(one), units, batch_size=abreast // 4 + 1)
    multipliers = jnp.asarray(multiplicity(data.first), dtype)
    return multipliers * jnp.where((multipliers == 0) & ~jnp.isfinite(values), 0.0, values)
