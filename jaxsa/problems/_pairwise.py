"""Energies that sum over pairs of particles."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.tree import evolve, node
from jaxsa._cpu.lanes.marks import folded_total, total
from jaxsa.problems._structure import Structure, Terms, each, read, write

LARGEST_WHOLE = 512  # Particles. The pairs of more would not stay in cache, so they go in strips.
STRIP = 16  # Particles whose pairs are summed together.


def _padded(rows: Array) -> Array:
    """With filler particles, so that the loop over them is all whole vectors."""
    return jnp.pad(rows.T, ((0, 0), (0, -len(rows) % 8))).T


def _squared_distances(points: Array, others: Array) -> Array:
    """(k, site_size) against (m, site_size), giving (k, m). Unrolled, so that it fuses."""
    squares = [(points[:, c, None] - others[None, :, c]) ** 2 for c in range(others.shape[1])]
    return sum(squares[1:], squares[0])


@node
class Pairwise(Terms):
    """Σ_{i<j} term(|xᵢ − xⱼ|²)."""

    def inputs(self, rows: np.ndarray, site: int, *, every: bool) -> Iterator[tuple[Any, ...]]:
        """The telling pairs are the nearest and the furthest."""
        squared = ((rows[:, site + 1 :] - rows[:, site, None]) ** 2).sum(axis=-1)
        order = np.argsort(squared[0])
        for k in order if every or len(order) < 2 else order[[0, -1]]:
            yield squared[:, k], *self._indices(rows, site, site + 1 + k)

    def energy(self, rows: Array) -> Array:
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
            squared = jnp.where(counted, _squared_distances(window[:STRIP], window), 1)
            pairs = self._pairs(squared, jnp.minimum(i, n - 1), jnp.where(j < n, j, j - n))
            return total(jnp.where(counted, pairs, 0))

        return total(jax.lax.map(strip, jnp.arange(0, n, STRIP, dtype=jnp.int32)))

    def terms(self, rows: Array) -> Array:
        """Fold the triangle of pairs into a rectangle of half the rows.

        Right of the diagonal, entry (i, j) is the pair (i, j). Left of it, it is that pair
        counted from the far end. With n odd the middle row is its own mirror image.
        """
        half, last = (self.n + 1) // 2, self.n - 1
        ahead = _squared_distances(rows[:half], _padded(rows))
        behind = _squared_distances(rows[::-1][:half], _padded(rows[::-1]))
        i, j = (index.astype(jnp.int32) for index in jnp.indices(ahead.shape))
        right = j > i
        counted = jnp.where(right, j < self.n, (j < i) & (2 * i < last))
        i, j = jnp.where(right, i, last - i), jnp.where(right, j, last - j)
        # Entries that are not counted get a harmless distance, which keeps gradients finite.
        squared = jnp.where(counted, jnp.where(right, ahead, behind), 1)
        return jnp.where(counted, self._pairs(squared, i, j), 0)

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        i, j = sites[:, None], jnp.arange(self.n, dtype=jnp.int32)[None]
        resting = j != i if len(sites) == 1 else write(jnp.ones_like(j[0]), sites, 0)[None] > 0
        change = self._total(jnp.where(resting, self._changes(i, old, new, j, rows, rows), 0))
        return self._with_moved_pairs(change, i, old, new)

    def serial_change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        i = sites[:, None]

        def add(j: Array, change: Array) -> Array:
            other = read(rows, j[None])
            changes = self._changes(i, old, new, j[None, None], other, other)
            return change + jnp.where((i == j).any(), 0, changes.sum())

        limits = np.int32(0), np.int32(self.n)
        change = jax.lax.fori_loop(*limits, add, jnp.zeros((), rows.dtype))
        return self._with_moved_pairs(change, i, old, new)

    def _changes(self, i: Array, old: Array, new: Array, j: Array, was: Array, now: Array) -> Array:
        """Of each pair, when particles i go from `old` to `new`, and j from `was` to `now`."""
        after = self._pairs(_squared_distances(new, now), i, j)
        return self._minus(after, self._pairs(_squared_distances(old, was), i, j))

    def _with_moved_pairs(self, change: Array, i: Array, old: Array, new: Array) -> Array:
        if len(i) == 1:
            return change
        return change + total(jnp.where(i < i.T, self._changes(i, old, new, i.T, old, new), 0))

    def shares_and_gradient(self, rows: Array) -> tuple[Array, Array]:
        """Each particle's half of its pairs' energy, and the gradient of the whole.

        With the forces as one matrix product, this is several times faster than `jax.grad`.
        """
        rows = rows - rows.mean(axis=0, keepdims=True)  # The product would cancel far from 0.
        columns = jnp.pad(rows.T, ((0, 0), (0, -self.n % 8)))
        squared = _squared_distances(rows, columns.T)
        i, j = (index.astype(jnp.int32) for index in jnp.indices(squared.shape))
        counted = (i != j) & (j < self.n)
        pairs, slopes = jax.jvp(
            lambda squared: self._pairs(squared, i, j),
            (jnp.where(counted, squared, 1),),
            (jnp.ones_like(squared),),
        )
        sums = jnp.concatenate([rows.T, jnp.ones((1, self.n))]) @ jnp.where(counted, slopes, 0)
        shares = jnp.where(counted, pairs, 0) @ jnp.full(columns.shape[1], 0.5, rows.dtype)
        return shares, 2 * (columns * sums[-1:] - sums[:-1]).T[: self.n]

    def from_finite_states(self) -> Structure:
        return evolve(super().from_finite_states(), _total=folded_total)

    _total = staticmethod(total)

    def pays(self, d: int) -> bool:
        return d == 1 or (4 * d <= self.n and 6 * d <= self.n + 15)

    def _pairs(self, squared: Array, i: Array, j: Array) -> Array:
        ordered = [jnp.minimum(i, j), jnp.minimum(jnp.maximum(i, j), self.n - 1)]
        return each(self.term, squared, *(ordered if self.indexed else []), depth=2)
