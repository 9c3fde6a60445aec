"""Operations that combine many numbers in one: reductions, products, scatters and tables."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsa._terms import lookups, moving
from jaxsa._terms.elements import (
    SHORT,
    Constant,
    Elements,
    Ids,
    ScalarOperation,
    Value,
    conversion,
    folding,
    is_known,
)
from jaxsa._terms.obstacle import OWN_CHANGE, Obstacle

# `argmax`, `argmin` and `cumsum` are unrolled along an axis up to this length, which is assumed to
# list the cases of a piecewise function.
_FEW_CASES = 8
_COMBINE = {
    "reduce_and": ("and", operator.and_),
    "reduce_max": ("max", lax.max),
    "reduce_min": ("min", lax.min),
    "reduce_or": ("or", operator.or_),
    "reduce_prod": ("mul", operator.mul),
}


def _dtype(equation: Any) -> Any:
    return equation.outvars[0].aval.dtype


def _as_rows(ids: Ids, axes: Any) -> Ids:
    """A row for each output of a reduction over these axes."""
    kept = [size for axis, size in enumerate(ids.shape) if axis not in axes]
    moved = np.moveaxis(ids, axes, range(len(kept), ids.ndim))
    return moved.reshape(math.prod(kept), math.prod(ids.shape[axis] for axis in axes))


def _row_sums(elements: Elements, rows: Ids, dtype: Any) -> Ids:
    return elements.sums(rows.ravel(), np.full(len(rows), rows.shape[1]), dtype)


def _sum(elements: Elements, equation: Any, ids: Ids) -> Ids:
    return _row_sums(elements, _as_rows(ids, equation.params["axes"]), _dtype(equation))


def _reduce(elements: Elements, equation: Any, ids: Ids) -> Ids:
    """Record a reduction other than a sum.

    A short one becomes a single operation. A long `any`, `all` or product is rewritten as a
    function of sums, which is not possible for a long maximum or minimum.
    """
    name = equation.primitive.name
    dtype = _dtype(equation)
    rows = _as_rows(ids, equation.params["axes"])
    if 0 < rows.shape[1] <= SHORT:
        return elements.apply(folding(*_COMBINE[name], dtype), *rows.T)

    def each(name: str, function: Callable[..., Any], dtype: Any, *inputs: Ids) -> Ids:
        return elements.apply(ScalarOperation(name, np.dtype(dtype), (), function), *inputs)

    def count(flags: Ids) -> Ids:
        return _row_sums(elements, elements.apply(conversion(np.int32), flags), np.int32)

    if name == "reduce_or" and dtype == np.bool_:
        return each("any", lambda number: number > 0, bool, count(rows))
    if name == "reduce_and" and dtype == np.bool_:
        failures = count(each("not", operator.invert, bool, rows))
        return each("all", lambda number: number == 0, bool, failures)
    if name == "reduce_prod" and dtype.kind == "f":
        logarithms = each("log of size", lambda a: jnp.log(abs(a)), dtype, rows)
        negatives = count(each("is negative", lambda a: a < 0, bool, rows))
        return each(
            "prod", _from_logarithm, dtype, _row_sums(elements, logarithms, dtype), negatives
        )
    raise Obstacle(
        f"`{name.removeprefix('reduce_')}` over {rows.shape[1]:,} numbers is not a sum",
        f"use a sum, such as of a high power in place of a maximum; or {OWN_CHANGE}",
    )


def _along_short_axis(elements: Elements, equation: Any, ids: Ids) -> Ids | None:
    """`argmax`, `argmin` and `cumsum`, which `jnp.select` and `jnp.piecewise` use."""
    name = equation.primitive.name
    params = equation.params
    dtype = _dtype(equation)
    (axis,) = params.get("axes") or [params["axis"]]
    if not 0 < ids.shape[axis] <= _FEW_CASES:
        return None
    parts = list(np.moveaxis(ids, axis, 0))
    if name != "cumsum":

        def place(*values: Any) -> Any:
            return getattr(lax, name)(jnp.stack(values), 0, dtype)

        return elements.apply(ScalarOperation(name, np.dtype(dtype), (), place), *parts)
    step = -1 if params["reverse"] else 1
    add = folding("add", operator.add, dtype)
    sums = list(itertools.accumulate(parts[::step], lambda a, b: elements.apply(add, a, b)))
    return np.stack(sums[::step], axis)


def _from_logarithm(logarithm: Any, negatives: Any) -> Any:
    return jnp.where(negatives & 1, -1, 1) * jnp.exp(logarithm)


def _contract(elements: Elements, a: Value, b: Value, dtype: Any) -> Ids:
    """Contract (batch, m, k) with (batch, n, k), skipping the zeros of a known matrix if safe."""
    if is_known(b) and not is_known(a):
        return _contract(elements, b, a, dtype).transpose(0, 2, 1)
    left, right = elements.ids(a), elements.ids(b)
    needed = np.broadcast_to(True, left.shape)
    if is_known(a) and all(kind.finite for kind, _, _ in elements.by_kind(right.ravel())):
        needed = a.value != 0  # type: ignore[union-attr]
    elements.spend(np.count_nonzero(needed) * right.shape[1])
    batch, m, k = np.nonzero(needed)
    products = elements.product(left[batch, m, k][None], right[batch, :, k].T, dtype)
    sums = elements.sums(
        products.ravel(), np.tile(needed.sum(axis=2).ravel(), len(products)), dtype
    )
    return sums.reshape(len(products), *left.shape[:2]).transpose(1, 2, 0)


def _arranged(elements: Elements, value: Value, atom: Any, dtype: Any, arrange: Any) -> Value:
    """An operand of a product of arrays, rearranged, and in the type of the output."""
    if isinstance(value, Constant) and is_known(value):
        return Constant(arrange(value.value.astype(dtype, copy=False)), value.origin)
    ids = elements.ids(value)
    return arrange(ids if atom.aval.dtype == dtype else elements.apply(conversion(dtype), ids))  # type: ignore[no-any-return]


def _dot(elements: Elements, equation: Any, *inputs: Value) -> Ids:
    def operand(value: Value, atom: Any, summed: Any, batch: Any) -> Value:
        shape = atom.aval.shape
        groups = (
            batch,
            [axis for axis in range(len(shape)) if axis not in (*summed, *batch)],
            summed,
        )
        order = [axis for group in groups for axis in group]
        sizes = [math.prod(shape[axis] for axis in group) for group in groups]
        return _arranged(
            elements, value, atom, _dtype(equation), lambda a: a.transpose(order).reshape(sizes)
        )

    a, b = map(operand, inputs, equation.invars, *equation.params["dimension_numbers"])
    return _contract(elements, a, b, _dtype(equation))


def _convolve(elements: Elements, equation: Any, image: Value, kernel: Value) -> Ids:
    params = equation.params
    dtype = _dtype(equation)
    if params["feature_group_count"] * params["batch_group_count"] > 1:
        raise Obstacle("it has a convolution in groups", "convolve each group by itself")
    image_axes, kernel_axes, output_axes = params["dimension_numbers"]
    sizes = np.array(equation.invars[1].aval.shape)[list(kernel_axes)]
    spatial = tuple(range(2, len(sizes)))

    def patches(ids: Ids) -> Ids:
        """Gather the windows of ids with axes (batch, feature, ...), as (1, window, element)."""
        steps = zip(params["padding"], params["lhs_dilation"], strict=True)
        config = [(0, 0, 0)] * 2 + [(low, high, step - 1) for (low, high), step in steps]
        shape = [a + b + n + (n - 1) * c for n, (a, b, c) in zip(ids.shape, config, strict=True)]
        zero = elements.ids(Constant(np.zeros((), dtype)))
        padded = moving.RULES["pad"]({"padding_config": config}, shape, ids, zero)
        spans = (sizes[2:] - 1) * params["rhs_dilation"] + 1
        windows = np.lib.stride_tricks.sliding_window_view(padded, spans, spatial)  # type: ignore[call-overload]
        strides = 1, 1, *params["window_strides"], *params["rhs_dilation"]
        windows = windows[tuple(slice(None, None, stride) for stride in strides)]
        elements.spend(windows.size)
        return np.moveaxis(windows, 1, len(sizes) - 1).reshape(1, -1, sizes[1:].prod())

    def filters(array: Any) -> Any:
        return array.transpose(kernel_axes).reshape(1, sizes[0], -1)

    a = _arranged(
        elements,
        elements.ids(image),
        equation.invars[0],
        dtype,
        lambda ids: patches(ids.transpose(image_axes)),
    )
    b = _arranged(elements, kernel, equation.invars[1], dtype, filters)
    batch, features, *rest = (equation.outvars[0].aval.shape[axis] for axis in output_axes)
    outputs = _contract(elements, a, b, dtype).reshape(batch, *rest, features)
    return np.moveaxis(outputs, -1, 1).transpose(np.argsort(output_axes))


def _scatter(elements: Elements, equation: Any, operand: Value, indices: Value, new: Value) -> Ids:
    """``x.at[i].set``, ``add`` or ``subtract``, with known indices."""
    name = equation.primitive.name
    params = equation.params
    dtype = _dtype(equation)
    if not isinstance(indices, Constant) or not is_known(indices):
        raise unknown_indices(indices)
    old = elements.ids(operand)
    updates = elements.ids(new)
    places, inside = moving.window_places(
        old.shape, indices.value, params["dimension_numbers"], updates.shape
    )
    inside |= params["mode"] == lax.GatherScatterMode.CLIP
    places, updates = places[inside], updates[inside]
    if name == "scatter":
        written = old.flatten()
        written[places] = updates
        if params["update_jaxpr"] is not None or (written[places] != updates).any():
            raise Obstacle("it uses `.at[].apply`, or sets one element twice", "use `jnp.where`")
        return written
    if name == "scatter-sub":
        updates = elements.apply(ScalarOperation("neg", dtype, (), operator.neg), updates)
    from_zero = isinstance(operand, Constant) and is_known(operand) and not operand.value.any()
    if not from_zero:
        places, updates = np.append(np.arange(old.size), places), np.append(old, updates)
    summands = updates[np.argsort(places, kind="stable")]
    return elements.sums(summands, np.bincount(places, minlength=old.size), dtype)


def unknown_indices(indices: Value) -> Obstacle:
    if isinstance(indices, Constant):
        return Obstacle(
            "it takes indices from an array that `jax.jit` or `jax.vmap` hides",
            "keep the indices in a global variable, and not in `args`",
        )
    return Obstacle(
        "it indexes with values that depend on the state",
        f"choose between values with `jnp.where`; or {OWN_CHANGE}",
    )


# Each rule returns the ids of the output, in any shape, or None if it cannot handle the case.
RULES: dict[str, Callable[..., Ids | None]] = {
    **dict.fromkeys(("argmax", "argmin", "cumsum"), _along_short_axis),
    **dict.fromkeys(_COMBINE, _reduce),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub"), _scatter),
    "conv_general_dilated": _convolve,
    "dot_general": _dot,
    "dynamic_slice": lookups.dynamic_slice,
    "gather": lookups.gather,
    "reduce_sum": _sum,
}
