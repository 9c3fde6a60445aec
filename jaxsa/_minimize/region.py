"""The region holds the bounds and each coordinate's unit of length, and draws starts."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsa._core.cache import bounded_jit
from jaxsa._minimize.objectives import Objective
from jaxsa.problems._problem import Problem
from jaxsa.problems._starts import UniformStart

_BATCH = 64  # This many starts are drawn, or coordinates measured, at once.
_WIDE = 1e12  # Bounds that are further apart may stand for infinity.
_GROWTH, _PROBES = 8, 17  # `measure` scales a step by 8 up to 17 times, about float64's precision.


@bounded_jit
def _draw(problem: Problem, streams: Any) -> Any:
    return jax.vmap(lambda stream: problem.first_state(stream, None))(streams)


class Region:
    """Points are flat float64 arrays. Every length in a search is a multiple of `unit`."""

    def __init__(self, objective: Objective, random: np.random.Generator) -> None:
        self._objective, self._random = objective, random
        problem = objective.problem
        self.size, self.wraps = problem.space.size, np.equal(problem.boundary, "wrap")
        open_ = np.tile([-np.inf, np.inf], (self.size, 1))
        self.low, self.high = np.array(open_ if problem.bounds is None else problem.bounds).T
        self.whole = whole = objective.constraints.whole
        self.low[whole], self.high[whole] = np.ceil(self.low[whole]), np.floor(self.high[whole])
        for i in np.flatnonzero(self.low > self.high)[:1]:
            raise ValueError(f"the bounds of {problem.space.label(i)} hold no whole number")
        self.width = self.high - self.low
        self.closed, self.free = np.isfinite(self.width), self.width > 0
        self.moving = slice(None) if self.free.all() else self.free  # A slice indexes faster.
        self.continuous = self.free & ~whole
        self.x0: np.ndarray | None = None
        if problem.start_rows is None and problem.draw_start is None and not self.closed.all():
            raise ValueError("the bounds are too wide for float64: narrow them, or give x0")
        if problem.start_rows is not None:
            x0 = objective.constraints.rounded(np.array(problem.start_rows, float).ravel())
            self.x0 = np.clip(x0, self.low, self.high)
            spread = abs(self.x0)
        else:
            drawn = self.starts(_BATCH)
            spread = np.where(np.ptp(drawn, axis=0) > 0, np.ptp(drawn, axis=0), abs(drawn[0]))
        unit = np.where(self.closed, self.width, spread)
        self._at_zero = (unit == 0) & ~whole
        self.unit = np.where(unit > 0, unit, 1.0)

    def lengths(self, x: np.ndarray) -> np.ndarray:
        """Each coordinate's length near x. Bounds such as ±1e30 give far too long a unit."""
        wide = self.closed & (self.unit > _WIDE)
        unit = np.where(wide, np.minimum(self.unit, 100 * np.maximum(abs(x), 1)), self.unit)
        return np.where(self.closed, unit, np.maximum(unit, abs(x)))

    def resolution(self, x: np.ndarray) -> np.ndarray:
        """Steps shorter than this are lost in rounding or, at 0, of no interest."""
        return np.asarray(np.finfo(float).eps * (abs(x) + 1e-12 * self.lengths(x)))

    def measure(self, function: Callable[[np.ndarray], np.ndarray], energy: float) -> None:
        """Give each open coordinate the distance from x0 over which a function keeps falling."""
        open_, allowed = np.flatnonzero(~self.closed), self._objective.budget.left // 4
        step, first, lowest = self.unit.copy(), self.unit.copy(), np.full(self.size, energy)
        for part in np.split(open_, range(_BATCH, len(open_), _BATCH)):
            for _ in range(_PROBES):  # Widen while it falls; or from 0, narrow until it does.
                if not len(part) or (allowed := allowed - 2 * len(part)) < 0:
                    break
                widening, levels = (
                    lowest[part] < energy,
                    self._either_way(function, part, step[part]),
                )
                falls = levels < lowest[part]
                # A step that rounds away, as from x0 = 1e-30, says nothing yet.
                lost = ~widening & (abs(levels - energy) <= 64 * np.spacing(abs(energy)))
                lost &= step[part] >= first[part]
                lowest[part] = np.where(lost, energy, np.minimum(levels, lowest[part]))
                falls &= ~lost
                self.unit[part] = np.where(falls | widening, step[part], self.unit[part])
                tiny = part[lost & (step[part] < 1)]
                widens = lost | (falls & (step[part] >= first[part]))
                narrows = ~falls & ~widening & self._at_zero[part] & (step[part] <= first[part])
                step[part] *= np.where(widens, _GROWTH, 1 / _GROWTH)
                step[tiny], first[tiny], self.unit[tiny], self._at_zero[tiny] = 1, 1, 1, True
                part = part[widens | narrows]

    def _either_way(self, function: Any, chosen: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Step each chosen coordinate both ways from x0, and return the lower energy of each."""
        assert self.x0 is not None
        points = np.tile(self.x0, (2, len(chosen), 1))
        points[:, np.arange(len(chosen)), chosen] += np.outer([1, -1], steps)
        points = np.clip(points, self.low, self.high).reshape(-1, self.size)
        return np.minimum(*function(points).reshape(2, -1))

    def starts(self, count: int, spread: float = 1.0) -> np.ndarray:
        """Draw starts as the problem does; or else uniformly, and about x0 on an open side."""
        problem, shape = self._objective.problem, (count, self.size)
        if isinstance(start := problem.draw_start, UniformStart):
            points = start.sample(self._random, count).reshape(shape)
        elif start is not None:
            batches = self._random.integers(2**32, size=(-(-count // _BATCH), _BATCH, 2))
            rows = [_draw(problem, one.astype(np.uint32)) for one in batches]
            points = np.concatenate(rows).astype(float).reshape(-1, self.size)[:count]
        else:
            points = self.low + self._random.random(shape) * (self.width + self.whole)
            points = np.where(self.whole, np.floor(points), points)
            if self.x0 is not None:
                near = self.x0 + spread * self.unit * self._random.standard_normal(shape)
                points = np.where(self.closed, points, near)
            return self._objective.constraints.rounded(self.fold(points))
        problem.check_start("x0", points.reshape(count, *problem.space.rows))
        return self._objective.constraints.rounded(np.clip(points, self.low, self.high))

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Wrap the coordinates that wrap, and clip the others."""
        clipped = np.minimum(np.maximum(points, self.low), self.high)
        return np.where(self.wraps, self.fold(points), clipped) if self.wraps.any() else clipped

    def fold(self, points: np.ndarray) -> np.ndarray:
        """Reflect or wrap points into the bounds, in NumPy."""
        low, high = self.low, self.high
        bounced = np.minimum(points, high + (high - points))  # This brings in nearly all.
        points = np.where(self.wraps, points, np.maximum(bounced, low + (low - bounced)))
        outside = (points < low) | (points > high)
        if not outside.any():
            return points
        period = np.where(self.wraps, self.width, 2 * self.width)
        travel = np.nan_to_num(np.mod(points - low, period))
        inside = low + np.where(self.wraps, travel, np.minimum(travel, period - travel))
        return np.where(outside, np.clip(inside, low, high), points)
