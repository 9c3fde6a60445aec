"""The extra arguments of an energy: numbers are traced, and anything else is held fixed."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsa._core.each import Each
from jaxsa._core.tree import evolve, in_key_order, is_traced, key_order, node, static


@node
class _Fixed:
    """A value that reaches the function as it is, and never passes through JAX."""

    value: Any = static()


@node
class _Bytes:
    """Numbers for a host callback, held as raw bytes so that JAX does not round them."""

    data: Any
    dtype: np.dtype[Any] = static()
    shape: tuple[int, ...] = static()
    kind: type = static()


@node
class Arguments:
    """A pytree whose leaves JAX can trace."""

    values: tuple[Any, ...]
    order: Any = static()  # The user's order of the keys of dicts, which JAX would sort.

    @classmethod
    def of(cls, args: Any, *, exact: bool = False) -> "Arguments":
        """As in SciPy, anything but a tuple is one argument. `exact` ones are for the host."""
        args = tuple(args) if isinstance(args, tuple) else (args,)
        values = jax.tree.map(lambda leaf: _pack(leaf, exact), args, is_leaf=_is_whole)
        return cls(values, key_order(args))

    def unpacked(self) -> tuple[Any, ...]:
        return in_key_order(jax.tree.map(_unpack, self.values, is_leaf=_is_packed), self.order)

    def fixing(self, chosen: Callable[[Any], bool]) -> "Arguments":
        """With the chosen numbers held fixed too, unless they are tracers."""

        def fix(leaf: Any) -> Any:
            return _Fixed(leaf) if not is_traced(leaf) and chosen(leaf) else leaf

        return evolve(self, values=jax.tree.map(fix, self.values))

    @property
    def has_mask(self) -> bool:
        return any(map(np.ma.is_masked, jax.tree.leaves(self.unpacked())))

    def without_masks(self) -> "Arguments":
        def bare(leaf: Any) -> Any:
            return leaf.data if np.ma.isMaskedArray(leaf) else leaf

        return Arguments.of(in_key_order(jax.tree.map(bare, self.unpacked()), self.order))


def takes_more_than(count: int, function: Any) -> bool:
    """Whether a function needs more than so many arguments, and so gets a problem's `args`."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    named = [
        one for one in parameters if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)
    ]
    return sum(one.default is one.empty for one in named) > count


def is_whole_number(leaf: Any) -> bool:
    return isinstance(leaf, int | np.integer)


def _is_packed(leaf: Any) -> bool:
    return isinstance(leaf, _Fixed | _Bytes)


def _is_whole(leaf: Any) -> bool:
    return _is_packed(leaf) or isinstance(leaf, Each)


def _pack(leaf: Any, exact: bool) -> Any:
    if isinstance(leaf, Each):
        values = _pack(leaf.values, exact)
        if isinstance(values, _Bytes) and values is not leaf.values:
            count, *shape = values.shape
            values = evolve(values, data=values.data.reshape(count, -1), shape=tuple(shape))
        return Each(values)
    if _is_packed(leaf) or isinstance(leaf, jax.Array):
        return leaf
    python = type(leaf) in (int, float, complex)
    if not python and not (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    ):
        return _Fixed(leaf)
    special = isinstance(leaf, np.ndarray) and type(leaf) not in (np.ndarray, np.memmap)
    if np.ma.is_masked(leaf) or (special and exact):  # JAX would strip a mask, or units.
        return _Fixed(leaf.copy())
    array = np.array(leaf)  # A copy: later changes to the user's array must not reach it.
    if array.dtype == object:  # A Python integer of more than 64 bits.
        return _Fixed(leaf)
    if exact:
        kind = np.ndarray if isinstance(leaf, np.ndarray) else type(leaf)
        return _Bytes(np.frombuffer(array.tobytes(), np.uint8), array.dtype, array.shape, kind)
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and (array.astype(narrow) != array).any():
        if python:
            return _Fixed(leaf)
        raise ValueError(f"args holds integers too large for {narrow}: pass them as floats")
    return array if isinstance(leaf, np.ndarray) else leaf


def _unpack(leaf: Any) -> Any:
    if isinstance(leaf, _Bytes) and not is_traced(leaf):
        shape = leaf.data.shape[:-1] + leaf.shape  # There may be an axis of instances.
        array = np.ascontiguousarray(leaf.data).view(leaf.dtype).reshape(shape)
        return array if leaf.kind is np.ndarray else leaf.kind(array[()])
    return leaf.value if isinstance(leaf, _Fixed) else leaf
