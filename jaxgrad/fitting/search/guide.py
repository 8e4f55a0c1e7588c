"""What a search can know of a model beyond its likelihood: where to start, and what a failure means."""

from typing import Any

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.units import Totals, Units
from jaxgrad.fitting.search.subspace import Subspace
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.likelihood.total import concrete_values
from jaxgrad.models.modules import listed
from jaxgrad.models.parameters import parameters


class Guide:
    """For a likelihood of which nothing else is known.

    Args:
        flat: The model.
        sample: Units that stand for all.
    """

    # What messages call the user's code, and what they say of a jump or bend that the search met in it.
    subject = "log_likelihood"
    hidden_jump = "a jump"
    for_bends = "Fix that parameter at each of some values, and compare the fits."
    for_coefficients = (
        "A reference level without an event does this: merge it with another, or choose another reference."
    )
    for_edges: str | None = None

    # Whether the code may lose all its digits far out towards a limit, as ours is written not to.
    wary = True

    def __init__(self, flat: Flat, sample: Units) -> None:
        self.flat = flat
        self.sample = sample

    @staticmethod
    def adapted(model: Any, data: Units) -> Any:
        """The model with what it leaves to the data filled in."""
        return model

    def warn_of_data(self, data: Units) -> None:
        """Warn of what in some of the units looks like a mistake."""

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        """What rules out a maximum before any search."""
        return None

    def require_searchable(self, space: Subspace) -> None:
        """Raise if the search cannot vouch for a maximum in these directions."""

    def vanished(self, free: np.ndarray) -> list[str]:
        """The parts, by the prefix of their names, whose hazard is 0 at these parameters, and may be."""
        return []

    def starts(self) -> list[np.ndarray]:
        """Free vectors to start from, besides the model's own."""
        return []

    @property
    def untouched(self) -> bool:
        """Whether the model's own values are mere defaults, which any offered start beats."""
        return False

    @property
    def needs_search(self) -> bool:
        """Whether some parameters have no start but their own values."""
        return True

    @property
    def typical_time(self) -> float:
        """A size by which defaults may be off, if they were meant for another unit."""
        return 1.0

    @property
    def is_unshaped(self) -> bool:
        """Whether the model takes its very parameters from the data, and has none yet."""
        return False

    @property
    def may_be_narrow(self) -> bool:
        """Whether what is integrated may have a feature that falls between the nodes of the first rule."""
        return False

    def aliased(self, data: Units, moving: np.ndarray) -> list[str]:
        """Coefficients that a formula made unasked, and that no data of this design could tell from the rest."""
        return []

    @property
    def may_bend(self) -> bool:
        """Whether a parameter may move a jump or bend, which needs another search."""
        return False

    @property
    def causes(self) -> list[str]:
        """The parts that must each keep a parameter, by the prefix of their names. Without any, the whole must."""
        return []

    def is_unusable(self, free: np.ndarray) -> bool:
        """Whether values that give no likelihood are a fault to report, rather than to search around."""
        return False

    def fault(self, free: np.ndarray) -> str | None:
        """Where the model is undefined at these parameters."""
        model = self.flat.at(free)
        bad = np.flatnonzero(~np.isfinite(values := concrete_values(model, self.sample)[0]))
        if not len(bad):
            return None
        table = self.sample.table
        where = f"{len(bad):,} of {len(values):,} units tried" if table is None else table.describe_rows(bad)
        shown = listed([f"{name} = {number:.6g}" for name, number in parameters(model).items()])
        return f"The log-likelihood is {values[bad[0]]} in {where}, with {shown}"

    def reason(self, involved: list[str]) -> str | None:
        """Why the model has no maximum in these parameters, or in any, if it knows."""
        return None

    def require_sound(self, free: np.ndarray) -> None:
        """Raise if the model contradicts itself at these parameters."""

    def moving_parts(self, moving: np.ndarray) -> dict[str, list[int]]:
        """For each of `causes`, its parameters that the fit may move, besides coefficients."""
        linear = self.flat.layout.coefficients
        own = [(i, name) for i, name in enumerate(self.flat.names) if moving[i] and i not in linear]
        return {c: [i for i, name in own if not c or name.startswith(f"{c}.")] for c in self.causes or [""]}


def guide_type(model: Any) -> type[Guide]:
    return kind_of(model).guide or Guide


def guide_for(flat: Flat[Any], sample: Units) -> Guide:
    return guide_type(flat.model)(flat, sample)
