"""Units whose sums are put together from those of other packed units."""

from collections.abc import Iterable

from jaxgrad.engine.blocks import Lot
from jaxgrad.engine.packed import Packed, Refinement


class Composite(Packed):
    """Units with no blocks of their own, whose sums come from those of their `pieces`."""

    def lots(self) -> Iterable[Lot]:
        return ()

    @property
    def approximates(self) -> bool:
        return any(piece.approximates for piece in self.pieces())


def together(refinements: Iterable[Refinement]) -> Refinement:
    results = list(refinements)
    return Refinement(any(each.changed for each in results), sum(each.unresolved for each in results))
