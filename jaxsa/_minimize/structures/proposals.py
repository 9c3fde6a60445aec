"""The ways to begin a walk among minima, and to hop from one to another.

Each takes a `Turn` and returns points to relax. It runs on a worker's thread, so it reads nothing
that the search may change meanwhile.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._core.lattice import Lattice
from jaxsa._minimize.context import Context
from jaxsa._minimize.descent.relaxation import DescentGoal, Relax
from jaxsa._minimize.region import Region
from jaxsa._minimize.structures import geometry, lattice_search, point_groups
from jaxsa._minimize.structures.recognition import ParticleSystem

BATCH = 4  # The number of points that a turn relaxes.
# No one setting suits every potential, so most of these are ranges, from which each turn draws.
_ONE_COORDINATE = 0.4  # The chance that `redraw` changes one coordinate. The count is geometric.
_SHAKES = 0.03, 0.3  # A general shake moves each coordinate by up to this many units.
_PARTICLE_SHAKES = 0.2, 0.45  # In bonds. A smaller shake falls back, and a larger one melts.
_LOCAL_RADII = 1.3, 2.3  # A local shake reaches this many bonds, or one or two shells.
_LOCAL_FACTOR = 1.6  # It is this many times as strong as a shake of all the particles.
_COMPRESSED = 0.7  # The chance of compressing a cluster.
_PULLS = 0.4, 6  # The spring constant of the compression, in energy gaps per squared bond.
_FLATTENING = 0.7, 1.55  # A factor on the pull along one axis, which favours flat or long shapes.
_PULL_ITERATIONS, _PULL_TOLERANCE = 60, 0.01  # The descent under the pull only needs to be rough.
_SWAPS = 24  # The number of swaps that `exchange` tries.
_SWAP_ITERATIONS = 6  # Each of them is relaxed for this many iterations.
_SWAP_BIASES = 0, 4  # The preference for pairs that are out of place, from none to strong.
_MIXING = 0.3  # Kinds that start in shells overlap by about this much.
_SPARE = 4  # Most random points clash with others, so this many are drawn for each particle.
_FEWEST_SEEDS = 8  # This many extra points are drawn, since a large group would get too few.
_RADIUS = 0.7  # A cloud's radius in bonds, for one particle. It is a little looser than a solid.
_HEIGHTS = 0.8, 1.2  # The ratio of a cloud's height to its width.
_COLUMNS = 0.9, 1.4  # A factor on the length of the column of particles on the main axis.
_HOLLOW = 0.3  # The chance that an axial start has no such column.
_CENTRED = 0.3  # The chance that a polyhedral start has a particle at its centre.
_ORDERS = 2, 3, 3, 4, 5, 5, 6  # The orders of axes. Threefold and fivefold ones are the commonest.
_MOST_ANGLES = 1000  # `angles` holds 4n points at once, so it is skipped for more coordinates.
_INSIDE = 1e-6  # It evaluates at both bounds, and at this fraction of the width inside each.
_SMOOTH = 0.1  # Any jump and kink must total less than this fraction of the change over that step.


@dataclasses.dataclass(frozen=True)
class Turn:
    """What one turn of one walker works with.

    Attributes:
        x: The walker's minimum; or, for a start, the best point so far.
        fresh: Starts that the region has drawn.
    """

    x: np.ndarray
    fresh: np.ndarray
    region: Region
    particles: Any  # `ParticleSystem`, for the proposals that need them.
    random: np.random.Generator
    relax: Relax
    goal: DescentGoal
    gap: float

    @property
    def points(self) -> np.ndarray:
        """The minimum as rows of positions, in bonds."""
        return self.x.reshape(-1, self.particles.dimensions) / self.particles.bond  # type: ignore[no-any-return]

    def placed(self, states: Any) -> np.ndarray:
        """Convert rows of positions, in bonds, to flat points within the bounds.

        A free cluster is shifted to the middle of the box.
        """
        region = self.region
        points = np.array(states) * self.particles.bond
        if self.particles.is_free:
            low, high = (side.reshape(points.shape[1:]) for side in (region.low, region.high))
            shift = ((low - points).max(axis=1) + (high - points).min(axis=1)) / 2
            points += np.where(np.isfinite(shift), shift, 0)[:, None]
        return self.inside(points.reshape(len(points), -1))

    def inside(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.region.free, self.region.fold(points), self.region.low)

    def between(self, low: float, high: float, size: Any = None) -> Any:
        return np.exp(self.random.uniform(np.log(low), np.log(high), size))


Proposer = Callable[[Turn], np.ndarray]


def proposals_for(particles: ParticleSystem | None) -> tuple[list[Proposer], ...]:
    """Return the proposals that suit a problem, as three lists.

    They are the ways to start a walk, the hops to try in order after a gain, and the usual hops.
    """
    if particles is None:
        return [fresh_start], [], [redraw, shake]
    starts: list[Proposer] = [cloud_start if particles.is_free else fresh_start]
    if particles.is_free and particles.dimensions == 3:
        starts += [axial_start, polyhedral_start]
    swaps: list[Proposer] = [exchange] * particles.is_mixed
    return starts, [*swaps, *swaps, search_lattice], [search_lattice, shake_particles, *swaps]


def fresh_start(turn: Turn) -> np.ndarray:
    return turn.fresh


def redraw(turn: Turn) -> np.ndarray:
    """Redraw a few coordinates, which are either scattered or consecutive."""
    points = np.tile(turn.x, (BATCH, 1))
    free = np.flatnonzero(turn.region.free)
    for point, fresh in zip(points, turn.fresh, strict=True):
        count = min(turn.random.geometric(_ONE_COORDINATE), len(free))
        chosen = turn.random.choice(free, count, replace=False)
        if turn.random.random() < 0.5:
            chosen = free[(turn.random.integers(len(free)) + np.arange(count)) % len(free)]
        point[chosen] = fresh[chosen]
    return points


def shake(turn: Turn) -> np.ndarray:
    size = turn.between(*_SHAKES, (BATCH, 1)) * turn.region.unit
    return turn.inside(turn.x + size * turn.random.uniform(-1, 1, size.shape))


def _compressed(turn: Turn, points: np.ndarray) -> np.ndarray:
    """Often relax a free cluster under a pull to its centre, which favours compact shapes."""
    if not turn.particles.is_free or turn.random.random() > _COMPRESSED:
        return points
    strength = turn.between(*_PULLS) * turn.gap / turn.particles.bond**2
    pull = np.full(turn.particles.dimensions, strength)
    pull[-1] *= turn.between(*_FLATTENING)
    rough = turn.goal._replace(iterations=_PULL_ITERATIONS, tolerance=_PULL_TOLERANCE * turn.gap)
    return turn.relax(points, rough._replace(pull=pull)).x


def shake_particles(turn: Turn) -> np.ndarray:
    """Displace all particles at random, or else only those near one of them, and further."""
    points = turn.points
    random = turn.random
    states = []
    for _ in range(BATCH // 2):
        size = np.full((len(points), 1), random.uniform(*_PARTICLE_SHAKES))
        if random.random() < 0.5:
            centre = random.choice(points[turn.particles.movable])
            apart = geometry.squared(points, centre[None], _scaled_lattice(turn.particles))
            size *= _LOCAL_FACTOR * (apart < random.uniform(*_LOCAL_RADII) ** 2)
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

    A pair is more likely to be tried if each particle is in a place typical of the other's kind.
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
    bias = random.uniform(*_SWAP_BIASES)
    order = np.argsort(-bias * misfit - random.gumbel(size=len(a)))[:_SWAPS]
    pairs = movable[np.stack([a, b], axis=1)[order]]
    states = np.tile(points, (len(order), 1, 1))
    for state, pair in zip(states, pairs, strict=True):
        state[pair] = state[pair[::-1]]
    tried = turn.relax(turn.placed(states), turn.goal._replace(iterations=_SWAP_ITERATIONS))
    best = np.argsort(tried.energy, kind="stable")[: BATCH - 1]
    for pair in pairs[best[1:]]:  # The last point makes the best few swaps at once.
        states[best[0]][pair] = states[best[0]][pair[::-1]]
    return np.concatenate([tried.x[best[:2]], turn.placed(states[best[:1]])])


def _completed(turn: Turn, shape: np.ndarray, *, inherits: bool) -> np.ndarray:
    """Build a state from a shape centred on the origin, adding any particles that it lacks.

    With `inherits`, the kinds are ordered from the centre outwards as in `turn.x`. Otherwise they
    form shells in a random order.
    """
    kinds, random = turn.particles.kinds, turn.random
    if 2 < len(shape) < len(kinds):
        sites = geometry.vacancies(shape, None)[: _SPARE * (len(kinds) - len(shape))]
        shape = geometry.grown(np.vstack([shape, sites]), np.eye(shape.shape[1])[None], len(kinds))
    away = random.standard_normal((len(kinds) - len(shape), shape.shape[1]))
    outside = np.linalg.norm(shape, axis=1).max(initial=0) + 1
    away *= outside / np.linalg.norm(away, axis=1, keepdims=True)
    shape = np.concatenate([shape, away])
    depth = np.linalg.norm(turn.points - turn.points.mean(axis=0), axis=1)
    if not inherits:
        shell_depths = random.standard_normal(kinds.max() + 1)
        depth = shell_depths[kinds] + random.normal(0, _MIXING, len(kinds))
    state = np.empty_like(shape)
    state[np.argsort(depth)] = shape[np.argsort(np.linalg.norm(shape, axis=1))]
    return state


def _cloud(turn: Turn, group: np.ndarray, height: float) -> np.ndarray:
    """Random points in an ellipsoid with room for all particles, the innermost first."""
    n = len(turn.particles.kinds)
    size = turn.particles.dimensions
    count = _SPARE * n // len(group) + _FEWEST_SEEDS
    directions = turn.random.standard_normal((count, size))
    radii = _RADIUS * (n * np.sort(turn.random.random(count))) ** (1 / size)
    cloud = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
    cloud[:, -1] *= height
    return np.asarray(cloud / height ** (1 / size))


def _starts(turn: Turn, seeds: Callable[[], np.ndarray], group: np.ndarray) -> np.ndarray:
    shapes = (geometry.grown(seeds(), group, len(turn.particles.kinds)) for _ in range(BATCH))
    states = [_completed(turn, shape, inherits=turn.random.random() < 0.5) for shape in shapes]
    return _compressed(turn, turn.placed(states))


def cloud_start(turn: Turn) -> np.ndarray:
    alone = np.eye(turn.particles.dimensions)[None]
    return _starts(turn, lambda: _cloud(turn, alone, 1), alone)


def axial_start(turn: Turn) -> np.ndarray:
    """Draw starts with a random axial symmetry.

    A descent keeps the symmetry, so far fewer coordinates are free.
    """
    random = turn.random
    n = len(turn.particles.kinds)
    group = point_groups.group(random.choice(point_groups.AXIAL).format(random.choice(_ORDERS)))

    def seeds() -> np.ndarray:
        height = turn.between(*_HEIGHTS)
        cloud = _cloud(turn, group, height)
        if random.random() < _HOLLOW:
            return cloud
        count = max(round(n ** (1 / 3) * height * random.uniform(*_COLUMNS)), 1)
        return np.concatenate([np.outer(np.arange(count) - (count - 1) / 2, [0, 0, 1]), cloud])

    return _starts(turn, seeds, group)


def polyhedral_start(turn: Turn) -> np.ndarray:
    """Draw starts with the symmetry of a Platonic solid, which needs only a few random points."""
    random = turn.random
    group = point_groups.group(random.choice(point_groups.POLYHEDRAL))

    def seeds() -> np.ndarray:
        cloud = _cloud(turn, group, 1)
        cloud[0] *= random.random() > _CENTRED  # This may put a particle at the centre.
        return cloud

    return _starts(turn, seeds, group)


def angles(context: Context) -> np.ndarray:
    """Whether each coordinate wraps, or the energy goes on smoothly from one bound to the other."""
    region = context.region
    wraps = context.region.wraps.copy()
    closed = np.flatnonzero(region.closed & region.free)
    if len(closed) <= _MOST_ANGLES:
        points = np.tile(context.starts(1)[0], (4, len(closed), 1))
        ends = region.low + np.array([[0], [_INSIDE], [1 - _INSIDE], [1]]) * region.width
        points[:, np.arange(len(closed)), closed] = ends[:, closed]
        points = np.clip(points.reshape(-1, region.size), region.low, region.high)
        low, above, below, high = context.objective.energies(points).reshape(4, -1)
        jump, kink = abs(high - low), abs(above + below - low - high)
        wraps[closed] |= jump + kink < _SMOOTH * abs(above - low)
    return wraps
