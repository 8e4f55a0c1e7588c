"""An effect that says which of some known groups a row is in."""

import hashlib

import equinox as eqx
import numpy as np

from jaxgrad.covariates.fields import Effect
from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.files.grouping import label, table_groups
from jaxgrad.models.modules import listed
from jaxgrad.numerics.precision import Array, Scalar

Label = tuple[str, ...]
# How their keys begin.
LABELS = "#labels"


class Labels(Effect):
    """The position of a row's values in some columns among `levels`, which it learns from the first data it meets."""

    names: tuple[str, ...] = eqx.field(static=True)
    levels: tuple[Label, ...] | None = eqx.field(static=True)
    digest: str = eqx.field(static=True)

    def __init__(self, names: tuple[str, ...], levels: tuple[Label, ...] | None = None) -> None:
        self.names, self.levels = names, levels
        self.digest = hashlib.sha256(repr((names, levels)).encode()).hexdigest()[:12]

    def __repr__(self) -> str:
        return repr(self.names[0] if len(self.names) == 1 else list(self.names))

    @property
    def key(self) -> str:
        return f"{LABELS} {self.digest}"

    def __call__(self, row: Array) -> Scalar:
        return row[0]


def labelled(effect: Labels, table: Table, strict: bool) -> tuple[Labels, np.ndarray]:
    """The effect with its levels, and each row's position. Unless `strict`, new labels follow the levels."""
    found = table_groups(table, list(effect.names))
    own = tuple(tuple(map(label, each if isinstance(each, tuple) else [each])) for each in found.labels)
    if effect.levels is None:
        return Labels(effect.names, own), found.codes
    known = {level: i for i, level in enumerate(effect.levels)}
    if strict and (new := [", ".join(each) for each in own if each not in known]):
        seen = listed([", ".join(level) for level in effect.levels])
        raise DataError(f"The fit has no stratum {new[0]!r} of {effect!r}, so no baseline for it. It has: {seen}.")
    return effect, np.array([known.setdefault(each, len(known)) for each in own], int)[found.codes]
