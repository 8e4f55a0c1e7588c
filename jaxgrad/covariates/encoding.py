"""What a formula learned from its rows, and the limits on what it may make."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

from jaxgrad.covariates.coding import Arrangement, Coding, can_code, from_names
from jaxgrad.files import Table

Levels = tuple[tuple[str, tuple[str, ...] | None], ...]
# Applies a function to the table of each part of some rows, and joins the results.
Reduce = Callable[[Callable[[Table], Any], Callable[[Sequence[Any]], Any]], Any]


@dataclasses.dataclass(frozen=True)
class Encoding:
    """What a formula learned from the data that it was first given.

    Attributes:
        text: The formula.
        names: The names of the columns that it makes.
        levels: Each variable's categories, or None for a number.
        state: What formulaic's transforms learned, as JSON; None for a plain sum of columns.
    """

    text: str
    names: tuple[str, ...]
    levels: Levels
    state: str | None = None

    @functools.cached_property
    def key(self) -> str:
        """Equal only for encodings that make the same columns."""
        return f"{self.text} #{hashlib.sha256(repr(self).encode()).hexdigest()[:12]}"

    @functools.cached_property
    def arrangement(self) -> Arrangement:
        """How its columns are held. This follows from the fields, so a saved fit need not say."""
        if self.state is None:
            return from_names(self.names, {name: found for name, found in self.levels if found and can_code(found)})
        # Imported here, since it needs formulaic, whose import outlasts most fits.
        from jaxgrad.covariates.learned import coded_levels

        return from_names(self.names, coded_levels(self.text, self.state))

    @property
    def coding(self) -> Coding:
        return self.arrangement.coding


@dataclasses.dataclass(frozen=True)
class Numbered(Encoding):
    """As little of an encoding as compiled code depends on."""

    outline: Any = None

    @property
    def key(self) -> str:  # type: ignore[override]
        return self.text

    @property
    def coding(self) -> Coding:
        return self.outline
