"""Terms with one formula, as the edges of a graph with data for each."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsa._terms.elements import Origin, equal_rows
from jaxsa._terms.formulas import Column, Formula, formula_of
from jaxsa._terms.obstacle import OWN_CHANGE, Obstacle
from jaxsa._terms.splitting import WeightedBatch

MOST_FAMILIES = 64  # Every family adds to the compile time and to the cost of each step.


class Layout(NamedTuple):
    """How the coordinates of a state make up n sites or particles of some size."""

    n: int
    size: int
    by_axis: bool = False  # Whether all first coordinates come first, then all second ones, ...

    def locate(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The site of each coordinate, and its place in that site."""
        major, minor = np.divmod(coordinates, self.n if self.by_axis else self.size)
        return (minor, major) if self.by_axis else (major, minor)

    def coordinate(self, sites: np.ndarray, place: int) -> np.ndarray:
        return place * self.n + sites if self.by_axis else sites * self.size + place


@dataclasses.dataclass(frozen=True)
class Family:
    """Σₑ weight · formula(coordinates of the sites of edge e, constants of e)."""

    formula: Formula
    layout: Layout
    edges: np.ndarray  # (m, k)
    # For each coordinate of the formula, the slot of its site in the edge and its axis in the site.
    places: tuple[tuple[int, int], ...]
    columns: tuple[Column, ...]  # The weights come last.

    def __len__(self) -> int:
        return len(self.edges)

    @property
    def arity(self) -> int:
        """The number of sites in a term."""
        return int(self.edges.shape[1])

    def taking(self, terms: Any) -> "Family":
        columns = tuple(column.taking(terms) for column in self.columns)
        return dataclasses.replace(self, edges=self.edges[terms], columns=columns)

    def in_layout(self, layout: Layout) -> list["Family"]:
        """The same terms, with their coordinates grouped afresh into the sites of a layout."""
        reads = [self.layout.coordinate(self.edges[:, slot], place) for slot, place in self.places]
        return _families(self.formula, reads, self.columns, layout)

    def turned(self) -> "Family":
        """The same terms of two sites, with the sites of each edge listed the other way round."""
        places = tuple((1 - slot, place) for slot, place in self.places)
        return dataclasses.replace(self, edges=self.edges[:, ::-1], places=places)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        return self.arity == 2 and self.formula.is_same_for(self.places, self.turned().places)

    def merged(self) -> "Family":
        """Sort the edges, and merge terms that differ only in weight by adding their weights."""
        edges = np.sort(self.edges, axis=1) if self.is_symmetric else self.edges
        order = np.lexsort(edges.T[::-1])
        family = dataclasses.replace(self, edges=edges).taking(order)
        keys = [*family.edges.T, *(column.values for column in family.columns[:-1])]
        firsts = np.flatnonzero(np.append(True, np.any([key[1:] != key[:-1] for key in keys], 0)))
        weights = family.columns[-1]
        summed = weights._replace(values=np.add.reduceat(weights.values, firsts))
        family = family.taking(firsts)
        return dataclasses.replace(family, columns=(*family.columns[:-1], summed))

    def layers(self, most: int) -> list["Family"] | None:
        """Split into families in which no edge repeats and each lists its sites in rising order.

        Return None if that takes more than `most` families.
        """
        layers: list[Family] = []
        for family in (self, self.turned()) if self.arity == 2 else (self,):
            own = family.taking((np.diff(family.edges) > 0).all(axis=1))
            while len(own) and len(layers) <= most:
                keys = np.ravel_multi_index(tuple(own.edges.T), (self.layout.n,) * self.arity)
                firsts = np.unique(keys, return_index=True)[1]
                layers.append(own.taking(firsts))
                own = own.taking(np.delete(np.arange(len(own)), firsts))
        return layers if len(layers) <= most else None

    @functools.cached_property
    def tabled(self) -> list[int]:
        """The columns that differ from term to term."""
        return [k for k, column in enumerate(self.columns) if not column.is_uniform]

    @functools.cached_property
    def passed(self) -> list[int]:
        """The uniform columns whose value is passed at run time instead of being compiled in."""
        others = (k for k in range(len(self.columns)) if k not in self.tabled)
        return [k for k in others if self.columns[k].origin != Origin.COMPILED]

    def term(self, ends: Sequence[Any], tabled: Sequence[Any], passed: Sequence[Any]) -> Any:
        """One term, from its sites and its values in the `tabled` and the `passed` columns."""
        given = dict(zip([*self.tabled, *self.passed], [*tabled, *passed], strict=True))
        *constants, weight = (
            given[k] if k in given else column.at(0) for k, column in enumerate(self.columns)
        )
        coordinates = [jnp.reshape(ends[slot], -1)[place] for slot, place in self.places]
        value = self.formula(coordinates, constants).astype(ends[0].dtype)
        return jnp.asarray(weight, value.dtype) * value


def families_of(terms: Sequence[WeightedBatch], layout: Layout, dtype: Any) -> list[Family]:
    """Group terms into families. A pair term that reads one site twice becomes a one-site term."""
    families: list[Family] = []
    for batch in terms:
        sizes = abs(batch.weights[batch.weights != 0])
        limits = np.finfo(dtype)
        if not ((sizes >= limits.tiny) & (sizes <= limits.max)).all():
            raise Obstacle(
                f"the constant factors of a term multiply to a number that {dtype} cannot hold",
                "use units in which they are nearer to 1",
            )
        formula, reads, columns = formula_of(batch.kind, batch.rows)
        # A term that reads no site must still be added to its sum, so it goes with any site.
        reads = reads or [np.arange(len(batch.rows)) % layout.n * layout.size]
        families += _families(
            formula, reads, (*columns, Column(batch.weights, batch.origin)), layout
        )
        if len(families) > MOST_FAMILIES:
            raise _too_many_families()
    return families


def _families(
    formula: Formula, reads: list[np.ndarray], columns: tuple[Column, ...], layout: Layout
) -> list[Family]:
    sites, places = zip(*map(layout.locate, reads), strict=True)
    groups = equal_rows(places)
    if len(groups) > MOST_FAMILIES:
        raise _too_many_families()

    def of_terms(chosen: Any) -> Iterator[Family]:
        slots: dict[bytes, int] = {}
        own = [slots.setdefault(column[chosen].tobytes(), len(slots)) for column in sites]
        edges = np.stack([sites[own.index(slot)][chosen] for slot in range(len(slots))], axis=1)
        if len(slots) == 2 and (loops := edges[:, 0] == edges[:, 1]).any():
            terms = np.arange(len(reads[0]))[chosen]
            yield from (*of_terms(terms[loops]), *of_terms(terms[~loops]))
            return
        within = [int(column[chosen][0]) for column in places]
        taken = tuple(column.taking(chosen) for column in columns)
        yield Family(formula, layout, edges, tuple(zip(own, within, strict=True)), taken).merged()

    return [family for chosen in groups for family in of_terms(chosen)]


def _too_many_families() -> Obstacle:
    return Obstacle(
        f"it has over {MOST_FAMILIES} different formulas for its terms",
        f"write like terms with one formula, and their differences as data; or {OWN_CHANGE}",
    )
