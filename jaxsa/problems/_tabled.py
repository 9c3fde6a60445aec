"""Discrete energies that are given by tables of numbers, and not by a user's function."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import numpy as np

from jaxsa._core.each import is_each
from jaxsa._core.space import Space
from jaxsa._core.tree import is_traced, node, static
from jaxsa.problems._structure import Terms

EXACT_IN_FLOAT32 = 2**24  # Beyond this, float32 cannot hold every integer.


@node
class Tabled(Terms):
    """An energy given by tables, so its `term` is None.

    Each table may be an `Each`, with a leading axis of instances.
    """

    outgrows_float32: bool = static()  # Whether exact sums of its integers need float64.

    def mapped(self, change: Callable[[Any, Any], Any]) -> Self:
        return self

    def inputs(self, rows: np.ndarray, site: int, *, every: bool) -> Iterator[tuple[Any, ...]]:
        return iter(())

    def check_fits(self, space: Space) -> None:
        """Refuse a domain for which the tables mean nothing."""
        if not space.is_permutation:
            raise ValueError(f"this energy needs domain=jaxsa.domains.permutation({self.n})")

    @property
    def full_terms(self) -> int:
        """The number of terms in a full energy."""
        return self.n

    @property
    def contents(self) -> list[Any]:
        """The arrays that identify this energy, for digests and saved settings."""
        return jax.tree.leaves(self)


def outgrows_float32(bound: Any, *tables: Any) -> bool:
    """Whether the tables hold integers whose sums, up to `bound`, float32 may round."""
    are_whole = all((table == np.round(table)).all() for table in tables)
    return bool(are_whole and np.max(bound) >= EXACT_IN_FLOAT32)


def read_table(name: str, value: Any) -> np.ndarray:
    """Return the values as a float64 array. Those of an `Each` lead with the axis of instances."""
    if is_traced(value):
        raise TypeError(
            f"{name} decides the shape of the computation, so it cannot be a traced value: write "
            "the energy as a plain function, and pass the array in args"
        )
    given = value.values if is_each(value) else value
    if np.ma.is_masked(given):
        raise ValueError(f"{name} is a masked array: fill in its gaps")
    try:
        array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    except ValueError:
        raise ValueError(f"{name} must be a regular array: its rows differ in length") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got values of type {array.dtype}")
    return array.astype(float)


def read_matrix(name: str, value: Any, least: int = 1) -> np.ndarray:
    """Like `read_table`, for a square matrix with at least `least` rows."""
    array = read_table(name, value)
    shape = array.shape[is_each(value) :]
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {shape}")
    if shape[0] < least:
        raise ValueError(f"{name} must have at least {least} rows, got {shape[0]}")
    return array


def check_finite(name: str, array: np.ndarray) -> None:
    for index in np.argwhere(~np.isfinite(array))[:1].tolist():
        value = array[tuple(index)]
        advice = "; to forbid something, give it a large finite cost" if np.isinf(value) else ""
        raise ValueError(f"{name}{index} is {value}, but it must be a finite number{advice}")
