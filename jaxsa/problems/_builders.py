"""Problems from the terms of their energy, which gives them the fast path."""

from collections.abc import Callable
from typing import Any

from jaxsa._core import checks
from jaxsa._core.tree import assign
from jaxsa.problems._container import Container
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import Chained, Separable, Terms


def _terms(kind: type[Terms], term: Any, n: int, site_size: int, indexed: bool) -> Terms:
    if not callable(term):
        raise TypeError(f"the term of the energy must be a function, got {term!r}")
    n = checks.integer("n", n, low=1 if kind is Separable else 2)
    return kind(term, n, checks.integer("site_size", site_size), checks.flag("indexed", indexed))


def _build(energy: Terms, options: dict[str, Any]) -> Problem:
    n, size = energy.n, energy.site_size
    shape = (n,) if size == 1 and not isinstance(energy, Pairwise) else (n, size)
    return Problem(energy, site_size=size, shape=shape, **options)


def separable(
    term: Callable[..., Any], n: int, *, site_size: int = 1, indexed: bool = False, **options: Any
) -> Problem:
    """f(x) = Σᵢ term(xᵢ, *args), over n sites. A move costs d terms instead of n.

    x has shape (n,), or (n, site_size). With `indexed`, the call is ``term(xᵢ, i, *args)``.
    Other options are those of `jaxsa.Problem`; give `x0` or `bounds`.

    >>> float(separable(lambda x, i: i * x**2, 3, indexed=True, bounds=(-2, 2))([1, 1, 1]))
    3.0
    """
    return _build(_terms(Separable, term, n, site_size, indexed), options)


def chained(
    term: Callable[..., Any], n: int, *, site_size: int = 1, indexed: bool = False, **options: Any
) -> Problem:
    """f(x) = Σᵢ term(xᵢ, xᵢ₊₁, *args), over the n − 1 links between n sites.

    With `indexed`, the call is ``term(xᵢ, xᵢ₊₁, i, *args)``. Otherwise like `separable`.

    >>> float(chained(lambda a, b: (a - b) ** 2, 3, x0=[0, 0, 0])([0, 1, 3]))
    5.0
    """
    return _build(_terms(Chained, term, n, site_size, indexed), options)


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

    Chains start uniformly in a centred cube of volume n·length³, inside a container 1.5 times as
    wide, without which a small hot cluster evaporates. The option `length` is by default taken
    from the minimum of the pair energy, so any units will do. Give `x0` or `bounds` to override
    the start or the container; ``bounds=None`` removes it. Distances are plain ones, so the
    boundary cannot be "wrap". Other options are those of `jaxsa.Problem`.

    >>> float(pairwise(lambda r2: r2, 2)([[0, 0, 0], [0, 3, 4]]))
    25.0
    """
    if options.get("boundary") == "wrap":
        raise ValueError(
            'pairwise does not use periodic images, so boundary="wrap" would not give a periodic '
            'system: use "reject" or "reflect", or write the periodic energy as a jaxsa.Problem'
        )
    energy = _terms(Pairwise, pair_energy, n, site_size, indexed)
    length = options.pop("length", None)
    length = None if length is None else float(checks.scalar("length", length))
    container = Container(length).less(options)
    return assign(_build(energy, container.complete(energy, options)), container=container)
