"""The renewal equations of a model whose clock is reset at each move.

For a life that has just entered the state i, a value over the next u years is

    V_i(u) = g_i(u) + sum over j of the integral of V_j(u - x) dF_ij(x),

where g is what comes of never leaving and F_ij is the discounted incidence of the move to j. On an even grid the
trapezoidal rule makes the integral a convolution, which the Fourier transform turns into one small system for each
frequency.
"""

import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards import accrual
from jaxgrad.hazards.multistate import StateModel, graph_of
from jaxgrad.integration.rules.panels import gauss
from jaxgrad.kinds.states.income import Income
from jaxgrad.numerics import special
from jaxgrad.numerics.precision import Array, Scalar

_CELLS = 8192
# By how much the grid and one of half its size may differ, as a share of the span or of 1. The error is less.
_TOLERANCE = 1e-4


def _eliminated(matrices: Array, known: Array) -> Array:
    """Solve systems whose diagonals dominate. Two large batches in LAPACK at once can deadlock XLA's threads."""
    size = matrices.shape[1]
    both = jnp.concatenate([matrices, known], axis=2)
    for k in range(size):
        row = both[:, k] / both[:, k, k, None]
        both = (both - both[:, :, k, None] * row[:, None]).at[:, k].set(row)
    return both[:, :, size:]


def _on_grid(model: StateModel, income: Income, first: Array, amounts: Array, span: Scalar, force: Scalar) -> Array:
    """The probabilities or the income, up to each edge of the grid. `amounts` has what each move accrues by cell."""
    graph = graph_of(model)
    cells = amounts.shape[1]
    dtype = amounts.dtype
    leaving = jnp.stack(graph.leaving(list(amounts))) + force * span / cells
    staying = jnp.exp(-jnp.pad(jnp.cumsum(leaving, axis=1), ((0, 0), (1, 0))))
    exposed = staying[:, :-1] * special.expm1_over_x(-leaving)
    moves = exposed[np.array(graph.sources)] * amounts
    if not income.is_paid:
        unmoved = staying[:, None] * np.eye(graph.size, dtype=dtype)[:, :, None]
    else:
        state = income.payer(model)
        paid = exposed[state] * span / cells if income.move is None else moves[income.move]
        if income.waiting is not None:
            waited = income.waiting * cells / jnp.where(span > 0, span, 1.0)
            paid *= jnp.clip(np.arange(1, cells + 1, dtype=dtype) - waited, 0.0, 1.0)
        unmoved = jnp.zeros((graph.size, 1, cells + 1), dtype).at[state, 0, 1:].set(jnp.cumsum(paid))
    after = jnp.zeros((graph.size, graph.size, cells + 1), dtype).at[graph.sources, graph.targets, :-1].set(moves)
    kernel = (after + jnp.roll(after, 1, axis=2)) / 2
    known = unmoved - jnp.einsum("ijn,jk->ikn", after, unmoved[:, :, 0]) / 2
    # Damped, so that what wraps round the transform's circle is below the round-off that undoing this brings.
    damping = (float(np.finfo(dtype).eps) ** (np.arange(cells + 1) / (5 * cells))).astype(dtype)
    kernel, known = (jnp.fft.rfft(side * damping[None, None], 4 * cells).transpose(2, 0, 1) for side in (kernel, known))
    values = _eliminated(np.eye(graph.size, dtype=kernel.dtype)[None] - kernel, known)
    values = jnp.einsum("i,nik->kn", first.astype(values.dtype), values)
    return jnp.fft.irfft(values, 4 * cells)[:, : cells + 1] / damping


def solved(model: StateModel, income: Income, first: Array, given: Scalar, end: Scalar) -> Array:
    """As `forward.solved`, for a life that enters its state at `given`; with an income, only that is worked out."""
    graph = graph_of(model)
    span = end - given
    edges = span * np.linspace(0, 1, _CELLS + 1, dtype=first.dtype)
    power = accrual.grading(model.terms, span)
    amounts = jnp.stack([accrual.accrued(law, edges[:-1], edges[1:], power) for law in model.terms])
    amounts = jnp.where(amounts < -1e-12, jnp.nan, jnp.minimum(amounts, 1e12))
    worth = income.worth
    force = jnp.asarray(worth.force if worth.is_level else 0.0, first.dtype)
    fine = _on_grid(model, income, first, amounts, span, force)
    coarse = _on_grid(model, income, first, amounts[:, ::2] + amounts[:, 1::2], span, force)
    size: Scalar = 1e-2 * (span if income.move is None else 1.0)
    if worth.is_level:
        fine, coarse = fine[:, -1], coarse[:, -1]
    else:
        # Only a flat rate lets each stay begin afresh, so any other worth is put on what falls due in each cell.
        places, weights = (part.astype(first.dtype) for part in gauss(accrual.NODES))
        means = jnp.sum(worth.values(edges[:-1, None] + span / _CELLS * places) * weights, axis=1)
        fine = jnp.sum(jnp.diff(fine) * means, axis=1)
        coarse = jnp.sum(jnp.diff(coarse) * (means[::2] + means[1::2]) / 2, axis=1)
        size *= jnp.abs(means).max()
    size = jnp.maximum(jnp.abs(fine[0]), size) if income.is_paid else 1.0
    # Both grids would agree on a life that goes round several times within one cell.
    resolved = jnp.sort(jnp.stack(graph.leaving(list(amounts[:, 0]))))[-2] < 0.1
    resolved &= accrual.doubt(model.terms, edges[:-1], edges[1:], power) <= _TOLERANCE * (1 + amounts.sum())
    best = jnp.where(resolved & (jnp.abs(fine - coarse).max() <= _TOLERANCE * size), (4 * fine - coarse) / 3, jnp.nan)
    reached = jnp.einsum("i,ij->j", first, np.isfinite(graph.distances()).astype(first.dtype)) > 0
    best = jnp.where((best < 0) & (worth.amount is None), 0.0, best)
    if not income.is_paid:
        return jnp.append(jnp.where(reached, best, 0.0), 0.0)
    return jnp.append(first * jnp.nan, jnp.where(reached[income.payer(model)], best, 0.0))
