"""Whether a trace computes what the function itself does, and if not, why.

The tolerance comes from the point itself: from the size of the value, and from how much the value
changes when the point is nudged. Energies met elsewhere, however large, play no part.
"""

import dataclasses
import functools
import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._tracing.user_function import UserFunction, is_integer

_NUDGES = 2  # Each is made in both directions.
_CONFIRMATIONS = 2  # At a jump in the energy, rounding can put the two values on either side.
# A discrete state has no small nudge, so its tolerance is scaled down from that of a whole step.
_SHARE_OF_A_STEP = 1e-3
_LOOSE = 1e-3  # The relative tolerance for functions other than the energy, such as a move.
ON_HOST = "run it as it is through jaxsa.numpy_energy, which is slower"


@dataclasses.dataclass(frozen=True)
class Mismatch:
    """Its text gives both values, the cause and the remedy."""

    text: str
    fatal: bool = True  # Whether numbers from the trace are worthless, and not merely doubtful.
    rounding: bool = False  # Whether float32 is the cause.
    error: Exception | None = None  # What the function raised where its trace goes on.


def nudged(state: np.ndarray, length: Any, low: Any, high: Any) -> np.ndarray:
    """The state, and then states within the bounds that only rounding should tell from it.

    In float32 they lie a hundredth of `length` away, which is a typical step.
    """
    eps = np.finfo(state.dtype).eps
    size = 64 * eps * abs(state) + 30 * math.sqrt(eps) * length
    steps = size * np.random.default_rng(0).uniform(-1, 1, (_NUDGES, *state.shape))
    around = np.stack([state + steps, state - steps], axis=1).reshape(-1, *state.shape)
    return np.concatenate([state[None], np.clip(around, low, high).astype(state.dtype)])


def is_close(a: float, b: float, eps: float, slack: float = 0.0) -> bool:
    """Whether a and b share over half of their digits. NaN and the infinities count as one."""
    largest = np.finfo(np.float32 if eps > 1e-10 else np.float64)
    if not (abs(a) <= largest.max and abs(b) <= largest.max):
        return not (abs(a) <= largest.max or abs(b) <= largest.max)
    return abs(a - b) <= math.sqrt(eps) / 8 * min(abs(a), abs(b)) + slack + float(largest.tiny)


def is_among(value: float, nearby: Sequence[float], eps: float) -> bool:
    """Whether `value` could be the energy of a state, given the energies from `nudged`."""
    finite = [one for one in nearby if math.isfinite(one)]
    inside = bool(finite) and min(finite) <= value <= max(finite)
    return inside or any(is_close(value, one, eps, _slack(nearby)) for one in nearby)


def _slack(nearby: Sequence[float]) -> float:
    """Return an absolute tolerance: four times the median change that the nudges cause.

    It is the lower median, so that a nudge across a jump in the energy does not widen it.
    """
    changes = sorted(abs(one - nearby[0]) for one in nearby[1:] if math.isfinite(one - nearby[0]))
    return 4 * changes[(len(changes) - 1) // 2] if changes else 0.0


def _row(inputs: tuple[Any, ...], k: int) -> tuple[Any, ...]:
    row: tuple[Any, ...] = jax.tree.map(lambda leaf: leaf[k], inputs)
    return row


def compiled_at(user: UserFunction, states: np.ndarray) -> list[float]:
    """The trace of a whole energy, at each of these states."""
    (inputs,) = user.examples(states)
    return [float(user.compiled(_row(inputs, k))[0]) for k in range(len(states))]


def compare(user: UserFunction, states: np.ndarray, known: float | None = None) -> Mismatch | None:
    """Compare at `nudged` states. `known` is the compiled value at the first, if it is at hand."""
    try:
        for i, inputs in enumerate(user.examples(states)):
            if user.role == "energy":
                mismatch = _Energies(user, inputs, known).mismatch(tries_twice=i == 0)
            else:
                mismatch = _compare_loosely(user, inputs)
            if mismatch is not None:
                return mismatch
    except IndexError as error:
        return Mismatch(
            f"The {user.role} reads past the end of an array ({error}), and JAX takes the nearest "
            "element instead: check its indices.",
            fatal=False,
            error=error,
        )
    return None


class _Energies:
    """One energy, or one term of it, at a point and at the nudged points around it."""

    def __init__(self, user: UserFunction, inputs: tuple[Any, ...], known: float | None) -> None:
        self._user, self._inputs = user, inputs
        self._compiled = {} if known is None else {0: known}

    def mismatch(self, *, tries_twice: bool) -> Mismatch | None:
        user, first = self._user, _row(self._inputs, 0)
        wide = not (user.x64 or user.draws_numbers or user.loops_for_long)
        plain = functools.partial(user.itself, numpy=True, x64=wide)
        own = functools.partial(user.itself, numpy=False)
        if (value := plain(first)) is None and (not wide or (value := own(first)) is None):
            return _explain(user, first, None, self._at(0)) if user.args.has_mask else None
        again = plain(first) if tries_twice else None
        if again is not None and not is_close(value[0], again[0], user.eps):
            return _noise(user, value[0], again[0])
        if not self._differs(plain, value):
            return None
        if user.eps > 1e-10 and not user.draws_numbers and (cause := self._width(value)):
            return cause
        if (native := own(first)) is not None and not self._differs(own, native):
            return None  # It only behaves otherwise with NumPy's arrays, or in float64.
        return _explain(user, first, value[0], self._at(0))

    def _at(self, k: int) -> float:
        if k not in self._compiled:
            self._compiled[k] = float(self._user.compiled(_row(self._inputs, k))[0])
        return self._compiled[k]

    def _differs(self, itself: Callable[..., Any], value: Any) -> bool:
        """Whether the function differs from its trace, at the point and beside it too."""
        for k in range(1 + _CONFIRMATIONS):
            value = itself(_row(self._inputs, k)) if k else value
            if value is None or is_close(value[0], self._at(k), self._user.eps):
                return False
            slack = _slack([self._at(j) for j in range(1 + 2 * _NUDGES)])
            slack *= _SHARE_OF_A_STEP if self._user.coarse else 1
            if is_close(value[0], self._at(k), self._user.eps, slack):
                return False
        return True

    def _width(self, value: np.ndarray) -> Mismatch | None:
        """The mismatch, if tracing with 64 bits would cure it."""
        if self._user.x64:
            return None
        try:
            wide = self._user.retraced(x64=True)
            cured = wide.compiled(_row(self._inputs, 0))[0]
        except Exception:  # It runs in float32 only.
            return None
        off = abs(self._at(0) - value[0])
        if not is_close(cured, value[0], self._user.eps, off / 100 if math.isfinite(off) else 0):
            return None
        values = _both(self._user, value[0], self._at(0))
        if _overflows(wide, _row(self._inputs, 0)):
            return Mismatch(
                f"{values}, because an integer overflows int32. Make it a float, or for int64 "
                f"{checks.FLOAT64_ADVICE}."
            )
        return Mismatch(
            f"{values}, because float32 lacks the precision or the range for its numbers. Subtract "
            f"any large offset from the data, or use float64: {checks.FLOAT64_ADVICE}.",
            fatal=False,
            rounding=True,
        )


def _compare_loosely(user: UserFunction, inputs: tuple[Any, ...]) -> Mismatch | None:
    rows = [_row(inputs, k) for k in range(1 + _CONFIRMATIONS)]
    values: list[Any] = [user.itself(row, numpy=False) for row in rows]
    if any(value is None for value in values):
        return None
    own, compiled = np.nan_to_num(values), np.nan_to_num([user.compiled(row) for row in rows])
    wrong = np.argwhere(abs(own - compiled) > _LOOSE * abs(own).max())
    if not len(wrong):
        return None
    (k, i), again = wrong[0], user.itself(rows[wrong[0][0]], numpy=False)
    if again is not None and again[i] != own[k, i]:
        mismatch = _noise(user, own[k, i], again[i])
    else:
        mismatch = _explain(user, rows[k], own[k, i], compiled[k, i])
    return dataclasses.replace(mismatch, fatal=user.role != "start")


def _both(user: UserFunction, own: float | None, compiled: float) -> str:
    gives = "cannot be called" if own is None else f"gives {own:.9g}"
    return f"The {user.role} {gives} at a point where its compiled form gives {compiled:.9g}"


def _noise(user: UserFunction, first: float, second: float) -> Mismatch:
    remedy = (
        f"Draw the noise once outside it, or {ON_HOST}"
        if user.role == "energy"
        else "Draw random numbers with jax.random, from the key if it is given one"
    )
    return Mismatch(
        f"The {user.role} gave {first:.9g} and then {second:.9g} at one point, so it has noise or "
        f"a state of its own, which compiling would freeze. {remedy}."
    )


def _explain(
    user: UserFunction, inputs: tuple[Any, ...], own: float | None, compiled: float
) -> Mismatch:
    otherwise = f", or {ON_HOST}" if user.role == "energy" else ""
    if user.args.has_mask:
        cause = "JAX ignores the mask of an array in args. Pass only the unmasked points"
    elif caught := _caught_error(user):
        cause = (
            f"it catches the error that JAX raises while tracing it ({caught}). Write that part "
            "with jax.numpy"
        )
    else:
        cause = (
            "it acts otherwise on JAX's tracers than on arrays, as it would with a test of types, "
            "a masked array or an array with units. Use plain arrays and jax.numpy throughout"
        )
    return Mismatch(f"{_both(user, own, compiled)}, because {cause}{otherwise}.")


def _caught_error(user: UserFunction) -> str | None:
    """Trace it again and watch for an error that passes through the user's own code."""
    caught = []
    folders = jax.__path__[0], np.__path__[0], Path(__file__).parents[1], Path(os.__file__).parent
    libraries = "<frozen", *(f"{folder}{os.sep}" for folder in folders)

    def watch(frame: Any, event: str, detail: Any) -> Any:
        file = frame.f_code.co_filename
        if event == "exception" and not issubclass(detail[0], StopIteration | GeneratorExit):
            caught.append(f"{detail[0].__name__} at line {frame.f_lineno} of {Path(file).name}")
        return None if file.startswith(libraries) else watch

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        user.retraced(x64=user.x64)
    finally:
        sys.settrace(before)
    return caught[0] if caught else None


def _overflows(wide: UserFunction, inputs: tuple[Any, ...]) -> bool:
    """Whether a trace with 64-bit integers meets one that 32 bits cannot hold."""
    jaxpr = wide.traced.code.jaxpr
    atoms = [one for equation in jaxpr.eqns for one in (*equation.invars, *equation.outvars)]
    used = [one for one in atoms if is_integer(one) and type(one).__name__ != "DropVar"]
    with jax.enable_x64(True):
        values = wide.traced.run(jaxpr.replace(outvars=used), inputs) if used else []
    return any(np.any(abs(np.asarray(one, float)) >= 2**31) for one in values)
