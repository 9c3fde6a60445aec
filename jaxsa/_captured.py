"""What a user's functions read from outside their arguments.

JAX caches a compiled function by its identity, so after a notebook changes a global it would go on
using the old value. A summary of such values is therefore part of the key. It sees numbers,
arrays and the user's other functions, but not the insides of containers or other objects.
"""

import dataclasses
import dis
import functools
import hashlib
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsa._tree import is_key, is_traced
from jaxsa.problems._host import HostEnergy


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The globals that it reads, and the outer names that it sets, which are its own business."""
    steps = list(dis.get_instructions(code))
    read = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    written = frozenset(s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF"))
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            read, written = read | _names(inner)[0], written | _names(inner)[1]
    return read, written


def _outside(function: types.FunctionType) -> Iterator[Any]:
    read, written = _names(function.__code__)
    yield from (function.__globals__.get(name) for name in sorted(read - written))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield None if name in written else cell.cell_contents
        except ValueError:  # Not yet assigned.
            continue


def _summary(value: Any, seen: set[int], home: str | None) -> Iterator[Hashable]:
    if isinstance(value, bool | int | float | complex | str | np.generic):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        yield array.shape, hashlib.blake2b(array.tobytes()).digest()
    elif isinstance(value, types.FunctionType) and id(value) not in seen:
        if home in (None, value.__module__):  # Other modules are libraries, and do not change.
            seen.add(id(value))
            yield value.__code__
            for part in _outside(value):
                yield from _summary(part, seen, value.__module__)
    elif isinstance(value, functools.partial):
        yield from _summary(value.func, seen, home)


def _functions(part: Any) -> Iterator[Any]:
    if isinstance(part, types.FunctionType | functools.partial):
        yield part
    elif isinstance(part, tuple):
        for one in part:
            yield from _functions(one)
    elif dataclasses.is_dataclass(part) and not isinstance(part, type | HostEnergy):
        for field in dataclasses.fields(part):
            yield from _functions(getattr(part, field.name))


def captured(*parts: Any) -> int:
    """A number that changes with what the functions in these problems, moves or schedules read."""
    return hash(tuple(item for one in _functions(parts) for item in _summary(one, set(), None)))
