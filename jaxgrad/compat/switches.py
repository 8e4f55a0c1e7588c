"""The times at which a function changes from one formula to another, read from the operations that it performs.

A comparison, `minimum`, `maximum`, `clip`, `abs`, `sign` or `interp` whose argument is a straight line in time
switches where that line crosses zero. So does one between a constant and a monotone function of such a line. The
crossing is itself a function of whatever the line holds, so it moves with the parameters and the covariates, and can
be differentiated. Any other switch is left for a mesh to find.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxgrad.compat.jaxprs import apply_equation

_LINEAR = frozenset({
    "add", "add_any", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "expand_dims", "concatenate", "stack",
    "slice", "transpose", "reduce_sum", "copy", "copy_p", "convert_element_type", "stop_gradient",
})  # fmt: skip
_BETWEEN_TWO = frozenset({"lt", "le", "gt", "ge", "min", "max"})


class _Value(NamedTuple):
    """A value that is constant in time (degree 0) or a straight line (1). Anything else is None.

    With `undo`, it is a monotone function of that line, which takes a value where the line takes `undo(value)`.
    """

    array: jax.Array
    degree: int
    undo: Callable[[jax.Array], jax.Array] | None = None


def _where_positive(function: Callable[[jax.Array], jax.Array], value: jax.Array) -> jax.Array:
    """A level that is never reached gives infinity, with finite derivatives."""
    reached = (value > 0) & jnp.isfinite(value)
    return jnp.where(reached, function(jnp.where(reached, value, 1.0)), jnp.inf)


def _quotient(top: jax.Array, bottom: jax.Array | float) -> jax.Array:
    reached = (bottom != 0) & jnp.isfinite(top) & jnp.isfinite(bottom)
    return jnp.where(reached, jnp.where(reached, top, 0.0) / jnp.where(reached, bottom, 1.0), jnp.inf)


def _root(value: jax.Array, power: jax.Array | float) -> jax.Array:
    return _exp(_quotient(_where_positive(jnp.log, value), power))


def _exp(value: jax.Array) -> jax.Array:
    reached = value < jnp.log(jnp.finfo(jnp.result_type(value)).max) / 4
    return jnp.where(reached, jnp.exp(jnp.where(reached, value, 0.0)), jnp.inf)


# For each operation, the argument that gives the result y: from the constant c, and whether that argument is first.
_INVERSES: dict[str, Callable[[jax.Array, Any, bool], jax.Array]] = {
    **dict.fromkeys(("max", "min", "convert_element_type", "copy", "copy_p"), lambda y, c, first: y),
    "neg": lambda y, c, first: -y,
    "add": lambda y, c, first: y - c,
    "sub": lambda y, c, first: y + c if first else c - y,
    "mul": lambda y, c, first: _quotient(y, c),
    "div": lambda y, c, first: jnp.where(jnp.isfinite(y), y, 0.0) * c + jnp.where(jnp.isfinite(y), 0.0, jnp.inf)
    if first
    else _quotient(c, y),
    "exp": lambda y, c, first: _where_positive(jnp.log, y),
    "log": lambda y, c, first: _exp(y),
    "sqrt": lambda y, c, first: _root(y, 0.5),
    "pow": lambda y, c, first: _root(y, c) if first else _quotient(*(_where_positive(jnp.log, v) for v in (y, c))),
}  # fmt: skip


def _monotone(name: str, known: list[_Value]) -> _Value | None:
    """The result of an operation on one value that depends on time, if it can be undone."""
    varying = [value for value in known if value.degree]
    if name not in _INVERSES or len(varying) != 1:
        return None
    line = varying[0]
    constant = next((value.array for value in known if not value.degree), None)
    before = line.undo or (lambda y: y)
    return _Value(line.array, 1, lambda y: before(_INVERSES[name](y, constant, known[0] is line)))


def _degree(name: str, degrees: list[int], floating: bool) -> int | None:
    if not any(degrees):
        return 0
    scaled = (name in ("mul", "dot_general") and sum(degrees) == 1) or (name == "div" and not degrees[1])
    return 1 if floating and (name in _LINEAR or scaled) else None


def _crossing(name: str, inputs: Sequence[_Value | None]) -> list[jax.Array]:
    """The lines whose zeros this operation switches at."""
    if name == "clamp":
        return _crossing("max", inputs[:2]) + _crossing("min", inputs[1:])
    known = [value for value in inputs if value is not None]
    if len(known) < len(inputs) or not any(value.degree for value in known):
        return []
    if curved := [value for value in known if value.undo]:
        levels = [value.array for value in known if not value.degree] if name in _BETWEEN_TWO else []
        levels = [jnp.zeros(())] if name in ("abs", "sign") else levels
        dtype = jnp.result_type(curved[0].array)
        return [
            value.array - value.undo(jnp.asarray(level, dtype)) for value in curved if value.undo for level in levels
        ]
    if name in _BETWEEN_TWO:
        return [known[0].array - known[1].array]
    if "searchsorted" in name and len(known) == 2:
        return [jnp.ravel(known[0].array)[:, None] - jnp.ravel(known[1].array)[None]]
    return [known[0].array] if name in ("abs", "sign") else []


def _inner(equation: Any) -> Any:
    """The body of a call. A function with a derivative rule of its own counts as smooth, unless it is one switch."""
    if equation.primitive.name in ("jit", "pjit"):
        return equation.params["jaxpr"]
    body = equation.params.get("call_jaxpr") if equation.primitive.name == "custom_jvp_call" else None
    return body if body is not None and len(body.eqns) == 1 else None


def _follow(closed: Any, arguments: Sequence[_Value | None], lines: list[jax.Array]) -> list[_Value | None]:
    """Run what is constant or straight in a traced function, and collect the lines that it switches on."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.constvars, (_Value(array, 0) for array in getattr(closed, "consts", ())), strict=True))
    values |= {variable: value for variable, value in zip(jaxpr.invars, arguments, strict=True) if value is not None}

    def read(variable: Any) -> _Value | None:
        return _Value(variable.val, 0) if isinstance(variable, Literal) else values.get(variable)

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inputs = [read(each) for each in equation.invars]
        body = _inner(equation)
        known = [value for value in inputs if value is not None]
        results: list[_Value | None] = []
        if "searchsorted" in equation.params.get("name", "") and len(inputs) == 2:
            lines += _crossing("searchsorted", inputs)
        if body is not None and any(value.degree for value in known):
            results = _follow(body, inputs, lines)
        elif len(known) == len(inputs) and not equation.effects:
            lines += _crossing(name, inputs)
            floating = all(jnp.issubdtype(each.aval.dtype, jnp.floating) for each in equation.outvars)
            degree = _degree(name, [value.degree for value in known], floating)
            if degree is not None and not any(value.undo for value in known):
                results = [
                    _Value(array, degree) for array in apply_equation(equation, [value.array for value in known])
                ]
            elif floating:
                results = [_monotone(name, known)]
        values |= {variable: value for variable, value in zip(equation.outvars, results, strict=False) if value}
    return [read(variable) for variable in jaxpr.outvars]


def switch_times(function: Callable[[jax.Array], jax.Array], dtype: Any) -> jax.Array:
    """The times at which a function of one time switches on a straight line. A line that is level gives infinity."""
    zero = jnp.zeros((), dtype)
    closed = jax.make_jaxpr(function)(zero)

    def lines(t: jax.Array) -> jax.Array:
        found: list[jax.Array] = []
        _follow(closed, [_Value(t, 1)], found)
        return jnp.concatenate([jnp.zeros(0, dtype), *(jnp.ravel(line).astype(dtype) for line in found)])

    start, slope = jax.jvp(lines, (zero,), (jnp.ones((), dtype),))
    crosses = (slope != 0) & jnp.isfinite(start)
    return jnp.where(crosses, -jnp.where(crosses, start, 0.0) / jnp.where(crosses, slope, 1.0), jnp.inf)
