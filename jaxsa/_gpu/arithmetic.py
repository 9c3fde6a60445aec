"""Elementwise operations on per-thread values, built from those that Mosaic GPU can lower.

Only what is listed here reaches the compiler, and `make test-accelerators` compiles all of it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._gpu.staging import Unsupported

# Mosaic runs threads in groups of this size. A "vector" holds one value for each thread of the
# group.
THREADS = 128
WARP = 32  # The threads of a warp can exchange values directly between their registers.
_TYPES = "bool", "int32", "uint32", "int64", "float32", "float64"
_LARGEST_MULTIPLIED = 64  # Integer powers above this are computed with exp and log.


def check_type(dtype: Any) -> None:
    if dtype.name not in _TYPES:
        kind = "random keys, as a move of your own does" if "key" in dtype.name else dtype
        raise Unsupported(f"it cannot compute with {kind}")


def vector(number: Any) -> Array:
    """Broadcast a scalar to all threads. A vector is returned unchanged."""
    if isinstance(number, np.bool_):
        return vector(np.int32(number)) != 0
    return jnp.full(THREADS, number, number.dtype) if np.isscalar(number) else number  # type: ignore[arg-type,union-attr,no-any-return]


def _where(condition: Array, if_true: Any, if_false: Array) -> Array:
    return lax.select(condition, if_true + jnp.zeros_like(if_false), if_false)


def convert(x: Array, new_dtype: Any, **unused: Any) -> Array:
    if x.dtype == new_dtype:
        return x
    if x.dtype == bool:
        return lax.select(x, jnp.ones(THREADS, new_dtype), jnp.zeros(THREADS, new_dtype))
    return x != 0 if new_dtype == np.bool_ else x.astype(new_dtype)


def select(which: Array, *cases: Array) -> Array:
    if which.dtype == bool:
        return lax.select(which, cases[1], cases[0])
    chosen = cases[0]
    for i, case in enumerate(cases[1:], start=1):
        chosen = lax.select(which >= i, case, chosen)
    return chosen


def invert(x: Array) -> Array:
    """Mosaic's own `not` goes through a conversion that fails for booleans."""
    return x ^ vector(~np.zeros((), x.dtype))


def _is_finite(x: Array) -> Array:
    return lax.abs(x) < np.inf


def _nearest(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def _floor(x: Array) -> Array:
    return lax.select(_nearest(x) > x, _nearest(x) - 1, _nearest(x))


def _truncated(x: Array) -> Array:
    return lax.select(x < 0, -_floor(-x), _floor(x))


def _round(x: Array, rounding_method: Any) -> Array:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return _nearest(x)
    whole = _truncated(x)
    return lax.select(lax.abs(x - whole) >= 0.5, whole + _sign(x), whole)


def _sign(x: Array) -> Array:
    return _where(x > 0, 1, _where(x < 0, -1, x))


def _remainder(x: Array, y: Array) -> Array:
    """Compute `lax.rem`, also for floats.

    If x is within rounding error of a multiple of y, the result may be near ±y instead of near 0,
    or the reverse.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return lax.rem(x, y)
    size, unit = lax.abs(x), lax.abs(y)
    rest = size - _floor(size / unit) * unit
    rest = lax.select(rest < 0, rest + unit, rest)  # The quotient may have been rounded up.
    return lax.select(size < unit, x, _sign(x) * rest)


def integer_power(x: Array, y: int) -> Array:
    if y < 0:
        return 1 / integer_power(x, -y)
    if y < 2:
        return x if y else jnp.ones_like(x)
    half = integer_power(x, y // 2)
    return half * half * x if y % 2 else half * half


def power(x: Any, y: Any) -> Array:
    """Compute x ** y, by repeated multiplication if `y` is a small constant integer."""
    x = vector(x)
    if isinstance(y, np.generic) and abs(y) <= _LARGEST_MULTIPLIED and y == int(y):  # type: ignore[call-overload,arg-type]
        return integer_power(x, int(y))  # type: ignore[call-overload]
    y = convert(vector(y), x.dtype)
    size = _where((y == 0) | (lax.abs(x) == 1), 1, lax.exp(y * lax.log(lax.abs(x))))
    whole = _nearest(y) == y
    negative = (x < 0) | (1 / x < 0)
    signed = lax.select(negative & whole & (_nearest(y / 2) * 2 != y), -size, size)
    return _where((x < 0) & _is_finite(x) & invert(whole), np.nan, signed)


def _log1p(x: Array) -> Array:
    """Dividing by u − 1 cancels the rounding error of u = 1 + x (Goldberg 1991, theorem 4)."""
    u = 1 + x
    return lax.select((u == 1) | (u == np.inf), x, lax.log(u) * (x / (u - 1)))


def _expm1(x: Array) -> Array:
    return lax.tanh(x / 2) * (lax.exp(x) + 1)


def _booleans_as_integers(operation: Callable[..., Array]) -> Callable[..., Array]:
    """Make a comparison convert booleans to int32, since Mosaic treats them as signed bits."""
    return lambda *xs: operation(*(convert(x, np.int32) if x.dtype == bool else x for x in xs))


def _or_logical(numeric: Any, logical: Any) -> Callable[..., Array]:
    return lambda a, b: (logical if a.dtype == bool else numeric)(a, b)


_UNCHANGED = """
    abs add cos div exp log mul neg rsqrt shift_left shift_right_arithmetic shift_right_logical sin
    sqrt sub tanh
"""
RULES: dict[str, Callable[..., Array]] = {
    **{name: getattr(lax, name) for name in _UNCHANGED.split()},
    **{name: _booleans_as_integers(getattr(lax, name)) for name in ("eq", "ge", "gt", "le", "lt")},
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor")},
    "add_any": lax.add,
    "bitcast_convert_type": lax.bitcast_convert_type,
    "ceil": lambda x: -_floor(-x),
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "convert_element_type": convert,
    "cosh": lambda x: (lax.exp(x) + lax.exp(-x)) / 2,
    "exp2": lambda x: lax.exp(x * float(np.log(2))),
    "expm1": _expm1,
    "floor": _floor,
    "integer_pow": integer_power,
    "is_finite": _is_finite,
    "log1p": _log1p,
    "logistic": lambda x: 1 / (1 + lax.exp(-x)),
    "max": _or_logical(lax.max, lax.bitwise_or),
    "min": _or_logical(lax.min, lax.bitwise_and),
    "ne": lambda a, b: invert(_booleans_as_integers(lax.eq)(a, b)),
    "not": invert,
    "rem": _remainder,
    "round": _round,
    "select_n": select,
    "sign": _sign,
    "sinh": lambda x: (_expm1(x) - _expm1(-x)) / 2,
    "square": functools.partial(integer_power, y=2),
    "tan": lambda x: lax.sin(x) / lax.cos(x),
}
# The only parameters of a primitive that are passed on to its rule.
PARAMETERS = {"new_dtype", "rounding_method", "y"}
REDUCTIONS = {
    f"reduce_{name}": RULES[{"sum": "add", "prod": "mul"}.get(name, name)]
    for name in ("and", "max", "min", "or", "prod", "sum")
}


def neutral(reduction: str, dtype: Any) -> Any:
    """Return the identity element of one of the `REDUCTIONS`."""
    kind = np.dtype(dtype)
    name = reduction.removeprefix("reduce_")
    if name in ("sum", "or", "prod") or kind == np.bool_:
        return kind.type(name in ("prod", "and", "min"))
    if name == "and":
        return ~kind.type(0)
    low, high = (-np.inf, np.inf) if kind.kind == "f" else (np.iinfo(kind).min, np.iinfo(kind).max)
    return kind.type(low if name == "max" else high)
