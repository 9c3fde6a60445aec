"""Builders of the classic discrete problems."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.domain import Domain
from jaxsa._core.each import Each, is_each
from jaxsa._core.paths import FileName, as_path
from jaxsa._readers import instances
from jaxsa.problems._ising import Ising, merged
from jaxsa.problems._permutations import Assignment, Tour
from jaxsa.problems._problem import Problem
from jaxsa.problems._tabled import Tabled, check_finite, read_matrix, read_table


def _build(energy: Tabled, kind: str, name: str, options: dict[str, Any]) -> Problem:
    domain = Domain(kind, (energy.n,), energy.n if kind == "permutation" else 2)
    return Problem(energy, **{"name": name, "domain": domain, **options})


def _site(name: str, label: Any) -> int:
    if isinstance(label, bool) or not isinstance(label, int | np.integer) or label < 0:
        raise ValueError(
            f"the keys of {name} must be site numbers from 0, got {label!r}; for other labels, use "
            "jaxsa.DimodSampler"
        )
    return int(label)


def _entries(name: str, matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The rows, columns and values of the entries of a dict or a sparse matrix, and its size."""
    if isinstance(matrix, Mapping):
        for key in matrix:
            if not isinstance(key, tuple) or len(key) != 2:
                raise ValueError(f"the keys of {name} must be pairs of sites (i, j), got {key!r}")
        sites = np.array([[_site(name, one) for one in key] for key in matrix], int).reshape(-1, 2)
        values = list(matrix.values())
        n = int(sites.max(initial=-1)) + 1
        i, j = sites.T
    else:
        if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
        listed = matrix.tocoo()
        i = listed.row
        j = listed.col
        values = listed.data
        n = matrix.shape[0]
    numbers = read_table(name, values)
    if numbers.shape != i.shape:
        raise ValueError(f"each value of {name} must be one number")
    for k in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise ValueError(f"{name}[{i[k]}, {j[k]}] is {numbers[k]}, but it must be a finite number")
    return i, j, numbers, n


def _triangles(name: str, matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of sites i < j, the entries [i, j] and [j, i] of each, and the diagonal.

    If the matrix is a `jaxsa.each`, the last three have a leading axis of instances.
    """
    if isinstance(matrix, Mapping) or hasattr(matrix, "tocoo"):
        i, j, values, n = _entries(name, matrix)
        pairs, above, diagonal = merged(i, j, np.where(i <= j, values, 0), n)
        return pairs, above, merged(i, j, np.where(i > j, values, 0), n)[1], diagonal
    array = read_matrix(name, matrix)
    check_finite(name, array)
    present = array.reshape(-1, *array.shape[-2:]).any(axis=0)
    i, j = np.nonzero(np.triu(present | present.T, 1))
    diagonal = np.diagonal(array, axis1=-2, axis2=-1)
    return np.stack([i, j], axis=1), array[..., i, j], array[..., j, i], diagonal


def _marked(array: np.ndarray) -> Any:
    return Each(array) if array.ndim == 2 else array


def _read_fields(h: Any, n: int, *, may_be_longer: bool) -> np.ndarray:
    if isinstance(h, Mapping):
        sites = [_site("h", site) for site in h]
        values = read_table("h", list(h.values()))
        length = max(sites, default=-1) + 1
        h = np.zeros(max(n, length))
        h[sites] = values
    fields = read_table("h", np.zeros(n) if h is None else h)
    check_finite("h", fields)
    if fields.ndim == 0:
        return np.full(n, fields)
    fits = fields.shape[-1] == n or (may_be_longer and fields.shape[-1] > n)
    if fields.ndim != 1 + is_each(h) or not fits:
        raise ValueError(f"h needs one number for each of the {n} spins, got shape {fields.shape}")
    return fields


def ising(J: Any, h: Any = None, **options: Any) -> Problem:
    """f(s) = Σ_{i<j} J[i, j] sᵢ sⱼ + Σᵢ hᵢ sᵢ, over spins of −1 and +1.

    The signs are dimod's, so a ferromagnet has negative couplings. Other options are those of
    `jaxsa.Problem`.

    Args:
        J: A square matrix, dense or from `scipy.sparse`, that is symmetric or triangular. Either
            way each pair counts once. Or a dict from pairs (i, j) to couplings, in which (i, j) and
            (j, i) add up, as in dimod. Dense matrices may be `jaxsa.each`.
        h: The fields: one number, an array, a dict from sites to numbers, or `jaxsa.each`.

    >>> float(ising({(0, 1): -1, (1, 2): 2}, h=[1, 0, 0])([1, 1, -1]))
    -2.0
    """
    pairs, above, below, diagonal = _triangles("J", J)
    if diagonal.any():
        site = np.argwhere(diagonal)[0, -1]
        raise ValueError(
            f"J[{site}, {site}] is not zero, but a spin has no coupling to itself: set the "
            "diagonal to zero, and give any fields as h"
        )
    if isinstance(J, Mapping) or not above.any() or not below.any():
        couplings = above + below
    elif np.allclose(above, below, rtol=1e-6, atol=0):
        couplings = above
    else:
        i, j = pairs[np.argwhere(~np.isclose(above, below, rtol=1e-6, atol=0))[0, -1]]
        raise ValueError(
            f"J[{i}, {j}] differs from J[{j}, {i}], so J is neither symmetric nor triangular: pass "
            "np.triu(J) to use its upper half, or J + J.T to add both halves"
        )
    fields = _read_fields(h, diagonal.shape[-1], may_be_longer=isinstance(J, Mapping))
    checks.integer("the number of spins", fields.shape[-1])
    return _build(Ising.of(pairs, _marked(couplings), _marked(fields)), "spins", "ising", options)


def qubo(Q: Any, **options: Any) -> Problem:
    """f(x) = Σᵢⱼ Q[i, j] xᵢ xⱼ, over bits of 0 and 1. Every entry counts, the diagonal too.

    `Q` is a square matrix, dense or from `scipy.sparse`, or a dict from pairs (i, j) to numbers.
    Dense matrices may be `jaxsa.each`. Other options are those of `jaxsa.Problem`.

    >>> float(qubo([[-1, 2], [1, -1]])([1, 1]))
    1.0
    """
    pairs, above, below, diagonal = _triangles("Q", Q)
    checks.integer("the number of bits", diagonal.shape[-1])
    energy = Ising.of(pairs, _marked(above + below), _marked(np.array(diagonal)))
    return _build(energy, "bits", "qubo", options)


def travelling_salesman(distances: Any, **options: Any) -> Problem:
    """f(x) = Σᵢ distances[xᵢ, xᵢ₊₁], the length of a closed tour that visits the cities in order x.

    `distances` is a square matrix, or `jaxsa.each` of those. It need not be symmetric, and its
    diagonal is not read. Other options are those of `jaxsa.Problem`.

    >>> float(travelling_salesman([[0, 1, 5], [2, 0, 1], [1, 7, 0]])([0, 1, 2]))
    3.0
    """
    table = read_matrix("distances", distances, least=2)
    table = np.where(np.eye(table.shape[-1], dtype=bool), 0, table)
    check_finite("distances", table)
    return _build(Tour.of(table, table.shape[-1]), "permutation", "travelling_salesman", options)


def quadratic_assignment(A: Any, B: Any, **options: Any) -> Problem:
    """f(x) = Σᵢⱼ A[i, j] · B[xᵢ, xⱼ], the cost of putting each facility i in the place xᵢ.

    `A` holds the flows between facilities, and `B` the distances between places. Neither need be
    symmetric, and either may be `jaxsa.each`. Other options are those of `jaxsa.Problem`.

    >>> float(quadratic_assignment([[0, 3], [1, 0]], [[0, 10], [1, 0]])([1, 0]))
    13.0
    """
    flows = read_matrix("A", A, least=2)
    distances = read_matrix("B", B, least=2)
    if flows.shape[-1] != distances.shape[-1]:
        raise ValueError(
            f"A and B must be of one size, got {flows.shape[-2:]} and {distances.shape[-2:]}: fill "
            "up the smaller one with zeros"
        )
    check_finite("A", flows)
    check_finite("B", distances)
    return _build(Assignment.of(flows, distances), "permutation", "quadratic_assignment", options)


def read(path: FileName, **options: Any) -> Problem:
    """Read a problem from a file of Gset, Biq Mac, TSPLIB or QAPLIB, whichever its contents show.

    A graph gives spins, whose energy is minus the weight of their cut. TSPLIB's TSP and ATSP give
    a `travelling_salesman`, and QAPLIB a `quadratic_assignment`. Sites and cities are numbered from
    0, where the files count from 1. Other options are those of `jaxsa.Problem`.
    """
    found = instances.read(as_path(path))
    options = {"name": as_path(path).stem, **options}
    if isinstance(found, instances.Cities):
        return travelling_salesman(found.distances, **options)
    if isinstance(found, instances.Matrices):
        return quadratic_assignment(*found, **options)
    # An edge of weight w adds w (sᵢ sⱼ − 1) / 2, which is −w if it is cut and otherwise 0.
    pairs, halves, _ = merged(found.i, found.j, found.weights / 2, found.n)
    return _build(Ising.of(pairs, halves, np.zeros(found.n), -halves.sum()), "spins", "", options)
