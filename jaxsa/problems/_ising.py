"""Quadratic energies of two-valued sites: Ising models and QUBOs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.each import Each, is_each
from jaxsa._core.edges import Edges
from jaxsa._core.space import Space
from jaxsa._core.tree import node
from jaxsa._cpu.lanes.marks import total
from jaxsa.problems._graph import Graph, Lookup
from jaxsa.problems._structure import read
from jaxsa.problems._tabled import Tabled, outgrows_float32

# The neighbours of a site are read in rows of this length, or of half this length if no site has
# more than that. Longer rows need fewer loop iterations, but more padding.
_GROUP = 8
STRIP_OF_EDGES = 2048  # The full energy sums this many edges at a time, to bound memory.
# A maximum cut has half-integer couplings, and a QUBO written in spins has quarter-integer ones. A
# flip changes the energy by twice a sum of couplings.
_QUARTERS = 4
_FLIP = 2


def _product(a: Array, b: Array, coupling: Array) -> Array:
    return coupling.astype(a.dtype) * a * b


@node
class Ising(Tabled):
    """offset + Σᵢ fields[i] xᵢ + Σₑ coupling[e] x[edges[e, 0]] x[edges[e, 1]], of spins or bits."""

    graph: Graph
    fields: Any
    offset: Any
    # The neighbours of site i, and their couplings, are in the rows from first[i] to first[i + 1].
    first: Any
    neighbours: Any
    weights: Any  # Multiples of `unit`. They are int16 if no site's sum can overflow that.
    unit: Any

    @classmethod
    def of(cls, pairs: np.ndarray, couplings: Any, fields: Any, offset: Any = 0.0) -> "Ising":
        """Build it from distinct pairs of sites i < j. `couplings` and `fields` may be `Each`."""
        mark = Each if is_each(couplings) else np.asarray
        values, own = (one.values if is_each(one) else one for one in (couplings, fields))
        n = own.shape[-1]
        present = values.reshape(-1, len(pairs) or 1).any(axis=0)[: len(pairs)]
        pairs, values = pairs[present], values[..., present]
        if not len(pairs):  # A graph needs an edge.
            pairs, values = np.array([[0, n - 1]]), np.zeros((*values.shape[:-1], 1))
        edges = Edges(pairs.astype(np.int32), n)
        graph = Graph.of(_product, edges, 1, (mark(values),), symmetric=True)
        first, neighbours, edge = _adjacency(edges)
        weights, unit = _narrowed(np.where(edge >= 0, values[..., edge], 0), first)
        bound = abs(values).sum(axis=-1) + abs(own).sum(axis=-1) + abs(offset)
        tables = (_QUARTERS * one for one in (values, own))
        wide = outgrows_float32(_QUARTERS * _FLIP * bound, *tables)
        parts = graph, fields, np.asarray(offset, float), first, neighbours, mark(weights), unit
        return cls(None, n, 1, False, wide, *parts)  # type: ignore[arg-type]

    def check_fits(self, space: Space) -> None:
        if not space.is_discrete or any(one.count != 2 for one, _ in space.discrete_parts):
            raise ValueError("this energy needs a domain of spins or bits")

    @property
    def couplings(self) -> "Ising":
        return self

    @property
    def graphs(self) -> tuple[Edges, ...]:
        return self.graph.graphs

    @property
    def in_waves(self) -> bool:
        return True

    @property
    def full_terms(self) -> int:
        return len(self.graph.edges.sites)

    @property
    def contents(self) -> list[Any]:
        return [self.graph.edges.sites, *self.graph.data, self.fields, self.offset]

    def terms(self, rows: Array) -> Array:
        return self.energy(rows)[None]

    def energy(self, rows: Array) -> Array:
        x = rows[:, 0]
        sites = self.graph.edges.sites
        width = min(len(sites), STRIP_OF_EDGES)

        def strips(column: Any) -> Array:
            return jnp.pad(column, (0, -len(column) % width)).reshape(-1, width)

        def add(energy: Array, strip: Any) -> tuple[Array, None]:
            return energy + total(_product(read(x, strip[0]), read(x, strip[1]), strip[2])), None

        linear = total(jnp.asarray(self.fields, x.dtype) * x) + jnp.asarray(self.offset, x.dtype)
        columns = tuple(map(strips, (*sites.T, *self.graph.data)))
        return lax.scan(add, linear, columns)[0]

    def change(self, rows: Array, sites: Array, old: Array, new: Array) -> Array:
        of_edges = self.graph.from_finite_states().change(rows, sites, old, new)
        return of_edges + self._of_fields(sites, old, new)

    def change_apart(self, sites: Array, old: Array, new: Array, neighbours: Lookup) -> Array:
        graph: Any = self.graph.from_finite_states()
        return self._of_fields(sites, old, new) + graph.change_apart(sites, old, new, neighbours)  # type: ignore[no-any-return]

    def _of_fields(self, sites: Array, old: Array, new: Array) -> Array:
        return total(read(jnp.asarray(self.fields), sites).astype(old.dtype) * (new - old)[:, 0])

    def local_field(self, x: Array, site: Array, dtype: Any) -> Array:
        """The derivative of the energy with respect to one site, which all chains must share.

        `x` is flat, and may be of a narrower type than the `dtype` of the result.
        """

        def at(array: Any, index: Array) -> Array:
            return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)

        def add_row(state: tuple[Array, Array]) -> tuple[Array, Array]:
            row, field = state
            sites = at(self.neighbours, row)
            weights = at(self.weights, row).astype(summed)
            terms = (weights[k] * at(x, sites[k]).astype(summed) for k in range(len(sites)))
            return row + 1, sum(terms, field)

        summed = np.int16 if self.weights.dtype == np.int16 else dtype
        # Deriving the zero from x gives it a batch axis from the first iteration of the loop.
        zero = (0 * at(x, site)).astype(summed)
        initial = at(self.first, site), zero
        end = at(self.first, site + 1)
        field = lax.while_loop(lambda state: state[0] < end, add_row, initial)[1].astype(dtype)
        return field * self.unit.astype(dtype) + at(self.fields, site).astype(dtype)  # type: ignore[no-any-return]

    def energy_by_sites(self, rows: Array) -> Array:
        """Compute `energy` from the local fields, which count couplings twice and fields once."""
        x = rows[:, 0]
        dtype = rows.dtype
        narrow = x.astype(jnp.int8)
        sites = jnp.arange(self.n, dtype=jnp.int32)
        local = lax.map(lambda site: self.local_field(narrow, site, dtype), sites)
        return total(x * (local + self.fields.astype(dtype))) / 2 + self.offset.astype(dtype)  # type: ignore[no-any-return]

    def numbers(self, d: int) -> int:
        return self.graph.numbers(d)

    def pays(self, d: int) -> bool:
        return self.graph.pays(d)


def _narrowed(weights: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights as int16 multiples of a unit, and that unit.

    If that would be inexact, or a site's sum could overflow, return them unchanged with a unit of
    1.
    """
    sizes = abs(weights)
    for unit in sizes[sizes > 0].min(initial=np.inf), 1 / _QUARTERS:
        multiples = np.round(weights / unit)
        so_far = np.cumsum(abs(multiples).sum(axis=-1), axis=-1)
        sums = np.diff(np.insert(so_far, 0, 0, axis=-1)[..., first])
        is_exact = unit < np.inf and (multiples * unit == weights).all()
        if is_exact and sums.max() <= np.iinfo(np.int16).max:
            return multiples.astype(np.int16), np.asarray(unit)
    return weights, np.ones(())


def _adjacency(edges: Edges) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the index of each site's first row, the rows of neighbours, and those of edges.

    The rows of neighbours are padded with 0, and the rows of edge indices with −1.
    """
    owners, others = edges.sites.ravel(), edges.sites[:, ::-1].ravel()
    order = np.argsort(owners, kind="stable")
    degrees = np.bincount(owners, minlength=edges.n)
    width = _GROUP // 2 if degrees.max() <= _GROUP // 2 else _GROUP
    first = np.append([0], np.cumsum(-(-degrees // width)))
    ranks = np.arange(len(order)) - (np.cumsum(degrees) - degrees)[owners[order]]
    places = first[owners[order]] * width + ranks
    neighbours = np.zeros(first[-1] * width, np.uint32)
    edge = np.full(first[-1] * width, -1)
    neighbours[places], edge[places] = others[order], order // 2
    return first.astype(np.int32), neighbours.reshape(-1, width), edge.reshape(-1, width)


def merged(i: np.ndarray, j: np.ndarray, values: np.ndarray, n: int) -> tuple[Any, Any, Any]:
    """Sum matrix entries by pair. Return the distinct pairs i < j, their sums, and the diagonal."""
    apart = i != j
    keys = np.minimum(i, j)[apart].astype(np.int64) * n + np.maximum(i, j)[apart]
    distinct, places = np.unique(keys, return_inverse=True)
    sums = np.bincount(places, values[apart], len(distinct)).astype(float)
    diagonal = np.bincount(i[~apart], values[~apart], n).astype(float)
    return np.stack(np.divmod(distinct, n), axis=1), sums, diagonal
