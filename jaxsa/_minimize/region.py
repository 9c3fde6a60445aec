"""The region holds the bounds and each coordinate's unit of length, and draws starts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsa._core.cache import bounded_jit
from jaxsa._minimize.state import EPS, ROUNDING
from jaxsa.problems._problem import Problem
from jaxsa.problems._starts import UniformStart

_BATCH = 64  # This many starts are drawn, or coordinates measured, at once.
_WIDE = 1e12  # Bounds that are further apart than this may stand for infinity.
_WIDE_LENGTH = 100  # Within such bounds, a coordinate's length is this many times its magnitude.
_RUNAWAY = 1e30  # A point this many units out along an unbounded coordinate has diverged.
_GROWTH, _PROBES = 8, 17  # A step is scaled by 8 up to 17 times, which spans float64's precision.


@bounded_jit
def _draw(start: Any, streams: Any) -> Any:
    return jax.vmap(start)(streams)


@dataclasses.dataclass
class Region:
    """Points are flat float64 arrays, and every length in a search is a multiple of `unit`.

    Attributes:
        integer, wraps: Whether each coordinate is an integer, and whether it is periodic.
    """

    problem: Problem
    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray
    integer: np.ndarray
    wraps: np.ndarray
    x0: np.ndarray | None

    def __post_init__(self) -> None:
        self.size = len(self.low)
        self.width = self.high - self.low
        self.closed = np.isfinite(self.width)
        self.free = self.width > 0
        self.continuous = self.free & ~self.integer
        self.has_integers = bool(self.integer.any())
        self.lattice = None if self.problem.periodic is None else self.problem.lattice

    @classmethod
    def of(cls, problem: Problem, integer: np.ndarray, random: np.random.Generator) -> "Region":
        """The unit is the width of the bounds or, on an open side, the size of the starts."""
        size = problem.space.size
        bounds = np.tile([-np.inf, np.inf], (size, 1)) if problem.bounds is None else problem.bounds
        low, high = np.array(bounds.T, order="C")
        low[integer], high[integer] = np.ceil(low[integer]), np.floor(high[integer])
        for i in np.flatnonzero(low > high)[:1]:
            raise ValueError(f"the bounds of {problem.space.label(i)} hold no whole number")
        wraps = np.equal(problem.boundary, "wrap") & np.isfinite(high - low) & (low < high)
        region = cls(problem, low, high, np.ones(size), integer, wraps, None)
        if problem.start_rows is not None:
            x0 = np.clip(region.rounded(np.array(problem.start_rows, float).ravel()), low, high)
            region = dataclasses.replace(region, x0=x0)
            spread = abs(x0)
        elif problem.draw_start is None and not region.closed.all():
            raise ValueError("the bounds are too wide for float64: narrow them, or give x0")
        else:
            drawn = region.starts(random, _BATCH)
            spread = np.where(np.ptp(drawn, axis=0) > 0, np.ptp(drawn, axis=0), abs(drawn[0]))
        unit = np.where(region.closed, region.width, spread)
        return dataclasses.replace(region, unit=np.where(unit > 0, unit, 1.0))

    def lengths(self, x: np.ndarray) -> np.ndarray:
        """Each coordinate's length near x. Bounds such as ±1e30 give far too long a unit."""
        wide = self.closed & (self.unit > _WIDE)
        unit = np.where(
            wide, np.minimum(self.unit, _WIDE_LENGTH * np.maximum(abs(x), 1)), self.unit
        )
        return np.where(self.closed, unit, np.maximum(unit, abs(x)))

    def resolution(self, x: np.ndarray) -> np.ndarray:
        """Steps shorter than this are lost in rounding or, at 0, of no interest."""
        return np.asarray(EPS * (abs(x) + self.lengths(x) / _WIDE))

    def has_run_away(self, x: np.ndarray) -> bool:
        return bool((~self.closed & (abs(x) > _RUNAWAY * self.unit)).any())

    def measured(self, function: Callable[[np.ndarray], np.ndarray], level: float) -> "Region":
        """Return the region with measured units for its unbounded coordinates.

        Each unit is the distance from x0 over which `function` keeps falling, and `level` is its
        value at x0. A step is widened for as long as the function falls. A coordinate of 0 gives no
        hint of its scale, so there the step may instead be narrowed until the function falls.
        """
        assert self.x0 is not None
        unit, step, first = self.unit.copy(), self.unit.copy(), self.unit.copy()
        least = np.full(self.size, level)
        may_narrow = (self.x0 == 0) & ~self.integer
        open_ = np.flatnonzero(~self.closed)
        for part in np.split(open_, range(_BATCH, len(open_), _BATCH)):
            for _ in range(_PROBES):
                if not len(part):
                    break
                points = np.tile(self.x0, (2, len(part), 1))
                points[:, np.arange(len(part)), part] += np.outer([1, -1], step[part])
                points = np.clip(points, self.low, self.high).reshape(-1, self.size)
                levels = function(points).reshape(2, -1).min(axis=0)
                has_fallen = least[part] < level
                is_wider = step[part] >= first[part]
                # A step that is lost in rounding, as from x0 = 1e-30, tells nothing yet.
                lost = ~has_fallen & is_wider & (abs(levels - level) <= ROUNDING * abs(level))
                falls = (levels < least[part]) & ~lost
                least[part] = np.where(falls, levels, least[part])
                unit[part] = np.where(falls | has_fallen, step[part], unit[part])
                widens = lost | (falls & is_wider)
                narrows = ~falls & ~has_fallen & may_narrow[part] & (step[part] <= first[part])
                tiny = part[lost & (step[part] < 1)]
                step[part] *= np.where(widens, _GROWTH, 1 / _GROWTH)
                step[tiny] = first[tiny] = unit[tiny] = may_narrow[tiny] = 1
                part = part[widens | narrows]
        return dataclasses.replace(self, unit=unit)

    def starts(self, random: np.random.Generator, count: int, spread: float = 1.0) -> np.ndarray:
        """Draw starts as the problem does; or else uniformly, and about x0 on an open side."""
        start = self.problem.draw_start
        shape = (count, self.size)
        if isinstance(start, UniformStart):
            points = start.sample(random, count).reshape(shape)
        elif start is not None:
            batches = random.integers(2**32, size=(-(-count // _BATCH), _BATCH, 2))
            rows = np.concatenate([_draw(start, one.astype(np.uint32)) for one in batches])
            self.problem.check_start("x0", rows)
            points = np.clip(rows.reshape(-1, self.size)[:count].astype(float), self.low, self.high)
        else:
            points = self.low + random.random(shape) * (self.width + self.integer)
            points = np.where(self.integer, np.floor(points), points)
            if self.x0 is not None:
                near = self.x0 + spread * self.unit * random.standard_normal(shape)
                points = np.where(self.closed, points, near)
        return self.rounded(self.fold(points))

    def rounded(self, points: np.ndarray) -> np.ndarray:
        """Round the integer coordinates. Adding 0 turns a rounded −0 into 0."""
        return np.where(self.integer, points.round() + 0.0, points) if self.has_integers else points

    def inside(self, points: np.ndarray) -> np.ndarray:
        """Wrap the coordinates that wrap, and clip the others."""
        clipped = np.minimum(np.maximum(points, self.low), self.high)
        return np.where(self.wraps, self.fold(points), clipped) if self.wraps.any() else clipped

    def fold(self, points: np.ndarray) -> np.ndarray:
        """Reflect or wrap points into the bounds."""
        low, high = self.low, self.high
        bounced = np.minimum(points, high + (high - points))  # One reflection is usually enough.
        points = np.where(self.wraps, points, np.maximum(bounced, low + (low - bounced)))
        outside = (points < low) | (points > high)
        if not outside.any():
            return points
        period = np.where(self.wraps, self.width, 2 * self.width)
        travel = np.nan_to_num(np.mod(points - low, period))
        inside = low + np.where(self.wraps, travel, np.minimum(travel, period - travel))
        return np.where(outside, np.clip(inside, low, high), points)
