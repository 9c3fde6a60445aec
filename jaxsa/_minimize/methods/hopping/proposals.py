"""The ways to begin a walk among minima, and to hop from one to another.

Each takes a `Turn` and returns points to relax. It runs on a worker's thread, so it reads nothing
that the search may change meanwhile. All the numbers here are heuristics.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._core.lattice import Lattice
from jaxsa._minimize.methods.hopping import geometry, lattice_search, point_groups
from jaxsa._minimize.methods.hopping.descent import CAPACITY, Pressure
from jaxsa._minimize.methods.hopping.pools import Descend
from jaxsa._minimize.methods.hopping.trial import Particles
from jaxsa._minimize.region import Region

BATCH = 4  # The points that a turn relaxes.
_ORDERS = 2, 3, 3, 4, 5, 5, 6  # Of rotations.
_AXES = 64  # Tried for an approximate symmetry.


@dataclasses.dataclass(frozen=True)
class Turn:
    """What one turn of one walker works with.

    Attributes:
        x: The walker's minimum; or for a start, the best so far.
        fresh: Starts that the region has drawn.
        scale: The typical gap between neighbouring minima.
        fill: `lattice_search.fill` as compiled, or `fill_on_host`.
    """

    x: np.ndarray
    fresh: np.ndarray
    scale: float
    region: Region
    particles: Any  # `Particles`, for the proposals that need them.
    random: np.random.Generator
    descend: Descend
    fill: Any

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


def proposals_for(particles: Particles | None) -> tuple[list[Proposal], ...]:
    """Those that suit a problem: the starts, the hops to try in turn after a gain, and all hops."""
    if particles is None:
        return [fresh_start], [], [redraw, shake]
    starts: list[Proposal] = [fresh_start]
    hops: list[Proposal] = [search_lattice, shake_particles, relocate]
    if particles.is_free:
        starts, hops = [two_phase_start], [*hops, slip]
        if particles.dimensions == 3:
            starts, hops = [*starts, axial_start, polyhedral_start], [*hops, symmetrise]
    swaps: list[Proposal] = [exchange] * particles.is_mixed
    return starts, [*swaps, *swaps, search_lattice], hops + swaps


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


def _pressed(turn: Turn, points: np.ndarray) -> np.ndarray:
    """Relaxed under a pull to the centre and a limit on the diameter, each of which may be none."""
    particles, random = turn.particles, turn.random
    diameter = len(particles.kinds) ** (1 / particles.dimensions) * random.uniform(0.85, 1.1)
    weights = np.full(particles.dimensions, 1 / (diameter * particles.bond))
    weights[-1] *= turn.between(0.85, 1.25)
    pull = turn.between(0.2, 3) * diameter**2 * (random.random() < 0.6)
    squeeze = turn.between(0.02, 1) * diameter**4 * (random.random() < 0.5)
    if not particles.is_free or pull + squeeze == 0 or turn.descend.allowed < 1000 * len(points):
        return points
    pressure = Pressure(weights, turn.scale * pull, turn.scale * squeeze)
    return turn.descend(points, 60, 1e-2 * turn.scale, pressure=pressure).x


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
    return _pressed(turn, turn.placed(states)) if random.random() < 0.5 else turn.placed(states)


def slip(turn: Turn) -> np.ndarray:
    """Cut the cluster by a plane, and slide or twist the part on one side."""
    points, random, states = turn.points - turn.points.mean(axis=0), turn.random, []
    for _ in range(BATCH // 2):
        normals = random.standard_normal((32, points.shape[1]))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        heights = np.sort(normals @ points.T, axis=1)
        first = random.integers(len(points) // 2 + 1)
        gaps = np.diff(heights[:, first : first + len(points) // 6 + 2], axis=1)
        i, k = np.unravel_index(np.argmax(gaps), gaps.shape)
        normal, state = normals[i], points.copy()
        part = points @ normal < heights[i, first + k] + gaps[i, k] / 2
        if points.shape[1] == 3 and random.random() < 0.5:
            middle = points[part].mean(axis=0)
            twist = geometry.rotations(normal[None], random.uniform(0.4, 3, 1))[0]
            state[part] = middle + (points[part] - middle) @ twist
        else:
            along = random.standard_normal(len(normal))
            along -= (along @ normal) * normal
            state[part] += random.uniform(0.5, 1.1) * along / np.linalg.norm(along)
        state[part] -= max(0.7 - gaps[i, k], 0) * normal
        states.append(state)
    return turn.placed(states)


def _scaled_lattice(particles: Particles) -> Lattice | None:
    lattice = particles.lattice
    return lattice and Lattice.of(np.divide(lattice.cell, particles.bond), lattice.periodic)


def search_lattice(turn: Turn) -> np.ndarray:
    lattice, movable = _scaled_lattice(turn.particles), turn.particles.movable
    count = int(turn.random.integers(2, BATCH + 1))
    states = lattice_search.rearranged(turn.points, movable, lattice, turn.fill, turn.random, count)
    return turn.placed(states) if states else shake_particles(turn)


def relocate(turn: Turn) -> np.ndarray:
    """Move one or two exposed particles to random vacancies, in case counting contacts misleads."""
    points, random, lattice = turn.points, turn.random, _scaled_lattice(turn.particles)
    sites, movable = geometry.vacancies(points, lattice), np.flatnonzero(turn.particles.movable)
    if len(sites) < 2:
        return shake_particles(turn)
    binding = geometry.contacts(geometry.squared(points[movable], points, lattice), 6).sum(axis=1)
    states = np.tile(points, (BATCH, 1, 1))
    for state in states:
        count = min(random.integers(1, 3), len(movable))
        lifted = movable[np.argsort(-binding - random.gumbel(size=len(movable)))[:count]]
        places = np.argsort(np.log1p(np.arange(len(sites))) - random.gumbel(size=len(sites)))
        state[lifted] = sites[places[:count]]
    return turn.placed(states)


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
    order = np.argsort(-misfit * random.uniform(0, 4) - random.gumbel(size=len(a)))[:CAPACITY]
    pairs, states = movable[np.stack([a, b], axis=1)[order]], np.tile(points, (len(order), 1, 1))
    for state, pair in zip(states, pairs, strict=True):
        state[pair] = state[pair[::-1]]
    tried = turn.descend(turn.placed(states), 6, 1e-5 * turn.scale)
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
    return _pressed(turn, turn.placed(states))


def two_phase_start(turn: Turn) -> np.ndarray:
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


def symmetrise(turn: Turn) -> np.ndarray:
    """Complete an approximate symmetry of the core (after Oakley, Johnston and Wales 2013)."""
    random, points = turn.random, turn.points - turn.points.mean(axis=0)
    points = points[np.argsort(np.linalg.norm(points, axis=1))]
    n, core = len(points), points[: max(len(points) // 3, 4)]
    if n < 6:
        return shake_particles(turn)
    # An axis joins the centres of two small groups of neighbours.
    first = random.integers(min(n // 2, 12), size=_AXES)
    around = np.argsort(geometry.squared(points[first], points), axis=1)[:, 1:11]
    four = points[np.column_stack([first, random.permuted(around, axis=1)[:, :3]])]
    cut = random.choice([1, 1, 1, 2], (_AXES, 1))
    end, place = cut + random.integers(1, 5 - cut), np.arange(4)
    origins, others = (
        (four * chosen[..., None]).sum(axis=1) / chosen.sum(axis=1, keepdims=True)
        for chosen in (place < cut, (place >= cut) & (place < end))
    )
    axes = others - origins + 1e-9
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    orders = random.choice([-1, *_ORDERS], _AXES)
    maps = geometry.rotations(axes, 2 * np.pi / abs(orders))
    maps[orders < 0] -= 2 * (axes[:, :, None] * axes[:, None])[orders < 0]
    origins[orders < 0] = ((origins + others) / 2)[orders < 0]
    images = (core - origins[:, None]) @ maps.swapaxes(1, 2) + origins[:, None]
    misses = geometry.squared(images.reshape(-1, 3), points).min(axis=1).reshape(_AXES, -1)
    score = np.exp(-misses / 0.3**2).mean(axis=1) + 0.1 * random.standard_normal(_AXES)
    seeds, states = np.concatenate([points, geometry.vacancies(points, None)[: n // 2]]), []
    for i in np.argsort(-score)[: BATCH // 2]:
        own = seeds - origins[i]
        rank = np.linalg.norm(own - 0.4 * random.standard_normal(3), axis=1)
        rank[n:] += 0.3
        shape = geometry.grown(own[np.argsort(rank)], geometry.cyclic_group(axes[i], orders[i]), n)
        states.append(_completed(turn, shape - shape.mean(axis=0), inherits=True))
    return turn.placed(states)
