"""Choose the grid on which a discrete problem is annealed: its move, its order and its chains."""

import math
from typing import Any

import numpy as np

from jaxsa import moves
from jaxsa._core.jax_internals import all_equations
from jaxsa._core.tree import evolve
from jaxsa._engine import choice
from jaxsa._engine.admission import Admitted, admit
from jaxsa._engine.grid import Grid
from jaxsa._kernels.screened import Screened
from jaxsa._kernels.spins import SpinsInOrder
from jaxsa._minimize.discrete.near import Near
from jaxsa.problems._found import Found
from jaxsa.problems._permutations import Tour
from jaxsa.problems._problem import Problem
from jaxsa.problems._work import full_energy_terms

# Chains that run in vector lanes are cheap only if there are dozens of them. Where chains run one
# after another, a few long anneals do better than many short ones.
_CHAINS_OF_SPINS, _CHAINS_IN_LANES, _CHAINS_IN_TURN = 128, 64, 8
_LEAST_STEPS = 2000  # A small budget gets fewer chains, so that each can take this many steps.
_FEWEST_CITIES = 8  # In a shorter tour every city is near, so the move `Near` is not used.
_FIRST_STEP = 0.1  # For continuous sites, as a fraction of the bounds or of the start.


def admitted_grid(problem: Problem, chains: int | None, maxfun: float, **options: Any) -> Admitted:
    """Return the checked grid, whose schedule, steps and seed are set later for each anneal.

    Sites are visited in cyclic order, because that is faster.
    """
    move = None
    if not problem.space.is_discrete:
        move = moves.adaptive(moves.gaussian(_FIRST_STEP * _lengths(problem)), per_site=True)
    admitted = admit(Grid(problem, move=move, sigma2=1, order="cyclic", **options))
    grid = admitted.grid
    tour = tour_of(admitted.grid.problem)
    if tour is not None and not problem.frozen and problem.sites >= _FEWEST_CITIES:
        grid = evolve(grid, move=Near.of(tour))
    if chains is None:
        kernel = choice.kernel_for(grid, 1)
        chains = _CHAINS_OF_SPINS if isinstance(kernel, SpinsInOrder) else _CHAINS_IN_LANES
        chains = _CHAINS_IN_TURN if isinstance(kernel, Screened) or problem.on_host else chains
        chains = int(np.clip(maxfun / _LEAST_STEPS, 1, chains))
    admitted.grid = evolve(grid, chains=chains)
    return admitted


def _lengths(problem: Problem) -> np.ndarray:
    widths = np.inf if problem.low is None else problem.high - problem.low
    start = np.ones(problem.space.rows) if problem.start_rows is None else abs(problem.start_rows)
    lengths = np.where(np.isfinite(widths), widths, start)
    return np.where(lengths > 0, lengths, 1)


def tour_of(problem: Problem) -> Tour | None:
    structure = problem.structure
    if structure is None or not structure.follows_stretches:
        return None
    tour = structure.parts[0] if isinstance(structure, Found) else structure
    return tour if isinstance(tour, Tour) else None


def step_nanoseconds(grid: Grid) -> float:
    """A rough cost of one step. It is never timed, so that the seed fixes the search."""
    problem, kernel = grid.problem, choice.kernel_for(grid, 1)
    structure: Any = problem.structure
    if problem.on_host:
        return 20_000
    if isinstance(kernel, SpinsInOrder):
        return 3 + structure.couplings.full_terms / problem.sites / 12  # type: ignore[no-any-return]
    if isinstance(kernel, Screened):
        return 60 + structure.numbers(2) + problem.sites / 10  # type: ignore[no-any-return]
    if choice.kernel_name(grid, 1) == "local":
        return 10 + structure.numbers(1) / 2  # type: ignore[no-any-return]
    return 10 + problem.sites * (1 + grid.move.moves_other_sites) + _full_cost(problem)


def _full_cost(problem: Problem) -> float:
    """One nanosecond for every few numbers that the traced function computes."""
    jaxpr = getattr(getattr(problem.energy, "code", None), "jaxpr", None)
    if jaxpr is None:
        return full_energy_terms(problem) / 2
    arrays = (one.aval for equation in all_equations(jaxpr) for one in equation.invars)
    return sum(math.prod(getattr(one, "shape", ())) for one in arrays) / 10
