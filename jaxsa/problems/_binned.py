"""Pairs and metals with a cutoff, in which a step looks only at the bins around the moved atoms.

The bins are brought up to date at every accepted move, so they are never stale. Where they cannot
list every neighbour, as beside a full bin, that chain sums over all particles instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsa._core.bins import Bins, Contents
from jaxsa._core.metropolis import difference
from jaxsa._core.ragged import ragged_sum
from jaxsa._core.tree import node, static
from jaxsa._cpu.lanes.marks import copied, total
from jaxsa.problems._embedded import EmbeddedAtom
from jaxsa.problems._pairwise import STRIP, Pairwise
from jaxsa.problems._structure import Structure, read, write

Pair = Callable[[Array, Array, Array], Array]  # Of squared distances, and particles i and j.


@node
class BinnedPairs(Structure):
    pairs: Any  # The `Pairwise` energy.
    bins: Bins = static()

    # What a place in a bin costs, in particles of a pass over all of them.
    _PLACE_COST = 2

    def pays(self, d: int) -> bool:
        return d <= 4 and self._PLACE_COST * self.bins.candidates <= self.pairs.n

    def numbers(self, d: int) -> int:
        return 2 * d * self.bins.candidates * (1 + self.pairs.site_size)  # type: ignore[no-any-return]

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        return self.pairs.change(rows, sites, old, new)  # type: ignore[no-any-return]

    def energy(self, rows: Array) -> Array:
        return total(self._sums(self.bins.filled(rows), rows, self.pairs.pair_energies)) / 2

    def cache(self, rows: Array) -> dict[str, Any]:
        return {"bins": self.bins.filled(rows)}

    def _sums(self, contents: Contents, rows: Array, pair: Pair) -> Array:
        """For every particle, the sum of `pair` over the others."""
        n = self.pairs.n

        def of_strip(sites: Array) -> Array:
            def among_all(_: Array) -> Array:
                i, j = sites[:, None], jnp.arange(n, dtype=jnp.int32)[None]
                squared = jnp.where(i != j, self.pairs.squared(points, rows), 1)
                return _row_sums(jnp.where(i != j, pair(squared, i, j), 0))

            points = read(rows, sites)
            sums, complete = self._sums_nearby(contents, points, sites, sites[:, None], pair)
            return jnp.where(complete, sums, ragged_sum(~complete, among_all))

        strips = jnp.pad(jnp.arange(n, dtype=jnp.int32), (0, -n % STRIP), "edge").reshape(-1, STRIP)
        return lax.map(of_strip, strips).ravel()[:n]  # type: ignore[no-any-return]

    def _sums_nearby(
        self, contents: Contents, points: Array, sites: Array, skipped: Array, pair: Pair
    ) -> tuple[Array, Array]:
        """The sums of `pair` for `sites` at `points`, and whether the bins listed every neighbour.

        `skipped` has a row of particles to leave out for each point, or one row for all.
        """
        around = self.bins.around(points)
        listed = read(contents.rows, around)  # (point, bin, 1 + site_size, place)
        j = listed[:, :, 0].astype(jnp.int32)
        counted = j < self.pairs.n
        for column in skipped.T:
            counted &= j != column[:, None, None]
        parts = [points[:, c, None, None] - listed[:, :, 1 + c] for c in range(points.shape[1])]
        parts = parts if self.pairs.lattice is None else self.pairs.lattice.nearest(parts)
        squared = sum(part**2 for part in parts)
        # The places stay an axis of their own, or XLA would not vectorise along it.
        i, j = jnp.broadcast_to(sites[:, None, None], j.shape), jnp.minimum(j, self.pairs.n - 1)
        values = jnp.where(counted, jax.vmap(pair)(squared, i, j), 0)
        return _row_sums(values).sum(axis=1), self.bins.lists_all(contents, points, around)

    def _pair_change(self, contents: Contents, sites: Array, old: Array, new: Array) -> Any:
        points, twice = jnp.concatenate([old, new]), jnp.concatenate([sites, sites])
        sums, complete = self._sums_nearby(
            contents, points, twice, sites[None], self.pairs.pair_energies
        )
        change = difference(sums[len(sites) :], sums[: len(sites)]).sum()
        return self.pairs.with_moved_pairs(change, sites[:, None], old, new), complete

    def cached_change(
        self, cache: dict[str, Any], rows: Array, sites: Array, old: Array, new: Array
    ) -> tuple[Array, Any]:
        change, complete = self._pair_change(cache["bins"], sites, old, new)
        among_all = ragged_sum(~complete, lambda _: self.change(rows, sites, old, new))
        return jnp.where(complete, change, among_all), (sites, old, new)

    def committed(self, cache: dict[str, Any], proposed: Any, accepted: Array, rows: Array) -> Any:
        sites, old, new = proposed
        kept = jnp.where(accepted, new, old)
        contents, afresh = self.bins.moved(cache["bins"], self.pairs.n, sites, old, kept)
        return {"bins": _if(afresh, lambda _, rows: self.bins.filled(rows), contents, rows)}


@node
class BinnedMetal(BinnedPairs):
    """The running densities are those of `EmbeddedAtom`, which also mends any that drift."""

    _PLACE_COST = 6

    @property
    def running_sums(self) -> dict[str, tuple[int, ...]]:
        return self.pairs.running_sums  # type: ignore[no-any-return]

    def energy(self, rows: Array) -> Array:
        every = jnp.arange(self.pairs.n, dtype=jnp.int32)
        return super().energy(rows) + total(self.pairs.embedded(self.cache(rows)["density"], every))

    def cache(self, rows: Array) -> dict[str, Any]:
        contents = self.bins.filled(rows)
        density = self._sums(contents, rows, self.pairs.given)
        return {"bins": contents, "density": density, "peak": abs(density)}

    def _near(self, contents: Contents, sites: Array, points: Array) -> tuple[Array, Array, Array]:
        """The moved atoms and then those near any point: numbers, positions, and which count."""
        around = self.bins.around(points).ravel()
        repeated = jnp.tril(around[:, None] == around[None], -1).any(axis=1)
        listed = jnp.moveaxis(read(contents.rows, around), 1, 0)
        j = listed[0].astype(jnp.int32)
        counted = (j < self.pairs.n) & ~repeated[:, None]
        for site in sites:
            counted &= j != site
        j = jnp.minimum(j, self.pairs.n - 1).ravel()
        return j, listed[1:].reshape(len(listed) - 1, -1).T, counted.ravel()

    def cached_change(
        self, cache: dict[str, Any], rows: Array, sites: Array, old: Array, new: Array
    ) -> tuple[Array, Any]:
        metal, sums = self.pairs, {name: cache[name] for name in self.running_sums}
        change, complete = self._pair_change(cache["bins"], sites, old, new)
        j, others, counted = self._near(cache["bins"], sites, jnp.concatenate([old, new]))
        own, gained = metal.exchanged(sites, old, new, j[None], others, counted[None])
        atoms, counted = jnp.append(sites, j), jnp.append(jnp.ones(len(sites), bool), counted)
        before = copied(read(cache["density"], atoms))
        peak = jnp.append(jnp.zeros_like(own), read(cache["peak"], j))
        density = jnp.append(own, before[len(sites) :] + gained)
        complete &= ~(counted & metal.has_drifted(density, peak)).any()
        embedded = difference(metal.embedded(density, atoms), metal.embedded(before, atoms))
        change += total(jnp.where(counted, embedded, 0))
        among_all = ragged_sum(
            ~complete, lambda _: metal.cached_change(sums, rows, sites, old, new)[0]
        )
        changed = {"density": density, "peak": jnp.maximum(peak, abs(density))}
        proposed = (sites, old, new), complete, jnp.where(counted, atoms, metal.n), changed
        return jnp.where(complete, change, among_all), proposed

    def committed(self, cache: dict[str, Any], proposed: Any, accepted: Array, rows: Array) -> Any:
        (sites, old, new), complete, atoms, changed = proposed
        atoms = jnp.where(accepted & complete, atoms, self.pairs.n)
        sums = {name: cache[name].at[atoms].set(changed[name], mode="drop") for name in changed}

        def among_all(sums: Any, rows: Array) -> Any:
            return self.pairs.cached_change(sums, write(rows, sites, old), sites, old, new)[1]

        contents = super().committed(cache, proposed[0], accepted, rows)
        return contents | _if(accepted & ~complete, among_all, sums, rows)


def binned(pairs: Pairwise, bins: Bins) -> BinnedPairs:
    return (BinnedMetal if isinstance(pairs, EmbeddedAtom) else BinnedPairs)(pairs, bins)


def _row_sums(terms: Array) -> Array:
    """XLA vectorises a dot with ones, but not a sum."""
    return jnp.dot(terms, jnp.ones(terms.shape[-1], terms.dtype), precision="highest")


def _if(condition: Array, update: Callable[[Any, Array], Any], value: Any, rows: Array) -> Any:
    """``update(value, rows)`` if the condition holds, and otherwise `value`.

    Under `jax.vmap` a `lax.cond` would always update, and this loop does so only if some chain
    needs it. Its `rows` depend on the carry, or XLA would move the work to before the loop.
    """

    def once(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.zeros_like(condition), update(state[1], jnp.where(state[0], rows, 0))

    return lax.while_loop(lambda state: state[0], once, (condition, value))[1]
