"""The edges of a graph, the terms that each site is in, and a colouring of the sites."""

import dataclasses
import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np

PIECE = 64  # Terms of a hub that are evaluated at a time.
# The cost of one such piece, measured in entries of the table. A piece costs more than its length
# because it is evaluated for one chain at a time, and is not vectorised over chains.
PIECE_COST = 4 * PIECE


class Incidence(NamedTuple):
    """The edges of each site. An entry is the place ``k * edge + slot`` of the site in `sites`.

    A table as wide as the largest degree would make every step as slow as a hub's. So the table
    has a width that suits most sites, and the remaining edges of the others come in `pieces`.
    Both are filled up with −1.
    """

    table: np.ndarray  # (n, width)
    pieces: np.ndarray  # (any, PIECE)
    first_piece: np.ndarray  # (n + 1,)

    @property
    def mean_cost(self) -> float:
        """What a step costs on average, in terms."""
        return self.table.shape[1] + PIECE_COST * len(self.pieces) / len(self.table)


@dataclasses.dataclass(frozen=True, eq=False)
class Edges:
    """m groups of k sites each, out of n sites. Equal edges compare equal, and share a program."""

    sites: np.ndarray  # (m, k)
    n: int

    @functools.cached_property
    def digest(self) -> str:
        contents = np.ascontiguousarray(self.sites, np.int32).tobytes()
        return hashlib.sha256(repr((self.n, self.sites.shape)).encode() + contents).hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Edges) and other.digest == self.digest

    def __repr__(self) -> str:
        return f"Edges({len(self.sites)} of {self.sites.shape[1]} sites, {self.digest[:12]})"

    @functools.cached_property
    def _repeats(self) -> np.ndarray:
        """Whether an earlier slot of the same edge holds the same site."""
        repeats = np.zeros(self.sites.shape, bool)
        for slot in range(1, self.sites.shape[1]):
            repeats[:, slot] = (self.sites[:, :slot] == self.sites[:, slot, None]).any(axis=1)
        return repeats

    @property
    def has_loops(self) -> bool:
        return bool(self._repeats.any())

    @functools.cached_property
    def incidence(self) -> Incidence:
        entries = np.flatnonzero(~self._repeats)
        owners = self.sites.ravel()[entries]
        order = np.argsort(owners, kind="stable")
        entries, owners = entries[order], owners[order]
        degrees = np.bincount(owners, minlength=self.n)
        ranks = np.arange(len(entries)) - (np.cumsum(degrees) - degrees)[owners]
        width = _cheapest_width(degrees)
        first_piece = np.append([0], np.cumsum(_piece_counts(degrees, width)))
        table, pieces = np.full((self.n, width), -1), np.full((first_piece[-1], PIECE), -1)
        fits = ranks < width
        table[owners[fits], ranks[fits]] = entries[fits]
        places = first_piece[owners[~fits]] * PIECE + ranks[~fits] - width
        pieces.reshape(-1)[places] = entries[~fits]
        return Incidence(table, pieces, first_piece.astype(np.int32))


def _piece_counts(degrees: np.ndarray, width: Any) -> Any:
    return -(-np.maximum(degrees - width, 0) // PIECE)


def _cheapest_width(degrees: np.ndarray) -> int:
    distinct, counts = np.unique(np.maximum(degrees, 1), return_counts=True)
    pieces = _piece_counts(distinct[None], distinct[:, None]) @ counts
    return int(distinct[np.argmin(distinct + PIECE_COST * pieces / len(degrees))])


@functools.lru_cache(maxsize=8)
def colours_of(graphs: tuple[Edges, ...]) -> np.ndarray:
    """A colour for each site, numbered from 0, such that no edge holds two sites of one colour.

    Each site in turn takes the lowest colour that none of its neighbours has. Cyclic order follows
    these colours, so a checkpoint depends on this rule.
    """
    slots = [(one.sites, *np.triu_indices(one.sites.shape[1], 1)) for one in graphs]
    a = np.concatenate([sites[:, first].ravel() for sites, first, _ in slots])
    b = np.concatenate([sites[:, second].ravel() for sites, _, second in slots])
    earlier, later = np.minimum(a, b)[a != b], np.maximum(a, b)[a != b]
    neighbours = earlier[np.argsort(later, kind="stable")].tolist()
    ends = np.cumsum(np.bincount(later, minlength=graphs[0].n)).tolist()
    colours: list[int] = []
    for begin, end in zip([0, *ends], ends, strict=False):
        taken = {colours[site] for site in neighbours[begin:end]}
        colours.append(next(colour for colour in range(len(taken) + 1) if colour not in taken))
    return np.array(colours)
