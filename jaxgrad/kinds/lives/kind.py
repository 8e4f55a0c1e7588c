"""Lives and exposures as the engine's units."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.packed import Packed
from jaxgrad.engine.placement import Placement
from jaxgrad.engine.units import CLUSTER, Totals
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.tabulation import leaves
from jaxgrad.kinds.lives import resampling, simulation
from jaxgrad.kinds.lives.columns import enters_late, membership, multiplicity, sandwich_weights
from jaxgrad.kinds.lives.consistency import require_consistent
from jaxgrad.kinds.lives.guide import HazardGuide
from jaxgrad.kinds.lives.packed import PackedLives
from jaxgrad.kinds.lives.pooled import PooledLives
from jaxgrad.kinds.lives.residuals import NAMES, Events, event_residuals, events_expected
from jaxgrad.kinds.lives.traced import traced_values
from jaxgrad.likelihood.kind import Independent, Kind, Margin, Sampler
from jaxgrad.numerics.distinct import fingerprints
from jaxgrad.numerics.precision import Array, ArrayT
from jaxgrad.observations.combining import combine
from jaxgrad.observations.histories import course, one_row_each
from jaxgrad.observations.rows import INITIAL, LIVES, Observations, column, require_observations, unlinked
from jaxgrad.observations.sampling import subsample
from jaxgrad.observations.sketch import ages_seen

# The rows that show whether many are alike.
_TRIED = 2048


def _informative(data: Observations, units: np.ndarray) -> float:
    """How many lives did not simply die in their first interval."""
    event = data.upper < np.inf
    kind = column(data, "kind")
    at_entry = data.lower == data.entry
    none_survive = (kind == LIVES) | ((kind == INITIAL) & (column(data, "survivors") == 0))
    died_at_once = event & at_entry & (data.upper > data.lower) & np.isinf(column(data, "horizon")) & none_survive
    return float(units @ ~(died_at_once | (~event & at_entry)))


class Lives(Kind):
    """Its totals count each age of exposures as one life. Their details are these.

    - `informative`: how many lives did not simply die in their first interval.
    - `certain`, `possible`: for each of the model's causes, the events known to be by it, and those that may be.
    - `late`, `weighted`, `binomial causes`: not 0 if any life enters after time 0, any has a weight, or there are
      initial exposures by cause.
    """

    guide: ClassVar[type[HazardGuide]] = HazardGuide

    @staticmethod
    def claims(model: Any) -> bool:
        return isinstance(model, Hazard)

    def require_units(self, model: Any, data: Any) -> None:
        require_observations(data, model)

    def margins(self, flat: Flat) -> list[Margin]:
        return [Margin(None, flat, slice(None))]

    def require_sound(self, flat: Flat, data: Observations) -> None:
        require_consistent(flat, flat.free, data)

    def causes(self, model: Hazard) -> tuple[str, ...]:
        return tuple(model.by_cause())

    def independent_units(self, model: Any, data: Observations) -> Independent:
        if data.life is None:
            return Independent(np.arange(len(data)))
        numbers, codes = np.unique(data.life, return_inverse=True)
        return Independent(codes, numbers if data.ids is None else data.ids[numbers], "id")

    def resampled(self, flat: Flat, data: Observations, cluster: Any) -> Sampler | None:
        if data.kind is not None:
            raise DataError('Exposures have no lives to resample. Use kind="parametric".')
        return None

    def redrawn(self, model: Any, data: Observations, withdrawal: Any, edges: Any) -> Sampler:
        return resampling.parametric(model, data, withdrawal, edges)

    def row_laws(self, model: Hazard, data: Observations) -> tuple[Hazard, Observations]:
        """A bound model and concrete rows that can be taken one at a time, since each holds all that acts on it."""
        return model, data

    def events_expected(self, model: Hazard, data: Observations, cause: Any, own_rows: bool) -> Events:
        """For rows from `row_laws`. They are `own_rows` if the model was fitted to them."""
        return events_expected(model, data, cause)

    def residuals(self, fit: Any, name: str, cause: Any, data: Observations | None) -> Any:
        return event_residuals(fit, name, cause, data) if name in NAMES else NotImplemented

    def simulate(self, model: Any, n: int | None, seed: Any, options: dict[str, Any]) -> Any:
        return simulation.simulate(model, n, seed, options)

    def multipliers(self, data: Observations[ArrayT]) -> ArrayT:
        return multiplicity(data)

    def sandwich_weights(self, data: Observations[ArrayT]) -> ArrayT | None:
        return sandwich_weights(data)

    def linked(self, data: Observations) -> bool:
        return data.life is not None

    def independent(self, data: Observations[Array], rows: Array) -> Array:
        if data.life is None:
            return rows
        found = course(data)
        times = multiplicity(data)
        life = found.placed(jnp.cumsum(found.opens) - 1)
        scores, whole = (jax.ops.segment_sum(each, life, len(data))[life] for each in (rows, jnp.asarray(times)))
        # Shared out so that the outer products of a life's rows add up to that of its score.
        return scores * jnp.sqrt(times / jnp.where(whole > 0, whole, 1.0))[:, None]

    def events(self, data: Observations[Array]) -> Array:
        return super().events(data) * (data.upper < np.inf)

    def totals(self, flat: Flat, data: Observations) -> Totals:
        members = membership(flat.model, data)
        event = data.upper < np.inf
        count = data.count if data.weight is None else data.count * (data.weight > 0)
        units = count if data.kind is None else np.where(data.kind == LIVES, count, column(data, "exposure") > 0)
        if data.causes:
            by_label = np.roll(np.bincount(data.cause + 1, count * event, len(data.causes) + 1), -1)
        else:
            by_label = np.array([np.count_nonzero(event) * count[0] if count.strides == (0,) else count @ event])
        lives = float(units.sum())
        details = {
            "informative": lives if data.exact else _informative(data, units),
            "certain": by_label @ (members & (members.sum(axis=1, keepdims=True) == 1)),
            "possible": by_label @ members,
            "late": enters_late(data),
            "weighted": data.weight is not None,
            "binomial causes": data.survivors is not None and len(data.causes) > 1,
        }
        weight = lives if data.weight is None else float(units @ data.weight)
        if data.life is not None and lives:
            spells = lives
            lives = float(units[units > 0] @ one_row_each(data.life[units > 0]))
            weight = lives if data.weight is None else weight * lives / spells
        return Totals(len(data), lives, weight, float(by_label.sum()), details)

    def fingerprint(self, flat: Flat, data: Observations) -> float:
        labels = data.causes if len(flat.model.by_cause()) > 1 else [""] * len(data.causes)
        causes = np.array([zlib.crc32(label.encode()) for label in (*labels, "")])[data.cause]
        plain = [data.entry, data.lower, data.upper, *(column(data, name) for name in ("horizon", "exposure", "kind"))]
        mixed = fingerprints([values + 0.0 for values in (*plain, causes, np.ones(len(data)))])
        deaths = np.where(column(data, "kind") == LIVES, 1.0, 1.0 + data.count)
        return float((multiplicity(data) * deaths) @ (mixed / 2.0**64 - 0.5))

    def extent(self, data: Observations) -> tuple[float, float]:
        return ages_seen(data)

    def is_expensive(self, flat: Flat, data: Observations) -> bool:
        by_row = any(leaf.tabled and not leaf.expands for leaf in leaves(flat.model))
        return by_row or (not data.exact and len(flat.model.by_cause()) > 1)

    def sample(self, data: Observations, size: int) -> Observations:
        sample = subsample(data, size)
        return data if sample is data else unlinked(sample)

    def joined(self, parts: Sequence[Observations]) -> Observations:
        return combine(*(part.replace(ids=None) for part in parts))

    def merged(self, flat: Flat, data: Observations) -> Observations:
        if len(data) <= _TRIED or data.kind is not None or data.life is not None or self.interwoven(flat, data):
            return data
        optional = [values for values in (data.horizon, data.weight) if values is not None]
        design = [values for parts in (*flat.columns(data).values(), data.design.get(CLUSTER, ())) for values in parts]
        columns = [c for c in (data.lower, data.upper, data.entry, data.cause, *optional, *design) if c.strides != (0,)]
        sample = np.arange(_TRIED) * (len(data) // _TRIED)
        if not columns or len(np.unique(fingerprints(columns, sample))) > 0.9 * _TRIED:
            return data
        _, first, group = np.unique(fingerprints(columns), return_index=True, return_inverse=True)
        if len(first) > len(data) / 2 or not all(np.array_equal(values[first][group], values) for values in columns):
            return data
        return data.replace(table=None)[first].replace(count=np.bincount(group, data.count))

    def packed(
        self,
        flat: Flat,
        data: Observations,
        centers: Mapping[str, np.ndarray],
        placement: Placement,
        whole: Totals | None,
    ) -> Packed:
        if whole is None:
            return PackedLives(flat, data, centers, placement)
        return PooledLives(flat, data, centers, placement, bool(whole.details["late"]))

    def traced(self, model: Any, data: Observations[Array], panels: Any, *, verified: bool = True) -> Array:
        return traced_values(model, data, panels, verified=verified)
