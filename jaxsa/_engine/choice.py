"""Which kernel runs the cells of each d, and why, and how many steps make one of its blocks.

Both follow from the grid alone, never from threads, devices or chunks, so a chain meets the same
random numbers however the work is shared out.
"""

import dataclasses
import functools
import math

import jax
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._engine.grid import Grid
from jaxsa._kernels.cycle import Cycle
from jaxsa._kernels.indexed import Indexed, Local
from jaxsa._kernels.kernel import Kernel
from jaxsa._kernels.masked import Reference, Wide, WideFromOneSite
from jaxsa._kernels.screened import Screened
from jaxsa._kernels.spins import SpinsInOrder
from jaxsa.moves._move import longest_block
from jaxsa.problems._binned import BinnedPairs
from jaxsa.problems._structure import few_enough

# A longer block spreads its overhead over more steps, but must hold more random numbers. These are
# the usual lengths in steps. A block is shortened until its draws fit one of the limits below.
_WIDE_BLOCK = 32
INDEXED_BLOCK = 256
_WIDE_DRAWS = 2**11
_ACCELERATOR_DRAWS = 2**16  # For the wide kernel on a GPU or TPU.
_INDEXED_DRAWS = 2**12
_RANKED_DRAWS = 2**13  # For weighted draws of several sites, each of which ranks all sites.
_WAVE_DRAWS = 2**14  # Each end of a block cuts a wave short, so blocks of waves are longer.
_BINNED_DRAWS = 2**19  # The bins are rebuilt for each block, so a large state needs long blocks.
_SWEEPS_IN_A_BLOCK = 64  # For spins in cyclic order.
_SPIN_BLOCK = 2**12, 2**17  # The fewest and the most steps in such a block.
_MOST_SPINS = 2**17  # More spins would not stay in cache, so they go in waves instead.
_SCREENED_BLOCK = 2**10, 2**14  # Within these limits, a block is 16 steps for each site.
SHORTEST_WAVE = 16  # A wave of fewer steps gains nothing.


def kernel_name(grid: Grid, d: int) -> str:
    """The kernel that runs the cells of this d."""
    return kernel_and_reason(grid, d)[0]


def kernel_and_reason(grid: Grid, d: int) -> tuple[str, str]:
    """The kernel's name, and a clause that completes "This kernel runs, because ..."."""
    if grid.chosen is not None:
        return grid.chosen[grid.d.index(d)], "the run began with it"
    if grid.kernel != "auto":
        return grid.kernel, "the grid asks for it"
    problem, structure = grid.problem, grid.problem.structure
    if isinstance(structure, BinnedPairs):
        return "binned", "few of the particles are within the cutoff of a moved one"
    if grid.move.moves_other_sites:
        reason = why_not_screened(grid)
        return ("wide", reason) if reason else ("local", "the change of a move takes a few terms")
    if are_spins_in_order(grid, d):
        return "local", "all chains read the same neighbours of the same spin"
    if comes_in_waves(grid, d):
        return "local", "sites that share no term can step together, in waves"
    if grid.platform == "tpu" and grid.order == "random":
        return "wide", "a TPU is slow to read and write single sites"
    if grid.move.needs_all_sites:
        return "wide", "a joint move looks at all sites"
    if d == problem.sites:
        return "wide", "every site moves at every step"
    if structure is None:
        reason = "each step needs the full energy"
    elif grid.platform != "cpu" and structure.running_sums:
        reason = "the loop that mends a running sum would make the device wait for the host"
    elif structure.pays(d):
        return "local", "the terms of the moved sites cost less than the full energy"
    else:
        reason = "the terms of the moved sites would cost about as much as the full energy"
    if few_enough(d, problem.sites):
        return "indexed", reason
    return "wide", f"{reason}, and a large share of the sites moves"


def why_not_screened(grid: Grid) -> str | None:
    """For a move that chooses its own sites: the reason, if any, why it needs the full energy."""
    move, structure = grid.move, grid.problem.structure
    if move.gives_change:
        return None
    if not move.only_rearranges or not grid.problem.space.is_permutation:
        return "the move looks at all sites, and gives no energy change of its own"
    if structure is None or structure.running_sums:
        return "each step needs the full energy"
    if move.moves_stretches and not structure.follows_stretches:
        return "the terms can follow jaxsa.moves.swap(), but not a move of a whole stretch"
    return None


def are_spins_in_order(grid: Grid, d: int) -> bool:
    structure, move = grid.problem.structure, grid.move
    if structure is None or structure.couplings is None or move.needs_all_sites:
        return False
    is_small = grid.problem.sites <= _MOST_SPINS
    return grid.order == "cyclic" and d == 1 and grid.platform == "cpu" and is_small


def twin_of_fused(grid: Grid) -> str:
    """The ordinary kernel that takes the same steps as the fused one."""
    return "indexed" if grid.problem.structure is None else "local"


def unfused(grid: Grid) -> Grid:
    """Replace the fused kernel, which keeps no sums for derivatives, with its ordinary twin."""
    return evolve(grid, kernel=twin_of_fused(grid)) if grid.kernel == "fused" else grid


def cycle_of(grid: Grid) -> Cycle | None:
    if grid.order != "cyclic":
        return None
    structure, space = grid.problem.structure, grid.problem.space
    if structure is None:
        return _cycle(len(space.movable), False, space.frozen, ())
    return _cycle(len(space.movable), structure.alternates, space.frozen, structure.graphs)


_cycle = functools.lru_cache(maxsize=8)(Cycle)  # A cycle keeps the tables that it has worked out.


def comes_in_waves(grid: Grid, d: int) -> bool:
    """Whether many steps in a row are independent of one another.

    A move that learns makes each step depend on the last. Every step must lie within one colour.
    """
    cycle, move, problem = cycle_of(grid), grid.move, grid.problem
    if cycle is None or problem.structure is None or not problem.structure.in_waves:
        return False
    if are_spins_in_order(grid, d) or grid.shifts is not None:
        return False
    # The last colours of a graph are often small, so there it is the mean size that counts.
    typical = np.mean(cycle.colours) if cycle.graphs else min(cycle.colours)
    return (
        (bool(cycle.graphs) or not cycle.frozen)
        and all(size % d == 0 for size in cycle.colours)
        and bool(typical >= SHORTEST_WAVE * d)
        and not move.needs_all_sites
        and not jax.tree.leaves(move.init_memory(problem.space, grid.dtype))
    )


def running_sums(grid: Grid) -> dict[str, tuple[int, ...]]:
    """The names and shapes of the sums that the local kernel would keep for each chain."""
    return {} if grid.problem.structure is None else grid.problem.structure.running_sums


def power_of_two(at_least: float, low: int, high: float) -> int:
    wanted = min(max(at_least, low), max(high, 1))
    return int(2 ** math.ceil(math.log2(wanted)))


def kernel_for(grid: Grid, d: int) -> Kernel:
    """The kernel for this d. Teams meet only between blocks, so meetings limit a block's length."""
    kernel = dataclasses.replace(
        _kernel_alone(grid, d), cycle=cycle_of(grid), fast=grid.generator == "fast"
    )
    if grid.cooperation is None:
        return kernel
    return dataclasses.replace(kernel, block=min(kernel.block, grid.cooperation.every))


def _kernel_alone(grid: Grid, d: int) -> Kernel:
    """Choose a block long enough to spread its O(n) overhead, and short enough to hold its draws.

    The block length decides which random numbers a step gets: changing a rule here changes
    every seeded result.
    """
    name = kernel_name(grid, d)
    problem = grid.problem
    d = grid.sites_drawn(d)
    if name == "local" and grid.move.moves_other_sites:
        return Screened(power_of_two(16 * problem.sites, *_SCREENED_BLOCK), d)
    if name == "local" and are_spins_in_order(grid, d):
        return SpinsInOrder(power_of_two(_SWEEPS_IN_A_BLOCK * problem.sites, *_SPIN_BLOCK), d)
    if name == "reference":
        return Reference(1, d)
    if name == "wide":
        on_cpu = grid.platform == "cpu"
        block = power_of_two(
            _WIDE_BLOCK, 1, (_WIDE_DRAWS if on_cpu else _ACCELERATOR_DRAWS) / problem.space.size
        )
        if grid.move.moves_other_sites:
            return WideFromOneSite(_WIDE_BLOCK if problem.space.is_discrete else block)
        return Wide(block, sorts=not on_cpu, all_sites=d == problem.sites and _apart(grid))
    longer, draws = (4, _WAVE_DRAWS) if comes_in_waves(grid, d) else (1, _INDEXED_DRAWS)
    draws = _BINNED_DRAWS if name == "binned" else draws
    wanted = longer * longest_block(problem.sites) / d
    block = power_of_two(wanted, INDEXED_BLOCK, draws / (d * problem.site_size))
    if grid.move.chooses_sites and d > 1:  # Each weighted draw ranks all sites.
        block = min(block, power_of_two(_RANKED_DRAWS / problem.sites, 1, block))
    if name == "indexed" or (name == "fused" and problem.structure is None):
        return Indexed(block, d, fused=name == "fused")
    return Local(block, d, fused=name == "fused", binned=name == "binned")


def _apart(grid: Grid) -> bool:
    """Whether cells with d = n run apart from the other wide cells, to skip drawing a mask."""
    return all(d == grid.problem.sites or kernel_name(grid, d) != "wide" for d in grid.d)
