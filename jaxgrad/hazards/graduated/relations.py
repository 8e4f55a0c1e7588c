"""Graduation by reference to a standard table."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.graduated import search
from jaxgrad.hazards.graduated.drawn import cubic_pieces, interpolate, natural_slopes
from jaxgrad.hazards.graduated.standard import StandardTable, _Tabular, age_ranges, yearly_hazards
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import anonymous, known, parameter, require_names
from jaxgrad.numerics.precision import Array, as_float, namespace
from jaxgrad.observations.sketch import Sketch

# Each relation's formula, and the values at which it gives the standard table itself.
RELATIONS = {
    "linear": ("q(x) = a + b qs(x)", {"a": 0.0, "b": 1.0}),
    "age_linear": ("q(x) = (a + b x) qs(x)", {"a": 1.0, "b": 0.0}),
    "additive": ("hazard(x) = standard(x) + k", {"k": 0.0}),
    "proportional": ("hazard(x) = b standard(x)", {"b": 1.0}),
    "shift": ("hazard(x) = standard(x + k)", {"k": 0.0}),
}
_FORMS = tuple(RELATIONS)
# Those that give a rate, and not a hazard.
_OF_RATES = _FORMS[:2]


class Relation(_Tabular):
    """A table whose rates are a function of those of a standard table.

    With `qs` the standard's rate at age x, and hazards `-log(1 - q)` over each year of age:

    | `form` | relation |
    |---|---|
    | "linear" | `q = a + b qs` |
    | "age_linear" | `q = (a + b x) qs` |
    | "additive" | the hazard is the standard's plus `k` |
    | "proportional" | the hazard is `b` times the standard's |
    | "shift" | the hazard is the standard's at age `x + k`, between ages by a cubic spline in its logarithm |

    Args:
        table: The standard table. Of a select table the ultimate rates are used: see its `at_duration`.
        form: One of the names above, or your own function `(x, qs, **parameters) -> q`, written with `jax.numpy`.
        **values: The parameters' values. Your own function needs one for each, from which a fit starts.
    """

    form: str | Callable[..., Any]
    names: tuple[str, ...] = eqx.field(static=True)
    table: StandardTable = known()
    values: Array = anonymous(labels="names")
    spline: Array | None = known()

    def __init__(self, table: StandardTable, form: str | Callable[..., Any] = "proportional", **values: Any) -> None:
        if not isinstance(table, StandardTable):
            raise TypeError(f"A Relation needs a table from read_standard_table, not {type(table).__name__}.")
        if isinstance(form, str):
            if form not in RELATIONS:
                raise ValueError(f"There is no relation {form!r}. Give a function, or one of {', '.join(RELATIONS)}.")
            require_names(values, RELATIONS[form][1], f"in the relation {form!r}")
            values = RELATIONS[form][1] | values
        self.table, self.form, self.names, self.values = table, form, tuple(values), as_float(list(values.values()))
        self.spline = _log_spline(table) if form == "shift" else None

    def __repr__(self) -> str:
        form = repr(self.form) if isinstance(self.form, str) else getattr(self.form, "__name__", "function")
        values = self.values.tolist() if isinstance(self.values, np.ndarray) else ()
        shown = "".join(f", {name}={value!r}" for name, value in zip(self.names, values, strict=False))
        return f"Relation({self.table!r}, {form}{shown})"

    def formula(self) -> str:
        """The relation written out in the parameters' names."""
        if isinstance(self.form, str):
            return RELATIONS[self.form][0]
        return f"q(x) = {getattr(self.form, '__name__', 'function')}({', '.join(['x', 'qs(x)', *self.names])})"

    def _standard(self) -> StandardTable:
        return self.table

    def _yearly(self, years: Any) -> Array:
        ages, q = (jnp.asarray(values)[years] for values in (self.table.ages, self.table.q))
        closed, q, values = q == 1, jnp.where(q == 1, 0.5, q), jnp.asarray(self.values)
        if not isinstance(self.form, str):
            function = self.form
            named = dict(zip(self.names, values, strict=True))
            hazards = yearly_hazards(jnp.vectorize(lambda x, rate: function(x, rate, **named))(ages, q))
        else:
            offset, *factors = _terms(self.form, ages, q)
            line = sum((value * factor for value, factor in zip(values, factors, strict=True)), offset)
            if self.form == "shift":
                hazards = _shifted(self.table, cubic_pieces(*jnp.asarray(self.spline)), line)
            else:
                hazards = yearly_hazards(line) if self.form in _OF_RATES else line
        return jnp.where(closed, jnp.inf, hazards)

    def adapted(self, sketch: Sketch) -> "Relation":
        self.table.adapted(sketch)
        return self

    def starting_points(self, sketch: Sketch) -> Sequence["Relation"]:
        ages, deaths, exposure = map(np.array, search.binned(sketch))
        table = self.table
        middles, hazards = table.ages[table.q < 1] + 0.5, -np.log1p(-table.q[table.q < 1])
        standard = np.interp(ages, middles, hazards)
        ratio = deaths.sum() / (exposure @ standard)
        if self.form == "shift":
            least, most = np.ceil(middles[0] - ages[0] - 0.25), np.floor(middles[-1] - ages[-1] + 0.25)
            shifts = np.append(np.arange(least, most + 1), 0.0)
            shifted = np.interp(ages + shifts[:, None], middles, hazards)
            start = [shifts[np.nanargmax(np.log(shifted) @ deaths - shifted @ exposure)]]
        elif isinstance(self.form, str):
            # Short of any rate of 1 or hazard of 0, where the likelihood is not defined.
            multiple = min(ratio, 0.99 / -np.expm1(-standard.max()))
            added = max((deaths.sum() - exposure @ standard) / exposure.sum(), -0.5 * standard.min())
            starts = {"linear": [0.0, multiple], "age_linear": [multiple, 0.0], "additive": [added]}
            start = starts.get(self.form, [ratio])
        else:
            return [self]
        return [replace(self, values=as_float(start))]

    def explain_failure(self, sketch: Sketch) -> str | None:
        if self.form == "shift":
            ages, middles = search.binned(sketch).ages, self.table.ages[self.table.q < 1] + 0.5
            return (
                f"the best shift takes age {np.floor(ages[0]):g} or {np.floor(ages[-1]):g} outside the standard table, "
                f"which runs from {middles[0] - 0.5:g} to {middles[-1] - 0.5:g}. Leave out the ages at that end."
            )
        if isinstance(self.form, str) and len(search.binned(sketch).ages) >= len(self.names):
            return (
                "the likelihood rises until a rate reaches 0 or 1 at some age. Use the proportional relation, or "
                "leave out the ages that have no deaths."
            )
        return None


def _terms(form: str, ages: Array, q: Array) -> tuple[Any, ...]:
    """A relation's rate, hazard or shifted age is linear in its parameters: the constant, and the factor of each."""
    hazards = -namespace(q).log1p(-q)
    return {
        "linear": (0.0, 1.0, q),
        "age_linear": (0.0, q, ages * q),
        "additive": (hazards, 1.0),
        "proportional": (0.0, hazards),
        "shift": (ages, 1.0),
    }[form]


def _shifted(table: StandardTable, pieces: Array, ages: Array) -> Array:
    """The standard's hazard over the years that begin at any ages."""
    hazards = jnp.exp(jnp.vectorize(lambda x: interpolate(pieces, x))(ages))
    hazards = jnp.where(ages > pieces[-1, 0] + 0.5, jnp.where(table.q[-1] == 1, jnp.inf, jnp.nan), hazards)
    return jnp.where(ages < pieces[0, 0] - 0.5, jnp.nan, hazards)


class _AnyRelation(_Tabular):
    """A `Relation` whose form is data, so that one compilation fits all five. A spare parameter is held at 0."""

    values: Array = parameter()
    table: StandardTable = known()
    form: Array = known()
    terms: Array = known()
    pieces: Array | None = known()

    def _standard(self) -> StandardTable:
        return self.table

    def _yearly(self, years: Any) -> Array:
        offset, first, second = jnp.asarray(self.terms)[:, years]
        line = offset + self.values[0] * first + self.values[1] * second
        hazards = jnp.where(self.form < len(_OF_RATES), yearly_hazards(line), line)
        if self.pieces is not None:
            shift = self.form == _FORMS.index("shift")
            ages = jnp.where(shift, line, self.pieces[0, 0])
            hazards = jnp.where(shift, _shifted(self.table, self.pieces, ages), hazards)
        return jnp.where(jnp.asarray(self.table.q)[years] == 1, jnp.inf, hazards)

    def trimmed(self) -> Relation:
        form = _FORMS[int(self.form)]
        return Relation(self.table, form, **dict(zip(RELATIONS[form][1], self.values, strict=False)))

    def adapted(self, sketch: Sketch) -> "_AnyRelation":
        self.table.adapted(sketch)
        return self

    def starting_points(self, sketch: Sketch) -> Sequence["_AnyRelation"]:
        return [any_relation(point) for point in self.trimmed().starting_points(sketch)]

    def explain_failure(self, sketch: Sketch) -> str | None:
        return self.trimmed().explain_failure(sketch)


def any_relation(law: Relation) -> _AnyRelation:
    """The same hazard as a relation of a named form."""
    table, form = law.table, str(law.form)
    terms = np.broadcast_arrays(*_terms(form, table.ages, np.where(table.q == 1, 0.5, table.q)), 0.0)[:3]
    pieces = cubic_pieces(*_log_spline(table)) if _can_shift(table) else None
    return _AnyRelation(np.append(law.values, 0.0)[:2], table, as_float(_FORMS.index(form)), np.stack(terms), pieces)


def _can_shift(table: StandardTable) -> bool:
    return bool(table.q.all() and np.count_nonzero(table.q < 1) >= 2)


def _log_spline(table: StandardTable) -> np.ndarray:
    """The ages, values and slopes of the spline through the logs of a table's hazards."""
    if not _can_shift(table):
        where = f": it is 0 at age {age_ranges(table.ages[table.q == 0])}" * bool((table.q == 0).any())
        raise DataError(f"A shift needs a table of two or more ages with positive rates{where}.")
    ages, logs = table.ages[table.q < 1], np.log(-np.log1p(-table.q[table.q < 1]))
    return np.stack([ages, logs, natural_slopes(np.asarray(ages), logs)])
