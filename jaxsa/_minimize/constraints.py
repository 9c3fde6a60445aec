"""SciPy's constraints and whole-number coordinates: reading them, and measuring points by them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._core.space import Space
from jaxsa._tracing.traced import trace
from jaxsa._tracing.user_function import is_x64
from jaxsa.problems._host import describe_value, state_of

_ROUNDING = 16 * np.finfo(float).eps
_KINDS = "a LinearConstraint, a NonlinearConstraint, a Bounds or a dict"


@dataclasses.dataclass
class _Part:
    """low ≤ values ≤ high. `values` takes points as rows, and gives a row for each."""

    name: str
    values: Callable[[np.ndarray], np.ndarray]
    low: Any
    high: Any
    keep_feasible: Any = False


class Constraints:
    """It is true if there are any, of either kind.

    Attributes:
        whole: Whether each coordinate must be a whole number.
        low, high: The sides of every row of all `parts`, known after the first call of `values`.
    """

    def __init__(self, parts: list[_Part], whole: np.ndarray) -> None:
        self.parts, self.whole, self.has_whole = parts, whole, bool(whole.any())
        self.low = self.high = self._scale = np.empty(0)
        self._kept = np.empty(0, bool)
        self._sizes: list[int] = []

    @classmethod
    def read(
        cls, space: Space, given: Any = (), integrality: Any = None, *, vectorized: bool = False
    ) -> "Constraints":
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        parts = [
            _read_part(f"constraint {i}", one, space, vectorized) for i, one in enumerate(listed)
        ]
        return cls(parts, _read_integrality(integrality, space))

    def __bool__(self) -> bool:
        return self.has_whole or bool(self.parts)

    @property
    def has_equalities(self) -> bool:
        return bool((self.low == self.high).any())

    def rounded(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.whole, np.round(points) + 0.0, points) if self.has_whole else points

    def values(self, points: np.ndarray) -> np.ndarray:
        blocks = [part.values(points) for part in self.parts]
        sizes = [block.shape[1] for block in blocks]
        if not self._sizes:
            sides = (_sides(part, size) for part, size in zip(self.parts, sizes, strict=True))
            self.low, self.high, self._kept = map(np.concatenate, zip(*sides, strict=True))
            self._sizes, self._scale = sizes, np.ones(sum(sizes))
        elif sizes != self._sizes:
            raise ValueError(f"the constraints gave {self._sizes} values, and then {sizes}")
        return np.hstack(blocks)

    def close(self) -> None:
        """Leave nothing of float64 in JAX's caches for the user's own calls."""
        if any(
            isinstance(part.values, _Function) and part.values.is_cached_in_float64
            for part in self.parts
        ):
            jax.clear_caches()

    def calibrate(self, points: np.ndarray) -> None:
        """Measure each row in how much it varies, so that its units do not matter."""
        values = np.ma.masked_invalid(self.values(self.rounded(points)))
        spread = np.ma.median(abs(values - np.ma.median(values, axis=0)), axis=0).filled(0)
        self._scale = np.where(spread > 0, spread, 1.0)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """How far each value lies outside its sides. NaN lies infinitely far."""
        outside = np.fmax(np.fmax(self.low - values, values - self.high), 0)
        return np.where(np.isnan(values), np.inf, outside)

    def violations(self, points: np.ndarray) -> np.ndarray:
        """0 where every inequality holds exactly, and every equality to rounding."""
        excess = self.excess(self.values(points))
        rounding = _ROUNDING * np.maximum(abs(self.low), np.minimum(self._scale, 1))
        excess[(self.low == self.high) & (excess <= rounding)] = 0
        return np.asarray((excess / self._scale).sum(axis=1))

    def excesses(self, x: np.ndarray) -> list[np.ndarray]:
        """The `excess` of each constraint at one point."""
        if not self.parts:
            return []
        return np.split(self.excess(self.values(x[None]))[0], np.cumsum(self._sizes)[:-1])

    def may_evaluate(self, points: np.ndarray) -> np.ndarray:
        """False where a row with `keep_feasible` is broken."""
        if not self._kept.any():
            return np.ones(len(points), bool)
        return np.asarray(~(self._kept & (self.excess(self.values(points)) > 0)).any(axis=1))


def _sides(part: _Part, size: int) -> tuple[np.ndarray, ...]:
    try:
        low, high = (np.broadcast_to(np.ravel(one), size) + 0.0 for one in (part.low, part.high))
        kept = np.broadcast_to(np.ravel(part.keep_feasible), size).astype(bool)
    except (ValueError, TypeError):
        raise ValueError(
            f"{part.name} gives {size} values, which does not fit lb={part.low!r} and "
            f"ub={part.high!r}"
        ) from None
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(f"nothing can meet {part.name}, which has lb={low} and ub={high}")
    return low, high, kept & (low < high)


def _read_part(name: str, given: Any, space: Space, vectorized: bool) -> _Part:
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    values: Callable[[np.ndarray], np.ndarray]
    if isinstance(given, dict):
        checks.no_unknown(name, given, ("type", "fun", "jac", "args"))
        kind = checks.one_of(f"type of {name}", str(given.get("type")).lower(), ("eq", "ineq"))
        args = given.get("args", ())
        args = tuple(args) if isinstance(args, list | tuple) else (args,)
        values = _Function(name, given.get("fun"), args, space, vectorized)
        return _Part(name, values, 0, 0 if kind == "eq" else np.inf)
    if isinstance(given, NonlinearConstraint):
        values = _Function(name, given.fun, (), space, vectorized)
    elif isinstance(given, LinearConstraint):
        if given.A.shape[1] != space.size:
            raise ValueError(
                f"the matrix of {name} has {given.A.shape[1]} columns, for {space.size} coordinates"
            )
        matrix = np.asarray(given.A) if isinstance(given.A, np.ndarray) else given.A
        # A product of two matrices rounds otherwise, and so would pass points that A @ x fails.
        values = lambda points: np.array([matrix @ x for x in points])  # noqa: E731
    elif isinstance(given, Bounds):
        values = np.array
    else:
        raise TypeError(f"{name} must be {_KINDS}, got {given!r}")
    return _Part(name, values, given.lb, given.ub, given.keep_feasible)


class _Function:
    """A user's constraint, for points as rows.

    One that returns JAX's arrays runs in float64, since no equality could be met in float32. If
    JAX's caches hold a part of it, they would mix the two precisions, so they are cleared first.
    """

    def __init__(
        self, name: str, function: Any, args: tuple[Any, ...], space: Space, vectorized: bool
    ) -> None:
        if not callable(function):
            raise TypeError(f"the fun of {name} must be a function, got {function!r}")
        self._name, self._function, self._args, self._space = name, function, args, space
        self._vectorized, self._x64, self._tried = vectorized, is_x64(), False
        self.is_cached_in_float64 = False

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not (self._tried or self._x64):
            self._choose_precision(state_of(self._space, points if self._vectorized else points[0]))
        with jax.enable_x64(self._x64):
            return self._at_once(points) if self._vectorized else self._one_by_one(points)

    def _choose_precision(self, state: Any) -> None:
        with jax.enable_x64(False):
            first = self._function(state, *self._args)
            self._tried = True
            self._x64 = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(first))
            self.is_cached_in_float64 = self._x64 and self._may_be_cached(state)
        if self.is_cached_in_float64:
            jax.clear_caches()

    def _may_be_cached(self, state: Any) -> bool:
        try:
            return trace(lambda inputs, _: self._function(*inputs, *self._args), (state,), ())[1]
        except Exception:  # It cannot be traced as a whole, so there is no telling.
            return True

    def _numbers(self, x: np.ndarray) -> np.ndarray:
        value = self._function(state_of(self._space, x), *self._args)
        if (array := np.array(value)).dtype.kind not in "fiu":
            raise ValueError(
                f"{self._name} must return real numbers, such as a - b for a >= b, but it returned "
                f"{describe_value(value)}"
            )
        return array

    def _one_by_one(self, points: np.ndarray) -> np.ndarray:
        rows = [self._numbers(x).ravel() for x in points]
        if len(sizes := sorted({len(row) for row in rows})) > 1:
            raise ValueError(f"{self._name} gave {sizes[0]} values, and elsewhere {sizes[1]}")
        return np.array(rows, float)

    def _at_once(self, points: np.ndarray) -> np.ndarray:
        values, count = self._numbers(points), len(points)
        if values.shape[-1:] != (count,) and not values.size == count == 1:
            raise ValueError(
                f"with vectorized=True, {self._name} must return the shape (M, {count}) for "
                f"{count} points, but it returned {values.shape}"
            )
        return values.reshape(-1, count).T.astype(float)


def _read_integrality(given: Any, space: Space) -> np.ndarray:
    if given is None:
        return np.zeros(space.size, bool)
    if isinstance(given, dict):
        try:
            shapes = space.tree.flatten_up_to(given), space.shapes
            given = np.concatenate(
                [np.broadcast_to(*one).ravel() for one in zip(*shapes, strict=True)]
            )
        except ValueError as error:
            raise ValueError(
                f"integrality must have the state's keys and shapes: {error}"
            ) from None
    flags = np.ravel(given)
    if len(flags) not in (1, space.size) or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"integrality must be True or False for each of the {space.size} coordinates, or one "
            f"for all, got {given!r}"
        )
    return np.broadcast_to(flags, space.size).astype(bool)
