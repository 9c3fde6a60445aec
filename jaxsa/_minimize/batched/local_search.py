"""Descend among discrete states, until no neighbour is lower.

A neighbour has another value at one site. In a permutation it has two items swapped; and unless the
energy's terms can follow only swaps, it may have a stretch reversed or one item shifted.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.cuts import Cuts
from jaxsa._core.domain import Domain
from jaxsa._core.each import pick
from jaxsa._core.metropolis import difference
from jaxsa._core.tree import evolve, select
from jaxsa._kernels.state import finite_or_inf
from jaxsa._minimize.batched.polish import RowMap
from jaxsa._runner.workers import Workers
from jaxsa.moves._permuting import has_gaps
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import Structure, UserChange, read, write

_AT_ONCE = 256  # The most neighbours that are evaluated in one vectorised call.


def _cheap_structure(problem: Problem, domain: Domain) -> Structure | None:
    """Return the structure that gives a neighbour's energy change without a full evaluation."""
    structure = problem.structure
    if structure is None or structure.running_sums:
        return None
    if isinstance(structure, UserChange) and 1 + domain.is_permutation not in structure.traced:
        return None
    return structure if problem.space.is_permutation or not domain.is_permutation else None


def _neighbours_per_pair(problem: Problem, domain: Domain) -> int:
    """How many neighbours a pair of sites in a permutation has."""
    structure = _cheap_structure(problem, domain)
    only_swaps = has_gaps(problem.space) or (structure and not structure.follows_stretches)
    return 1 if only_swaps else 4


def _movable(problem: Problem, sites: slice) -> np.ndarray:
    movable = problem.space.movable
    return movable[(movable >= sites.start) & (movable < sites.stop)]


def neighbours_in_a_pass(problem: Problem) -> int:
    """How many energies, or energy changes, one pass over all sites evaluates."""
    count = 2
    for domain, sites in problem.space.discrete_parts:
        n = len(_movable(problem, sites))
        each = (
            (n // 2) * _neighbours_per_pair(problem, domain)
            if domain.is_permutation
            else domain.count - 1
        )
        count += n * each
    return count


def _cuts(a: Array, b: Array, action: Array) -> Cuts:
    """Return the cuts of an action between sites a and b.

    Action 0 swaps the two items, and 1 reverses the stretch between them. Action 2 moves the first
    item of the stretch to its end, and 3 moves the last item to its beginning.
    """
    begin, last = jnp.minimum(a, b), jnp.maximum(a, b)
    middle = jnp.where(action == 3, last, begin + 1)
    return Cuts(begin, middle, jnp.where(action < 2, last, middle), last + 1, action == 1)


def _improve_site(
    problem: Problem, domain: Domain, sites: np.ndarray, place: Array, state: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Take the best neighbour that this site has, if it is lower. The state is rows and energy."""
    rows, energy = state
    structure = _cheap_structure(problem, domain)
    site, n = read(jnp.asarray(sites), place), len(sites)
    neighbour: Callable[[Array], Array]
    if domain.is_permutation:
        # Each site is paired with the half of the others that follow it, round a ring.
        actions = _neighbours_per_pair(problem, domain)
        count = n // 2 * actions
        cache = structure and structure.cache(rows)

        def cuts(k: Array) -> Cuts:
            return _cuts(
                site, read(jnp.asarray(sites), (place + 1 + k // actions) % n), k % actions
            )

        def neighbour(k: Array) -> Array:
            return read(rows, cuts(k).sources(len(rows)))

        def cheap_change(k: Array) -> Array:
            return structure.rearranged(cache, rows, cuts(k))  # type: ignore[union-attr]
    else:
        count = domain.count - 1
        old = read(rows, site[None])

        def value(k: Array) -> Array:
            index = ((old - domain.low) / domain.stride + 1 + k.astype(old.dtype)) % domain.count
            return domain.low + domain.stride * index

        def neighbour(k: Array) -> Array:
            return write(rows, site[None], value(k))

        def cheap_change(k: Array) -> Array:
            return structure.change(rows, site[None], old, value(k))  # type: ignore[union-attr]

    def change(k: Array) -> Array:
        if structure is not None:
            return cheap_change(k)
        return problem.energy_of_rows(neighbour(k))

    ks = jnp.arange(count, dtype=jnp.int32)
    values = jax.vmap(change)(ks) if count <= _AT_ONCE else lax.map(change, ks, batch_size=_AT_ONCE)
    changes = values if structure is not None else difference(values, energy)
    # Among infinite energies every finite neighbour is an equal gain, so the first will do.
    k = jnp.argmin(jnp.where(changes < 0, changes, 0)).astype(jnp.int32)
    lower = neighbour(k), energy if structure is not None else values[k]
    return select(changes[k] < 0, lower, state)


def _one_pass(family: Problem, row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Visit every site once. Return the new rows, their energy, and whether it has fallen."""
    rows = row[0]
    problem = pick(family, row[1])
    first = state = rows, problem.energy_of_rows(rows)
    for domain, own in problem.space.discrete_parts:
        if len(sites := _movable(problem, own)) > domain.is_permutation:
            improve = functools.partial(_improve_site, problem, domain, sites)
            moved = lax.fori_loop(jnp.int32(0), jnp.int32(len(sites)), improve, state)[0]
            state = moved, problem.energy_of_rows(moved)
    fell = finite_or_inf(state[1]) < finite_or_inf(first[1])
    rows, energy = select(fell, state, first)
    return rows, finite_or_inf(energy), fell


class LocalSearch:
    """Compiles one pass for an admitted problem, and repeats it for any number of states."""

    def __init__(self, workers: Workers, problem: Problem, dtype: str, tile: int) -> None:
        shared = evolve(problem, name="", minimum=None, start_rows=None, draw_start=None)
        example = np.zeros((1, *problem.space.rows), dtype), np.zeros(1, np.int32)
        self._passes = RowMap(workers, _one_pass, shared, example, 1 if problem.on_host else tile)
        self._dtype = dtype
        self.cost = neighbours_in_a_pass(problem)

    def descend(
        self, rows: np.ndarray, instance: Any, may_go_on: Callable[[int], bool] = lambda _: True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows, their energies, and whether each is a local minimum.

        `may_go_on` is asked before each pass, with the number of evaluations that it will take. If
        it refuses the first, the energies are NaN.
        """
        rows, energy = np.array(rows, self._dtype), np.full(len(rows), np.nan)
        left = np.arange(len(rows))
        while len(left) and may_go_on(len(left) * self.cost):
            falling = []
            for places, (new, value, fell) in self._passes.each_batch((rows[left], instance[left])):
                rows[left[places]], energy[left[places]] = new, value
                falling.append(left[places][fell])
            left = np.concatenate(falling)
        return rows, energy, np.isfinite(energy) & ~np.isin(np.arange(len(rows)), left)
