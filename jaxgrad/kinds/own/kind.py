"""The likelihood that a user writes as a `Model`, of one record or of a group of them."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import inputs, resolve
from jaxgrad.engine.blocks import Lot
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.packed import Packed
from jaxgrad.engine.placement import Placement
from jaxgrad.engine.recipe import Recipe
from jaxgrad.engine.units import Totals
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import integrates, parts
from jaxgrad.kinds.own.reading import columns_read, unit_log_likelihood, without_missing
from jaxgrad.likelihood.kind import Ability, Kind, Refusal
from jaxgrad.models.own import Model
from jaxgrad.numerics.arrays import KnownArrays
from jaxgrad.numerics.distinct import fingerprints
from jaxgrad.numerics.precision import Array, ArrayT, Scalar
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.records import Records

# About how often a law without a closed form is evaluated for one integral.
_SEARCH_COST = 4096
# The evaluations made at once under a transformation.
_WORK = 2**20
_PRESENT = "#present"


def _cost(model: Any, width: int) -> int:
    return width * (_SEARCH_COST if any(map(integrates, parts(model))) else 1)


@dataclasses.dataclass(frozen=True)
class _OwnRecipe(Recipe):
    work: int
    grouped: bool

    @property
    def cost(self) -> int:
        return self.work

    def unit(self, columns: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return columns if self.grouped else {name: values[0] for name, values in columns.items()}

    def log_likelihood(self, resolved: Any, unit: dict[str, Array], knowns: KnownArrays) -> Scalar:
        row = {name.removeprefix("."): values for name, values in unit.items() if name != _PRESENT}
        return unit_log_likelihood(resolved, row, unit[_PRESENT] > 0 if self.grouped else None)


@dataclasses.dataclass(frozen=True)
class _Padded:
    """A column of groups, or with no name their mask, as `fill` reads it."""

    data: Records
    name: str | None
    width: int

    def __getitem__(self, units: Any) -> np.ndarray:
        places, present = self.data.padded(units, self.width)
        return (present if self.name is None else self.data.columns[self.name][places]).T


class _PackedRecords(Packed):
    def lots(self) -> Iterator[Lot]:
        data = self.data
        counted = self.multipliers != 0
        names = columns_read(self.flat.model, data)
        # Groups are padded to a power of 4, so that few widths are compiled and a long group pads no other.
        widths = 4 ** np.ceil(np.log2(np.maximum(data.sizes, 4)) / 2).astype(int) if data.grouped else np.ones(1, int)
        for width in np.unique(widths).tolist():
            # The point keeps a column's name apart from the inputs'.
            own = {f".{name}": [_Padded(data, name, width) if data.grouped else data.columns[name]] for name in names}
            own |= {_PRESENT: [_Padded(data, None, width)]} if data.grouped else {}
            arguments, columns = self._arranged(own)
            chosen = counted & (widths == width)
            if chosen.any():
                recipe = _OwnRecipe(*arguments, _cost(self.flat.model, width), data.grouped)  # type: ignore[call-arg]
                yield Lot(recipe, columns, range(len(data)) if chosen.all() else np.flatnonzero(chosen))


class Own(Kind):
    """Records, with the likelihood that their model writes."""

    counts_events = False
    refusals: ClassVar[Mapping[Ability, Refusal]] = {
        "simulate": Refusal(
            TypeError,
            "A Model gives the likelihood of a record, and does not say how records arise, so none can be drawn. "
            "For a Hazard inside it, simulate that.",
        ),
        "parametric bootstrap": Refusal(
            DataError, 'Only a Hazard says how to draw new data, and how they are seen. Use kind="case".'
        ),
    }

    @staticmethod
    def claims(model: Any) -> bool:
        return isinstance(model, Model)

    def require_units(self, model: Any, data: Any) -> None:
        if not isinstance(data, Records):
            raise TypeError(f"A Model takes records(table), not {type(data).__name__}.")

    def readable(self, model: Any, data: Records, invalid: Invalid) -> Records:
        return without_missing(model, data, invalid)

    def unit_name(self, data: Records, lives: float) -> str:
        return "groups" if data.grouped else "rows"

    def multipliers(self, data: Records[ArrayT]) -> ArrayT:
        return data.count if data.weight is None else data.count * data.weight

    def sandwich_weights(self, data: Records[ArrayT]) -> ArrayT | None:
        return None if data.weight is None else data.count * data.weight**2

    def rows(self, data: Records) -> int:
        return len(data) if data.sizes is None else int(data.sizes.sum())

    def totals(self, flat: Flat, data: Records) -> Totals:
        count = float(self.events(data).sum())
        return Totals(
            len(data), count, float(self.multipliers(data).sum()), count, {"weighted": data.weight is not None}
        )

    def fingerprint(self, flat: Flat, data: Records) -> float:
        mixed = fingerprints([data.columns[name] + 0.0 for name in sorted(data.columns)]) / 2.0**64 - 0.5
        sizes = data.sizes
        by_unit = mixed if sizes is None else np.add.reduceat(mixed[data.members()], np.cumsum(sizes) - sizes)
        return float(self.multipliers(data) @ by_unit)

    def is_expensive(self, flat: Flat, data: Records) -> bool:
        return _cost(flat.model, 1) > 1

    def sample(self, data: Records, size: int) -> Records:
        if len(data) <= 2 * size:
            return data
        # Units that stand for many are all kept.
        kept = data.count > 2 * data.count.sum() / size
        drawn = np.random.default_rng(0).choice(len(data), size, replace=False)
        units = np.union1d(np.flatnonzero(kept), drawn)
        sample = data.replace(table=None, rows=None)[units]
        return _compact(sample.replace(count=sample.count * np.where(kept[units], 1.0, len(data) / size)))

    def joined(self, parts: Sequence[Records]) -> Records:
        first = parts[0]
        shared = all(part.columns is parts[0].columns for part in parts)
        plain = [part.replace(longest=0, columns={} if first.grouped and shared else part.columns) for part in parts]
        whole = jax.tree.map(lambda *columns: np.concatenate(columns), *plain)
        whole = whole.replace(longest=max(part.longest for part in parts))
        if not first.grouped or shared:
            return whole.replace(columns=first.columns) if first.grouped else whole
        lengths = [len(next(iter(part.columns.values()))) for part in parts]
        return whole.replace(starts=whole.starts + np.repeat(np.cumsum(lengths) - lengths, list(map(len, parts))))

    def packed(
        self, flat: Flat, data: Records, centers: Mapping[str, np.ndarray], placement: Placement, whole: Totals | None
    ) -> Packed:
        return _PackedRecords(flat, data, centers, placement, self.multipliers(data), self.sandwich_weights(data))

    def traced(self, model: Any, data: Records[Array], panels: Any, *, verified: bool = True) -> Array:
        columns = {name: jnp.asarray(data.columns[name]) for name in columns_read(model, data)}
        places, present = data.padded(slice(None), data.longest) if data.grouped else (np.arange(len(data)), None)

        def one(unit: tuple[Array, Array | None, dict[str, Array]]) -> Scalar:
            row = {name: values[unit[0]] for name, values in columns.items()}
            return unit_log_likelihood(resolve(model, unit[2]), row, unit[1])

        units = (places, present, inputs(model, data))
        abreast = max(_WORK // _cost(model, data.longest), 1)
        each: Callable[..., Array] = functools.partial(jax.lax.map, jax.checkpoint(one), batch_size=abreast)
        values = (jax.vmap(one) if len(data) <= abreast else each)(units)
        times = jnp.asarray(self.multipliers(data))
        return times * jnp.where((times == 0) & ~jnp.isfinite(values), 0.0, values)


def _compact(data: Records) -> Records:
    """Groups with no rows in their columns but their own."""
    if data.sizes is None:
        return data
    members = data.members()
    columns = {name: values[members] for name, values in data.columns.items()}
    return data.replace(columns=columns, starts=np.cumsum(data.sizes) - data.sizes)
