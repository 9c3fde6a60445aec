"""The extra arguments of an energy: numbers are traced, and anything else is held fixed."""

from typing import Any

import jax
import numpy as np

from jaxsa._tree import node, static


@node
class _Fixed:
    value: Any = static()


def _pack_leaf(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc":
        narrow = jax.dtypes.canonicalize_dtype(leaf.dtype)
        if leaf.dtype.kind in "iu" and (leaf.astype(narrow) != leaf).any():
            raise ValueError(f"args holds integers too large for {narrow}: pass them as floats")
        return np.array(leaf)  # A copy: later changes to the user's array must not reach it.
    traceable = isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)
    return leaf if traceable else _Fixed(leaf)


def pack(args: Any) -> tuple[Any, ...]:
    """A pytree whose leaves JAX can trace. As in SciPy, anything but a tuple is one argument."""
    return tuple(jax.tree.map(_pack_leaf, args if isinstance(args, tuple) else (args,)))


def unpack(packed: tuple[Any, ...]) -> tuple[Any, ...]:
    def is_fixed(leaf: Any) -> bool:
        return isinstance(leaf, _Fixed)

    return tuple(jax.tree.map(lambda x: x.value if is_fixed(x) else x, packed, is_leaf=is_fixed))
