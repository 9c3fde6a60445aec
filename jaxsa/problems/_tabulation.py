"""Discrete sites have few values, so the terms that were found can be put into tables.

Any terms of one or two spins or bits add up to an Ising model. Terms that are the same function of
each site of a permutation and the next are the length of a tour.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsa._core.space import Space
from jaxsa._terms.costs import LOOKUP
from jaxsa._terms.elements import Origin
from jaxsa._terms.families import Family
from jaxsa.problems._assembly import EnergyPart
from jaxsa.problems._ising import Ising, merged
from jaxsa.problems._permutations import Tour

_MOST_CITIES = 4096  # This bounds the memory of the n × n table of distances.
_MOST_TABLES = 8  # The most distinct link functions in a tour. Each needs an n × n table.


def tabulated(families: Sequence[Family], space: Space, dtype: Any) -> EnergyPart | None:
    """Convert the terms to one Ising model or tour, if they have that form and are all finite."""
    unknown = any(column.origin == Origin.UNKNOWN for one in families for column in one.columns)
    if not families or unknown or not space.is_discrete or any(one.arity > 2 for one in families):
        return None
    with jax.ensure_compile_time_eval():
        if space.is_permutation:
            return _as_tour(families, space.sites, dtype) if space.sites <= _MOST_CITIES else None
        is_binary = all(
            one.count == 2 and not one.is_permutation for one, _ in space.discrete_parts
        )
        return _as_ising(families, space, dtype) if is_binary else None


def _values(family: Family, ends: Any, terms: Any, dtype: Any) -> np.ndarray:
    """Evaluate some terms of a family at given site values. The arrays are flat, of one length."""
    *constants, weights = (column.at(terms) for column in family.columns)

    def one(ends: Any, constants: Any) -> Any:
        return family.formula([ends[slot] for slot, _ in family.places], constants)

    values = jax.jit(jax.vmap(one))([np.asarray(end, dtype) for end in ends], constants)
    with np.errstate(invalid="ignore"):
        return np.asarray(weights * np.asarray(values, float))


def _as_ising(families: Sequence[Family], space: Space, dtype: Any) -> EnergyPart | None:
    """A term is bilinear in its two sites, so its values at the four corners fix it."""
    n = space.sites
    low = np.zeros(space.sites)
    for domain, sites in space.discrete_parts:
        low[sites] = domain.low
    fields = np.zeros(n)
    entries = []
    for family in families:
        i, j = family.edges[:, 0], family.edges[:, -1]
        corners = [(low[i], low[j]), (low[i], 1), (1, low[j]), (1, 1)]
        ends = np.array([np.broadcast_arrays(a, b, i)[:2] for a, b in corners]).transpose(1, 0, 2)
        terms = np.tile(np.arange(len(family)), 4)
        values = _values(family, ends.reshape(2, -1), terms, dtype).reshape(4, -1)
        if not np.isfinite(values).all():
            return None
        neither, second, first, both = values
        coupling = (both - first - second + neither) / ((1 - low[i]) * (1 - low[j]))
        np.add.at(fields, i, (first - neither) / (1 - low[i]) - coupling * low[j])
        np.add.at(fields, j, (second - neither) / (1 - low[j]) - coupling * low[i])
        entries.append((i, j, coupling))
    i, j, values = map(np.concatenate, zip(*entries, strict=True))
    pairs, couplings, _ = merged(i, j, values, n)
    ising = Ising.of(pairs, couplings, fields)
    cost = 2 * LOOKUP * ising.graph.edges.incidence.mean_cost
    return EnergyPart(ising, cost, f"{np.count_nonzero(couplings):,} couplings, run as `ising`")


def _as_tour(families: Sequence[Family], n: int, dtype: Any) -> EnergyPart | None:
    tables: list[np.ndarray] = []
    # For each table, how often each link uses it. The last link is the one that closes the ring.
    uses: list[np.ndarray] = []
    first, last = np.zeros((2, n))  # The terms that read only the first site, or only the last.
    a, b = np.indices((n, n)).reshape(2, -1)
    for family in families:
        i, j = family.edges[:, 0], family.edges[:, -1]
        if family.arity == 1:
            if not np.isin(i, (0, n - 1)).all():
                return None
            for term, site in enumerate(i):
                costs = last if site else first
                costs += _values(family, [np.arange(n)], np.full(n, term), dtype)
            continue
        forwards = (i + 1) % n == j
        if not (forwards | ((j + 1) % n == i)).all():
            return None
        keys = np.stack([forwards, *(column.values for column in family.columns)], axis=1)
        _, terms, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        if len(tables) + len(terms) > _MOST_TABLES:
            return None
        for kind, term in enumerate(terms):
            ends = (a, b) if forwards[term] else (b, a)
            table = _values(family, ends, np.full(n * n, term), dtype).reshape(n, n)
            tables.append(np.where(np.eye(n, dtype=bool), 0, table))
            uses.append(np.bincount(np.where(forwards, i, j)[kinds.ravel() == kind], minlength=n))
    if not tables or not all(np.isfinite(one).all() for one in (*tables, first, last)):
        return None
    return _tour_of(np.array(tables), np.array(uses).T, first, last)


def _tour_of(tables: np.ndarray, uses: np.ndarray, first: Any, last: Any) -> EnergyPart | None:
    n = len(uses)
    is_closed = uses[-1].any()
    links = np.unique(uses if is_closed else uses[:-1], axis=0)
    distances, *others = (np.tensordot(link, tables, 1) for link in links[: _MOST_TABLES + 1])
    are_alike = len(links) <= _MOST_TABLES and all((one == distances).all() for one in others)
    if not are_alike or (is_closed and (first.any() or last.any())):
        return None
    if not is_closed:
        distances = np.block([[distances, last[:, None]], [first[None], np.zeros((1, 1))]])
    what = "closed tour" if is_closed else "path"
    return EnergyPart(Tour.of(distances, n), 8 * LOOKUP, f"A {what}, run as `travelling_salesman`")
