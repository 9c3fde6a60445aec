"""Periodic boundaries: the lattice, the images in reach, and folding into the cell."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.tree import is_traced

_ROUNDING = 1e-12  # A cell made from lengths and angles has such errors in place of zeros.
_SLACK = 1e-9  # Lengths that differ by less than this share count as equal.
_MOST_IMAGES = 10**6  # A cutoff that reaches more cells than this is in the wrong units.


@dataclasses.dataclass(frozen=True)
class Lattice:
    """A cell, with a row for each direction, and which of those repeat. It is compiled in."""

    cell: tuple[tuple[float, ...], ...]
    periodic: tuple[bool, ...]

    @classmethod
    def of(cls, cell: Any, periodic: Any) -> "Lattice":
        rows = np.array(cell, float)
        lattice = cls(tuple(map(tuple, rows.tolist())), tuple(map(bool, periodic)))
        vectors = rows[list(lattice.periodic)]
        independent = np.isfinite(rows).all() and (
            not len(vectors) or np.linalg.matrix_rank(vectors, rtol=1e-9) == len(vectors)
        )
        if not independent:
            raise ValueError(
                f"the periodic vectors must be finite and independent, got {vectors.tolist()}"
            )
        return lattice

    @functools.cached_property
    def vectors(self) -> np.ndarray:
        """The rows that repeat."""
        return _cleaned(np.array(self.cell)[list(self.periodic)])

    @functools.cached_property
    def _duals(self) -> np.ndarray:
        """A point's product with row k is its fractional coordinate along vector k."""
        return _cleaned(np.linalg.pinv(self.vectors).T)

    @property
    def extent(self) -> np.ndarray:
        """The width of the cell along each Cartesian axis; infinite where nothing repeats."""
        widths = abs(self.vectors).sum(axis=0)
        return np.where(widths > 0, widths, np.inf)

    @property
    def longest_cutoff(self) -> float:
        """Half the least distance between opposite faces. Only one image can be that near."""
        return float(0.5 / np.linalg.norm(self._duals, axis=1).max())

    @property
    def reduced(self) -> "Lattice":
        """The same lattice in a basis of short vectors, if that makes the cell any less flat."""
        return _reduced(self)

    @property
    def is_rectangular(self) -> bool:
        """Whether the lattice has a rectangular cell, even if it was given by a sheared one."""
        vectors = self.reduced.vectors
        units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        return np.allclose(units @ units.T, np.eye(len(units)), rtol=0, atol=1e3 * _ROUNDING)

    def images(self, cutoff: float) -> np.ndarray:
        """The lattice vectors that can take a separation from `nearest` to within the cutoff.

        The zero vector comes first. It is the only one if the nearest image is enough.
        """
        return _images(self.reduced, cutoff)

    def without(self, axes: np.ndarray) -> "Lattice | None":
        """Drop the vectors with a component along these Cartesian axes; None if none are left."""
        periodic = np.array(self.periodic)
        periodic[periodic] = ~(self.vectors[:, axes] != 0).any(axis=1)
        return Lattice.of(self.cell, periodic) if periodic.any() else None

    def nearest(self, parts: Sequence[Any]) -> list[Any]:
        """The nearest image of a separation, given as an array for each Cartesian axis.

        In a skewed lattice it is sure to be the nearest only within the reduced `longest_cutoff`.
        """
        return self.reduced._centred(parts)  # noqa: SLF001

    def _centred(self, parts: Sequence[Any]) -> list[Any]:
        return self._less(parts, [_dot(dual, parts).round() for dual in self._duals])

    def folded(self, parts: Sequence[Any]) -> list[Any]:
        """The image of a position that lies in the cell."""
        fractions = [_dot(dual, parts) for dual in self._duals]
        return self._less(parts, [one.__array_namespace__().floor(one) for one in fractions])

    def _less(self, parts: Sequence[Any], cells: list[Any]) -> list[Any]:
        columns = zip(parts, self.vectors.T, strict=True)
        return [part - _dot(column, cells) if column.any() else part for part, column in columns]


@functools.lru_cache(maxsize=32)
def _reduced(lattice: Lattice) -> Lattice:
    cell = np.array(lattice.cell)
    cell[list(lattice.periodic)] = _reduced_basis(lattice.vectors)
    short = Lattice.of(cell, lattice.periodic)
    return short if short.longest_cutoff > lattice.longest_cutoff * (1 + _SLACK) else lattice


def _reduced_basis(vectors: np.ndarray) -> np.ndarray:
    """Shorten each vector by the nearest whole combination of the others, until none gets shorter.

    In up to three dimensions this ends at Minkowski's reduced basis. Any basis gives the right
    energies; a shorter one only needs fewer images.
    """
    basis = vectors.copy()
    shortened = len(vectors) > 1
    around = np.array(list(itertools.product((0, -1, 1), repeat=min(len(basis) - 1, 3))))
    around = np.pad(around, ((0, 0), (0, len(basis) - 1 - around.shape[1])))
    while shortened:
        shortened = False
        for k in np.argsort(-np.linalg.norm(basis, axis=1), kind="stable"):
            others = np.delete(basis, k, axis=0)
            jointly = np.linalg.lstsq(others.T, basis[k], rcond=None)[0].round() + around
            singly = np.diag((others @ basis[k] / (others**2).sum(axis=1)).round())
            trials = basis[k] - np.concatenate([jointly, singly]) @ others
            lengths = np.linalg.norm(trials, axis=1)
            if lengths.min() < np.linalg.norm(basis[k]) * (1 - _SLACK):
                basis[k] = trials[lengths.argmin()]
                shortened = True
    return basis


@functools.lru_cache(maxsize=32)
def _images(lattice: Lattice, cutoff: float) -> np.ndarray:
    """The shifts to every copy of the cell that comes within the cutoff of the origin.

    The cell is centred on the origin, because that is where `Lattice.nearest` puts a separation.
    """
    vectors = lattice.vectors
    heights = 1 / np.linalg.norm(np.linalg.pinv(vectors), axis=0)  # Between opposite faces.
    reach = np.ceil(cutoff * (1 - _SLACK) / heights - 0.5)
    if np.prod(2 * reach + 1) > _MOST_IMAGES:
        raise ValueError(
            f"cutoff={cutoff:g} reaches over {_MOST_IMAGES:,} images of a cell that is "
            f"{heights.min():.3g} wide: give both in the same units"
        )
    cells = np.indices((2 * reach + 1).astype(int)).reshape(len(vectors), -1).T - reach
    shifts = cells[np.argsort(abs(cells).sum(axis=1), kind="stable")] @ vectors
    near = shifts[_least_distances(shifts, vectors) < cutoff]
    near.flags.writeable = False
    return np.asarray(near)


def _least_distances(shifts: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """For the centred cell moved by each shift, a lower bound on its distance from the origin.

    The gap along any direction is such a bound. Coordinate descent finds a good direction, towards
    the nearest point of the cell, and the bound holds whether or not that has converged.
    """
    points, fractions = shifts.copy(), np.zeros((len(shifts), len(vectors)))
    for k in np.tile(np.arange(len(vectors)), 10):
        best = np.clip(fractions[:, k] - points @ vectors[k] / (vectors[k] @ vectors[k]), -0.5, 0.5)
        points += np.outer(best - fractions[:, k], vectors[k])
        fractions[:, k] = best
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    directions = points / np.where(lengths > 0, lengths, 1)
    return np.asarray(
        (directions * shifts).sum(axis=1) - abs(directions @ vectors.T).sum(axis=1) / 2
    )


def _cleaned(rows: np.ndarray) -> np.ndarray:
    return np.where(abs(rows) > _ROUNDING * abs(rows).max(axis=1, keepdims=True), rows, 0)


def _dot(factors: np.ndarray, parts: Sequence[Any]) -> Any:
    """A dot product that skips zero factors, so that a rectangular cell does no extra work."""
    terms = [factor * part for factor, part in zip(factors.tolist(), parts, strict=True) if factor]
    return sum(terms[1:], terms[0])


def read_lattice(periodic: Any, size: int) -> Lattice | None:
    """From one side for all directions, a side for each, or a matrix of lattice vectors."""
    if periodic is None or isinstance(periodic, Lattice):
        return periodic
    if is_traced(periodic):
        raise TypeError("periodic is compiled in, so it cannot be a traced value")
    if isinstance(periodic, list | tuple):
        nothing = [0] * size if any(map(np.ndim, periodic)) else 0
        periodic = [nothing if one is None else one for one in periodic]
    given = checks.floats("periodic, the sides or vectors of the box,", periodic)
    if given.shape in ((), (size,)) and (given >= 0).all():
        given = np.diag(np.broadcast_to(np.where(np.isinf(given), 0, given), size))
    if given.shape != (size, size):
        raise ValueError(
            f"periodic must be {size} positive sides, or {size} lattice vectors of {size} numbers, "
            f"with None or zeros for an open direction; got {given.tolist()}"
        )
    return Lattice.of(given, given.any(axis=1))
