"""Energies that JAX cannot trace, called back on the host."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa.problems import _arguments


def describe_value(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)} items"
    if hasattr(value, "shape"):
        return f"an array of shape {value.shape} and type {value.dtype}"
    return repr(value)


def check_energy_value(value: Any) -> None:
    """An energy is one real number, in an array of any shape."""
    numeric = isinstance(value, int | float | np.generic | np.ndarray | jax.Array)
    if not numeric or np.size(value) != 1 or jnp.iscomplexobj(value):
        raise ValueError(
            f"the energy must return one real number, but it returned {describe_value(value)}"
        )


@dataclasses.dataclass(frozen=True)
class HostEnergy:
    """Calls `function` once per state through `jax.pure_callback`."""

    function: Callable[..., Any]

    def __call__(self, x: Any, *args: Any) -> Array:
        first = jax.tree.leaves(x)[0]
        dtype, rank = jnp.result_type(first, float), jnp.ndim(first)
        leaves, tree = jax.tree.flatten((x, _arguments.pack(args, exact=True)))

        def batched(*arrays: Any) -> np.ndarray:
            depth = arrays[0].ndim - rank
            batch = np.broadcast_shapes(*(array.shape[:depth] for array in arrays))
            wide = [np.broadcast_to(array, batch + array.shape[depth:]) for array in arrays]
            points = (jax.tree.unflatten(tree, [a[i] for a in wide]) for i in np.ndindex(batch))
            values = [self._evaluate(*point) for point in points]
            with np.errstate(over="ignore"):
                return np.array(values, dtype).reshape(batch)

        shape = jax.ShapeDtypeStruct((), dtype)
        value: Array = jax.pure_callback(batched, shape, *leaves, vmap_method="expand_dims")
        return value

    def _evaluate(self, x: Any, args: tuple[Any, ...]) -> Any:
        try:
            x = jax.tree.map(lambda leaf: np.array(leaf, np.float64), x)
            value = self.function(x, *_arguments.unpack(args))
            check_energy_value(value)
        except BaseException as error:
            for failures in _watchers:
                failures.append(error)
            raise
        return np.reshape(value, ())


_watchers: list[list[BaseException]] = []


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise a host energy's own exception in place of the one that XLA wraps around its text."""
    failures: list[BaseException] = []
    _watchers.append(failures)
    try:
        yield
    except Exception as wrapped:
        for failure in failures:
            if type(failure).__name__ in str(wrapped):
                raise failure from failure.__cause__
        raise
    finally:
        _watchers[:] = [other for other in _watchers if other is not failures]


def numpy_energy(function: Callable[..., Any]) -> Callable[..., Array]:
    """Wrap an energy that JAX cannot trace: NumPy, SciPy, a Python ``if``, a compiled library.

    `function(x, *args)` gets one state at a time as float64 NumPy arrays, from one thread, and
    never a point outside the bounds. It runs at Python's speed and has no gradient.

    >>> import jaxsa, numpy as np
    >>> problem = jaxsa.Problem(jaxsa.numpy_energy(np.linalg.norm), x0=[3, 4])
    >>> float(problem(problem.x0))
    5.0
    """
    if not callable(function):
        raise TypeError(f"numpy_energy takes a function, got {function!r}")
    return HostEnergy(function)
