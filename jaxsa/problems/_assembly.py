"""Give each family of terms that was found to the builder that runs it fastest."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core.edges import Edges
from jaxsa._terms.costs import LOOKUP
from jaxsa._terms.families import Family, Layout
from jaxsa._terms.obstacle import Obstacle
from jaxsa._tracing.traced import Traced, trace
from jaxsa.problems._all_pairs import AllPairs
from jaxsa.problems._graph import Graph
from jaxsa.problems._structure import Chained, Separable, Terms

_MOST_LAYERS = 4  # How often one family may repeat a site or a pair, and still go to a builder.
_LEAST_PAIRS = 1 / 4  # From this share of all pairs on, a pass over all beats a table.
_PARTICLE_SIZES = range(2, 7)  # Those that are tried if every coordinate is a site.


class Part(NamedTuple):
    terms: Terms
    cost: float  # Of moving one site, in the units of `_terms.costs`.
    description: str


def assemble(families: Sequence[Family], dtype: Any) -> list[Part]:
    """Parts that add up to the families.

    A chain has its own order for waves, so chains stay with the graphs if there are any.
    """
    of_sites, chains, graphs = list[Family](), list[Family](), list[Family]()
    pairs: dict[Layout, list[Family]] = {}
    for family in (one for whole in families for one in _by_particles(whole)):
        layers = family.layers(_MOST_LAYERS) if family.arity <= 2 else None
        if layers is not None and family.arity == 1:
            of_sites += layers
        elif layers is not None and _is_dense(family):
            pairs.setdefault(family.layout, []).extend(layers)
        elif layers is not None and (abs(np.diff(family.edges)) == 1).all():
            chains.append(family)
        else:
            graphs.append(family)
    parts = [_all_pairs(own, dtype) for own in pairs.values()]
    parts += [_separable(of_sites, dtype)] if of_sites else []
    if graphs:
        return [*parts, *_graphs([*graphs, *chains], dtype)]
    links = [layer for family in chains for layer in family.layers(_MOST_LAYERS) or ()]
    return [*parts, _chained(links, dtype)] if links else parts


def _is_dense(family: Family) -> bool:
    n = family.layout.n
    return family.arity == 2 and len(family) >= max(_LEAST_PAIRS * n * (n - 1) / 2, 2 * n)


def _by_particles(family: Family) -> list[Family]:
    """If the terms are all pairs of particles whose coordinates are each a site, as such pairs."""
    n = family.layout.n
    if family.layout.size > 1 or family.arity <= 2 or len(family) < n:
        return [family]
    for size in (size for size in _PARTICLE_SIZES if n % size == 0 and 2 * size >= family.arity):
        for layout in Layout(n // size, size), Layout(n // size, size, by_axis=True):
            try:
                if any(one.arity > 2 for one in family.taking(slice(-64, None)).in_layout(layout)):
                    continue
                found = family.in_layout(layout)
            except Obstacle:
                continue
            pairs = [one for one in found if one.arity > 1]
            if pairs and all(_is_dense(one) and one.layers(_MOST_LAYERS) for one in pairs):
                alone = (one.in_layout(family.layout) for one in found if one.arity == 1)
                return [*pairs, *(one for own in alone for one in own)]
    return [family]


@dataclasses.dataclass(frozen=True)
class _Together:
    """Families whose terms are added into one.

    For each family, `entries` gives the term that belongs at each place of the builder, or −1.
    """

    families: Sequence[Family]
    entries: Sequence[np.ndarray]
    dtype: Any

    def tables(self) -> list[Any]:
        """For each family, its tabled columns by place; and where it has a term, unless at all."""
        tables = []
        for family, entries in zip(self.families, self.entries, strict=True):
            columns = [self._values(family, k, np.maximum(entries, 0)) for k in family.tabled]
            tables.append((columns, None if (entries >= 0).all() else entries >= 0))
        return tables

    def _values(self, family: Family, k: int, terms: Any) -> Any:
        values = family.columns[k].at(terms)
        return values.astype(self.dtype) if k == len(family.columns) - 1 else values

    def traced(self, keys: tuple[Any, ...], lookup: Any, tables: Any = None) -> Traced:
        """``term(*ends, *keys)``, where ``lookup(tables, *keys)`` gives one place of the tables."""
        arity, size = self.families[0].arity, self.families[0].layout.size
        passed = [[self._values(one, k, 0) for k in one.passed] for one in self.families]

        def term(inputs: tuple[Any, ...], args: Any) -> Any:
            values = []
            rows = lookup(args[1], *inputs[arity:])
            for family, own, (tabled, present) in zip(self.families, args[0], rows, strict=True):
                value = family.term(inputs[:arity], tabled, own)
                values.append(value if present is None else jnp.where(present, value, 0))
            return sum(values[1:], values[0])

        end = np.zeros((size,) if size > 1 else (), self.dtype)
        return trace(term, (*[end] * arity, *keys), (passed, tables))[0]

    def indexed(self) -> Traced:
        """For a builder that gives the term its place."""

        def lookup(tables: Any, i: Any) -> Any:
            return jax.tree.map(lambda table: table.at[i].get(mode="clip"), tables)

        return self.traced((np.int32(0),), lookup, self.tables())

    def with_data(self, tables: list[Any]) -> Traced:
        """For a builder that gives the term its own entries of the tables."""
        example = jax.tree.map(lambda table: np.zeros((), table.dtype), tables)
        return self.traced((example,), lambda _, row: row)

    def part(self, terms: Terms, count: float, lookups: int, what: str) -> Part:
        """A step evaluates `count` terms twice, for each of which it looks up so many numbers."""
        lookups += sum(len(one.tabled) for one in self.families)
        lookups += sum(bool((entries < 0).any()) for entries in self.entries)
        cost = count * (2 * sum(one.formula.cost for one in self.families) + LOOKUP * lookups)
        places = int(np.any([entries >= 0 for entries in self.entries], axis=0).sum())
        places = max(map(len, self.families)) if isinstance(terms, AllPairs) else places
        return Part(terms, cost, f"{places:,} {'term' if places == 1 else 'terms'} {what}")


def _entries(places: Any, shape: Any) -> np.ndarray:
    entries = np.full(shape, -1)
    entries[tuple(places.T)] = np.arange(len(places))
    return entries


def _separable(families: list[Family], dtype: Any) -> Part:
    n, size, _ = families[0].layout
    together = _Together(families, [_entries(one.edges, n) for one in families], dtype)
    terms = Separable(together.indexed(), n, size, True)
    return together.part(terms, 1, 0, "of one site, run as `separable`")


def _chained(families: list[Family], dtype: Any) -> Part:
    n, size, _ = families[0].layout
    together = _Together(families, [_entries(one.edges[:, :1], n - 1) for one in families], dtype)
    terms = Chained(together.indexed(), n, size, True)
    return together.part(terms, 2, size, "of a site and the next, run as `chained`")


def _all_pairs(families: list[Family], dtype: Any) -> Part:
    n, size, by_axis = families[0].layout
    upper = [_entries(one.edges, (n, n)) for one in families]
    entries = [np.maximum(one, one.T) for one in upper]
    for one in entries:
        np.fill_diagonal(one, 0)  # No pair is read from there, so it needs no mask.
    together = _Together(families, entries, dtype)
    tables, symmetric = together.tables(), all(one.is_symmetric for one in families)
    term = together.with_data(tables)
    terms = AllPairs(term, n, size, False, symmetric=symmetric, by_axis=by_axis, data=tables)
    part = together.part(terms, n, 0, f"of pairs among {n:,} particles, run as `pairwise`")
    if not symmetric:
        return part
    # Of what depends on one particle alone, only the resting particle's half is computed for every
    # pair, and that once for both states.
    alone = sum(one.formula.cost_of_one_site([slot for slot, _ in one.places]) for one in families)
    return part._replace(cost=part.cost - 1.5 * n * alone)


def _graphs(families: list[Family], dtype: Any) -> Iterator[Part]:
    """Families on the same edges share their tables."""
    by_edges: dict[Edges, list[Family]] = {}
    for family in families:
        by_edges.setdefault(Edges(family.edges, family.layout.n), []).append(family)
    for edges, own in by_edges.items():
        together = _Together(own, [np.arange(len(edges.sites))] * len(own), dtype)
        tables, size, arity = together.tables(), own[0].layout.size, own[0].arity
        symmetric = all(one.is_symmetric for one in own)
        terms = Graph.of(together.with_data(tables), edges, size, (tables,), symmetric)
        sites = "one site" if arity == 1 else f"{arity} sites"
        lookups = max(arity - 1, 1) + (arity - 1) * size
        yield together.part(
            terms, edges.incidence.mean_cost, lookups, f"of {sites}, run as `graph`"
        )
