"""A cell list: particles sorted into bins at least one cutoff wide, so that neighbours are near.

The cells are called bins here, since a cell is already one (d, σ²) of a grid.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.lattice import Lattice
from jaxsa._cpu.lanes.marks import copied
from jaxsa.problems._structure import read

# A bin is wider than the cutoff by the factor `SLACK`. That covers the float32 rounding of a
# position up to `_FURTHEST` bins from the origin. A particle further out does not use the bins.
SLACK = 1.002
_FURTHEST = 2048
_VECTOR = 16  # The capacity is a multiple of the number of floats in the widest SIMD vector.


class Contents(NamedTuple):
    """What the bins hold. It depends only on the state, and not on the moves that led there."""

    # The shape is (bin, 1 + site_size, capacity). Each place holds a particle's index, followed by
    # its position in the periodic cell. Particles are sorted by index, and an empty place has the
    # index n.
    rows: Array
    # The number of particles in each bin, which is always exact. A bin whose count exceeds the
    # capacity is called full, and its row is not used.
    counts: Array


@dataclasses.dataclass(frozen=True)
class Bins:
    """A grid of bins. The dot products of a position with `axes`, modulo `shape`, give its bin.

    The bins also repeat along an open direction. That is harmless: it only adds some distant
    particles to the candidates.
    """

    axes: tuple[tuple[float, ...], ...]
    vectors: tuple[tuple[float, ...], ...]  # The lattice vector of each periodic axis, in order.
    shape: tuple[int, ...]
    capacity: int

    @classmethod
    def fitted(cls, points: np.ndarray, lattice: Lattice | None, cutoff: float) -> "Bins":
        """Bins for states that are about as dense as these points."""
        n, size = points.shape
        vectors = np.empty((0, size)) if lattice is None else lattice.reduced.vectors
        open_ = np.linalg.svd(np.vstack([vectors, np.zeros(size)]))[2][len(vectors) :]
        extents = np.ptp(points @ open_.T, axis=0) + 2 * cutoff
        duals = np.linalg.inv(np.vstack([vectors, open_ * extents[:, None]])).T
        shape = np.floor(1 / np.linalg.norm(duals, axis=1) / (SLACK * cutoff))
        while np.maximum(shape, 1).prod() > n:  # More bins than particles would be mostly empty.
            shape[shape.argmax()] = np.floor(0.9 * shape.max())
        shape = np.where(shape < 3, 1, shape).astype(int)  # A bin must not be its own neighbour.
        duals = np.where(abs(duals) > 1e-12 * abs(duals).max(axis=1, keepdims=True), duals, 0)
        bins = cls(_rows(duals * shape[:, None]), _rows(vectors), tuple(shape.tolist()), 0)
        counts = np.bincount(bins._number(bins._indices(points, np)))
        return dataclasses.replace(bins, capacity=_cheapest_capacity(counts))

    @property
    def _offsets(self) -> np.ndarray:
        """The steps from a bin to itself and to those around it."""
        steps = [(0, -1, 1) if count > 1 else (0,) for count in self.shape]
        return np.array(list(itertools.product(*steps)), np.int32)

    @property
    def candidates(self) -> int:
        """How many places there are in the bins around a point."""
        return len(self._offsets) * self.capacity

    @property
    def is_thin(self) -> bool:
        """Whether a periodic direction has only one bin, so `around` cannot choose the image."""
        return 1 in self.shape[: len(self.vectors)]

    def _scaled(self, points: Any) -> list[Any]:
        return [sum(a * points[..., c] for c, a in enumerate(axis) if a) for axis in self.axes]

    def _indices(self, points: Any, xp: Any = jnp) -> list[Any]:
        pairs = zip(self._scaled(points), self.shape, strict=True)
        return [xp.floor(scaled).astype(np.int32) % count for scaled, count in pairs]

    def _number(self, indices: list[Any]) -> Any:
        return sum(index * math.prod(self.shape[k + 1 :]) for k, index in enumerate(indices))

    def of(self, points: Array) -> Array:
        """The bin of each point."""
        return self._number(self._indices(points))  # type: ignore[no-any-return]

    def _minus_lattice_vectors(self, points: Array, laps: list[Array]) -> list[Array]:
        """The points' coordinates, after subtracting `laps[k]` times lattice vector k."""
        parts = [points[..., c] for c in range(points.shape[-1])]
        for vector, count in zip(self.vectors, laps, strict=False):
            for c in np.flatnonzero(vector):
                parts[c] = parts[c] - vector[c] * count.astype(points.dtype)
        return parts

    def _in_cell(self, points: Array) -> Array:
        pairs = zip(self._scaled(points), self.shape, strict=True)
        laps = [jnp.floor(scaled).astype(jnp.int32) // count for scaled, count in pairs]
        return jnp.stack(self._minus_lattice_vectors(points, laps), axis=-1)

    def around(self, points: Array) -> tuple[Array, list[Array]]:
        """Return the bins around each point, and the point's coordinates as seen from each bin.

        A bin across the periodic boundary gets the image of the point on its own side. The
        separations from the particles in that bin are then already those of the nearest images.
        """
        indices = []
        laps = []
        for own, steps, count in zip(
            self._indices(points), self._offsets.T, self.shape, strict=True
        ):
            index = own[:, None] + steps[None]
            laps.append(jnp.where(index < 0, -1, jnp.where(index == count, 1, 0)))
            indices.append(index - count * laps[-1])
        bins = self._number(indices)
        seen = self._minus_lattice_vectors(self._in_cell(points)[:, None], laps)
        return bins, [copied(jnp.broadcast_to(part, bins.shape)) for part in seen]

    def lists_all(self, contents: Contents, points: Array, around: Array) -> Array:
        """Whether the rows of the bins `around` these points are sure to hold all neighbours."""
        near = jnp.stack([abs(one) < _FURTHEST for one in self._scaled(points)]).all()
        return near & (read(contents.counts, around) <= self.capacity).all()

    def filled(self, points: Array) -> Contents:
        n = len(points)
        bins = self.of(points)
        count = math.prod(self.shape)

        def next_place(counts: Array, own: Array) -> tuple[Array, Array]:
            place = read(counts, own)
            return _put(counts, own[None], place[None] + 1), place

        counts, places = lax.scan(next_place, jnp.zeros(count, jnp.int32), bins)
        members = jnp.full((count, self.capacity), n, jnp.int32)
        members = members.at[bins, places].set(jnp.arange(n, dtype=jnp.int32), mode="drop")
        columns = [read(jnp.pad(column, (0, 1)), members) for column in self._in_cell(points).T]
        return Contents(jnp.stack([members.astype(points.dtype), *columns], axis=1), counts)

    def _entries(self, sites: Array, points: Array) -> Array:
        return jnp.concatenate([sites[:, None].astype(points.dtype), self._in_cell(points)], axis=1)

    def shifted(self, contents: Contents, bins: Array, sites: Array, new: Array) -> Contents:
        """The contents after a move in which every particle stays in its bin."""
        rows = contents.rows
        for own, entry in zip(bins, copied(self._entries(sites, new)), strict=True):
            row = lax.dynamic_slice_in_dim(rows, own, 1, allow_negative_indices=False)
            row = copied(jnp.where(row[:, :1] == entry[0], entry[None, :, None], row))
            rows = lax.dynamic_update_slice_in_dim(rows, row, own, 0, allow_negative_indices=False)
        return contents._replace(rows=rows)

    def moved(
        self, contents: Contents, n: int, sites: Array, old: Array, new: Array
    ) -> tuple[Contents, Array]:
        """Return the contents after a move, and whether they must be rebuilt with `filled`.

        They must be rebuilt when a bin stops being full, because the row of a full bin does not
        list all its particles.
        """
        origins, targets = self.of(old), self.of(new)
        touched = jnp.concatenate([origins, targets])
        rows = read(contents.rows, touched)
        before = read(contents.counts, touched)
        after = before
        empty = jnp.zeros(rows.shape[1], rows.dtype).at[0].set(n)
        entries = self._entries(sites, new)
        for entry, origin in zip(entries, origins, strict=True):
            rows = jnp.where(
                (touched == origin)[:, None, None],
                _with_particle_removed(rows, entry[0], empty),
                rows,
            )
            after -= touched == origin
        for entry, target in zip(entries, targets, strict=True):
            rows = jnp.where(
                (touched == target)[:, None, None], _with_particle_inserted(rows, entry), rows
            )
            after += touched == target
        updated = Contents(
            _put(contents.rows, touched, rows), _put(contents.counts, touched, after)
        )
        return updated, ((before > self.capacity) & (after <= self.capacity)).any()


def _rows(matrix: np.ndarray) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def _cheapest_capacity(counts: np.ndarray) -> int:
    """Choose the bin capacity with the lowest expected cost per step.

    Every place in a bin costs a little at every step, whereas a full bin forces a pass over all
    particles. The probability that a bin is full is estimated twice, from an ideal gas of the same
    local density and from the observed `counts`, and the larger estimate is used.
    """
    from scipy.special import pdtrc

    n = counts.sum()
    mean = (counts * (counts - 1)).sum() / n
    capacities = np.arange(_VECTOR, min(2 * counts.max(), n) + 2 * _VECTOR, _VECTOR)
    observed = (counts[:, None] > capacities).sum(axis=0) / np.count_nonzero(counts)
    full = np.maximum(pdtrc(capacities, mean), observed)
    return int(capacities[np.argmin(capacities + full * n)])


def _with_particle_removed(rows: Array, number: Array, empty: Array) -> Array:
    last = jnp.broadcast_to(empty[None, :, None], rows[..., :1].shape)
    return jnp.where(rows[:, :1] < number, rows, jnp.concatenate([rows[..., 1:], last], axis=-1))


def _with_particle_inserted(rows: Array, entry: Array) -> Array:
    shifted = jnp.concatenate([jnp.full_like(rows[..., :1], -1), rows[..., :-1]], axis=-1)
    later = jnp.where(shifted[:, :1] < entry[0], entry[None, :, None], shifted)
    return jnp.where(rows[:, :1] < entry[0], rows, later)


def _put(array: Array, index: Array, values: Array) -> Array:
    """Set ``array[index] = values``. An index may repeat if its values are equal."""
    return array.at[index].set(values, mode="promise_in_bounds", wrap_negative_indices=False)
