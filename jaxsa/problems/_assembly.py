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

# A family that repeats a site or a pair is split into layers without repeats, and each layer is
# evaluated separately. If it needs more layers than this, it runs as a graph instead.
_MOST_LAYERS = 4
# A family that has at least this fraction of all possible pairs runs as a pass over every pair.
# That wastes work on the absent pairs, but avoids a graph's table lookups.
_LEAST_PAIRS = 1 / 4
_PARTICLE_SIZES = range(2, 7)  # The particle sizes to try when every coordinate is a site.


class EnergyPart(NamedTuple):
    """One summand of an energy, with its estimated cost and a description for the user."""

    terms: Terms
    cost: float  # The cost of moving one site, in the units of `_terms.costs`.
    description: str


def assemble(families: Sequence[Family], dtype: Any) -> list[EnergyPart]:
    """Return parts whose sum equals the sum of the families.

    `Chained` and `Graph` order the sites differently when they run in waves. So if any family needs
    a graph, the chains become graphs too.
    """
    of_sites = list[Family]()
    chains = list[Family]()
    graphs = list[Family]()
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
    """Regroup the terms as pairs of particles if possible, or else return the family as it is.

    This applies when every coordinate is a site, so that a pair term appears to read many sites.
    """
    n = family.layout.n
    if family.layout.size > 1 or family.arity <= 2 or len(family) < n:
        return [family]
    for size in (size for size in _PARTICLE_SIZES if n % size == 0 and 2 * size >= family.arity):
        for layout in Layout(n // size, size), Layout(n // size, size, by_axis=True):
            try:
                # Check the last few terms first, which rules out most wrong layouts cheaply.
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
class _CombinedFamilies:
    """Several families whose terms are added up to make the single term of one builder.

    A builder evaluates its term at a set of places: sites, links, pairs or edges. For each family,
    `entries` holds the index of its term at each place, or −1 where it has none.
    """

    families: Sequence[Family]
    entries: Sequence[np.ndarray]
    dtype: Any

    def tables(self) -> list[Any]:
        """For each family, return its varying columns arranged by place, and a mask.

        The mask marks the places where the family has a term. It is None if that is all of them.
        """
        tables = []
        for family, entries in zip(self.families, self.entries, strict=True):
            columns = [self._values(family, k, np.maximum(entries, 0)) for k in family.tabled]
            tables.append((columns, None if (entries >= 0).all() else entries >= 0))
        return tables

    def _values(self, family: Family, k: int, terms: Any) -> Any:
        values = family.columns[k].at(terms)
        return values.astype(self.dtype) if k == len(family.columns) - 1 else values

    def traced(self, keys: tuple[Any, ...], lookup: Any, tables: Any = None) -> Traced:
        """Trace the combined term, which is called as ``term(*ends, *keys)``.

        `ends` are the values of its sites. ``lookup(tables, *keys)`` must return the entries of the
        tables at one place.
        """
        arity = self.families[0].arity
        size = self.families[0].layout.size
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
        """Trace the term for a builder that passes it the index of its place."""

        def lookup(tables: Any, i: Any) -> Any:
            return jax.tree.map(lambda table: table.at[i].get(mode="clip"), tables)

        return self.traced((np.int32(0),), lookup, self.tables())

    def with_data(self, tables: list[Any]) -> Traced:
        """Trace the term for a builder that passes it its own entries of the tables."""
        example = jax.tree.map(lambda table: np.zeros((), table.dtype), tables)
        return self.traced((example,), lambda _, row: row)

    def part(self, terms: Terms, count: float, lookups: int, what: str) -> EnergyPart:
        """Add a cost estimate and a description to `terms`.

        A step evaluates `count` terms, before and after the move. Each term needs `lookups` memory
        reads, in addition to those of its own tables.
        """
        lookups += sum(len(one.tabled) for one in self.families)
        lookups += sum(bool((entries < 0).any()) for entries in self.entries)
        cost = count * (2 * sum(one.formula.cost for one in self.families) + LOOKUP * lookups)
        places = int(np.any([entries >= 0 for entries in self.entries], axis=0).sum())
        places = max(map(len, self.families)) if isinstance(terms, AllPairs) else places
        return EnergyPart(terms, cost, f"{places:,} {'term' if places == 1 else 'terms'} {what}")


def _entries(places: Any, shape: Any) -> np.ndarray:
    entries = np.full(shape, -1)
    entries[tuple(places.T)] = np.arange(len(places))
    return entries


def _separable(families: list[Family], dtype: Any) -> EnergyPart:
    n, size, _ = families[0].layout
    combined = _CombinedFamilies(families, [_entries(one.edges, n) for one in families], dtype)
    terms = Separable(combined.indexed(), n, size, True)
    return combined.part(terms, 1, 0, "of one site, run as `separable`")


def _chained(families: list[Family], dtype: Any) -> EnergyPart:
    n, size, _ = families[0].layout
    combined = _CombinedFamilies(
        families, [_entries(one.edges[:, :1], n - 1) for one in families], dtype
    )
    terms = Chained(combined.indexed(), n, size, True)
    return combined.part(terms, 2, size, "of a site and the next, run as `chained`")


def _all_pairs(families: list[Family], dtype: Any) -> EnergyPart:
    n, size, by_axis = families[0].layout
    upper = [_entries(one.edges, (n, n)) for one in families]
    entries = [np.maximum(one, one.T) for one in upper]
    for one in entries:
        np.fill_diagonal(one, 0)  # The diagonal is never used, so it needs no mask.
    combined = _CombinedFamilies(families, entries, dtype)
    tables = combined.tables()
    symmetric = all(one.is_symmetric for one in families)
    term = combined.with_data(tables)
    terms = AllPairs(term, n, size, False, symmetric=symmetric, by_axis=by_axis, data=tables)
    part = combined.part(terms, n, 0, f"of pairs among {n:,} particles, run as `pairwise`")
    if not symmetric:
        return part
    # Operations that read only one particle cost a quarter of the estimate above. Only the resting
    # particle's half of them is computed for every pair, and the old and new states share that
    # work.
    alone = sum(one.formula.cost_of_one_site([slot for slot, _ in one.places]) for one in families)
    return part._replace(cost=part.cost - 1.5 * n * alone)


def _graphs(families: list[Family], dtype: Any) -> Iterator[EnergyPart]:
    """Yield one graph for each distinct set of edges, so that its families share their tables."""
    by_edges: dict[Edges, list[Family]] = {}
    for family in families:
        by_edges.setdefault(Edges(family.edges, family.layout.n), []).append(family)
    for edges, own in by_edges.items():
        combined = _CombinedFamilies(own, [np.arange(len(edges.sites))] * len(own), dtype)
        tables = combined.tables()
        size = own[0].layout.size
        arity = own[0].arity
        symmetric = all(one.is_symmetric for one in own)
        terms = Graph.of(combined.with_data(tables), edges, size, (tables,), symmetric)
        sites = "one site" if arity == 1 else f"{arity} sites"
        lookups = max(arity - 1, 1) + (arity - 1) * size
        yield combined.part(
            terms, edges.incidence.mean_cost, lookups, f"of {sites}, run as `graph`"
        )
