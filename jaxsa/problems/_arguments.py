"""The extra arguments of an energy: numbers are traced, and anything else is held fixed."""

from typing import Any

import jax
import numpy as np

from jaxsa._tree import is_traced, node, static


@node
class _Fixed:
    value: Any = static()


@node
class _Bytes:
    """Numbers on their way through JAX to the host, in a form that it will not round."""

    data: Any
    dtype: np.dtype[Any] = static()
    shape: tuple[int, ...] = static()
    python: bool = static()


def _is_packed(leaf: Any) -> bool:
    return isinstance(leaf, _Fixed | _Bytes)


def _pack_leaf(leaf: Any, exact: bool) -> Any:
    if _is_packed(leaf) or isinstance(leaf, jax.Array):
        return leaf
    python = type(leaf) in (int, float, complex)
    if not python and not (
        isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
    ):
        return _Fixed(leaf)
    array = np.array(leaf)  # A copy: later changes to the user's array must not reach it.
    if exact:
        return _Bytes(np.frombuffer(array.tobytes(), np.uint8), array.dtype, array.shape, python)
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if array.dtype.kind in "iu" and (array.astype(narrow) != array).any():
        raise ValueError(f"args holds integers too large for {narrow}: pass them as floats")
    return leaf if python else array


def _unpack_leaf(leaf: Any) -> Any:
    if isinstance(leaf, _Bytes) and not is_traced(leaf):
        array = np.ascontiguousarray(leaf.data).view(leaf.dtype).reshape(leaf.shape)
        return array.item() if leaf.python else array
    return leaf.value if isinstance(leaf, _Fixed) else leaf


def pack(args: Any, *, exact: bool) -> tuple[Any, ...]:
    """A pytree whose leaves JAX can trace. As in SciPy, anything but a tuple is one argument."""
    args = args if isinstance(args, tuple) else (args,)
    return tuple(jax.tree.map(lambda leaf: _pack_leaf(leaf, exact), args, is_leaf=_is_packed))


def unpack(packed: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(jax.tree.map(_unpack_leaf, packed, is_leaf=_is_packed))
