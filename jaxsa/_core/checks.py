"""Argument checks whose errors name the argument, the value received and the remedy."""

import difflib
import warnings
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsa._core.tree import is_traced

FLOAT64_ADVICE = (
    'call jax.config.update("jax_enable_x64", True) at the start of the program, '
    "or set JAX_ENABLE_X64=1"
)


class SweepWarning(UserWarning):
    """The sweep ran, but its numbers may not mean what they seem to."""


def warn(notes: Iterable[str], stacklevel: int = 3) -> None:
    """Give each note as a `SweepWarning`, by default at the line that called the caller."""
    for note in notes:
        warnings.warn(note, SweepWarning, stacklevel=stacklevel)


def integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """A whole number in [low, high]. ``1e5`` counts; ``1.5`` and ``True`` do not."""
    if is_traced(value):
        raise TypeError(f"{name} sets the shape of the computation, so it cannot be a traced value")
    array = np.asarray(value)
    numeric = array.shape == () and (array.dtype.kind in "iuf" or type(value) is int)
    if not numeric or (array.dtype.kind == "f" and not float(array).is_integer()):
        error = ValueError if numeric else TypeError
        raise error(f"{name} must be a whole number, got {value!r}")
    if value < low or (high is not None and value > high):
        allowed = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, got {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or False, and not merely something that Python finds true, such as "false"."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def floats(name: str, value: Any) -> Any:
    """Real numbers as a float64 NumPy array of their own; traced values stay traced."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a regular array of numbers, got {value!r}") from None
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be real numbers, got {value!r}")
    return array.astype(np.float64)


def positive(name: str, value: Any, *, or_zero: bool = False) -> Any:
    """Finite numbers above zero (or at it), in an array of any shape."""
    array = floats(name, value)
    if not is_traced(array):
        bad = ~(np.isfinite(array) & ((array >= 0) if or_zero else (array > 0)))
        if bad.any():
            kind = "zero or positive" if or_zero else "positive"
            raise ValueError(f"{name} must be finite and {kind}, got {array[bad][0]:g}")
    return array


def scalar(name: str, value: Any, *, or_zero: bool = False) -> Any:
    """One finite number above zero (or at it)."""
    array = positive(name, value, or_zero=or_zero)
    if array.shape != ():
        raise ValueError(f"{name} must be a single number, got shape {array.shape}")
    return array


def seconds(name: str, value: Any) -> float:
    return float(scalar(name, value, or_zero=True))


def energy(name: str, value: Any) -> float:
    if np.shape(value) != () or not np.isfinite(floats(name, value)):
        raise ValueError(f"{name} must be one finite energy, got {value!r}")
    return float(value)


def axis(name: str, value: Any) -> list[Any]:
    """The values along a grid axis. A scalar is a list of one."""
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return [value]
    values = list(value)
    if not values:
        raise ValueError(f"{name} is empty: give at least one value")
    return values


def suggestion(word: Any, known: Iterable[str]) -> str:
    """The closest known word as a question, or else all of them."""
    known = list(known)
    close = difflib.get_close_matches(str(word), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(map(repr, known))}"


def one_of(name: str, value: Any, known: Iterable[str]) -> str:
    """One word out of a few."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"unknown {name} {value!r}; {suggestion(value, known)}")
    return value


def no_unknown(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse misspelt keyword arguments."""
    known = list(known)
    for name in given:
        if name not in known:
            raise TypeError(f"{owner} has no option {name!r}; {suggestion(name, known)}")
