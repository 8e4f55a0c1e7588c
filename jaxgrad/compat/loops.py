"""A sum whose number of terms is known only as it runs, with derivatives of any order in either mode.

`lax.while_loop` has no reverse mode, since it could not store its steps. A sum needs none stored: its derivative is
another such sum, and so is the transpose of that. So it is a primitive here, and each of its rules gives it again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir

from jaxgrad.compat.jaxprs import apply_equation

Arrays = Sequence[Array]


def _shapes(tree: Any) -> Any:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(jnp.shape(array), jnp.result_type(array)), tree)


def _run(equations: Sequence[Any], values: dict[Any, Any]) -> None:
    for equation in equations:
        results = apply_equation(equation, [_read(values, each) for each in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))


def _read(values: dict[Any, Any], variable: Any) -> Any:
    return variable.val if isinstance(variable, Literal) else values[variable]


def _hoisted(function: Callable[[Any], Any], example: Any) -> tuple[Callable[[Arrays, Arrays], Arrays], Arrays]:
    """Do now all of a function that does not depend on its argument, which XLA would do again in each round of a loop.

    Returns:
        The rest, as a function of the argument's leaves and of some constants; and those constants.
    """
    closed = jax.make_jaxpr(function)(_shapes(example))
    jaxpr: Any = closed.jaxpr
    varying = set(jaxpr.invars)
    before: list[Any] = []
    inside: list[Any] = []
    for equation in jaxpr.eqns:
        varies = any(each in varying for each in equation.invars if isinstance(each, Var))
        (inside if varies else before).append(equation)
        varying.update(equation.outvars if varies else ())
    known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    _run(before, known)
    read = [*(each for equation in inside for each in equation.invars), *jaxpr.outvars]
    kept: list[Any] = list(dict.fromkeys(each for each in read if isinstance(each, Var) and each not in varying))

    def rest(leaves: Arrays, constants: Arrays) -> Arrays:
        values = dict(zip((*jaxpr.invars, *kept), (*leaves, *constants), strict=True))
        _run(inside, values)
        return [_read(values, each) for each in jaxpr.outvars]

    return rest, [jnp.asarray(known[each], each.aval.dtype) for each in kept]


class _Loop(NamedTuple):
    """What a sum does in each round. Its operands are its state, the constants of `advance` and those of `terms`.

    Attributes:
        advance: From the state and its constants, the next state. The first array of a state says whether to go on.
        terms: From that next state and its constants, what is added to each total.
        sizes: How many arrays the state has, and how many constants `advance` has.
    """

    advance: Callable[[Arrays, Arrays], Arrays]
    terms: Callable[[Arrays, Arrays], Arrays]
    sizes: tuple[int, int]

    def parted(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
        first, second = self.sizes[0], sum(self.sizes)
        return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def _bind(loop: _Loop, state: Arrays, steering: Arrays, constants: Arrays) -> Arrays:
    # Under `jit` the terms are traced once, here, and every later rule finds that trace.
    terms = jax.jit(loop.terms)
    totals = tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in terms.eval_shape(state, constants))
    return _primitive().bind(*state, *steering, *constants, loop=loop._replace(terms=terms), totals=totals)


def _summed(*operands: Array, loop: _Loop, totals: Sequence[Any]) -> Arrays:
    state, steering, constants = loop.parted(operands)

    def one_round(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        later = loop.advance(carry[0], steering)
        return later, list(map(jnp.add, carry[1], loop.terms(later, constants)))

    zeros = [jnp.zeros(total.shape, total.dtype) for total in totals]
    return lax.while_loop(lambda carry: jnp.any(carry[0][0]), one_round, (state, zeros))[1]


def _with_some(arrays: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    given = dict(zip(places, values, strict=True))
    return [given.get(place, array) for place, array in enumerate(arrays)]


def _jvp(primals: Arrays, tangents: Sequence[Any], *, loop: _Loop, totals: Sequence[Any]) -> tuple[Arrays, Arrays]:
    state, steering, constants = loop.parted(primals)
    changes = loop.parted(tangents)[2]
    moving = [place for place, change in enumerate(changes) if not isinstance(change, ad.Zero)]
    size = len(constants)

    def derivatives(state: Arrays, both: Arrays) -> Arrays:
        def of_moving(*values: Array) -> Arrays:
            return loop.terms(state, _with_some(both[:size], moving, values))

        return jax.jvp(of_moving, [both[place] for place in moving], list(both[size:]))[1]

    both = [*constants, *(changes[place] for place in moving)]
    values = _primitive().bind(*primals, loop=loop, totals=totals)
    return values, _bind(loop._replace(terms=derivatives), state, steering, both)


def _transpose(cotangents: Sequence[Any], *operands: Any, loop: _Loop, totals: Sequence[Any]) -> list[Any]:
    state, steering, constants = loop.parted(operands)
    linear = [place for place, each in enumerate(constants) if ad.is_undefined_primal(each)]
    known = [place for place in range(len(constants)) if place not in linear]
    shapes = [jax.ShapeDtypeStruct(constants[place].aval.shape, constants[place].aval.dtype) for place in linear]
    empty = [None] * len(constants)

    def pulled_back(state: Arrays, both: Arrays) -> Arrays:
        given = _with_some(empty, known, both[: len(known)])
        zeros = [jnp.zeros(shape.shape, shape.dtype) for shape in shapes]
        # The terms are linear in these, so their derivative anywhere is the terms themselves.
        pull = jax.vjp(lambda *values: loop.terms(state, _with_some(given, linear, values)), *zeros)[1]
        return list(pull(list(both[len(known) :])))

    both = [*(constants[place] for place in known), *map(ad.instantiate_zeros, cotangents)]
    pulled = _bind(loop._replace(terms=pulled_back), state, steering, both)
    return [None] * sum(loop.sizes) + _with_some(empty, linear, pulled)


def _batch(_: Any, operands: Arrays, axes: Sequence[int | None], *, loop: _Loop, totals: Sequence[Any]) -> Any:
    """All members of a batch go round until the last has finished."""
    if all(axis is None for axis in axes):
        return _primitive().bind(*operands, loop=loop, totals=totals), [None] * len(totals)
    size = next(array.shape[axis] for array, axis in zip(operands, axes, strict=True) if axis is not None)
    state, steering, constants = loop.parted(operands)
    state_axes, steering_axes, constant_axes = loop.parted(axes)
    # Directions of a derivative share one course.
    axis = 0 if any(each is not None for each in (*state_axes, *steering_axes)) else None
    advance = loop.advance
    if axis is not None:
        state = [batching.bdim_at_front(*each, size) for each in zip(state, state_axes, strict=True)]
        advance = jax.vmap(advance, (0, steering_axes))
    terms = jax.vmap(loop.terms, (axis, constant_axes))
    return _bind(_Loop(advance, terms, loop.sizes), state, steering, constants), [0] * len(totals)


def _eagerly(*operands: Array, **options: Any) -> Arrays:
    return jax.jit(functools.partial(_summed, **options))(*operands)


@functools.cache
def _primitive() -> Primitive:
    """Made when it is first needed, so that importing adds nothing to JAX's tables of rules."""
    primitive = Primitive("open_ended_sum")
    primitive.multiple_results = True
    primitive.def_impl(_eagerly)
    primitive.def_abstract_eval(lambda *_, loop, totals: list(totals))
    mlir.register_lowering(primitive, mlir.lower_fun(_summed, multiple_results=True))
    ad.primitive_jvps[primitive] = _jvp
    ad.primitive_transposes[primitive] = _transpose
    batching.fancy_primitive_batchers[primitive] = _batch
    return primitive


@jax.custom_jvp
def _moving_as(value: Array, other: Array) -> Array:
    """The value, with the derivatives of another. The other's own value is not needed, so it is not compiled."""
    return value


_moving_as.defjvp(lambda primals, tangents: (_moving_as(*primals), tangents[1]))


def open_ended_sum(
    advance: Callable[[Any], Any], term: Callable[[Any], Array], first: Any, value: Callable[[Any], Array] | None = None
) -> Array:
    """The sum of a term for each of the states that follow the `first`, up to the first that is the last.

    Args:
        advance: Gives the next state. A state is a named tuple of arrays, whose first says whether another follows.
            Nothing is differentiated through it. Under `vmap` it is applied past the last state too, and the terms of
            what it then gives must be 0, with finite derivatives.
        term: Gives a state's number.
        first: The state before all that are counted.
        value: Gives the same number from what `advance` has already worked out. `term` then serves only derivatives.
    """
    state, structure = jax.tree.flatten(lax.stop_gradient(jax.tree.map(jnp.asarray, first)))
    state = [lax.convert_element_type(array, array.dtype) for array in state]
    first = jax.tree.unflatten(structure, state)
    step, steering = _hoisted(advance, first)
    steering = lax.stop_gradient(steering)

    def total(function: Callable[[Any], Array]) -> Array:
        terms, constants = _hoisted(function, first)
        return _bind(_Loop(step, terms, (len(state), len(steering))), state, steering, constants)[0]

    return total(term) if value is None else _moving_as(lax.stop_gradient(total(value)), total(term))
