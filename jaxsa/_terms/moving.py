"""Operations that only move numbers about, in NumPy. They serve constants and ids alike."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

Array = np.ndarray


def _broadcast(params: Any, shape: tuple[int, ...], array: Array) -> Array:
    sizes = dict(zip(params["broadcast_dimensions"], array.shape, strict=True))
    in_order = array.transpose(np.argsort(params["broadcast_dimensions"]).tolist())
    return np.broadcast_to(in_order.reshape([sizes.get(a, 1) for a in range(len(shape))]), shape)


def _reshape(params: Any, shape: tuple[int, ...], array: Array) -> Array:
    order = params["dimensions"]
    return (array if order is None else array.transpose(order)).reshape(shape)


def _slice(params: Any, shape: tuple[int, ...], array: Array) -> Any:
    steps = params["strides"] or [1] * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], steps))]


def _pad(params: Any, shape: tuple[int, ...], array: Array, filler: Array) -> Array:
    """Negative padding cuts elements off, and interior padding spreads them out."""
    padded = np.full(shape, filler)
    targets = []
    for axis, (low, _, interior) in enumerate(params["padding_config"]):
        places = low + (interior + 1) * np.arange(array.shape[axis])
        inside = (places >= 0) & (places < shape[axis])
        array = array.compress(inside, axis)
        targets.append(places[inside])
    padded[np.ix_(*targets)] = array
    return padded


def _window(starts: Sequence[Array], whole: Any, part: Any) -> tuple[slice, ...]:
    """As in XLA, a window that would stick out is moved back in."""
    begins = np.clip(np.array(starts, np.int64), 0, np.subtract(whole, part))
    return tuple(map(slice, begins, begins + np.array(part, np.int64)))


def _dynamic_slice(params: Any, shape: tuple[int, ...], array: Array, *starts: Array) -> Any:
    return array[_window(starts, array.shape, shape)]


def _dynamic_update(params: Any, shape: Any, array: Array, update: Array, *starts: Array) -> Array:
    updated = array.copy()
    updated[_window(starts, shape, update.shape)] = update
    return updated


def _select(params: Any, shape: tuple[int, ...], which: Array, *cases: Array) -> Array:
    which = np.clip(which.astype(np.int64), 0, len(cases) - 1)
    return np.select(
        [np.broadcast_to(which == k, shape) for k in range(len(cases))], cases, cases[0]
    )


def window_places(
    whole: tuple[int, ...], indices: Array, numbers: Any, shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Where each element of a gather's output, or of a scatter's updates, lies in the operand.

    Args:
        whole: The shape of the operand.
        indices: Where the windows start, along the last axis.
        numbers: The dimension numbers, whose five fields mean the same for both operations.
        shape: The shape of the output or the updates.

    Returns:
        The places in the flattened operand, with windows that stick out moved back in; and whether
        each element's window was inside.
    """
    window_axes, collapsed, indexed, mapped, mapped_indices = numbers
    batch_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    starts = np.expand_dims(indices.astype(np.int64), tuple(window_axes))
    counts = np.indices(shape, sparse=True)
    spanned = [axis for axis in range(len(whole)) if axis not in (*collapsed, *mapped)]
    along = dict(zip(spanned, window_axes, strict=True))
    along |= {axis: batch_axes[own] for axis, own in zip(mapped, mapped_indices, strict=True)}
    places = np.zeros(shape, np.int64)
    inside = np.ones(shape, bool)
    for axis, size in enumerate(whole):
        place = counts[along[axis]] if axis in along else 0
        if axis in indexed:
            start = starts[..., indexed.index(axis)]
            last = size - (shape[along[axis]] if axis in spanned else 1)
            inside &= (start >= 0) & (start <= last)
            place = place + np.clip(start, 0, last)
        places += place * math.prod(whole[axis + 1 :])
    return places, inside


def _gather(params: Any, shape: Any, array: Array, indices: Array, filler: Array) -> Any:
    places, inside = window_places(array.shape, indices, params["dimension_numbers"], shape)
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP and not inside.all()
    return np.where(inside, array.ravel()[places], filler) if fills else array.ravel()[places]


def _split(params: Any, shape: Any, array: Array) -> list[Array]:
    return np.split(array, np.cumsum(params["sizes"])[:-1], params["axis"])


def _unstack(params: Any, shape: Any, array: Array) -> list[Array]:
    return list(np.moveaxis(array, params["axis"], 0))


def _same(params: Any, shape: Any, *arrays: Array) -> list[Array]:
    return list(arrays)


# Each takes the parameters, the shape of the first output, and the inputs. A gather also takes the
# value that it gives outside its operand.
RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "name", "optimization_barrier", "stop_gradient"), _same),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda params, _, *arrays: np.concatenate(arrays, params["dimension"]),
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda params, _, array: np.flip(array, params["dimensions"]),
    "select_n": _select,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda _, shape, array: array.reshape(shape),
    "stack": lambda params, _, *arrays: np.stack(arrays, params["axis"]),
    "tile": lambda params, _, array: np.tile(array, params["reps"]),
    "transpose": lambda params, _, array: array.transpose(params["permutation"]),
    "unstack": _unstack,
}

# The inputs that say where numbers go. They must be known.
INDICES = {
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "gather": slice(1, 2),
    "select_n": slice(0, 1),
}
