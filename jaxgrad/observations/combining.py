"""`combine`: several sets of observations as one."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import concatenate
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.observations.arguments import Arguments, label
from jaxgrad.observations.histories import checked
from jaxgrad.observations.rows import COLUMNS, Observations, column, require_observations, source_table


def combine(*parts: Observations[Array]) -> Observations[Any]:
    """Join several sets of observations into one likelihood, matching causes by label and lives by `id`."""
    if not parts:
        raise DataError("There is nothing to combine: pass one or more Observations.")
    for part in parts:
        require_observations(part)
    xp = namespace(*jax.tree.leaves(parts))
    causes = tuple(dict.fromkeys(label for part in parts for label in part.causes))
    cause_sets = tuple(dict.fromkeys(pair for part in parts for pair in part.cause_sets))
    if len(dict(cause_sets)) < len(cause_sets):
        raise DataError(f"The parts give one label different sets of causes: {cause_sets}.")
    widths = {None if part.covariates is None else part.covariates.shape[1] for part in parts}
    if len(widths) > 1:
        raise DataError("To be combined, all parts need a 'covariates' matrix of the same width, or none.")

    recoded = [
        part.replace(cause=xp.asarray([*map(causes.index, part.causes), -1], dtype=np.int32)[part.cause])
        for part in parts
    ]
    columns = {
        name: xp.concatenate([column(part, name) for part in recoded])
        for name in (*COLUMNS, "covariates")
        if any(getattr(part, name) is not None for part in parts)
    }
    shared = [key for key in parts[0].design if all(key in part.design for part in parts)]
    has_table = any(part.table is not None for part in parts)
    whole = Observations(
        **columns,
        design={key: tuple(map(xp.concatenate, zip(*(p.design[key] for p in parts), strict=True))) for key in shared},
        causes=causes,
        cause_sets=cause_sets,
        exact=all(part.exact for part in parts),
        midpoints=all(part.midpoints or part.kind is None for part in parts),
        table=concatenate([source_table(part) for part in parts]) if has_table else None,
        dropped=sum(part.dropped for part in parts),
    )
    return _with_lives(whole, parts) if any(part.life is not None for part in parts) else whole


def _with_lives(whole: Observations[Array], parts: Sequence[Observations[Array]]) -> Observations[Array]:
    xp, ids = namespace(*(part.life for part in parts)), [part.ids for part in parts if part.ids is not None]
    if len({each.dtype.kind == "U" for each in ids}) > 1:
        ids = [np.array(list(map(label, each.tolist()))) for each in ids]
    known, places = np.unique(np.concatenate(ids or [np.zeros(0)]), return_inverse=True)
    lives, read = [], 0
    unused: Array | int = len(known)
    for part in parts:
        own = np.arange(len(part)) if part.life is None else part.life
        if part.ids is None:
            lives.append(own + unused)
            unused = unused + (own.max() + 1 if len(part) else 0)
        else:
            lives.append(xp.asarray(places[read : read + len(part.ids)])[own])
            read += len(part.ids)
    life, histories = xp.concatenate(lives), any(part.histories for part in parts)
    whole = whole.replace(life=life, histories=histories, ids=known if len(ids) == len(parts) else None)
    return checked(whole, Arguments(source_table(whole), "raise")) if len(ids) > 1 and xp is np else whole
