"""Trace a function of one chain, and run each of its operations on a trailing axis of chains.

XLA's CPU code vectorises the last axis only, and `jax.vmap` keeps moving the mapped axis to the
front, which leaves loops over a site's three coordinates. Any operation without a rule here goes
through `jax.vmap` by itself, so a missing rule only costs speed.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsa._core import fallback, jax_internals, ragged
from jaxsa._core.interpreter import called_jaxpr, interpret
from jaxsa._core.tree import move_axis
from jaxsa._cpu.lanes import indexing, marks, shapes, sums, trigonometry
from jaxsa._cpu.lanes.values import Value, knows, rewrite, store

RULES = {**shapes.RULES, **sums.RULES, **indexing.RULES, **trigonometry.RULES}


def vmap(
    function: Callable[..., Any], in_axes: Sequence[int | None], out_axes: int
) -> Callable[..., Any]:
    """Like `jax.vmap`, with one axis or None for each argument, and one axis for all outputs."""

    def mapped(*args: Any) -> Any:
        if fallback.plain_requested():
            return jax.vmap(function, in_axes, out_axes)(*args)
        try:
            return _in_lanes(function, in_axes, out_axes, args)
        except Exception as error:
            # If the fault lies in the function itself, this raises before anything is warned of.
            plain = jax.vmap(function, in_axes, out_axes)(*args)
            fallback.warn_once(fallback.LANES, error)
            return plain

    return mapped


def _in_lanes(function: Callable[..., Any], in_axes: Any, out_axes: int, args: Any) -> Any:
    values = [
        Value(leaf, False) if axis is None else Value(jnp.moveaxis(leaf, axis, -1), True)
        for arg, axis in zip(args, in_axes, strict=True)
        for leaf in jax.tree.leaves(arg)
    ]
    lanes = next(value.array.shape[-1] for value in values if value.mapped)
    ones = jax.tree.unflatten(jax.tree.structure(args), map(Value.of_one_chain, values))
    traced, types = jax.make_jaxpr(function, return_shape=True)(*ones)
    outputs = [value.spread(lanes) for value in _run(traced, values, lanes)]
    return move_axis(jax.tree.unflatten(jax.tree.structure(types), outputs), -1, out_axes)


def _run(traced: Any, inputs: Sequence[Value], lanes: int) -> list[Value]:
    jaxpr, constants = jax_internals.open_jaxpr(traced)
    if any(jax_internals.is_mutable(one) for equation in jaxpr.eqns for one in equation.outvars):
        # The reads and writes of a mutable array cannot be mapped one at a time.
        return _by_vmap(lambda *arrays: jax_internals.run_jaxpr(jaxpr, constants, arrays), inputs)

    def apply(equation: Any, values: list[Value]) -> list[Value]:
        with equation.ctx.manager:
            return _apply(equation, values, lanes)

    return interpret(traced, inputs, apply, lambda constant, _: Value(constant, False))


def _by_vmap(function: Callable[..., list[Any]], inputs: Sequence[Value]) -> list[Value]:
    axes = tuple(-1 if value.mapped else None for value in inputs)
    outputs = jax.vmap(function, axes, -1)(*(value.array for value in inputs))
    return [Value(output, True) for output in outputs]


def _apply(equation: Any, inputs: list[Value], lanes: int) -> list[Value]:
    primitive, arrays = equation.primitive, [value.array for value in inputs]

    def bind(*arrays: Any) -> list[Any]:
        return jax_internals.run_equation(equation, arrays)

    if not any(value.mapped for value in inputs):
        return [Value(output, False) for output in bind(*arrays)]
    if (output := _by_rule(equation, inputs, lanes)) is not None:
        return [Value(output, True)]
    if (inner := called_jaxpr(equation)) is not None:
        return _run(inner, inputs, lanes)
    loop = {"scan": _scan, "while": _while}.get(primitive.name)
    if loop is not None and (outputs := loop(equation, inputs, lanes)) is not None:
        return [Value(output, True) for output in outputs]
    return _by_vmap(bind, inputs)


def _by_rule(equation: Any, inputs: list[Value], lanes: int) -> Any:
    name, mark = equation.primitive.name, marks.mark_of(equation)
    if mark in marks.STORED:
        return store(inputs[0].array)
    if mark == marks.REWRITTEN:
        return rewrite(inputs[0].array)
    if mark == marks.FOLDED:
        return sums.fold(inputs[0].array)
    if mark == marks.TOTAL:
        return RULES["reduce_sum"](equation, inputs, lanes)
    if name == ragged.NAME and not inputs[0].mapped:
        return _ragged_sum(equation, inputs, lanes)
    return RULES[name](equation, inputs, lanes) if name in RULES and knows(equation) else None


def _ragged_sum(equation: Any, inputs: list[Value], lanes: int) -> Any:
    """When all chains have the same number of pieces, each piece is evaluated in lanes."""

    def piece(k: Any) -> Any:
        outputs = _run(equation.params["piece"], [Value(k, False), *inputs[1:]], lanes)
        return outputs[0].spread(lanes)

    return ragged.ragged_sum(inputs[0].array, piece)


def _scan(equation: Any, inputs: list[Value], lanes: int) -> list[Any] | None:
    """Run a scan in lanes, if every carry differs from chain to chain.

    Any other scan is left to `jax.vmap`, which keeps a shared counter as a single number.
    """
    body = equation.params["jaxpr"]
    start, carried = jax_internals.scan_counts(equation)
    end = start + carried
    fixed, first, rows = inputs[:start], inputs[start:end], inputs[end:]
    if not all(value.mapped for value in first):
        return None

    def turn(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        now = [
            Value(array, like.mapped) for array, like in zip(carry + row, first + rows, strict=True)
        ]
        outputs = [value.spread(lanes) for value in _run(body, fixed + now, lanes)]
        return outputs[:carried], outputs[carried:]

    carry, stack = ([value.array for value in values] for values in (first, rows))
    options = {name: equation.params[name] for name in ("length", "reverse")}
    last, stacked = lax.scan(turn, carry, stack, **options)
    return last + stacked


def _while(equation: Any, inputs: list[Value], lanes: int) -> list[Any] | None:
    """Run a loop in lanes until all chains are done, if every carry differs among them."""
    params, count = equation.params, len(equation.outvars)
    fixed, first, split = inputs[:-count], inputs[-count:], params["cond_nconsts"]
    if equation.effects or not count or not all(value.mapped for value in first):
        return None

    def run(name: str, fixed: list[Value], carry: list[Any]) -> list[Any]:
        outputs = _run(params[name], fixed + [Value(array, True) for array in carry], lanes)
        return [value.spread(lanes) for value in outputs]

    def with_test(carry: list[Any]) -> tuple[Any, list[Any]]:
        return run("cond_jaxpr", fixed[:split], carry)[0], carry

    def turn(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        going, carry = state
        pairs = zip(run("body_jaxpr", fixed[split:], carry), carry, strict=True)
        return with_test([lax.select(jnp.broadcast_to(going, a.shape), a, b) for a, b in pairs])

    state = with_test([value.array for value in first])
    return lax.while_loop(lambda state: state[0].any(), turn, state)[1]
