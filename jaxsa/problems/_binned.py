"""Pairs and metals with a cutoff, in which a step looks only at the bins around the moved atoms.

The bins are brought up to date at every accepted move, so they are never stale. Where they cannot
list every neighbour, as beside a full bin, that chain sums over all particles instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.metropolis import difference
from jaxsa._core.ragged import ragged_sum, repaired
from jaxsa._core.tree import node, static
from jaxsa._cpu.lanes.marks import copied, total
from jaxsa.problems._bins import SLACK, Bins, Contents
from jaxsa.problems._embedded import EmbeddedAtom
from jaxsa.problems._pairwise import STRIP, Pairwise
from jaxsa.problems._structure import Structure, read, write

# The cost of checking one place in a bin, relative to that of one particle in a pass over all
# particles.
_PLACE_COST = 1.5
# A metal's list of nearby atoms has room for the contents of this many bins. The sphere within the
# cutoff has the volume of at most 4.2 bins, which leaves some room for a short move.
_BINS_IN_REACH = 5
# A function of the squared distances and of the particle indices i and j.
Pair = Callable[[Array, Array, Array], Array]


@node
class BinnedPairs(Structure):
    pairs: Any  # The `Pairwise` energy.
    bins: Bins = static()

    def pays(self, d: int) -> bool:
        return d <= 4 and _PLACE_COST * self.bins.candidates <= self.pairs.n

    def numbers(self, d: int) -> int:
        return 2 * d * self.bins.candidates * (1 + self.pairs.site_size)  # type: ignore[no-any-return]

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        return self.pairs.change(rows, sites, old, new)  # type: ignore[no-any-return]

    def energy(self, rows: Array) -> Array:
        contents = self.bins.filled(rows)
        return total(self._for_each_particle(contents, rows, self.pairs.pair_energies)) / 2

    def cache(self, rows: Array) -> dict[str, Any]:
        return {"bins": self.bins.filled(rows)}

    def _for_each_particle(self, contents: Contents, rows: Array, pair: Pair) -> Array:
        """For every particle, the sum of `pair` over the others."""
        n = self.pairs.n

        def of_strip(sites: Array) -> Array:
            def among_all(_: Array) -> Array:
                i, j = sites[:, None], jnp.arange(n, dtype=jnp.int32)[None]
                squared = jnp.where(i != j, self.pairs.squared(points, rows), 1)
                return _row_sums(jnp.where(i != j, pair(squared, i, j), 0))

            points = read(rows, sites)
            values, complete = self._nearby(contents, points, sites, sites[:, None], pair)
            return jnp.where(complete, _row_sums(values), ragged_sum(~complete, among_all))

        strips = jnp.pad(jnp.arange(n, dtype=jnp.int32), (0, -n % STRIP), "edge").reshape(-1, STRIP)
        return lax.map(of_strip, strips).ravel()[:n]  # type: ignore[no-any-return]

    def _nearby(
        self, contents: Contents, points: Array, sites: Array, skipped: Array, pair: Pair
    ) -> tuple[Array, Array]:
        """Evaluate `pair` between the `sites`, placed at `points`, and the bins around them.

        Returns the values, with axes (point, bin, place), and whether the bins held every
        neighbour. `skipped` has a row of particles to leave out for each point, or one row for all.
        """
        around, seen = self.bins.around(points)
        listed = read(contents.rows, around)  # (point, bin, 1 + site_size, place)
        j = listed[:, :, 0]
        counted = j < self.pairs.n
        for column in skipped.T.astype(j.dtype):
            counted &= j != column[:, None, None]
        parts = [own[..., None] - listed[:, :, 1 + c] for c, own in enumerate(seen)]
        parts = self.pairs.lattice.nearest(parts) if self.bins.is_thin else parts
        squared = sum((part**2 for part in parts[1:]), parts[0] ** 2)
        # The places stay an axis of their own, or XLA would not vectorise along it.
        i = jnp.broadcast_to(sites[:, None, None], j.shape)
        j = jnp.minimum(j.astype(jnp.int32), self.pairs.n - 1)
        values = jnp.where(counted, jax.vmap(pair)(squared, i, j), 0)
        return values, self.bins.lists_all(contents, points, around)

    def _pair_change(self, contents: Contents, sites: Array, old: Array, new: Array) -> Any:
        before, had_all = self._nearby(contents, old, sites, sites[None], self.pairs.pair_energies)
        after, has_all = self._nearby(contents, new, sites, sites[None], self.pairs.pair_energies)
        change = _row_sums(difference(after, before)).sum()
        complete = had_all & has_all
        return self.pairs.with_moved_pairs(change, sites[:, None], old, new), complete

    def cached_change(
        self, cache: dict[str, Any], rows: Array, sites: Array, old: Array, new: Array
    ) -> tuple[Array, Any]:
        change, complete = self._pair_change(cache["bins"], sites, old, new)
        among_all = ragged_sum(~complete, lambda _: self.change(rows, sites, old, new))
        return jnp.where(complete, change, among_all), (sites, old, new)

    def committed(self, cache: dict[str, Any], proposed: Any, accepted: Array, rows: Array) -> Any:
        sites, old, new = proposed
        origins = self.bins.of(old)
        kept = jnp.where(accepted, new, old)

        def sort_again(contents: Contents, sites: Array, old: Array, kept: Array) -> Contents:
            contents, afresh = self.bins.moved(contents, self.pairs.n, sites, old, kept)
            return repaired(afresh, lambda _, rows: self.bins.filled(rows), contents, rows)

        contents = self.bins.shifted(cache["bins"], origins, sites, kept)
        crossed = (origins != self.bins.of(kept)).any()
        return {"bins": repaired(crossed, sort_again, contents, sites, old, kept)}


@node
class BinnedMetal(BinnedPairs):
    """An `EmbeddedAtom` with bins. It also recomputes any running density that has drifted."""

    @property
    def running_sums(self) -> dict[str, tuple[int, ...]]:
        return self.pairs.running_sums  # type: ignore[no-any-return]

    def energy(self, rows: Array) -> Array:
        every = jnp.arange(self.pairs.n, dtype=jnp.int32)
        return super().energy(rows) + total(self.pairs.embedded(self.cache(rows)["density"], every))

    def cache(self, rows: Array) -> dict[str, Any]:
        contents = self.bins.filled(rows)
        density = self._for_each_particle(contents, rows, self.pairs.given)
        return {"bins": contents, "density": density, "peak": abs(density)}

    def _in_reach(self, contents: Contents, sites: Array, points: Array) -> tuple[Array, Array]:
        """List the resting atoms near any of the points, and say whether the list is complete.

        Only these few atoms have their densities read and written. The list is padded with n.
        """
        metal = self.pairs
        around = self.bins.around(points)[0].ravel()
        around = _copied_integers(around)
        earlier = np.tri(len(around), k=-1, dtype=bool)
        repeats = _row_sums((earlier & (around[:, None] == around[None])).astype(points.dtype))
        listed = read(contents.rows, around)
        near = jnp.zeros(listed[:, 0].shape, bool)
        for point in points:
            parts = [own - listed[:, 1 + c] for c, own in enumerate(point)]
            parts = parts if metal.lattice is None else metal.lattice.nearest(parts)
            near |= sum(part**2 for part in parts) < (SLACK * metal.cutoff) ** 2
        for site in sites.astype(points.dtype):
            near &= listed[:, 0] != site
        near &= (listed[:, 0] < metal.n) & (repeats[:, None] == 0)
        size = _BINS_IN_REACH * self.bins.capacity * len(sites)
        places, count = _places_of_true(near, size)
        row = lax.div(places, np.int32(self.bins.capacity))
        place = lax.rem(places, np.int32(self.bins.capacity))
        atoms = copied(read(contents.rows, (read(around, row), 0, place))).astype(jnp.int32)
        complete = self.bins.lists_all(contents, points, around) & (count <= size)
        return jnp.where(jnp.arange(size) < count, atoms, metal.n), complete

    def cached_change(
        self, cache: dict[str, Any], rows: Array, sites: Array, old: Array, new: Array
    ) -> tuple[Array, Any]:
        metal = self.pairs
        sums = {name: cache[name] for name in self.running_sums}
        atoms, complete = self._in_reach(cache["bins"], sites, jnp.concatenate([old, new]))
        i = sites[:, None]
        j = jnp.minimum(atoms, metal.n - 1)
        counted = atoms < metal.n
        others = jnp.stack([copied(read(rows, (j, c))) for c in range(rows.shape[1])], axis=1)
        pairs = jnp.where(counted[None], metal.changes(i, old, new, j[None], others, others), 0)
        own, gained = metal.exchanged(sites, old, new, j[None], others, counted[None])
        had = copied(read(cache["density"], sites))
        before = copied(read(cache["density"], j))
        peak = copied(read(cache["peak"], j))
        density = before + gained
        complete &= total((counted & metal.has_drifted(density, peak)).astype(rows.dtype)) == 0
        embedded = difference(metal.embedded(density, j), metal.embedded(before, j))
        change = metal.with_moved_pairs(total(pairs), i, old, new)
        change += total(jnp.where(counted, embedded, 0))
        change += difference(metal.embedded(own, sites), metal.embedded(had, sites)).sum()
        among_all = ragged_sum(
            ~complete, lambda _: metal.cached_change(sums, rows, sites, old, new)[0]
        )
        changed = {
            "density": jnp.append(own, density),
            "peak": jnp.append(abs(own), jnp.maximum(peak, abs(density))),
        }
        proposed = (sites, old, new), complete, jnp.append(sites, atoms), changed
        return jnp.where(complete, change, among_all), proposed

    def committed(self, cache: dict[str, Any], proposed: Any, accepted: Array, rows: Array) -> Any:
        move, complete, atoms, changed = proposed
        atoms = jnp.where(accepted & complete, atoms, self.pairs.n)
        sums = {name: cache[name].at[atoms].set(changed[name], mode="drop") for name in changed}
        missed = accepted & ~complete

        def among_all(sums: Any, rows: Array, sites: Array, old: Array, new: Array) -> Any:
            after = self.pairs.cached_change(sums, write(rows, sites, old), sites, old, new)[1]
            return {name: jnp.where(missed, after[name], sums[name]) for name in sums}

        contents = super().committed(cache, move, accepted, rows)
        return contents | repaired(missed, among_all, sums, rows, *move)


def binned(pairs: Pairwise, bins: Bins) -> BinnedPairs:
    return (BinnedMetal if isinstance(pairs, EmbeddedAtom) else BinnedPairs)(pairs, bins)


def _row_sums(terms: Array) -> Array:
    """Sum over all axes but the first. XLA vectorises a dot with ones, but not a sum."""
    sums = jnp.dot(terms, jnp.ones(terms.shape[-1], terms.dtype), precision="highest")
    return sums.reshape(len(terms), -1).sum(axis=1)


def _places_of_true(mask: Array, size: int) -> tuple[Array, Array]:
    """Return ``jnp.flatnonzero(mask, size=size)`` and the number of true entries, vectorised.

    The mask is packed into 16-bit words. Each result finds its word from the cumulative count of
    set bits, and then its bit by bisection. Results beyond the number of true entries are arbitrary
    valid indices.
    """
    bits = (2.0 ** np.arange(16)).astype(np.float32)
    packed = jnp.dot(copied(mask.astype(jnp.float32)).reshape(-1, 16), bits, precision="highest")
    words = packed.astype(jnp.int32)
    counts = lax.population_count(words)
    ends = lax.associative_scan(jnp.add, counts)
    k = jnp.arange(size, dtype=jnp.int32)
    passed = (ends[:-1, None] <= k[None]).astype(jnp.float32)
    word = jnp.dot(jnp.ones(len(passed), jnp.float32), passed, precision="highest").astype(k.dtype)
    rank = k - read(ends - counts, word)
    left = read(words, word)
    place = 16 * word
    for width in 8, 4, 2, 1:
        below = lax.population_count(left & (2**width - 1))
        step = jnp.where(rank >= below, width, 0)
        rank = jnp.where(step > 0, rank - below, rank)
        left = left >> step
        place = place + step
    return _copied_integers(place), ends[-1]


def _copied_integers(integers: Array) -> Array:
    """As `copied`, for integers below 2²⁴."""
    return copied(integers.astype(jnp.float32)).astype(integers.dtype)
