"""Periodic boundaries: the lattice, the nearest image, and folding into the cell."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.tree import is_traced

_ROUNDING = 1e-12  # A cell made from lengths and angles has such errors in place of zeros.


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
    def is_rectangular(self) -> bool:
        units = self.vectors / np.linalg.norm(self.vectors, axis=1, keepdims=True)
        return np.allclose(units @ units.T, np.eye(len(units)), rtol=0, atol=1e3 * _ROUNDING)

    def without(self, axes: np.ndarray) -> "Lattice | None":
        """Less the vectors with a part along these Cartesian axes; None if that leaves none."""
        periodic = np.array(self.periodic)
        periodic[periodic] = ~(self.vectors[:, axes] != 0).any(axis=1)
        return Lattice.of(self.cell, periodic) if periodic.any() else None

    def nearest(self, parts: Sequence[Any]) -> list[Any]:
        """The nearest image of a separation, given as an array for each Cartesian axis.

        In a skewed cell it is sure to be the nearest only within `longest_cutoff`.
        """
        return self._less(parts, [_dot(dual, parts).round() for dual in self._duals])

    def folded(self, parts: Sequence[Any]) -> list[Any]:
        """The image of a position that lies in the cell."""
        fractions = [_dot(dual, parts) for dual in self._duals]
        return self._less(parts, [one.__array_namespace__().floor(one) for one in fractions])

    def _less(self, parts: Sequence[Any], cells: list[Any]) -> list[Any]:
        columns = zip(parts, self.vectors.T, strict=True)
        return [part - _dot(column, cells) if column.any() else part for part, column in columns]


def _cleaned(rows: np.ndarray) -> np.ndarray:
    return np.where(abs(rows) > _ROUNDING * abs(rows).max(axis=1, keepdims=True), rows, 0)


def _dot(factors: np.ndarray, parts: Sequence[Any]) -> Any:
    """Written out without its zeros, so that a rectangular cell pays for no more."""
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
