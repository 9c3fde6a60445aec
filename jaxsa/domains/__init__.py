"""Discrete states. Give one as ``Problem(energy, domain=...)``, and the energy gets integers."""

from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.domain import Domain

__all__ = ["Domain", "bits", "choices", "permutation", "spins"]

_MOST_VALUES = 2**20  # Few enough that a float32 random number can reach every value.


def _read_shape(n: Any) -> tuple[int, ...]:
    return tuple(checks.integer("n", size) for size in (n if np.ndim(n) else [n]))


def spins(n: int | tuple[int, ...]) -> Domain:
    """n spins, each −1 or +1. n may be a shape, such as (16, 16) for a lattice.

    >>> import jaxsa
    >>> chain = jaxsa.Problem(lambda s: -(s[:-1] * s[1:]).sum(), domain=jaxsa.domains.spins(4))
    >>> int(chain([1, 1, 1, -1]))
    -1
    """
    return Domain("spins", _read_shape(n), 2)


def bits(n: int | tuple[int, ...]) -> Domain:
    """n bits, each 0 or 1. n may be a shape."""
    return Domain("bits", _read_shape(n), 2)


def choices(n: int | tuple[int, ...], k: int) -> Domain:
    """n sites that each take one of the values 0, 1, …, k − 1. n may be a shape."""
    return Domain("choices", _read_shape(n), checks.integer("k", k, low=2, high=_MOST_VALUES))


def permutation(n: int) -> Domain:
    """The numbers 0, 1, …, n − 1 in any order."""
    count = checks.integer("n", n, low=2, high=_MOST_VALUES)
    return Domain("permutation", (count,), count)
