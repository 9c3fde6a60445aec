"""Energies that sum over pairs of particles."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.lattice import Lattice
from jaxsa._core.space import kinds_of
from jaxsa._core.tree import evolve, node, static
from jaxsa._cpu.lanes.marks import folded_total, total
from jaxsa.problems._structure import Structure, Terms, each, write

# With more particles than this, the pairs would not fit in cache, so they are summed in strips.
LARGEST_WHOLE = 512
_GRADIENT_STRIP = 20  # The most particles whose forces are summed together.
STRIP = 16  # Particles whose pairs are summed together.


def padded(rows: Array) -> Array:
    """Pad to a multiple of 8 particles, so that the vectorised loop has no remainder."""
    return jnp.pad(rows.T, ((0, 0), (0, -len(rows) % 8))).T


@node
class Pairwise(Terms):
    """Σ_{i<j} term(|xᵢ − xⱼ|²). With `species`, the term is a `BySpecies`."""

    species: tuple[Any, ...] | None = static(default=None)
    lattice: Lattice | None = static(default=None)
    cutoff: float | None = static(default=None)
    element: str | None = static(default=None)  # Set if its parameters are those of one element.

    def with_species(self, species: tuple[Any, ...]) -> Self:
        labels = tuple(sorted(set(species)))
        relabelled = self.mapped(lambda term, _: dataclasses.replace(term, labels=labels))
        return evolve(relabelled, species=species)

    def with_lattice(self, lattice: Lattice | None) -> Self:
        if lattice is None or not any(lattice.periodic):
            return evolve(self, lattice=None)
        if self.cutoff is None and not lattice.is_rectangular:
            raise ValueError("a skewed box needs a cutoff: give cutoff=...")
        if self.cutoff is not None:
            lattice.images(self.cutoff)  # It refuses a cutoff that reaches absurdly many.
        return evolve(self, lattice=lattice)

    @property
    def images(self) -> np.ndarray | None:
        """The shifts from a pair's nearest image to all in reach; None if the nearest is enough."""
        if self.lattice is None or self.cutoff is None:
            return None
        shifts = self.lattice.images(self.cutoff)
        return shifts if len(shifts) > 1 else None

    def separations(self, points: Any, others: Any) -> list[Any]:
        """Subtract (..., m, site_size) others from (..., k, site_size) points, pair by pair.

        Returns a separate (..., k, m) array for each axis, so that XLA can fuse the operations.
        """
        axes = range(self.site_size)
        parts = [points[..., c, None] - others[..., None, :, c] for c in axes]
        return parts if self.lattice is None else self.lattice.nearest(parts)

    def squared(self, points: Any, others: Any) -> Any:
        """The squares of the `separations`. If there are `images`, they are a new first axis."""
        parts = self.separations(points, others)
        if (images := self.images) is not None:
            shifts = images.T.reshape(self.site_size, -1, *[1] * parts[0].ndim)
            parts = [one[None] + shifts[c].astype(one.dtype) for c, one in enumerate(parts)]
        squares = [part**2 for part in parts]
        return sum(squares[1:], squares[0])

    @property
    def own_images(self) -> np.ndarray:
        """The squared distances from a particle to those of its own images that are in reach."""
        if self.images is None or self.cutoff is None:
            return np.empty(0)
        squared = (self.images[1:] ** 2).sum(axis=1)
        return np.asarray(squared[squared < self.cutoff**2])

    def neighbours(self, rows: np.ndarray, site: int, others: np.ndarray) -> tuple[Any, Any]:
        """The images of `others` within the cutoff of a site in the first state, the nearest first.

        Returns their squared distances, as (state, image), and which particle each one is.
        """
        squared = self.squared(rows[:, site, None], rows[:, others])[..., 0, :]
        if self.images is not None:
            squared, others = np.concatenate(squared, axis=1), np.tile(others, len(self.images))
        order = np.argsort(squared[0])
        order = order[~(squared[0, order] >= (self.cutoff or np.inf) ** 2)]
        return squared[:, order], others[order]

    def inputs(self, rows: np.ndarray, site: int, *, every: bool) -> Iterator[tuple[Any, ...]]:
        """Yield the inputs of a site's pairs: unless `every`, only the nearest and the furthest."""
        squared, others = self.neighbours(rows, site, np.arange(site + 1, self.n))
        for k in range(len(others)) if every or len(others) < 2 else (0, -1):
            yield squared[:, k], *self._indices(rows, site, others[k])
        own = np.sort(self.own_images)[::2]  # Opposite images make one pair.
        for one in own if every else own[:1]:
            yield np.full(len(rows), one, rows.dtype), *self._indices(rows, site, site)

    def _indices(self, rows: np.ndarray, *sites: int) -> list[np.ndarray]:
        if self.species is None:
            return super()._indices(rows, *sites)
        labels = self.term.labels  # type: ignore[attr-defined]
        return [np.full(len(rows), labels.index(self.species[i]), np.int32) for i in sites]

    def dimer(self, squared: Array, *keys: Array) -> Array:
        """The energy of two particles by themselves, given their indices or kinds."""
        return each(self.term, squared, *keys, depth=0)

    def energy(self, rows: Array) -> Array:
        if not len(self.own_images):
            return self._between_particles(rows)
        own = self._with_own_images(
            self.pair_energies, jnp.arange(self.n, dtype=jnp.int32), rows.dtype
        )
        return self._between_particles(rows) + total(own) / 2

    def _with_own_images(self, pair: Any, sites: Array, dtype: Any) -> Array:
        """For each site, the sum of ``pair(r², site, site)`` over its own images."""
        squared = self.own_images.astype(dtype)[:, None, None]
        squared = np.broadcast_to(squared, (len(squared), 1, len(sites)))
        return jnp.asarray(pair(jnp.asarray(squared), sites[None], sites[None])[0])

    def _between_particles(self, rows: Array) -> Array:
        """In a large cluster, each particle pairs with the n/2 that follow it round a ring."""
        if self.n <= LARGEST_WHOLE:
            return super().energy(rows)
        n, width = self.n, self.n // 2 + STRIP
        width += -width % STRIP
        ring = jnp.concatenate([rows.T, rows.T], axis=1)
        a, b = (index.astype(jnp.int32) for index in jnp.indices((STRIP, width)))

        def strip(first: Array) -> Array:
            window = jax.lax.dynamic_slice_in_dim(
                ring, first, width, 1, allow_negative_indices=False
            ).T
            i, j = first + a, first + b
            # With n even, opposite particles would meet twice.
            counted = (j > i) & (i < n) & (2 * (j - i) < n + (j < n))
            squared = jnp.where(counted, self.squared(window[:STRIP], window), 1)
            pairs = self.pair_energies(squared, jnp.minimum(i, n - 1), jnp.where(j < n, j, j - n))
            return total(jnp.where(counted, pairs, 0))

        return total(jax.lax.map(strip, jnp.arange(0, n, STRIP, dtype=jnp.int32)))

    def terms(self, rows: Array) -> Array:
        """Fold the triangle of pairs into a rectangle of half the rows.

        Right of the diagonal, entry (i, j) is the pair (i, j). Left of it, it is that pair
        counted from the far end. With n odd the middle row is its own mirror image.
        """
        half, last = (self.n + 1) // 2, self.n - 1
        ahead = self.squared(rows[:half], padded(rows))
        behind = self.squared(rows[::-1][:half], padded(rows[::-1]))
        i, j = (index.astype(jnp.int32) for index in jnp.indices(ahead.shape[-2:]))
        right = j > i
        counted = jnp.where(right, j < self.n, (j < i) & (2 * i < last))
        i, j = jnp.where(right, i, last - i), jnp.where(right, j, last - j)
        # Entries that are not counted get a harmless distance, which keeps gradients finite.
        squared = jnp.where(counted, jnp.where(right, ahead, behind), 1)
        return jnp.where(counted, self.pair_energies(squared, i, j), 0)

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        i, j = sites[:, None], jnp.arange(self.n, dtype=jnp.int32)[None]
        resting = self._resting(sites, j)
        change = self._total(jnp.where(resting, self.changes(i, old, new, j, rows, rows), 0))
        return self.with_moved_pairs(change, i, old, new)

    def _resting(self, sites: Array, j: Array) -> Array:
        """Which of all the particles j, of shape (1, n), are not among `sites`."""
        if len(sites) <= 2:
            return functools.reduce(jnp.logical_and, (j != site[None, None] for site in sites))
        return write(jnp.ones_like(j[0]), sites, 0)[None] > 0

    def changes(self, i: Array, old: Array, new: Array, j: Array, was: Array, now: Array) -> Array:
        """Each pair's energy change, as i moves from `old` to `new` and j from `was` to `now`."""
        after = self.pair_energies(self.squared(new, now), i, j)
        return self._minus(after, self.pair_energies(self.squared(old, was), i, j))

    def with_moved_pairs(self, change: Array, i: Array, old: Array, new: Array) -> Array:
        """Add the change of the pairs among the moved particles i, of shape (d, 1)."""
        if len(i) == 1:
            return change
        return change + total(jnp.where(i < i.T, self.changes(i, old, new, i.T, old, new), 0))

    def energy_and_gradient(self, rows: Array) -> tuple[Array, Array]:
        """Several times faster than `jax.grad`, from strips of pairs that stay in cache."""
        if self.images is not None:
            return jax.value_and_grad(self.energy)(rows)  # type: ignore[no-any-return]
        rows = rows - rows.mean(axis=0, keepdims=True)  # `_pulls` would cancel far from 0.
        size = -(-self.n // -(-self.n // _GRADIENT_STRIP))
        across, strips = padded(rows).T, jnp.pad(rows, ((0, -self.n % size), (0, 0)))

        def add(k: Array, sums: list[Array]) -> list[Array]:
            points = jax.lax.dynamic_slice_in_dim(
                strips, k * size, size, allow_negative_indices=False
            )
            columns, shape = across.T, (size, across.shape[1])  # So that it is stored by axis.
            own, j = (jax.lax.broadcasted_iota(jnp.int32, shape, axis) for axis in (0, 1))
            i = k * size + own
            counted = (i != j) & (i < self.n)
            pairs, slopes = self._with_slopes(
                self.pair_energies, self.squared(points, columns), i, j, counted
            )
            new = jnp.ones(size, rows.dtype) @ pairs, *self._pulls(points, columns, slopes)
            return list(map(jnp.add, sums, new))

        zeros = [jnp.zeros_like(across[0])] * (1 + self.site_size)
        energy, *pulls = jax.lax.fori_loop(np.int32(0), np.int32(len(strips) // size), add, zeros)
        return energy[: self.n].sum() / 2, jnp.stack(pulls, axis=1)[: self.n]

    def _with_slopes(self, term: Any, squared: Array, i: Array, j: Array, counted: Array) -> Any:
        """The terms that are counted, and their derivatives with respect to r²."""
        squared, ones = jnp.where(counted, squared, 1), jnp.ones_like(squared)
        return jax.jvp(lambda r2: jnp.where(counted, term(r2, i, j), 0), (squared,), (ones,))

    def _pulls(self, points: Array, others: Array, slopes: Array) -> list[Array]:
        """For each axis, what the points add to the gradient of the others."""
        twice = jnp.full(len(points), 2, points.dtype)
        if self.lattice is not None:
            return [-twice @ (slopes * part) for part in self.separations(points, others)]
        axes, whole = range(self.site_size), twice @ slopes
        return [others[:, c] * whole - 2 * points[:, c] @ slopes for c in axes]

    def with_quicker_sums(self) -> Structure:
        return evolve(self, _total=folded_total)

    def from_finite_states(self) -> Structure:
        return super().from_finite_states().with_quicker_sums()

    _total = staticmethod(total)

    def numbers(self, d: int) -> int:
        return d * self.n * self.site_size * (1 if self.images is None else len(self.images))

    def pays(self, d: int) -> bool:
        return d == 1 or (4 * d <= self.n and 6 * d <= self.n + 15)

    def pair_energies(self, squared: Array, i: Array, j: Array) -> Array:
        """The pair energies of particles i and j at these squared distances."""
        ordered = [jnp.minimum(i, j), jnp.minimum(jnp.maximum(i, j), self.n - 1)]
        return self._cut(self.term, squared, ordered if self.indexed else self._kinds(i, j))

    def _kinds(self, *sites: Array) -> list[Array]:
        """The species indices of the sites, broadcast together; empty if there are no species."""
        if self.species is None:
            return []
        table = jnp.asarray(kinds_of(self.species))
        return jnp.broadcast_arrays(*(table.at[one].get(mode="clip") for one in sites))

    def _cut(self, term: Any, squared: Array, keys: list[Array]) -> Array:
        """The term of each pair within the cutoff, summed over any first axis of images."""
        if self.cutoff is None or squared.ndim == 2:
            values = each(term, squared, *keys, depth=2)
            return (
                values if self.cutoff is None else jnp.where(squared >= self.cutoff**2, 0, values)
            )
        beyond = squared >= self.cutoff**2
        # A term may be NaN beyond the cutoff, which would spoil the gradient even though it is cut.
        squared = jnp.where(beyond, self.cutoff**2 / 2, squared)
        keys = [jnp.broadcast_to(key, squared.shape) for key in keys]
        return jnp.where(beyond, 0, each(term, squared, *keys, depth=3)).sum(axis=0)
