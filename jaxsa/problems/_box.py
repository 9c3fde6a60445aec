"""Bounds: reading them, checking starts against them, and keeping proposals inside."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core import checks
from jaxsa._core.lattice import Lattice
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, is_traced, node, select, static

BOUNDARIES = ("reject", "reflect", "wrap")
Boundary = str | tuple[str, ...]  # One rule, or else one for each coordinate.


def read_boundary(boundary: Any, space: Space) -> Boundary:
    """From one rule, one for each coordinate of the state or of a site, or a dict of those."""
    if isinstance(boundary, dict):
        state = space.from_rows(np.zeros(space.rows))
        if not isinstance(state, dict) or state.keys() != boundary.keys():
            raise ValueError(
                f"boundary has the keys {list(boundary)}, which must be those of a dict x0"
            )
        parts = {key: Space.of(state[key], 1) for key in sorted(state)}
        own = [np.resize(read_boundary(boundary[key], one), one.size) for key, one in parts.items()]
        boundary = np.concatenate(own)
    rules = np.array(boundary, object).ravel()
    if len(rules) not in (1, space.site_size, space.size):
        raise ValueError(
            f"boundary has {len(rules)} rules, but the state has {space.size} coordinates"
        )
    names = [str(checks.one_of("boundary", rule, BOUNDARIES)) for rule in rules]
    return names[0] if len(set(names)) == 1 else tuple(names * (space.size // len(names)))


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
    state = space.from_rows(np.zeros(space.rows))
    if not isinstance(state, dict) or state.keys() != bounds.keys():
        raise ValueError(f"bounds has the keys {list(bounds)}, which must be those of a dict x0")
    parts = [fit_bounds(bounds[key], Space.of(state[key], 1), "reject") for key in sorted(state)]
    low, high = np.concatenate(parts, axis=1)
    return low, high


def warn_of_sorted_keys(name: str, space: Space, remedy: str) -> None:
    """JAX sorts a dict's keys, which a flat list in the order written would not expect."""
    for keys in [keys for keys in space.order if list(keys) != sorted(keys)][:1]:
        warnings.warn(
            f"{name} follows the sorted keys of x0, {sorted(keys)}, not the order written: give "
            f"it as {remedy}",
            stacklevel=4,
        )


def warn_of_order(bounds: Any, space: Space) -> None:
    if not isinstance(bounds, dict | InSiteOrder):
        low, high = read_bounds(bounds)
        if len(set(zip(low.ravel(), high.ravel(), strict=True))) > 1:
            warn_of_sorted_keys("a list of bounds", space, "a dict with the same keys")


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


def fit_bounds(bounds: Any, space: Space, boundary: Boundary) -> tuple[np.ndarray, np.ndarray]:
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
        'but boundary="wrap" needs both ends or neither': one_sided & np.equal(boundary, "wrap"),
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


@node
class Box:
    """Bounds at the precision of a run: scalars if all coordinates share them, else rows."""

    low: Any
    high: Any
    boundary: Boundary = static()
    pins: bool = static()  # Whether any coordinate has low == high.
    lattice: Lattice | None = static(default=None)  # Moved sites are folded into its cell.

    @classmethod
    def of(cls, low: Any, high: Any, boundary: Boundary, dtype: Any) -> "Box":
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

    def with_lattice(self, lattice: Lattice, site_size: int) -> "Box":
        """Nothing is folded along a direction that has bounds."""
        if is_traced(self):
            return self
        bounded = np.isfinite(self.low) | np.isfinite(self.high)
        axes = bounded.any(axis=0) if bounded.ndim else np.full(site_size, bounded)
        return evolve(self, lattice=lattice.without(axes))

    def width(self, take: Callable[[Any], Any], xp: Any = jnp) -> Any:
        """The distance between the bounds, or the width of the periodic cell if that is less."""
        width = take(self.high) - take(self.low)
        if self.lattice is None:
            return width
        return xp.minimum(width, self.lattice.extent.astype(width.dtype)[None])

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
        if isinstance(self.boundary, str):
            new, shift, inside = _confine(self.boundary, old, proposed, low, high)
        else:
            rules = np.reshape(self.boundary, (-1, old.shape[-1]))
            first, *others = np.unique(rules).tolist()
            new, shift, inside = _confine(first, old, proposed, low, high)
            for rule in others:
                own = _confine(rule, old, proposed, low, high)
                applies = take(rules == rule)
                new, shift, inside = select(applies, own, (new, shift, inside))
        if self.lattice is not None:
            folded = jnp.stack(self.lattice.folded(_columns(new)), axis=1)
            new = jnp.where((new != old).any(axis=1, keepdims=True), folded, new)
            shift = jnp.stack(self.lattice.nearest(_columns(shift)), axis=1)
        return new, shift, inside.all()


def _columns(rows: Array) -> list[Array]:
    return [rows[:, c] for c in range(rows.shape[1])]


def _confine(
    rule: str, old: Array, proposed: Array, low: Array, high: Array
) -> tuple[Array, Array, Array]:
    within = (proposed >= low) & (proposed <= high)
    if rule == "reject":
        return jnp.where(within, proposed, old), proposed - old, within
    fold = _reflect if rule == "reflect" else wrap
    new = jnp.where(within, proposed, jnp.clip(fold(proposed, low, high), low, high))
    shift, width = new - old, high - low
    if rule == "wrap":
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
