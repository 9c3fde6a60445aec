"""Energies that JAX cannot trace, called back on the host."""

import abc
import contextlib
import dataclasses
import functools
import itertools
import math
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.space import Space
from jaxsa._core.tree import map_in_order, node
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.user_function import is_x64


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


def as_energy(value: Any) -> float:
    """Check the value that a host function returned, and convert it to a float."""
    if not isinstance(value, float):
        check_energy_value(value)
        value = np.nan if np.ma.is_masked(value) else np.asarray(value).item()
    return float(value)


def state_of(space: Space, x: np.ndarray) -> Any:
    """Copy a flat point into a state that the user's function is free to modify.

    If `x` has a row for each of several points, the points go along the last axis of the state.
    """
    if space.tree.num_nodes == 1:
        return space.typed(x.T.copy().reshape(space.shapes[0] + x.shape[:-1]))
    state = space.from_rows(x.copy().reshape(*x.shape[:-1], *space.rows))
    return state if x.ndim == 1 else map_in_order(lambda leaf: np.moveaxis(leaf, 0, -1), state)


class CallerSettings(NamedTuple):
    """The caller's JAX and NumPy settings, to be restored in a callback on XLA's own thread."""

    x64: bool
    errors: Any

    @classmethod
    def now(cls) -> "CallerSettings":
        return cls(is_x64(), np.geterr())

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        with jax.enable_x64(self.x64), np.errstate(**self.errors):
            yield


class WithGradient(abc.ABC):
    """A function on the host that also knows its gradient."""

    @abc.abstractmethod
    def gradient(self, x: np.ndarray) -> Any:
        """Return the gradient at a flat point whose energy has just been evaluated."""


class OfElements:
    """A host energy that is valid only for atoms of these elements."""

    elements: tuple[str, ...]


class HostFunction:
    """A user's function of one state, called on flat float64 points."""

    def __init__(self, function: Callable[..., Any], space: Space) -> None:
        self._function = function
        self._space = space
        self._settings = CallerSettings.now()
        self._calling = threading.Lock()
        self._retired = False

    def retire(self) -> None:
        """Wait for any call that is under way, and answer NaN from then on.

        A run can return while its last chunk is still executing. That chunk must not keep calling
        the user's function afterwards.
        """
        self._retired = True
        with self._calling:
            pass

    def energy(self, point: np.ndarray, args: tuple[Any, ...]) -> float:
        return as_energy(self._function(state_of(self._space, point), *args))

    def energies(self, points: np.ndarray, args: Iterable[tuple[Any, ...]]) -> np.ndarray:
        try:
            with self._calling, self._settings.restored():
                pairs = zip(points, args, strict=True)
                return np.array([np.nan if self._retired else self.energy(*one) for one in pairs])
        except BaseException as error:
            for failures in _watchers:
                failures.append(error)
            raise


@dataclasses.dataclass(frozen=True)
class HostEnergy:
    """What `numpy_energy` returns. It calls `function` through `jax.pure_callback`."""

    function: Callable[..., Any]
    domains: tuple[Any, ...] = ()  # As in `Space`. Discrete leaves are passed as integers.

    def __call__(self, x: Any, *args: Any) -> Array:
        space = Space.of(map_in_order(jnp.asarray, x), 1)
        host = HostFunction(self.function, dataclasses.replace(space, domains=self.domains))
        return _call_back(lambda ticket: host, np.int32(0), x, args)


@node
class HostTicket:
    """A host energy that is looked up at run time, so that a new function does not recompile."""

    number: Any

    @classmethod
    def issue(cls, host: HostFunction) -> "HostTicket":
        """Register `host`. The ticket is valid for as long as the caller keeps `host` alive."""
        number = next(_numbers) % 2**31
        _ticketed[number] = host
        return cls(np.int32(number))

    def __call__(self, x: Any, *args: Any) -> Array:
        return _call_back(_ticketed.get, self.number, x, args)


_numbers = itertools.count()
_ticketed = weakref.WeakValueDictionary[int, HostFunction]()


def _call_back(find: Callable[[int], Any], ticket: Any, x: Any, args: tuple[Any, ...]) -> Array:
    """Evaluate the host function ``find(ticket)`` through `jax.pure_callback`.

    Floats are passed as 32-bit words, because XLA's own threads would round float64 to float32.
    """
    point = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
    dtype = jnp.promote_types(jnp.result_type(point, float), np.float32)
    leaves, tree = jax.tree.flatten(Arguments.of(args, exact=True))
    answer = jax.pure_callback(
        functools.partial(_answer, find, dtype, tree),
        jax.ShapeDtypeStruct((dtype.itemsize // 4,), np.uint32),
        ticket,
        lax.bitcast_convert_type(point.astype(dtype), np.uint32).ravel(),
        *leaves,
        vmap_method="expand_dims",
    )
    return lax.bitcast_convert_type(answer.reshape(1, -1), dtype).reshape(())


def _answer(find: Callable[[int], Any], dtype: Any, tree: Any, *given: Any) -> np.ndarray:
    """Evaluate a batch of points on the host.

    Every array has a leading axis for each enclosing `jax.vmap`. That axis has length one if the
    array is not mapped over it.
    """
    ticket, words, *leaves = map(np.asarray, given)
    depth = ticket.ndim
    batch = np.broadcast_shapes(*(array.shape[:depth] for array in (words, *leaves)))

    def by_point(array: np.ndarray) -> np.ndarray:
        own = array.shape[depth:]
        return np.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)

    points = np.ascontiguousarray(by_point(words)).view(dtype).astype(np.float64)
    columns = list(map(by_point, leaves))
    args = (tree.unflatten([one[i] for one in columns]).unpacked() for i in range(len(points)))
    host = find(ticket.flat[0])  # After Ctrl-C, a call can outlive the run that made it.
    energies = np.full(len(points), np.nan) if host is None else host.energies(points, args)
    with np.errstate(over="ignore"):
        return energies.astype(dtype).view(np.uint32).reshape(*batch, -1)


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
