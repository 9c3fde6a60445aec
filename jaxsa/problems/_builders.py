"""Problems from the terms of their energy, which gives them the fast path."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxsa._core import checks
from jaxsa._core.lattice import read_lattice
from jaxsa._core.tree import assign, evolve
from jaxsa._tracing.species import BySpecies
from jaxsa.problems._container import Container
from jaxsa.problems._embedded import EmbeddedAtom
from jaxsa.problems._graph import Graph
from jaxsa.problems._graph_inputs import read_edge_data, read_edges
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem
from jaxsa.problems._sites import read_species
from jaxsa.problems._structure import Chained, Separable, Terms

T = TypeVar("T", bound=Terms)


def _terms(kind: type[T], term: Any, n: int, site_size: int, indexed: bool) -> T:
    if not callable(term):
        raise TypeError(f"the term of the energy must be a function, got {term!r}")
    n = checks.integer("n", n, low=2 if kind is Chained else 1)
    return kind(term, n, checks.integer("site_size", site_size), checks.flag("indexed", indexed))


def _build(energy: Terms, options: dict[str, Any]) -> Problem:
    n = energy.n
    size = energy.site_size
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


def graph(
    term: Callable[..., Any],
    edges: Any,
    n: int,
    data: Any = None,
    *,
    site_size: int = 1,
    **options: Any,
) -> Problem:
    """f(x) = Σₑ term(x[edges[e, 0]], x[edges[e, 1]], ..., data[e], *args), over n sites.

    A move costs the terms of the moved sites. x has shape (n,), or (n, site_size). Other options
    are those of `jaxsa.Problem`; give `x0` or `bounds`.

    Args:
        term: A JAX function of the k sites of one edge, and then of its data if there are any.
        edges: Site numbers from 0 to n − 1, with shape (m, k). k may be 1, or more than 2. An
            edge that is listed twice counts twice, and one edge may hold a site twice.
        n: The number of sites. A site that is in no edge moves freely.
        data: An array with a row for each edge, or a tuple or dict of such arrays.
        site_size: The number of coordinates of a site.

    >>> pulled = graph(lambda a, b, k: k * (a - b) ** 2, [[0, 1], [1, 2]], 3, [1, 10], x0=[0, 0, 0])
    >>> float(pulled([0, 1, 3]))
    41.0
    """
    like = _terms(Separable, term, n, site_size, False)
    listed = read_edges(edges, like.n)
    columns = () if data is None else (read_edge_data(data, len(listed.sites)),)
    return _build(Graph.of(term, listed, like.site_size, columns), options)


def pairwise(
    pair_energy: Callable[..., Any],
    n: int,
    *,
    site_size: int = 3,
    indexed: bool = False,
    species: Any = None,
    periodic: Any = None,
    cutoff: float | None = None,
    **options: Any,
) -> Problem:
    """f(x) = Σ_{i<j} pair_energy(|xᵢ − xⱼ|², *args), over n particles; x is (n, site_size).

    Chains start uniformly in a centred cube of volume n·length³, inside a container 1.5 times as
    wide, without which a small hot cluster evaporates. The option `length` is by default taken
    from the minimum of the pair energy, so any units will do. Give `x0` or `bounds` to override
    the start or the container; ``bounds=None`` removes it. Along a periodic direction chains start
    anywhere in the box, and have no container. Other options are those of `jaxsa.Problem`.

    Args:
        pair_energy: A JAX function of one squared distance.
        n: The number of particles.
        site_size: The number of dimensions.
        indexed: Whether the call is ``pair_energy(r², i, j, *args)``, with i < j.
        species: An integer or a name for each particle. The call is then
            ``pair_energy(r², a, b, *args)``, with the two species as given, and a ≤ b.
        periodic: The sides of a periodic box, or its lattice vectors as rows, with None for an
            open direction. Without a cutoff each pair counts once, at its nearest image.
        cutoff: Pairs this far apart, or further, count for nothing. The energy is not shifted. In
            a periodic box every image within the cutoff counts. If a particle's own images are
            that near, they count too, and an indexed energy then gets i = j.

    >>> float(pairwise(lambda r2: r2, 2)([[0, 0, 0], [0, 3, 4]]))
    25.0
    >>> float(pairwise(lambda r2: r2, 2, periodic=[9, 9, 5])([[0, 0, 0], [0, 3, 4]]))
    10.0
    """
    energy = _terms(Pairwise, pair_energy, n, site_size, indexed)
    if (species := read_species(species, energy.n)) is not None:
        if indexed:
            raise ValueError("a pair energy takes either indices or species: leave out one of them")
        energy = evolve(energy, term=BySpecies(pair_energy, (), 2, True)).with_species(species)
    return _build_particles(energy, periodic, cutoff, options)


def embedded_atom(
    pair_energy: Callable[..., Any],
    density: Callable[..., Any],
    embedding: Callable[..., Any],
    n: int,
    *,
    site_size: int = 3,
    species: Any = None,
    periodic: Any = None,
    cutoff: float | None = None,
    **options: Any,
) -> Problem:
    """f(x) = Σ_{i<j} pair_energy(r²ᵢⱼ) + Σᵢ embedding(ρᵢ), with ρᵢ = Σ_{j≠i} density(r²ᵢⱼ).

    Moving one atom costs O(n). All three functions take `args` last. With `species` the calls are
    ``pair_energy(r², a, b)`` with a ≤ b, ``density(r², a, b)`` for what an atom of species a gets
    from one of b, and ``embedding(ρ, a)``. The cutoff applies to pairs and densities, and a
    periodic box needs one. Otherwise it is like `pairwise`.

    >>> metal = embedded_atom(lambda r2: 1 / r2, lambda r2: 16 / r2, lambda rho: -(rho**0.5), 2)
    >>> float(metal([[0, 0, 0], [0, 0, 2]]))
    -3.75
    """
    for name, function in ("density", density), ("embedding", embedding):
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
    energy = _terms(EmbeddedAtom, pair_energy, n, site_size, False)
    energy = evolve(energy, density=density, embedding=embedding)
    if (species := read_species(species, energy.n)) is not None:
        energy = evolve(
            energy,
            term=BySpecies(pair_energy, (), 2, True),
            density=BySpecies(density, (), 2, False),
            embedding=BySpecies(embedding, (), 1, False),
            mutual=False,
        ).with_species(species)
    return _build_particles(energy, periodic, cutoff, options)


def _build_particles(
    energy: Pairwise, periodic: Any, cutoff: Any, options: dict[str, Any]
) -> Problem:
    if periodic is None and "wrap" in np.ravel(options.get("boundary", "")).tolist():
        raise ValueError(
            'boundary="wrap" gives the pairs no periodic images: for a periodic system, give '
            "periodic=[a, b, c] and leave out bounds and boundary"
        )
    length = options.pop("length", None)
    length = None if length is None else float(checks.scalar("length", length))
    cutoff = None if cutoff is None else float(checks.scalar("cutoff", cutoff))
    lattice = read_lattice(periodic, energy.site_size)
    energy = evolve(energy, cutoff=cutoff).with_lattice(lattice)
    container = Container(length).less(options)
    if not len(energy.own_images):  # A lone particle can still interact with its own images.
        checks.integer("n", energy.n, low=2)
    options = container.complete(energy, options) | {"periodic": lattice}
    return assign(_build(energy, options), container=container)
