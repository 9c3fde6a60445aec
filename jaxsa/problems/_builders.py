"""Problems from the terms of their energy, which gives them the fast path."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa import _checks
from jaxsa.problems._box import UniformStart, read_bounds
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import Chained, Separable, Terms


def with_start(start: UniformStart, options: dict[str, Any]) -> dict[str, Any]:
    """Add a default start, unless the user's bounds cut into it: then start inside those."""
    if options.get("x0") is not None:
        return options
    if options.get("bounds") is not None:
        low, high = read_bounds(options["bounds"])
        if np.any(low > -start.half_side) or np.any(high < start.half_side):
            return options
    return {**options, "x0": start}


def _build(
    kind: type[Terms], term: Any, n: int, site_size: int, indexed: bool, options: dict[str, Any]
) -> Problem:
    if not callable(term):
        raise TypeError(f"the term of the energy must be a function, got {term!r}")
    n = _checks.integer("n", n, low=1 if kind is Separable else 2)
    site_size = _checks.integer("site_size", site_size)
    indexed = _checks.flag("indexed", indexed)
    shape = (n,) if site_size == 1 and kind is not Pairwise else (n, site_size)
    return Problem(kind(term, n, site_size, indexed), site_size=site_size, shape=shape, **options)


def separable(
    term: Callable[..., Any], n: int, *, site_size: int = 1, indexed: bool = False, **options: Any
) -> Problem:
    """f(x) = Σᵢ term(xᵢ, *args), over n sites. A move costs d terms instead of n.

    x has shape (n,), or (n, site_size). With `indexed`, the call is ``term(xᵢ, i, *args)``.
    Other options are those of `jaxsa.Problem`; give `x0` or `bounds`.

    >>> float(separable(lambda x, i: i * x**2, 3, indexed=True, bounds=(-2, 2))([1, 1, 1]))
    3.0
    """
    return _build(Separable, term, n, site_size, indexed, options)


def chained(
    term: Callable[..., Any], n: int, *, site_size: int = 1, indexed: bool = False, **options: Any
) -> Problem:
    """f(x) = Σᵢ term(xᵢ, xᵢ₊₁, *args), over the n − 1 links between n sites.

    With `indexed`, the call is ``term(xᵢ, xᵢ₊₁, i, *args)``. Otherwise like `separable`.

    >>> float(chained(lambda a, b: (a - b) ** 2, 3, x0=[0, 0, 0])([0, 1, 3]))
    5.0
    """
    return _build(Chained, term, n, site_size, indexed, options)


def pairwise(
    pair_energy: Callable[..., Any],
    n: int,
    *,
    site_size: int = 3,
    indexed: bool = False,
    **options: Any,
) -> Problem:
    """f(x) = Σ_{i<j} pair_energy(|xᵢ − xⱼ|², *args), over n particles; x is (n, site_size).

    With `indexed`, the call is ``pair_energy(r², i, j, *args)`` with i < j, for mixtures.

    The defaults suit a bond length near 1. Chains start uniformly in a centred cube of volume n,
    inside a container 1.5 times as wide, without which a small hot cluster evaporates. Give `x0`
    or `bounds` to override them; ``bounds=None`` removes the container. Distances are plain ones,
    so the boundary cannot be "wrap". Other options are those of `jaxsa.Problem`.

    >>> float(pairwise(lambda r2: r2, 2)([[0, 0, 0], [0, 3, 4]]))
    25.0
    """
    if options.get("boundary") == "wrap":
        raise ValueError(
            'pairwise does not use periodic images, so boundary="wrap" would not give a periodic '
            'system: use "reject" or "reflect", or write the periodic energy as a jaxsa.Problem'
        )
    n, site_size = _checks.integer("n", n, low=2), _checks.integer("site_size", site_size)
    half_side = n ** (1 / site_size) / 2
    options.setdefault("bounds", (-1.5 * half_side, 1.5 * half_side))
    options = with_start(UniformStart((n, site_size), half_side), options)
    return _build(Pairwise, pair_energy, n, site_size, indexed, options)
