"""Energies that sum a term over the edges of a graph, or over larger groups of sites."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.each import Each, is_each
from jaxsa._core.edges import Edges
from jaxsa._core.ragged import ragged_sum
from jaxsa._core.tree import is_traced, node, static
from jaxsa.problems._structure import Terms, bare, each, few_enough, read

# The sum over a site's terms is unrolled, so that XLA can fuse it, if the terms read at most this
# many sites in total. Longer sums stay as array operations, which keeps the program small.
_MOST_UNROLLED = 32
# Maps an array of site indices, of any shape, to those rows of the state.
Lookup = Callable[[Array], Array]


class TermTable(NamedTuple):
    """Rows of terms, each of which belongs to one site, its owner."""

    # The other sites of each term, in order, with shape (row, max(k − 1, 1), term) for terms of k
    # sites. The low bits of the first site hold the owner's slot in the term, or k for padding.
    # Packing both into one array saves a gather.
    others: Any
    data: Any  # Empty, or a 1-tuple of the terms' data, with leading axes (row, term).


@node
class Graph(Terms):
    """Σₑ term(x[edges[e, 0]], x[edges[e, 1]], ..., data[e])."""

    edges: Edges = static()
    symmetric: bool = static()  # Whether the order of the sites in a term is known not to matter.
    data: tuple[Any, ...]  # Empty, or the one further argument of the term.
    table: TermTable  # A row for each site.
    pieces: TermTable | None  # Extra rows for sites with too many terms to fit in `table`.

    @classmethod
    def of(
        cls, term: Any, edges: Edges, site_size: int, data: tuple[Any, ...], symmetric: bool = False
    ) -> "Graph":
        table, pieces, _ = edges.incidence
        tables = _table(edges, data, table), _table(edges, data, pieces) if len(pieces) else None
        return cls(term, edges.n, site_size, False, edges, symmetric, data, *tables)

    @property
    def graphs(self) -> tuple[Edges, ...]:
        return (self.edges,)

    @property
    def in_waves(self) -> bool:
        return True

    def inputs(self, rows: np.ndarray, site: int, *, every: bool) -> Iterator[tuple[Any, ...]]:
        """The edges are divided evenly among the values of `site`, whichever sites they join."""
        begin, end = (-(-len(self.edges.sites) * one // self.n) for one in (site, site + 1))
        for edge in range(begin, end)[: None if every else 1]:
            data = jax.tree.map(functools.partial(_example, edge, len(rows)), self.data)
            yield *(bare(rows[:, one]) for one in self.edges.sites[edge]), *data

    def terms(self, rows: Array) -> Array:
        ends = [read(rows, sites) for sites in self.edges.sites.T]
        return each(self.term, *map(bare, ends), *self.data)

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        return self._change(functools.partial(read, rows), sites, old, new, len(sites) > 1)

    def change_apart(self, sites: Array, old: Array, new: Array, neighbours: Lookup) -> Array:
        """The change when no two `sites` share a term."""
        return self._change(neighbours, sites, old, new, False)

    def _change(
        self, lookup: Lookup, sites: Array, old: Array, new: Array, may_share: bool
    ) -> Array:
        def of_rows(table: TermTable, rows: Array, owners: Any) -> Array:
            taken = jax.tree.map(lambda array: read(jnp.asarray(array), rows), table)
            moved = (sites, new) if may_share else None
            width = taken.others.shape[-1]
            if width * self.edges.sites.shape[1] > _MOST_UNROLLED:
                return self._changes(taken, lookup, owners, moved).sum()
            columns = (_column(taken, k) for k in range(width))
            return sum(self._changes(one, lookup, owners, moved) for one in columns).sum()  # type: ignore[union-attr]

        change = of_rows(self.table, sites, (sites, old, new))
        if self.pieces is None:
            return change
        first_piece = jnp.asarray(self.edges.incidence.first_piece)
        first = read(first_piece, sites)
        counts = read(jnp.diff(first_piece), sites)

        def piece(k: Array) -> Array:
            ends = jax.lax.associative_scan(jnp.add, counts)
            i = (ends <= k).sum(dtype=jnp.int32)[None]
            row = read(first + counts - ends, i) + k
            return of_rows(self.pieces, row, [read(one, i) for one in (sites, old, new)])  # type: ignore[arg-type]

        return change + ragged_sum(counts.sum(), piece)

    def _changes(self, table: TermTable, lookup: Lookup, owners: Any, moved: Any) -> Array:
        """The change of each term in some rows of a table, as (row, term).

        `owners` holds the site of each row with its old and new values. `moved` holds all moved
        sites and their new values, if several of them may be in one term.
        """
        sites, old, new = owners
        k = self.edges.sites.shape[1]
        packed = table.others[:, 0]
        bits = k.bit_length()
        slot = packed & (2**bits - 1)
        others = [packed >> bits, *(table.others[:, c] for c in range(1, k - 1))][: k - 1]
        counted = slot < k
        before = [lookup(other) for other in others]
        after = list(before)
        for c, other in enumerate(others):
            if moved is not None:
                hit = other[..., None] == moved[0][None, None]
                values = jnp.where(hit[..., None], moved[1][None, None], 0).sum(axis=2)
                after[c] = jnp.where(hit.any(axis=2)[..., None], values, before[c])
                # A term with several moved sites is counted once, by the lowest of them.
                counted &= ~(hit.any(axis=2) & (other < sites[:, None]))
            elif self.edges.has_loops:
                after[c] = jnp.where((other == sites[:, None])[..., None], new[:, None], before[c])

        def values_of(own: Array, others: list[Array]) -> Array:
            own = jnp.broadcast_to(own[:, None], (*slot.shape, self.site_size))
            ends = [own, *others] if self.symmetric else _in_slots(own, others, slot[..., None])
            return each(self.term, *map(bare, ends), *table.data, depth=2)

        return jnp.where(counted, self._minus(values_of(new, after), values_of(old, before)), 0)

    def numbers(self, d: int) -> int:
        return d * self.edges.incidence.table.shape[1] * self.edges.sites.shape[1] * self.site_size

    def pays(self, d: int) -> bool:
        """A step reads its terms twice, through a table, and compares their sites with all d."""
        cost = d * self.edges.incidence.mean_cost * (4 + d)
        return few_enough(d, self.n) and cost <= len(self.edges.sites)


def _column(table: TermTable, k: int) -> TermTable:
    data = jax.tree.map(lambda array: array[:, k : k + 1], table.data)
    return TermTable(table.others[..., k : k + 1], data)


def _in_slots(own: Array, others: list[Array], slot: Array) -> list[Array]:
    """The inputs of a term, with the owner's in its `slot` and the others around it."""
    ends = []
    for k in range(len(others) + 1):
        end = own if k == len(others) else jnp.where(slot > k, others[k], own)
        ends.append(jnp.where(slot < k, others[k - 1], end) if k else end)
    return ends


def _table(edges: Edges, data: tuple[Any, ...], entries: np.ndarray) -> TermTable:
    """Build a table. Where `entries` is −1, it repeats the first edge and marks it as padding."""
    k = edges.sites.shape[1]
    edge, slot = np.divmod(np.maximum(entries, 0), k)
    others = [edges.sites[edge, c + (slot <= c)] for c in range(k - 1)] or [0]
    others[0] = others[0] << k.bit_length() | np.where(entries < 0, k, slot)
    packed = np.stack(others, axis=1).astype(np.int32)

    def tabled(column: Any) -> Any:
        return Each(column.values[:, edge]) if is_each(column) else column[edge]

    return TermTable(packed, jax.tree.map(tabled, data, is_leaf=is_each))


def _example(edge: int, count: int, array: Any) -> np.ndarray:
    """One edge's data for each of `count` states. A tracer has no value, so ones stand in."""
    row = np.ones(array.shape[1:], array.dtype) if is_traced(array) else np.asarray(array)[edge]
    return np.broadcast_to(row, (count, *np.shape(row)))
