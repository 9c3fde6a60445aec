"""SciPy's constraints: reading them, and measuring points by them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._core.space import Space
from jaxsa._minimize.evaluate.precision import Precision
from jaxsa._minimize.state import EPS
from jaxsa.problems._box import warn_of_sorted_keys
from jaxsa.problems._host import describe_value, state_of

_ROUNDING = 16 * EPS  # The relative tolerance within which an equality counts as met.
_AS_FUNCTION = "a NonlinearConstraint, whose function gets the dict"
_KINDS = "a LinearConstraint, a NonlinearConstraint, a Bounds or a dict"


class _Constraint(NamedTuple):
    """One constraint, low ≤ values ≤ high. `values` gives a row for each row of points."""

    name: str
    values: Callable[[np.ndarray], np.ndarray]
    low: Any
    high: Any
    keep_feasible: Any = False


class Constraints:
    """All the constraints as one, which is falsy when there are none. Call `calibrate` first.

    Attributes:
        low, high: The lower and upper limit of every row of every constraint.
    """

    def __init__(self, space: Space, given: Any = (), *, vectorized: bool = False) -> None:
        if given is None:
            given = []
        listed = given if isinstance(given, list | tuple) else [given]
        self._parts = [
            _read_part(f"constraint {i}", one, space, vectorized) for i, one in enumerate(listed)
        ]
        self.low = self.high = self._scale = np.empty(0)
        self._kept = np.empty(0, bool)
        self._sizes: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._parts)

    @property
    def has_equalities(self) -> bool:
        return bool((self.low == self.high).any())

    def close(self) -> None:
        for part in self._parts:
            if isinstance(part.values, _Nonlinear):
                part.values.precision.close()

    def calibrate(self, points: np.ndarray) -> None:
        """Learn the number of rows, and how much each varies, so that its units do not matter."""
        blocks = [part.values(points) for part in self._parts]
        self._sizes = [block.shape[1] for block in blocks]
        sides = map(_sides, self._parts, self._sizes)
        self.low, self.high, self._kept = map(np.concatenate, zip(*sides, strict=True))
        values = np.ma.masked_invalid(np.hstack(blocks))
        spread = np.ma.median(abs(values - np.ma.median(values, axis=0)), axis=0).filled(0)
        self._scale = np.where(spread > 0, spread, 1.0)

    def values(self, points: np.ndarray) -> np.ndarray:
        blocks = [part.values(points) for part in self._parts]
        if (sizes := [block.shape[1] for block in blocks]) != self._sizes:
            raise ValueError(f"the constraints gave {self._sizes} values, and then {sizes}")
        return np.hstack(blocks) if blocks else points[:, :0]

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Return how far each value lies outside its limits. For NaN this is infinite."""
        outside = np.fmax(np.fmax(self.low - values, values - self.high), 0)
        return np.where(np.isnan(values), np.inf, outside)

    def violations(self, points: np.ndarray) -> np.ndarray:
        """Return each point's total violation, with every row scaled by its typical spread.

        It is 0 where every inequality holds exactly, and every equality holds to within rounding.
        """
        excess = self.excess(self.values(points))
        rounding = _ROUNDING * np.maximum(abs(self.low), np.minimum(self._scale, 1))
        excess[(self.low == self.high) & (excess <= rounding)] = 0
        return np.asarray((excess / self._scale).sum(axis=1))

    def excesses(self, x: np.ndarray) -> list[np.ndarray]:
        """The `excess` of each constraint at one point."""
        excess = self.excess(self.values(x[None]))[0]
        return np.split(excess, np.cumsum(self._sizes, dtype=int))[:-1]

    def forbids(self, points: np.ndarray) -> np.ndarray:
        """True for each point that breaks a row with `keep_feasible`."""
        if not self._kept.any():
            return np.zeros(len(points), bool)
        return np.asarray((self._kept & (self.excess(self.values(points)) > 0)).any(axis=1))


def _sides(part: _Constraint, size: int) -> tuple[np.ndarray, ...]:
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


def _read_part(name: str, given: Any, space: Space, vectorized: bool) -> _Constraint:
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

    values: Callable[[np.ndarray], np.ndarray]
    if isinstance(given, dict):
        checks.no_unknown(name, given, ("type", "fun", "jac", "args"))
        kind = checks.one_of(f"type of {name}", str(given.get("type")).lower(), ("eq", "ineq"))
        args = given.get("args", ())
        args = tuple(args) if isinstance(args, list | tuple) else (args,)
        values = _Nonlinear(name, given.get("fun"), args, space, vectorized)
        return _Constraint(name, values, 0, 0 if kind == "eq" else np.inf)
    if isinstance(given, NonlinearConstraint):
        values = _Nonlinear(name, given.fun, (), space, vectorized)
    elif isinstance(given, LinearConstraint):
        if given.A.shape[1] != space.size:
            raise ValueError(
                f"the matrix of {name} has {given.A.shape[1]} columns, for {space.size} coordinates"
            )
        matrix = np.asarray(given.A) if isinstance(given.A, np.ndarray) else given.A.tocsr()
        # A product of two matrices rounds differently, and could pass a point that fails A @ x.
        values = lambda points: np.array([matrix @ x for x in points])  # noqa: E731
        if abs(matrix[:, 1:] - matrix[:, :-1]).sum():
            warn_of_sorted_keys(f"the matrix of {name}", space, _AS_FUNCTION)
    elif isinstance(given, Bounds):
        values = np.array
        if len(np.unique(given.lb)) > 1 or len(np.unique(given.ub)) > 1:
            warn_of_sorted_keys(name, space, _AS_FUNCTION)
    else:
        raise TypeError(f"{name} must be {_KINDS}, got {given!r}")
    return _Constraint(name, values, given.lb, given.ub, given.keep_feasible)


class _Nonlinear:
    """A user's constraint function, applied to points given as rows.

    A function written with JAX runs in float64, since no equality could be met in float32.
    """

    def __init__(
        self, name: str, function: Any, args: tuple[Any, ...], space: Space, vectorized: bool
    ) -> None:
        if not callable(function):
            raise TypeError(f"the fun of {name} must be a function, got {function!r}")
        self._name = name
        self._function = lambda state: function(state, *args)
        self._space = space
        self._vectorized = vectorized
        self.precision = Precision()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not self.precision.is_chosen:
            state = state_of(self._space, points if self._vectorized else points[0])
            with jax.enable_x64(False):
                self.precision.choose(self._function, state, self._function(state))
        with jax.enable_x64(self.precision.x64):
            return self._at_once(points) if self._vectorized else self._one_by_one(points)

    def _numbers(self, x: np.ndarray) -> np.ndarray:
        value = self._function(state_of(self._space, x))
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
