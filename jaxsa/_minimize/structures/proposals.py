"""The ways to begin a walk among minima, and to hop from one to another.

Each takes a `Turn` and returns points to relax. It runs on a worker's thread, so it reads nothing
that the search may change meanwhile. All the numbers here are heuristics.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._core.lattice import Lattice
from jaxsa._minimize.context import Context
from jaxsa._minimize.descent.relaxation import Goal, Relax
from jaxsa._minimize.region import Region
from jaxsa._minimize.structures import geometry, lattice_search, point_groups
from jaxsa._minimize.structures.recognition import ParticleSystem

_COMPRESSED, _PULLS, _FLATTENING = 0.7, (0.4, 6), (0.7, 1.55)
_SWAPS, _SWAP_ITERATIONS = 24, 6  # So many swaps are tried, each for so many iterations.
_MOST_ANGLES = 1000  # The trial for angles holds 4n points at once.
BATCH = 4  # The points that a turn relaxes.
_ORDERS = 2, 3, 3, 4, 5, 5, 6  # Of rotations.
_AXES = 64  # Tried for an approximate symmetry.


@dataclasses.dataclass(frozen=True)
class Turn:
    """What one turn of one walker works with.

    Attributes:
        x: The walker's minimum; or for a start, the best so far.
        fresh: Starts that the region has drawn.
    """

    x: np.ndarray
    fresh: np.ndarray
    region: Region
    particles: Any  # `ParticleSystem`, for the proposals that need them.
    random: np.random.Generator
    relax: Relax
    goal: Goal
    gap: float

    @property
    def points(self) -> np.ndarray:
        """`x` as rows, in bonds."""
        return self.x.reshape(-1, self.particles.dimensions) / self.particles.bond  # type: ignore[no-any-return]

    def placed(self, states: Any) -> np.ndarray:
        """From rows in bonds to flat points in bounds. A free cluster keeps away from the walls."""
        region, points = self.region, np.array(states) * self.particles.bond
        if self.particles.is_free:
            low, high = (side.reshape(points.shape[1:]) for side in (region.low, region.high))
            shift = ((low - points).max(axis=1) + (high - points).min(axis=1)) / 2
            points += np.where(np.isfinite(shift), shift, 0)[:, None]
        return self.inside(points.reshape(len(points), -1))

    def inside(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.region.free, self.region.fold(points), self.region.low)

    def between(self, low: float, high: float, size: Any = None) -> Any:
        return np.exp(self.random.uniform(np.log(low), np.log(high), size))


Proposal = Callable[[Turn], np.ndarray]


def proposals_for(particles: ParticleSystem | None) -> tuple[list[Proposal], ...]:
    """Those that suit a problem: the starts, the hops to try in turn after a gain, and all hops."""
    if particles is None:
        return [fresh_start], [], [redraw, shake]
    starts: list[Proposal] = [cloud_start if particles.is_free else fresh_start]
    if particles.is_free and particles.dimensions == 3:
        starts += [axial_start, polyhedral_start]
    swaps: list[Proposal] = [exchange] * particles.is_mixed
    return starts, [*swaps, *swaps, search_lattice], [search_lattice, shake_particles, *swaps]


def fresh_start(turn: Turn) -> np.ndarray:
    return turn.fresh


def redraw(turn: Turn) -> np.ndarray:
    """Throw a few coordinates anywhere: scattered ones, or a run of neighbours."""
    points, free = np.tile(turn.x, (BATCH, 1)), np.flatnonzero(turn.region.free)
    for point, fresh in zip(points, turn.fresh, strict=True):
        count = min(turn.random.geometric(0.4), len(free))
        chosen = turn.random.choice(free, count, replace=False)
        if turn.random.random() < 0.5:
            chosen = free[(turn.random.integers(len(free)) + np.arange(count)) % len(free)]
        point[chosen] = fresh[chosen]
    return points


def shake(turn: Turn) -> np.ndarray:
    size = turn.between(0.03, 0.3, (BATCH, 1)) * turn.region.unit
    return turn.inside(turn.x + size * turn.random.uniform(-1, 1, size.shape))


def _compressed(turn: Turn, points: np.ndarray) -> np.ndarray:
    """Often relax a free cluster under a pull to its centre, which favours compact shapes."""
    if not turn.particles.is_free or turn.random.random() > _COMPRESSED:
        return points
    pull = np.full(
        turn.particles.dimensions, turn.between(*_PULLS) * turn.gap / turn.particles.bond**2
    )
    pull[-1] *= turn.between(*_FLATTENING)
    return turn.relax(
        points, turn.goal._replace(iterations=60, tolerance=turn.gap / 100, pull=pull)
    ).x


def shake_particles(turn: Turn) -> np.ndarray:
    """Displace all particles at random, or else only those near one of them, and further."""
    points, random, states = turn.points, turn.random, []
    for _ in range(BATCH // 2):
        size = np.full((len(points), 1), random.uniform(0.2, 0.45))
        if random.random() < 0.5:
            centre = random.choice(points[turn.particles.movable])
            apart = geometry.squared(points, centre[None], _scaled_lattice(turn.particles))
            size *= 1.6 * (apart < random.uniform(1.3, 2.3) ** 2)
        states.append(points + size * random.uniform(-1, 1, points.shape))
    return _compressed(turn, turn.placed(states)) if random.random() < 0.5 else turn.placed(states)


def _scaled_lattice(particles: ParticleSystem) -> Lattice | None:
    lattice = particles.lattice
    return lattice and Lattice.of(np.divide(lattice.cell, particles.bond), lattice.periodic)


def search_lattice(turn: Turn) -> np.ndarray:
    lattice, movable = _scaled_lattice(turn.particles), turn.particles.movable
    count = int(turn.random.integers(2, BATCH + 1))
    states = lattice_search.rearranged(turn.points, movable, lattice, turn.random, count)
    return turn.placed(states) if states else shake_particles(turn)


def exchange(turn: Turn) -> np.ndarray:
    """Swap unlike particles: many pairs for a few iterations, and the best of them in full.

    Pairs come more often if each is in a place more typical of the other's kind.
    """
    points, movable, random = turn.points, np.flatnonzero(turn.particles.movable), turn.random
    apart = geometry.squared(points[movable], points, _scaled_lattice(turn.particles))
    place = np.stack([np.exp(-apart / width**2).sum(axis=1) for width in (1, 2, np.inf)], axis=1)
    kinds = np.unique(turn.particles.kinds[movable], return_inverse=True)[1]
    typical = place @ np.linalg.lstsq(place, np.eye(kinds.max() + 1)[kinds])[0]
    a, b = np.nonzero(kinds[:, None] < kinds[None])
    misfit = (
        typical[a, kinds[b]] - typical[a, kinds[a]] + typical[b, kinds[a]] - typical[b, kinds[b]]
    )
    order = np.argsort(-misfit * random.uniform(0, 4) - random.gumbel(size=len(a)))[:_SWAPS]
    pairs, states = movable[np.stack([a, b], axis=1)[order]], np.tile(points, (len(order), 1, 1))
    for state, pair in zip(states, pairs, strict=True):
        state[pair] = state[pair[::-1]]
    tried = turn.relax(turn.placed(states), turn.goal._replace(iterations=_SWAP_ITERATIONS))
    best = np.argsort(tried.energy, kind="stable")[: BATCH - 1]
    for pair in pairs[best[1:]]:  # And the best few at once.
        states[best[0]][pair] = states[best[0]][pair[::-1]]
    return np.concatenate([tried.x[best[:2]], turn.placed(states[best[:1]])])


def _completed(turn: Turn, shape: np.ndarray, *, inherits: bool) -> np.ndarray:
    """A state from a shape about the origin that may lack a few particles.

    The kinds lie from the centre outwards as in `turn.x`, or else in random shells.
    """
    kinds, random = turn.particles.kinds, turn.random
    if 2 < len(shape) < len(kinds):
        shape = geometry.grown(
            np.concatenate(
                [shape, geometry.vacancies(shape, None)[: 4 * (len(kinds) - len(shape))]]
            ),
            np.eye(shape.shape[1])[None],
            len(kinds),
        )
    away = random.standard_normal((len(kinds) - len(shape), shape.shape[1]))
    away *= (np.linalg.norm(shape, axis=1).max(initial=0) + 1) / np.linalg.norm(away, axis=1)[
        :, None
    ]
    shape = np.concatenate([shape, away])
    depth = np.linalg.norm(turn.points - turn.points.mean(axis=0), axis=1)
    if not inherits:
        depth = random.standard_normal(kinds.max() + 1)[kinds] + random.normal(0, 0.3, len(kinds))
    state = np.empty_like(shape)
    state[np.argsort(depth)] = shape[np.argsort(np.linalg.norm(shape, axis=1))]
    return state


def _cloud(turn: Turn, count: int, height: float) -> np.ndarray:
    """Random points in an ellipsoid with room for all particles, the innermost first."""
    n, size = len(turn.particles.kinds), turn.particles.dimensions
    directions = turn.random.standard_normal((count, size))
    radii = 0.7 * (n * np.sort(turn.random.random(count))) ** (1 / size)
    cloud = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    cloud[:, -1] *= height
    return np.asarray(cloud / height ** (1 / size))


def _starts(turn: Turn, seeds: Callable[[], np.ndarray], group: np.ndarray) -> np.ndarray:
    shapes = (geometry.grown(seeds(), group, len(turn.particles.kinds)) for _ in range(BATCH))
    states = [_completed(turn, shape, inherits=turn.random.random() < 0.5) for shape in shapes]
    return _compressed(turn, turn.placed(states))


def cloud_start(turn: Turn) -> np.ndarray:
    alone = np.eye(turn.particles.dimensions)[None]
    return _starts(turn, lambda: _cloud(turn, 4 * len(turn.particles.kinds), 1), alone)


def axial_start(turn: Turn) -> np.ndarray:
    """Random points with a random symmetry, which a descent keeps, so that far fewer are free."""
    random, n = turn.random, len(turn.particles.kinds)
    group = point_groups.group(random.choice(point_groups.AXIAL).format(random.choice(_ORDERS)))

    def seeds() -> np.ndarray:
        height = turn.between(0.8, 1.2)
        cloud = _cloud(turn, 4 * n // len(group) + 8, height)
        if random.random() < 0.3:
            return cloud
        count = max(round(n ** (1 / 3) * height * random.uniform(0.9, 1.4)), 1)
        return np.concatenate([np.outer(np.arange(count) - (count - 1) / 2, [0, 0, 1]), cloud])

    return _starts(turn, seeds, group)


def polyhedral_start(turn: Turn) -> np.ndarray:
    """The same with the symmetry of a Platonic solid, so that only a few points are drawn."""
    random, n = turn.random, len(turn.particles.kinds)
    group = point_groups.group(random.choice(point_groups.POLYHEDRAL))

    def seeds() -> np.ndarray:
        cloud = _cloud(turn, 4 * n // len(group) + 8, 1)
        cloud[0] *= random.random() < 0.7  # Or else there is a particle at the centre.
        return cloud

    return _starts(turn, seeds, group)


def angles(context: Context) -> np.ndarray:
    """Whether each coordinate wraps, or the energy goes on smoothly from one bound to the other."""
    region, wraps = context.region, context.region.wraps.copy()
    closed = np.flatnonzero(region.closed & region.free)
    if len(closed) <= _MOST_ANGLES:
        points = np.tile(context.starts(1)[0], (4, len(closed), 1))
        ends = region.low + np.array([[0], [1e-6], [1 - 1e-6], [1]]) * region.width
        points[:, np.arange(len(closed)), closed] = ends[:, closed]
        points = np.clip(points.reshape(-1, region.size), region.low, region.high)
        low, above, below, high = context.objective.energies(points).reshape(4, -1)
        wraps[closed] |= abs(high - low) + abs(above + below - low - high) < abs(above - low) / 10
    return wraps
