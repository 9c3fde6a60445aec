"""Bounds: reading them, checking starts against them, and keeping proposals inside."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.space import Space
from jaxsa._core.tree import is_traced, node, static

BOUNDARIES = ("reject", "reflect", "wrap")


class InSiteOrder(NamedTuple):
    """A problem's own flat bounds, whose order is not in doubt."""

    lb: np.ndarray
    ub: np.ndarray


def read_bounds(bounds: Any) -> tuple[Any, Any]:
    """(low, high) from pairs or a `scipy.optimize.Bounds`. Scalars stand for every coordinate."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        low, high = np.broadcast_arrays(np.array(bounds.lb, float), np.array(bounds.ub, float))
        return (low.reshape(()), high.reshape(())) if low.size == 1 else (low, high)
    try:
        pairs = np.array(bounds, dtype=object)
        if pairs.shape[-1:] != (2,):
            raise ValueError
        missing = np.equal(pairs, np.array(None))
        numbers = np.where(missing, [-np.inf, np.inf], pairs).astype(float)
    except (TypeError, ValueError):
        raise ValueError(
            "bounds must be one (low, high) pair of numbers per coordinate, one pair for all, or "
            f"scipy.optimize.Bounds(lower, upper), got {bounds!r}"
        ) from None
    return numbers[..., 0], numbers[..., 1]


def _flat_bounds(bounds: Any, space: Space) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(bounds, dict):
        return read_bounds(bounds)
    state = space.from_rows(np.empty(space.rows))
    if not isinstance(state, dict) or state.keys() != bounds.keys():
        raise ValueError(f"bounds has the keys {list(bounds)}, which must be those of a dict x0")
    parts = [fit_bounds(bounds[key], Space.of(state[key], 1), "reject") for key in sorted(state)]
    low, high = np.concatenate(parts, axis=1)
    return low, high


def warn_of_order(x0: Any, bounds: Any) -> None:
    """JAX sorts a dict's keys, which a list of bounds in the order written would not expect."""
    if type(x0) is dict and list(x0) != sorted(x0) and not isinstance(bounds, dict | InSiteOrder):
        low, high = read_bounds(bounds)
        if len(set(zip(low.ravel(), high.ravel(), strict=True))) > 1:
            warnings.warn(
                f"a list of bounds follows the sorted keys of x0, {sorted(x0)}, not the order "
                "written: give bounds as a dict with the same keys",
                stacklevel=3,
            )


def _as_lower_and_upper(bounds: Any) -> np.ndarray | None:
    """The pairs that `bounds` would mean as the (lower, upper) of `least_squares`, if it may be.

    With two coordinates both forms have the same shape. Pairs are usually written as tuples.
    """
    if type(bounds) not in (tuple, list) or len(bounds) != 2:
        return None
    low, high = read_bounds(bounds)
    arrays = all(hasattr(side, "shape") for side in bounds)
    lists = type(bounds) is tuple and all(type(side) is list for side in bounds)
    if low.shape != (2,) or not (arrays or lists or (low >= high).all()):
        return None
    pairs = np.array([low, high])
    return pairs if (pairs[:, 0] < pairs[:, 1]).all() and low[1] != high[0] else None


def warn_of_two_readings(bounds: Any) -> None:
    if (other := _as_lower_and_upper(bounds)) is not None:
        read, meant = ([tuple(pair) for pair in pairs.tolist()] for pairs in (other.T, other))
        warnings.warn(
            f"bounds is read as one (low, high) pair per coordinate, {read}. As (lower, upper) it "
            f"would mean {meant}: for that, write scipy.optimize.Bounds(lower, upper). For the "
            "first, write a list of tuples.",
            stacklevel=3,
        )


def fit_bounds(bounds: Any, space: Space, boundary: str) -> tuple[np.ndarray, np.ndarray]:
    """Check bounds against the state, and return them as (sites, site_size) arrays."""
    low, high = _flat_bounds(bounds, space)
    if low.shape != () and low.size != space.size:
        raise ValueError(f"bounds has {low.size} pairs, but the state has {space.size} coordinates")
    low, high = (np.broadcast_to(side.ravel(), space.size) for side in (low, high))
    one_sided = np.isfinite(low) != np.isfinite(high)
    faults = {
        "which is not a number; use None for no bound": np.isnan(low) | np.isnan(high),
        "with low above high": low > high,
        "which hold no finite number": (low == np.inf) | (high == -np.inf),
        'but boundary="wrap" needs both ends or neither': one_sided & (boundary == "wrap"),
    }
    for fault, found in faults.items():
        for i in np.flatnonzero(found)[:1]:
            raise ValueError(f"{space.label(i)} has bounds ({low[i]:g}, {high[i]:g}), {fault}")
    return low.reshape(space.rows), high.reshape(space.rows)


def check_start(name: str, rows: np.ndarray, low: Any, high: Any, space: Space) -> None:
    """Refuse starts, of shape (..., sites, site_size), that are not finite or not in bounds."""
    # Compare at the start's own precision: float32(0.1) is within a bound of 0.1.
    with np.errstate(over="ignore"):
        exact = (rows == rows.astype(np.float32)).all()
        low, high = (np.broadcast_to(side, space.rows).ravel() for side in (low, high))
        lowest = np.minimum(low, low.astype(np.float32)) if exact else low
        highest = np.maximum(high, high.astype(np.float32)) if exact else high
    flat = rows.reshape(-1, space.size)
    for chain, i in np.argwhere(~(np.isfinite(flat) & (flat >= lowest) & (flat <= highest)))[:1]:
        value = flat[chain, i]
        fault = f"outside its bounds ({low[i]:g}, {high[i]:g})"
        where = f"{name} (start {chain})" if len(flat) > 1 else name
        raise ValueError(
            f"{where}: {space.label(i)} is {value:g}, "
            f"{fault if np.isfinite(value) else 'but a start must be finite'}"
        )


@dataclasses.dataclass(frozen=True)
class UniformStart:
    """Draws a start in a centred cube. Unlike a closure, two equal ones share a compilation."""

    shape: tuple[int, ...]
    half_side: float

    def __call__(self, key: Array) -> Array:
        return jax.random.uniform(key, self.shape, minval=-self.half_side, maxval=self.half_side)


def with_start(start: UniformStart, options: dict[str, Any]) -> dict[str, Any]:
    """Add a default start, unless the user's bounds cut into it: then start inside those."""
    if options.get("x0") is not None:
        return options
    if options.get("bounds") is not None:
        low, high = read_bounds(options["bounds"])
        if np.any(low > -start.half_side) or np.any(high < start.half_side):
            return options
    return {**options, "x0": start}


@node
class Box:
    """Bounds at the precision of a run: scalars if all coordinates share them, else rows."""

    low: Any
    high: Any
    boundary: str = static()
    pins: bool = static()  # Whether any coordinate has low == high.

    @classmethod
    def of(cls, low: Any, high: Any, boundary: str, dtype: Any) -> "Box":
        """Round inwards, so that a float32 state is also inside the float64 bounds."""
        if is_traced((low, high)):
            return cls(low.astype(dtype), high.astype(dtype), boundary, pins=True)
        low, high = np.asarray(low), np.asarray(high)
        with np.errstate(over="ignore"):
            near_low, near_high = low.astype(dtype), high.astype(dtype)
        inner_low = np.where(near_low < low, np.nextafter(near_low, np.inf), near_low)
        inner_high = np.where(near_high > high, np.nextafter(near_high, -np.inf), near_high)
        crossed = inner_low > inner_high
        sides = np.where(crossed, near_low, inner_low), np.where(crossed, near_low, inner_high)
        pins = bool((sides[0] == sides[1]).any())
        if all((side == side.flat[0]).all() for side in sides):
            return cls(sides[0].flat[0], sides[1].flat[0], boundary, pins)
        return cls(*sides, boundary, pins)

    def uniform(self, key: Array, shape: tuple[int, ...]) -> Array:
        fraction = jax.random.uniform(key, shape, self.low.dtype)
        return jnp.clip(self.low * (1 - fraction) + self.high * fraction, self.low, self.high)

    def admit(self, start: Array) -> Array:
        """Pull in a start that rounding left outside.

        One that is really outside becomes NaN, since under `jax.jit` no error can be raised.
        """
        inside = jnp.clip(start, self.low, self.high)
        near = abs(inside - start) <= 2 * jnp.finfo(jnp.float32).eps * abs(inside)
        return jnp.where(near.all(), inside, jnp.nan)

    def confine(
        self, old: Array, proposed: Array, take: Callable[[Any], Array]
    ) -> tuple[Array, Array, Array]:
        """Apply the boundary rule to the sites that `take` picks out of per-coordinate arrays.

        Returns the new values, the displacement, and whether the proposal may be accepted. The
        values are in the box even if it may not, so the energy is never asked about outside.
        """
        low, high = take(self.low), take(self.high)
        if self.pins:
            proposed = jnp.where(low == high, old, proposed)
        within = (proposed >= low) & (proposed <= high)
        if self.boundary == "reject":
            return jnp.where(within, proposed, old), proposed - old, within.all()
        fold = _reflect if self.boundary == "reflect" else wrap
        new = jnp.where(within, proposed, jnp.clip(fold(proposed, low, high), low, high))
        shift, width = new - old, high - low
        if self.boundary == "wrap":
            shift = jnp.where(abs(shift) > width / 2, shift - jnp.sign(shift) * width, shift)
        return new, shift, jnp.asarray(True)


def _reflect(x: Array, low: Array, high: Array) -> Array:
    """Bounce between the walls, measuring from the one crossed: the other may be infinitely far."""
    below = x < low
    width = high - low
    travel = jax.lax.rem(*jnp.broadcast_arrays(jnp.where(below, low - x, x - high), 2 * width))
    depth = jnp.minimum(travel, 2 * width - travel)
    return jnp.where(below, low + depth, high - depth)


def wrap(x: Array, low: Array, high: Array) -> Array:
    return low + jnp.mod(x - low, high - low)
