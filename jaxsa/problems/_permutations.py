"""Energies of a permutation: the length of a tour, and the cost of an assignment."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.cuts import Cuts
from jaxsa._core.domain import as_integers
from jaxsa._core.each import Each
from jaxsa._core.tree import node, static
from jaxsa._cpu.lanes.marks import copied, total
from jaxsa.problems._structure import read, write
from jaxsa.problems._tabled import Tabled, outgrows_float32


def _entries(table: Any, a: Array, b: Array, dtype: Any) -> Array:
    """Read table[a, b] through one flat index, which is faster than a gather with two."""
    return read(jnp.ravel(table), a * table.shape[1] + b).astype(dtype)


def _is_symmetric(matrix: np.ndarray) -> bool:
    return bool((matrix == matrix.swapaxes(-1, -2)).all())


@node
class _OfPermutation(Tabled):
    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        """Only `rearranged` is cheap, since no other move keeps a permutation."""
        return self.energy(write(rows, sites, new)) - self.energy(rows)

    def pays(self, d: int) -> bool:
        return True


@node
class Tour(_OfPermutation):
    """Σᵢ distances[xᵢ, xᵢ₊₁], round a ring.

    With a depot, the table has one extra row and column, and the tour visits the depot between the
    last site and the first. An open path is a tour whose depot is at zero distance from every city.
    """

    distances: Any
    # Whether the distances between the n cities are symmetric. Those of the depot need not be.
    symmetric: bool = static()
    has_depot: bool = static()

    @classmethod
    def of(cls, distances: np.ndarray, n: int) -> "Tour":
        """Build a tour of n cities. If `distances` has three axes, the first is for instances."""
        distances = np.where(np.eye(distances.shape[-1], dtype=bool), 0, distances)
        wide = outgrows_float32(2 * abs(distances).max(axis=-1).sum(axis=-1), distances)
        table = Each(distances) if distances.ndim == 3 else distances
        symmetric = _is_symmetric(distances[..., :n, :n])
        has_depot = distances.shape[-1] > n
        return cls(None, n, 1, False, wide, table, symmetric, has_depot)  # type: ignore[arg-type]

    @property
    def follows_stretches(self) -> bool:
        return True

    def terms(self, rows: Array) -> Array:
        stops = as_integers(rows[:, 0], jnp.int32)
        stops = jnp.append(stops, np.int32(self.n)) if self.has_depot else stops
        return _entries(self.distances, stops, jnp.roll(stops, -1), rows.dtype)

    def cache(self, rows: Array) -> dict[str, Array] | None:
        """How much longer the tour up to each site would be, if it were run backwards."""
        if self.symmetric:
            return None
        a, b = as_integers(rows[:-1, 0], jnp.int32), as_integers(rows[1:, 0], jnp.int32)
        back, forth = (_entries(self.distances, *pair, rows.dtype) for pair in ((b, a), (a, b)))
        more = back - forth
        sums = lax.scan(lambda so_far, one: (so_far + one,) * 2, 0 * more[0], more)[1]
        return {"backwards": jnp.pad(sums, (1, 0))}

    def rearranged(self, cache: Any, rows: Array, cuts: Cuts) -> Array:
        n = self.n
        dtype = rows.dtype
        # Store the cuts, or XLA would recompute them for every stop that it reads.
        begin, middle, last, end = (
            as_integers(copied(one.astype(dtype)), jnp.int32) for one in cuts[:4]
        )

        def stop(site: Array) -> Array:
            wrapped = jnp.where(site < 0, n - 1, jnp.where(site >= n, 0, site))
            place = read(rows[:, 0], wrapped)
            place = jnp.where(site == wrapped, place, n) if self.has_depot else place
            return as_integers(copied(place), jnp.int32)

        # Each stretch is described by its first stop, its last stop, and whether it is non-empty.
        first, between, final = (
            (stop(a), stop(b - 1), b > a) for a, b in ((begin, middle), (middle, last), (last, end))
        )
        head, tail, has_middle = between
        turned = jnp.where(cuts.turns, tail, head), jnp.where(cuts.turns, head, tail), has_middle
        ends = stop(begin - 1), stop(end), (end - begin == n) & (not self.has_depot)
        new, old = (final, turned, first), (first, between, final)
        change = self._joints(new, *ends, dtype) - self._joints(old, *ends, dtype)
        if self.symmetric:
            return change
        before, after = (
            cache["backwards"].at[site].get(mode="clip") for site in (middle, last - 1)
        )
        return change + jnp.where(cuts.turns & has_middle, after - before, 0)

    def _joints(
        self, stretches: Any, before: Array, after: Array, is_whole: Array, dtype: Any
    ) -> Array:
        """The length of the links that lead into the stretches, between them, and out of them."""
        # If the stretches cover the whole ring, the link into the first comes from the last.
        for _, tail, exists in stretches:
            before = jnp.where(is_whole & exists, tail, before)
        length = jnp.zeros((), dtype)
        at = before
        for head, tail, exists in stretches:
            length += jnp.where(exists, self._link(at, head, dtype), 0)
            at = jnp.where(exists, tail, at)
        return length + jnp.where(is_whole, 0, self._link(at, after, dtype))

    def _link(self, a: Array, b: Array, dtype: Any) -> Array:
        """The distance from a to b. Storing the stops first leaves only the read unvectorised."""
        a = as_integers(copied(a.astype(dtype)), jnp.int32)
        return _entries(self.distances, a, b, dtype)


@node
class Assignment(_OfPermutation):
    """Σᵢⱼ flows[i, j] · distances[xᵢ, xⱼ]."""

    # Each is a stack of the matrix and its transpose. If both matrices are symmetric, the
    # transposes are left out.
    flows: Any
    distances: Any

    @classmethod
    def of(cls, flows: np.ndarray, distances: np.ndarray) -> "Assignment":
        """Build an assignment. If either matrix has three axes, the first is for instances."""
        a, b = (abs(one).reshape(*one.shape[:-2], -1) for one in (flows, distances))
        wide = outgrows_float32(2 * a.sum(axis=-1) * b.max(axis=-1), flows, distances)
        count = 1 if _is_symmetric(flows) and _is_symmetric(distances) else 2

        def with_transpose(matrix: np.ndarray) -> Any:
            both = np.stack([matrix, matrix.swapaxes(-1, -2)][:count], axis=-3)
            return Each(both) if matrix.ndim == 3 else both

        tables = with_transpose(flows), with_transpose(distances)
        return cls(None, flows.shape[-1], 1, False, wide, *tables)  # type: ignore[arg-type]

    @property
    def full_terms(self) -> int:
        return self.n**2

    def numbers(self, d: int) -> int:
        return 2 * self.n

    def terms(self, rows: Array) -> Array:
        x = as_integers(rows[:, 0], jnp.int32)
        apart = _entries(self.distances[0], x[:, None], x[None], rows.dtype)
        return (jnp.asarray(self.flows[0], rows.dtype) * apart).ravel()

    def rearranged(self, cache: Any, rows: Array, cuts: Cuts) -> Array:
        x = as_integers(rows[:, 0], jnp.int32)
        r = cuts.begin
        s = cuts.last
        dtype = rows.dtype
        a, b = read(x, r), read(x, s)
        sites = jnp.arange(self.n, dtype=jnp.int32)
        terms = jnp.zeros(self.n, dtype)
        for flows, distances in zip(self.flows, self.distances, strict=True):
            flows = jnp.asarray(flows, dtype)
            gain = _entries(distances, b, x, dtype) - _entries(distances, a, x, dtype)
            terms += (read(flows, r) - read(flows, s)) * gain
        with_others = total(jnp.where((sites == r) | (sites == s), 0, terms))

        def among_the_two(i: Array, j: Array, new: Any, old: Any) -> Array:
            """The change in the flow from i to j and in its counterpart with r and s exchanged."""
            flow = _entries(self.flows[0], i, j, dtype)
            flow -= _entries(self.flows[0], r + s - i, r + s - j, dtype)
            apart = (_entries(self.distances[0], *pair, dtype) for pair in (new, old))  # type: ignore[call-arg]
            return flow * jnp.subtract(*apart)

        own = among_the_two(r, r, (b, b), (a, a)) + among_the_two(r, s, (b, a), (a, b))
        return with_others * (2 // len(self.flows)) + own
