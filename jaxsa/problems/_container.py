"""The start and the container of a cluster, sized by the bond length of its pair energy."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._core.cache import bounded_jit
from jaxsa._core.each import Each, marked
from jaxsa._core.lattice import Lattice
from jaxsa._core.tree import evolve, is_traced
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.context import TraceContext
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._starts import CellStart, UniformStart, with_start

_WIDER = 1.5  # The width of the container, relative to that of the starting cube.
# The Lennard-Jones bond, in units of `length`. The sizes here were chosen for this potential.
_LENNARD_JONES_BOND = 2 ** (1 / 6)
# A bond in this range is taken to be in reduced units, and gets a length of exactly 1.
_REDUCED_UNITS = 0.7, 1.3
# If a start does not fit in the default container, it gets a box with at least this much room on
# each side, in units of `length`.
_MARGIN = 2
_PER_DECADE = 100
_DISTANCES = np.logspace(-16, 12, 28 * _PER_DECADE + 1)  # From nuclei to planets, in metres.


@dataclasses.dataclass(frozen=True)
class Container:
    """Records which of `x0` and `bounds` the user left out, so that they follow from a length."""

    length: float | None  # None means that it is derived from the pair energy.
    automatic: frozenset[str] = frozenset({"x0", "bounds"})

    def less(self, options: dict[str, Any]) -> "Container":
        """Stop deriving whatever these `Problem` options supply. ``x0=None`` supplies nothing."""
        given = {name for name in options if name != "x0" or options[name] is not None}
        return Container(self.length, self.automatic - given)

    def complete(self, energy: Pairwise, options: dict[str, Any]) -> dict[str, Any]:
        """The options of a `Problem`, with the automatic ones worked out."""
        options = {name: value for name, value in options.items() if name not in self.automatic}
        if not self.automatic:
            return options
        if self.length is None and marked(options.get("args")):
            raise ValueError(
                "all instances share one container, and their bonds may differ in length: give "
                "length=... with the longest, or give x0 and bounds"
            )
        cube = energy.n ** (1 / energy.site_size) / 2
        bond = 0 if self.length else bond_length(energy, options.get("args", ()))
        length = self.length or bond / _LENNARD_JONES_BOND or 1.0
        x0 = options.get("x0")
        rows = energy.n, energy.site_size
        x0 = x0.values if isinstance(x0, Each) else x0
        known = x0 is not None and not callable(x0) and not is_traced(x0)
        points = checks.floats("x0", x0) if known else None
        if x0 is not None and self.length is None and length < 1 and energy.lattice is None:
            # The user did not choose the container, so it must not exclude their own start.
            reach = np.inf if points is None else np.max(abs(points))
            length = length if reach <= _WIDER * cube * length else 1.0
        options.setdefault("bounds", container(rows, length, points, energy.lattice))
        if energy.lattice is None:
            return with_start(UniformStart(rows, cube * length), options)
        return with_start(CellStart(rows, cube * length, energy.lattice), options)


def container(rows: tuple[int, int], length: float, x0: Any, lattice: Lattice | None) -> Any:
    """Bounds along the open axes: a centred cube, or a box around an `x0` that is not in it."""
    half = _WIDER * (rows[0] ** (1 / rows[1]) / 2 * length)
    open_ = np.full(rows[1], True) if lattice is None else np.isinf(lattice.extent)
    middle, halves = np.zeros(rows[1]), np.full(rows[1], half)
    if x0 is not None and x0.size == np.prod(rows) and np.isfinite(x0).all():
        points = x0.reshape(rows)
        if (abs(points[:, open_]) > half * (1 + 1e-7)).any():
            middle = (points.min(axis=0) + points.max(axis=0)) / 2
            halves = np.maximum(half, np.ptp(points, axis=0) / 2 + _MARGIN * length)
    halves[~open_] = np.inf
    pairs = np.stack([middle - halves, middle + halves], axis=-1)
    return np.broadcast_to(pairs, (*rows, 2)) if open_.any() else None


def bond_length(energy: Pairwise, args: Any) -> float:
    """Return the distance at which the pair energy has its deepest well.

    Return 0 if that distance is near 1, or if there is no well. In a mixture, a few pairs are
    sampled and the longest bond is returned.
    """
    n = energy.n
    pairs = list[tuple[int, ...]]([()])
    if energy.indexed:
        pairs = sorted({(0, 1), (0, n // 2), (0, n - 1), (n - 2, n - 1)})
    if energy.species is not None:
        last = len(set(energy.species)) - 1
        pairs = list(itertools.combinations_with_replacement(sorted({0, last // 2, last}), 2))
    try:
        with jax.enable_x64(True):  # Lengths in metres are beyond the range of float32.
            context = TraceContext((n, energy.site_size), np.float64)
            traced = energy.mapped(
                functools.partial(context.trace, "energy", args=Arguments.of(args))
            )
            term = evolve(traced, n=2, species=None, lattice=None, cutoff=None)
            if is_traced(term):
                return 0.0
            with jax.ensure_compile_time_eval():
                curves = [_curve(term, _DISTANCES**2, *map(np.int32, pair)) for pair in pairs]
        bond = max(
            _deepest_well(np.asarray(curve, float).reshape(len(_DISTANCES))) for curve in curves
        )
    except Exception:  # `Problem` will report what is wrong with the energy.
        return 0.0
    return 0.0 if _REDUCED_UNITS[0] <= bond <= _REDUCED_UNITS[1] else bond


def _at_distances(energy: Pairwise, squared: Any, *pair: Any) -> Any:
    return jax.vmap(lambda one: energy.dimer(one, *pair))(squared)


_curve = bounded_jit(_at_distances)


def _deepest_well(energies: np.ndarray) -> float:
    """Return the distance of the deepest well in a curve sampled at `_DISTANCES`, or 0 if none.

    A local minimum counts as a well only if the energy rises on both sides by more than rounding
    error, within a factor of about three in distance. A well near 1 is preferred if it is at least
    about half as deep as the deepest. Otherwise the nearest well within 1% of the deepest is taken.
    """
    reach = _PER_DECADE // 2
    energies = np.where(np.isnan(energies), np.inf, energies)
    windows = np.lib.stride_tricks.sliding_window_view(energies, 2 * reach + 1)
    middle = windows[:, reach]
    distances = _DISTANCES[reach:-reach]
    walls = np.minimum(windows[:, :reach].max(axis=1), windows[:, reach + 1 :].max(axis=1))
    lowest = middle <= np.minimum(windows[:, reach - 1], windows[:, reach + 1])
    with np.errstate(invalid="ignore"):
        wells = lowest & np.isfinite(middle) & (walls - middle > 1e-6 * abs(middle))
    if not wells.any():
        return 0.0
    deepest = middle[wells].min()
    near_one = wells & (distances >= _REDUCED_UNITS[0]) & (distances <= _REDUCED_UNITS[1])
    if near_one.any() and middle[near_one].min() <= deepest + abs(deepest) / 2:
        return 1.0
    return float(distances[wells & (middle <= deepest + abs(deepest) / 100)][0])
