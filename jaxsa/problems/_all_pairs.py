"""Terms over all pairs of particles, as the analysis of a plain function finds them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsa._core.tree import node, static
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._structure import bare, each, read


@node
class AllPairs(Pairwise):
    """Σ_{i<j} term(xᵢ, xⱼ, data[i, j]): a pair energy whose term takes both positions.

    `n` counts the particles, and `site_size` counts the coordinates of one particle. A site of the
    problem is either a whole particle or a single coordinate.
    """

    symmetric: bool = static(default=False)  # Whether the term is the same with xᵢ and xⱼ swapped.
    by_axis: bool = static(default=False)  # Whether the state is (site_size, n), and not (n, ...).
    data: Any = None  # Symmetric arrays of shape (n, n).

    def energy(self, rows: Array) -> Array:
        return self.terms(rows).sum()

    def terms(self, rows: Array) -> Array:
        particles = self._particles(rows)
        i = jnp.arange(self.n, dtype=jnp.int32)[:, None]
        return jnp.where(i < i.T, self._values(i, particles, i.T, particles, self.data), 0)

    def _particles(self, rows: Array) -> Array:
        return rows.reshape(-1, self.n).T if self.by_axis else rows.reshape(self.n, -1)

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        if len(rows) == self.n:
            return super().change(rows, sites, old, new)
        major, minor = jnp.divmod(sites, self.n if self.by_axis else self.site_size)
        own, axis = (minor, major) if self.by_axis else (major, minor)
        particles = self._particles(rows)
        before = after = read(particles, own)
        axes = jnp.arange(self.site_size, dtype=jnp.int32)[None]
        for k in range(len(sites)):
            after = jnp.where((own[:, None] == own[k]) & (axes == axis[k]), new[k, 0], after)
        return super().change(particles, own, before, after)

    def changes(self, i: Array, old: Array, new: Array, j: Array, was: Array, now: Array) -> Array:
        to_all = j.size == self.n > len(i)

        def of_pairs(table: Any) -> Array:
            rows = read(jnp.asarray(table), i[:, 0])
            return rows if to_all else rows[:, j[0]]

        data = jax.tree.map(of_pairs, self.data)
        changes = self._minus(
            self._values(i, new, j, now, data), self._values(i, old, j, was, data)
        )
        if len(i) == 1:
            return changes
        # Two moved coordinates may belong to the same particle, whose pairs must count only once.
        counted = _is_first_occurrence(i[:, 0])[:, None]
        counted = counted & (True if to_all else _is_first_occurrence(j[0])[None])
        return jnp.where(counted, changes, 0)

    def _values(self, i: Array, points: Array, j: Array, others: Array, data: Any) -> Array:
        if self.symmetric:
            # With these nested maps, whatever depends on only one particle is computed just once.
            with_all = jax.vmap(self.term, (None, 0, 0))
            return jax.vmap(with_all, (0, None, 0))(bare(points), bare(others), data)  # type: ignore[no-any-return]
        ordered = (i < j)[..., None]
        a = points[:, None]
        b = others[None]
        a, b = jnp.where(ordered, a, b), jnp.where(ordered, b, a)
        return each(self.term, bare(a), bare(b), data, depth=2)


def _is_first_occurrence(particles: Array) -> Array:
    return ~jnp.tril(particles[:, None] == particles[None], -1).any(axis=1)
