"""Distances, vacant sites and symmetric shapes, on the host. Lengths are in bonds."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxsa._core.lattice import Lattice

_NEIGHBOURS = 1.3  # Particles that are closer than this are neighbours.
_CAPPED = 1.5  # A vacant site is sought only over particles that are closer together than this.
_CLEAR = 0.85  # A vacant site must be this far from every particle.
_MERGED = 0.3  # A vacant site is dropped if it is this close to a better one.
_PACKED = 0.75  # The least distance in a shape that is grown.
# A contact shorter than `_STRAINED` pays a penalty with the slope `_WALL`, up to at most `_CLASH`.
_STRAINED, _WALL, _CLASH = 0.9, 20, 4
_USUAL_STEEPNESS = 6  # With this ρ, Morse's well is as curved as that of Lennard-Jones.
_FULL_RING = 6  # Close packing gives a particle 6 neighbours in a plane, and 12 in space.
_SAME = 1e-12  # A squared distance that is only rounding.
_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)).reshape(3, 9)


def nearest(separations: np.ndarray, lattice: Lattice | None) -> np.ndarray:
    if lattice is None:
        return separations
    return np.stack(lattice.nearest(list(np.moveaxis(separations, -1, 0))), axis=-1)


def squared(a: np.ndarray, b: np.ndarray, lattice: Lattice | None = None) -> np.ndarray:
    """The squared distance from each row of a to each row of b."""
    if lattice is None:
        return np.asarray(cdist(a, b, "sqeuclidean"))
    return np.asarray(sum(part**2 for part in lattice.nearest(list(a.T[..., None] - b.T[:, None]))))


def bond_length(points: np.ndarray, lattice: Lattice | None = None) -> float:
    """The median distance from a particle to its third nearest, in the units of `points`."""
    apart = np.sort(squared(points, points, lattice), axis=1)
    return float(np.sqrt(np.median(apart[:, min(3, len(points) - 1)])))


def contacts(apart: np.ndarray, steepness: float) -> np.ndarray:
    """A stand-in for any pair energy, from squared distances: −1 for a bond, and +3 for a clash.

    The bottom is flat, since a relaxation would take up that much strain. The tail is Morse's.
    """
    r = np.sqrt(apart.astype(np.float32))
    decay = np.exp(steepness * np.minimum(1 - r, 0))
    return np.asarray(decay * (decay - 2) + np.clip(_WALL * (_STRAINED - r), 0, _CLASH))


def vacancies(points: np.ndarray, lattice: Lattice | None) -> np.ndarray:
    """Return the vacant sites that touch three particles, or two in a plane, best bound first."""
    apart = squared(points, points, lattice)
    exposed = (apart < _NEIGHBOURS**2).sum(axis=1) <= _FULL_RING * (points.shape[1] - 1)
    near = np.triu((apart < _CAPPED**2) & exposed & exposed[:, None], 1)
    a, b = np.nonzero(near)
    if points.shape[1] == 2:
        side = nearest(points[b] - points[a], lattice)
        centre, normal = side / 2, side[:, ::-1] * [1, -1]
    else:
        edge, c = np.nonzero(near[a] & near[b])
        a = a[edge]
        u, v = (nearest(points[other] - points[a], lattice) for other in (b[edge], c))
        normal = _cross(u, v)
        centre = _cross(_norm2(u) * v - _norm2(v) * u, normal) / (2 * _norm2(normal))
    height = normal * np.sqrt((1 - _norm2(centre)) / _norm2(normal))
    sites = np.concatenate([points[a] + centre + height, points[a] + centre - height])
    apart = squared(sites, points, lattice)
    clear = apart.min(axis=1) > _CLEAR**2
    energies = contacts(apart[clear], _USUAL_STEEPNESS).sum(axis=1)
    sites = sites[clear][np.argsort(energies, kind="stable")]
    return sites[~np.tril(squared(sites, sites, lattice) < _MERGED**2, -1).any(axis=1)]


def _cross(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """`np.cross` for rows, without its checks, which take longer than the products."""
    a, b = [1, 2, 0], [2, 0, 1]
    return np.asarray(u[:, a] * v[:, b] - u[:, b] * v[:, a])


def _norm2(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->i", vectors, vectors)[:, None])


def rotations(axes: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Rodrigues's matrices, about unit axes in three dimensions."""
    cross = (axes @ _LEVI_CIVITA).reshape(-1, 3, 3)
    sine, cosine = np.sin(angles)[:, None, None], np.cos(angles)[:, None, None]
    return np.asarray(np.eye(3) + sine * cross + (1 - cosine) * cross @ cross)


def grown(seeds: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    """Grow a symmetric shape of up to `count` points, adding each seed's whole orbit if it fits.

    A seed that would clash with its own images moves onto the axis or mirror between them.
    """
    maps = group.reshape(-1, seeds.shape[1]).T
    for _ in range(3 * (len(group) > 1)):
        orbits = (seeds @ maps).reshape(len(seeds), len(group), -1)
        close = orbits @ seeds[..., None] > _norm2(seeds)[..., None] - _PACKED**2 / 2
        seeds = (close.swapaxes(1, 2) @ orbits)[:, 0] / close.sum(axis=1)
    orbits = (seeds @ maps).reshape(len(seeds), len(group), -1)
    apart = 2 * (_norm2(seeds)[..., None] - orbits @ orbits.swapaxes(1, 2))
    distinct = ~np.tril(apart < _SAME, -1).any(axis=2)
    clashes = np.any([squared(images, seeds) < _PACKED**2 for images in orbits.swapaxes(0, 1)], 0)
    blocked = ((apart[:, 0] > _SAME) & (apart[:, 0] < _PACKED**2)).any(axis=1)
    taken = []
    for i, size in enumerate(distinct.sum(axis=1).tolist()):
        if size <= count and not blocked[i]:
            taken.append(i)
            blocked |= clashes[i]
            count -= size
    return np.asarray(orbits[taken][distinct[taken]])
