"""Test the symmetries of an energy, to find out whether it describes particles."""

import dataclasses
import itertools

import numpy as np

from jaxsa._core.lattice import Lattice
from jaxsa._core.space import kinds_of
from jaxsa._minimize.context import Context
from jaxsa._minimize.evaluate.compiled import is_pairwise
from jaxsa._minimize.state import ROUNDING
from jaxsa._minimize.structures import geometry

_UNCHANGED = 1e-5  # An energy counts as unchanged within this fraction of what a nudge changes.
_NUDGE = 0.05  # A nudge moves every particle by about this fraction of their spacing.
_SIZES = np.geomspace(1, 1e-3, 40)  # The sizes of the trial shape, as fractions of the room it has.
_RAGGED = 0.1  # Its particles are up to this far off a unit grid, so that it has no symmetry.
_ROOM = 10  # Its room is at most this many times the extent of the start.
_TURN = 0.1  # The angle by which it is rotated, in radians.
_INNER = 0.85  # It is first shrunk by this factor, to leave room for the rotation.
_MOVED_ROUNDING = 1e-9  # The relative rounding error allowed when every particle has moved.
# The quick test for interchangeable particles swaps pairs among this many rows.
_FIRST_ROWS = 5
_ROOMY = 1 / 8  # It uses the shape this far along `_SIZES`, which is one of the larger ones.
_FLOAT32_TOLERANCE = 1e-6  # Its relative tolerance allows for the rounding of float32.
_LOOSENESS = 4  # Signatures are divided by this, since a floppy cluster's are not precise.
_MOST_KINDS = 8  # With more kinds than this, the rows are probably not particles.
_TRIAL_COST = 60  # The trial takes about this many evaluations, and one more for each particle.


@dataclasses.dataclass(frozen=True)
class ParticleSystem:
    """States are rows of positions, and particles of one kind can be renumbered."""

    kinds: np.ndarray
    movable: np.ndarray
    dimensions: int
    shifts: bool  # Whether a shift of all of them leaves the energy as it is.
    turns: bool  # The same, for a rotation.
    lattice: Lattice | None
    bond: float
    depth: float  # Roughly the energy of a bond, or 0 if the trial could not tell.

    @property
    def is_mixed(self) -> bool:
        return bool(np.ptp(self.kinds[self.movable]))

    @property
    def is_free(self) -> bool:
        """Whether they form a cluster that nothing holds in place."""
        return self.shifts and self.turns and self.lattice is None and bool(self.movable.all())

    def signature(self, x: np.ndarray) -> np.ndarray:
        """Each particle's mean distance to the others, sorted within its kind."""
        points = x.reshape(-1, self.dimensions)
        means = np.sqrt(geometry.squared(points, points, self.lattice)).mean(axis=1)
        own = means[np.lexsort((means, self.kinds))] / (_LOOSENESS * means.mean() or 1)
        if self.shifts or not self.movable.all():
            return np.asarray(own)
        return np.append(own, np.linalg.norm(points.mean(axis=0)) / self.bond / _LOOSENESS)


def find_particles(context: Context) -> ParticleSystem | None:
    """None if the state cannot be positions in two or three dimensions, or the trial says no."""
    problem, region = context.region.problem, context.region
    shape, *others = problem.space.shapes
    stated = problem.site_size in (2, 3)
    guessed_size = shape[1] if len(shape) == 2 else 3
    size = problem.site_size if stated else guessed_size
    sure = stated and (is_pairwise(problem) or problem.species is not None)
    if others or size not in (2, 3) or region.size % size or region.size < 2 * size:
        return None
    if not stated and (problem.site_size > 1 or len(shape) > 2):
        return None
    if not sure and context.evaluator.left < _TRIAL_COST + region.size:
        return None
    found = _SymmetryTest(context, size).run(sure=sure)
    if found is None or sure or found.is_free:
        return found
    # A flat state counts as particles only if it has every symmetry of a free cluster. A state of
    # rows may also be particles that a lattice, frozen sites or a trap holds in place.
    held = stated and (found.lattice is not None or not found.movable.all())
    has_rows = stated or len(shape) == 2
    return found if held or (has_rows and (found.shifts or found.turns)) else None


class _SymmetryTest:
    """Evaluates trial shapes that are renumbered, shifted and rotated, in `size` dimensions."""

    def __init__(self, context: Context, size: int) -> None:
        region = context.region
        self._context = context
        self._random = np.random.default_rng(0)
        self._low, self._high = (side.reshape(-1, size) for side in (region.low, region.high))
        self._movable = region.free.reshape(-1, size).any(axis=1)
        self._lattice = region.lattice

    def _energies(self, states: list[np.ndarray]) -> np.ndarray:
        inside = np.clip(states, self._low, self._high)
        return self._context.objective.energies(inside.reshape(len(states), -1))

    def _shapes(self) -> list[np.ndarray]:
        """Return an irregular grid in many sizes, or just a start if a grid would not suit.

        Particles on a grid do not overlap. One overlapping pair would swamp every other term of the
        energy.
        """
        region = self._context.region
        n, size = self._low.shape
        example = (self._context.starts(1)[0] if region.x0 is None else region.x0).reshape(n, size)
        from_ase = region.problem.on_host and region.problem.species and region.x0 is not None
        if self._lattice is not None or not self._movable.all() or from_ase:
            return [example]
        side = next(side for side in itertools.count(1) if side**size >= n)
        grid = np.indices([side] * size).reshape(size, -1).T - (side - 1) / 2
        grid = grid[np.argsort((grid**2).sum(axis=1), kind="stable")[:n]]
        grid = self._random.permutation(grid + self._random.uniform(-_RAGGED, _RAGGED, grid.shape))
        low, high = self._low.max(axis=0), self._high.min(axis=0)
        if (low >= high).any():
            return [example]
        middle = np.where(np.isfinite(low + high), (low + high) / 2, example.mean(axis=0))
        room = min(np.minimum(middle - low, high - middle).min(), _ROOM * (np.ptp(example) or 1))
        return [middle + grid * (share * room / abs(grid).max()) for share in _SIZES]

    def run(self, *, sure: bool) -> ParticleSystem | None:
        shapes = self._shapes()
        problem = self._context.region.problem
        if not sure and not self._may_be_renumbered(shapes[int(_ROOMY * len(shapes))]):
            return None
        energies = self._energies(shapes)
        x, energy = shapes[np.argmin(energies)], energies.min()
        spacing = geometry.bond_length(x, self._lattice) or float(self._context.region.unit.min())
        nudges = _NUDGE * spacing * self._random.standard_normal((3, *x.shape))
        change = float(np.median(abs(self._energies(list(x + nudges)) - energy)))
        self._slack = ROUNDING * abs(energy) + _UNCHANGED * change
        if problem.species is not None and len(problem.species) == len(x):
            kinds = kinds_of(problem.species)
        elif (kinds := self._kinds(x, energy)) is None:  # type: ignore[assignment]
            return None
        shifts = turns = False
        if self._movable.all():
            axis = self._random.standard_normal(3) if x.shape[1] == 3 else np.array([0, 0, 1.0])
            turn = geometry.rotations(axis[None] / np.linalg.norm(axis), np.array([_TURN]))[0]
            low, high = x.min(axis=0), x.max(axis=0)
            middle = np.where((low * high < 0).all(), 0, (low + high) / 2)  # A trap is often at 0.
            inner = middle + _INNER * (x - middle)
            turned = middle + (inner - middle) @ turn[: x.shape[1], : x.shape[1]]
            same, *moved = self._energies([inner, inner + nudges[0, 0], turned])
            shifts, turns = (
                bool(abs(one - same) <= self._slack + _MOVED_ROUNDING * abs(same)) for one in moved
            )
        depth = change / len(x) if len(shapes) > 1 and np.isfinite(change) else 0.0
        return ParticleSystem(
            kinds, self._movable, x.shape[1], shifts, turns, self._lattice, spacing, depth
        )

    def _may_be_renumbered(self, x: np.ndarray) -> bool:
        """Quickly rule out most other functions, whose value changes with every swap of rows."""
        rows = np.flatnonzero(self._movable)
        pairs = itertools.combinations(rows[:_FIRST_ROWS], 2)
        energy, *swapped = self._energies([x, *(_swapped(x, *pair) for pair in pairs)])
        return bool(
            np.isclose(swapped, energy, rtol=_FLOAT32_TOLERANCE, atol=0).any()
            and np.isfinite(energy)
        )

    def _kinds(self, x: np.ndarray, energy: float) -> np.ndarray | None:
        """Particles are of one kind if they can trade places at no cost."""
        kinds = np.where(self._movable, -1, _MOST_KINDS)
        for kind in range(min(_MOST_KINDS, max(len(x) // 2, 1))):
            first, *rest = np.flatnonzero(kinds < 0).tolist()
            kinds[first] = kind
            if rest:
                changes = self._energies([_swapped(x, first, other) for other in rest]) - energy
                kinds[np.array(rest)[abs(changes) <= self._slack]] = kind
            if kinds.min() >= 0:
                return kinds
        return None


def _swapped(x: np.ndarray, i: int, j: int) -> np.ndarray:
    swapped = x.copy()
    swapped[[i, j]] = x[[j, i]]
    return swapped
