"""Which kernel runs which cells, and in what shapes.

Kernels and blocks follow from the grid alone, never from threads, devices or chunks, so a chain
meets the same random numbers however the work is shared out. On a CPU so do tiles, and it meets
the same machine code too.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._cpu.lanes import batching
from jaxsa._engine.grid import Grid
from jaxsa._kernels.cycle import Cycle
from jaxsa._kernels.indexed import Indexed, Local
from jaxsa._kernels.kernel import Kernel
from jaxsa._kernels.masked import Reference, Wide
from jaxsa._kernels.waves import MOST_IN_A_BLOCK, Waves
from jaxsa.moves._move import longest_block
from jaxsa.problems._binned import BinnedPairs
from jaxsa.problems._embedded import EmbeddedAtom
from jaxsa.problems._found import Found
from jaxsa.problems._graph import Graph
from jaxsa.problems._pairwise import LARGEST_WHOLE, STRIP, Pairwise
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import few_enough

_CPU_NUMBERS = 2**17  # Numbers that one step of a tile may touch and still stay in cache.
_LANES = 16  # The floats in the widest vector. LLVM vectorises a tile of two or more such.
_LARGEST_IN_LANES = 2**14  # Coordinates. The least tile of a larger state would not stay in cache.
_ACCELERATOR_NUMBERS = 2**28  # Numbers that a tile may hold at once: 1 GB in float32.
_CPU_HELD = 2**23  # The same for a CPU: 32 MB, which is about its last cache.
_CPU_TILE = 64, 256  # Chains. Wide tiles hide the cost of launching an operation.
_LEAST_TILES = 8  # So many keep the cores busy, if there are chains enough.
# Steps in a block: enough to spread its upkeep, but cut down until its random numbers fit.
_WAVE_DRAWS = 2**14  # A block's two ends cut a wave each, so blocks of waves are longer.
_BINNED_DRAWS = 2**19  # The bins are filled afresh for each block, which a large state must spread.
_BINNED_TILE = 1  # Chains. Each has its own bins, which should stay in cache.
_WAVE = 16, 128  # The fewest steps in a wave that gain anything, and the most that stay in cache.
_WAVE_OVERHEAD = 4  # What it costs to begin a wave, in steps.
_DENSE = 8  # A trace of at least every so many steps would spend most of its time on pauses.
_LEAST_DENSE = 16  # Sites. With fewer, a pause for a full energy costs little.
_UNROLL = 4
# A plain function is evaluated in full once the steps have cost this many times as much.
_STEPS_PER_FULL, _LONGEST_WAIT = 64, 2**16
_WIDE_BLOCK, _INDEXED_BLOCK = 32, 256
_WIDE_DRAWS, _ACCELERATOR_DRAWS, _INDEXED_DRAWS, _RANKED_DRAWS = 2**11, 2**16, 2**12, 2**13


class DeviceLimits(NamedTuple):
    """How many devices there are, and the memory of each. Only an accelerator's tiles heed it."""

    devices: int
    bytes: float
    threads: bool = True  # Whether a CPU's tiles are shared among its cores.


ONE_DEVICE = DeviceLimits(1, math.inf)
ONE_CORE = DeviceLimits(1, math.inf, threads=False)


@dataclasses.dataclass(frozen=True)
class Program:
    """Everything that shapes the compiled loop."""

    kernel: Kernel
    trace: tuple[str, ...]
    trace_every: int | None
    unroll: int | None  # Given, steps run in a `lax.scan` of fixed length.
    team: int = 1  # How many consecutive chains trade states.
    waves: Waves | None = None  # How many steps go at once, where their sites do not interact.
    dense: bool = False  # Whether the trace is read off a log of the steps, without pausing them.
    settle_every: int = 0  # Steps between full energies, if that is more than a block.
    lanes: bool = False  # Whether the chain axis comes last, so that a vector holds many chains.

    @property
    def period(self) -> int:
        """A call that ends on a multiple of this many steps wastes no work."""
        return max(self.kernel.block, self.settle_every)

    @property
    def axis(self) -> int:
        """The axis of the chains while they step."""
        return -1 if self.lanes else 0

    @property
    def block_axis(self) -> int:
        """The axis of the chains in arrays that lead with an axis of steps or records."""
        return -1 if self.lanes else 1

    def vmap(self, function: Any, in_axes: tuple[int | None, ...], out_axes: int) -> Any:
        return (batching.vmap if self.lanes else jax.vmap)(function, in_axes, out_axes)

    def vmap_draws(self, draw: Any) -> Any:
        """The fused kernel reads its draws with the chains last, so they are made that way."""
        fused = isinstance(self.kernel, Local) and self.kernel.fused
        return (batching.vmap if fused else self.vmap)(draw, (0, self.axis), self.block_axis)


@dataclasses.dataclass(frozen=True)
class Group:
    """Chains that share a program."""

    program: Program
    chains: np.ndarray  # Positions in the flattened (d, σ², chain) array.
    tile: int


def kernel_name(grid: Grid, d: int) -> str:
    """The kernel that runs the cells of this d."""
    if grid.chosen is not None:
        return grid.chosen[grid.d.index(d)]
    if grid.kernel != "auto":
        return grid.kernel
    problem = grid.problem
    if isinstance(problem.found, BinnedPairs):
        return "binned"
    if _comes_in_waves(grid, d):
        return "local"
    if grid.platform == "tpu" and grid.order == "random":  # A TPU is slow to gather and scatter.
        return "wide"
    if grid.move.needs_all_sites or d == problem.sites:
        return "wide"
    # The loop that mends a running sum would make an accelerator ask the host at every step.
    loops = grid.platform != "cpu" and running_sums(grid)
    if problem.structure is not None and problem.structure.pays(d) and not loops:
        return "local"
    return "indexed" if few_enough(d, problem.sites) else "wide"


def unfused(grid: Grid) -> Grid:
    """With the local kernel in place of the fused one, which keeps no sums for derivatives."""
    return evolve(grid, kernel="local") if grid.kernel == "fused" else grid


def cycle_of(grid: Grid) -> Cycle | None:
    if grid.order != "cyclic":
        return None
    structure, space = grid.problem.structure, grid.problem.space
    if structure is None:
        return _cycle(len(space.movable), False, space.frozen, ())
    return _cycle(len(space.movable), structure.alternates, space.frozen, structure.graphs)


_cycle = functools.lru_cache(maxsize=8)(Cycle)  # A cycle keeps the tables that it has worked out.


def _comes_in_waves(grid: Grid, d: int) -> bool:
    """Whether many steps in a row are independent of one another.

    A move that learns makes each step depend on the last. Every step must lie within one colour.
    """
    cycle, move, problem = cycle_of(grid), grid.move, grid.problem
    if cycle is None or problem.structure is None or not problem.structure.in_waves:
        return False
    # The last colours of a graph are often small, so there it is the mean size that counts.
    typical = np.mean(cycle.colours) if cycle.graphs else min(cycle.colours)
    return (
        (bool(cycle.graphs) or not cycle.frozen)
        and all(size % d == 0 for size in cycle.colours)
        and bool(typical >= _WAVE[0] * d)
        and not move.needs_all_sites
        and not jax.tree.leaves(move.init_memory(problem.space, grid.dtype))
    )


def _waves(grid: Grid, kernel: Kernel) -> Waves | None:
    if not isinstance(kernel, Local) or kernel.fused or kernel.cycle is None:
        return None
    if not _comes_in_waves(grid, kernel.d):
        return None
    colours = np.array(kernel.cycle.colours) // kernel.d
    steps = int(colours.max())
    widest = min(
        kernel.block, grid.trace_every or steps, _WAVE[1] if grid.platform == "cpu" else steps
    )
    if widest < _WAVE[0]:
        return None
    width = math.ceil(steps / math.ceil(steps / widest))
    if kernel.cycle.graphs and grid.platform == "cpu":
        width = _least_wasteful_width(colours, widest)
    waves = Waves(kernel, kernel.cycle, width)
    return waves if waves.most(kernel.block) <= MOST_IN_A_BLOCK else None


def _least_wasteful_width(colours: np.ndarray, widest: int) -> int:
    """A wave costs its full width even if its colour ends sooner, and has an overhead besides."""
    widths = np.arange(_WAVE[0], widest + 1)
    counts = np.ceil(colours[:, None] / widths).sum(axis=0)
    return int(widths[np.argmin(counts * (widths + _WAVE_OVERHEAD))])


def _is_dense(grid: Grid, kernel: Kernel) -> bool:
    frequent = (grid.trace_every or math.inf) <= min(_DENSE, kernel.block / 2)
    return frequent and "x" not in grid.trace and grid.problem.sites >= _LEAST_DENSE


def _settle_every(grid: Grid, kernel: Kernel) -> int:
    """A full energy of n particles costs as much as n/4 steps, so it waits for more than that."""
    found = grid.problem.found
    if isinstance(kernel, Local) and isinstance(found, Found):
        # Waves replay from the start of their block, so they need its end to be a fresh start.
        if grid.trace or grid.cooperation or _comes_in_waves(grid, kernel.d):
            return 0
        steps = _power_of_two(_STEPS_PER_FULL * found.full_cost / found.step_cost, 1, _LONGEST_WAIT)
        return steps if steps > kernel.block else 0
    pairs = isinstance(kernel, Local) and isinstance(grid.problem.structure, Pairwise | BinnedPairs)
    often = kernel.cycle is None and grid.problem.sites <= LARGEST_WHOLE
    often &= not isinstance(grid.problem.structure, EmbeddedAtom)
    if not pairs or often or grid.trace or grid.cooperation:
        return 0
    steps = (32 if isinstance(found, BinnedPairs) else 4) * grid.problem.sites
    return max(kernel.block, _power_of_two(steps, 4 * _INDEXED_BLOCK, math.inf))


def _unroll(grid: Grid, kernel: Kernel, waves: Waves | None) -> int | None:
    """An accelerator merges the upkeep of neighbouring small steps, which saves launches.

    A loop of fixed length also evaluates the steps that it ignores, which would waste calls of a
    NumPy energy. Such an energy waits for the host at every step, so it gains nothing from one.
    """
    if grid.problem.on_host:
        return None
    if grid.unroll or grid.platform == "cpu":
        return grid.unroll
    return _UNROLL if isinstance(kernel, Indexed) and waves is None else 1


def extras_of(grid: Grid) -> list[str]:
    """The names of the `Chain.extras` that the grid's programs need."""
    kernels = [kernel_for(grid, d) for d in set(grid.d)]
    waves = any(_waves(grid, one) for one in kernels)
    dense = any(_is_dense(grid, one) for one in kernels)
    local = any(isinstance(one, Local) for one in kernels)
    return ["anchor"] * waves + ["base", "change", "lowest"] * dense + [*running_sums(grid)] * local


def running_sums(grid: Grid) -> dict[str, tuple[int, ...]]:
    """The names and shapes of the sums that the local kernel would keep for each chain."""
    return {} if grid.problem.structure is None else grid.problem.structure.running_sums


def _power_of_two(at_least: float, low: int, high: float) -> int:
    wanted = min(max(at_least, low), max(high, 1))
    return int(2 ** math.ceil(math.log2(wanted)))


def kernel_for(grid: Grid, d: int) -> Kernel:
    """Teams meet between blocks, so no block outlasts the steps between meetings."""
    kernel = dataclasses.replace(_kernel_alone(grid, d), cycle=cycle_of(grid))
    if grid.cooperation is None:
        return kernel
    return dataclasses.replace(kernel, block=min(kernel.block, grid.cooperation.every))


def _kernel_alone(grid: Grid, d: int) -> Kernel:
    """Blocks are long enough to spread their O(n) upkeep, and short enough to hold their draws.

    The block length decides which random numbers a step gets: changing a rule here changes
    every seeded result.
    """
    name, problem = kernel_name(grid, d), grid.problem
    if name == "reference":
        return Reference(1, d)
    if name == "wide":
        on_cpu = grid.platform == "cpu"
        block = _power_of_two(
            _WIDE_BLOCK, 1, (_WIDE_DRAWS if on_cpu else _ACCELERATOR_DRAWS) / problem.space.size
        )
        return Wide(block, sorts=not on_cpu, all_sites=d == problem.sites and _apart(grid))
    longer, draws = (4, _WAVE_DRAWS) if _comes_in_waves(grid, d) else (1, _INDEXED_DRAWS)
    draws = _BINNED_DRAWS if name == "binned" else draws
    wanted = longer * longest_block(problem.sites) / d
    block = _power_of_two(wanted, _INDEXED_BLOCK, draws / (d * problem.site_size))
    if grid.move.chooses_sites and d > 1:  # Each weighted draw ranks all sites.
        block = min(block, _power_of_two(_RANKED_DRAWS / problem.sites, 1, block))
    if name == "indexed":
        return Indexed(block, d)
    return Local(block, d, fused=name == "fused", binned=name == "binned")


def _apart(grid: Grid) -> bool:
    """Whether cells with d = n run apart from the other wide cells, to skip drawing a mask."""
    return all(d == grid.problem.sites or kernel_name(grid, d) != "wide" for d in grid.d)


def image_count(problem: Problem) -> int:
    """How many periodic images of each pair the energy sums."""
    images = problem.energy.images if isinstance(problem.energy, Pairwise) else None
    return 1 if images is None else len(images)


def full_energy_terms(problem: Problem) -> int:
    """Roughly how much work a full energy is."""
    if isinstance(problem.found, BinnedPairs):
        return problem.sites * problem.found.bins.candidates
    if isinstance(problem.found, Found):
        return problem.space.size + problem.found.full_numbers
    if isinstance(problem.energy, Graph):
        return problem.space.size + problem.energy.edges.sites.size * problem.site_size
    pairs = (
        problem.sites**2 // 2 * image_count(problem) if isinstance(problem.energy, Pairwise) else 0
    )
    return problem.space.size + pairs * (3 if isinstance(problem.energy, EmbeddedAtom) else 1)


def full_energy_numbers(problem: Problem) -> int:
    """Roughly how many numbers a full energy holds at once."""
    if isinstance(problem.found, BinnedPairs):
        return 8 * problem.space.size + STRIP * problem.found.numbers(1)
    in_strips = isinstance(problem.energy, Pairwise) and problem.sites > LARGEST_WHOLE
    strip = STRIP * problem.sites * image_count(problem)
    return problem.space.size + strip if in_strips else full_energy_terms(problem)


def tile_size(grid: Grid, limits: DeviceLimits, chains: int, per_step: int, per_block: int) -> int:
    """Equal tiles, of chains that each touch `per_step` numbers and hold `per_block`."""
    if grid.platform != "cpu":
        numbers = min(_ACCELERATOR_NUMBERS, limits.bytes / 8 / np.dtype(grid.dtype).itemsize)
        tiles = limits.devices * math.ceil(chains / limits.devices / max(1, numbers // per_block))
    else:
        wanted = np.clip(math.prod(grid.shape) // _LEAST_TILES, *_CPU_TILE)
        wanted = wanted if limits.threads else _CPU_TILE[1]
        largest = min(wanted, _CPU_NUMBERS // per_step, _CPU_HELD // per_block)
        largest = _BINNED_TILE if isinstance(grid.problem.found, BinnedPairs) else largest
        tiles = math.ceil(chains / max(1, largest))
        if chains >= 16 and limits.threads:
            tiles += tiles % 2  # An even count keeps two cores busy.
    if grid.problem.on_host and limits.devices == 1:
        # Filling up the last tile would cost calls of the user's function, so the tiles are equal.
        teams = chains // grid.team_size
        tiles = max(count for count in range(1, tiles + 1) if teams % count == 0)
    return math.ceil(chains / tiles)


def _suits_lanes(grid: Grid, chains: int) -> bool:
    """Whether to put chains in lanes. Few chains, or large ones, vectorise along their sites."""
    problem = grid.problem
    small = problem.space.size <= _LARGEST_IN_LANES and not isinstance(problem.found, BinnedPairs)
    return grid.platform == "cpu" and not problem.on_host and small and chains >= 2 * _LANES


def plan(
    grid: Grid, limits: DeviceLimits = ONE_DEVICE, *, in_waves: bool = True, finite: bool = False
) -> list[Group]:
    """The groups of a grid, the costliest first.

    Waves replay their block after a pause, so a caller that alters paused chains must do without.
    `finite` promises that every chain began at a finite energy. Only cyclic order makes use of it:
    the sums then round otherwise, and random order keeps to the rounding of its checkpoints.
    """
    per_d = len(grid.sigma2) * grid.chains
    members: dict[Kernel, list[np.ndarray]] = {}
    for i in np.argsort(grid.d, kind="stable")[::-1]:
        members.setdefault(kernel_for(grid, grid.d[i]), []).append(i * per_d + np.arange(per_d))
    size, full = grid.problem.space.size, full_energy_numbers(grid.problem)
    groups = []
    for kernel, parts in members.items():
        chains = np.concatenate(parts)
        if finite and kernel.cycle and isinstance(kernel, Local):
            kernel = dataclasses.replace(kernel, finite=True)
        moved = kernel.d * grid.problem.site_size if isinstance(kernel, Indexed) else size
        per_step = full
        if isinstance(kernel, Local):
            terms = grid.problem.structure.numbers(kernel.d)  # type: ignore[union-attr]
            per_step = terms if isinstance(grid.problem.energy, Pairwise) else max(terms, 8 * moved)
            per_step = max(per_step, min(size, _CPU_NUMBERS // 32))  # The state should stay too.
        if waves := _waves(grid, kernel) if in_waves else None:
            per_step = max(per_step, max(16 * moved, terms) * waves.width)
        tile = tile_size(
            grid, limits, len(chains), per_step, full + 4 * (size + kernel.block * moved)
        )
        if lanes := _suits_lanes(grid, len(chains)):
            tile = max(tile + -tile % _LANES, 2 * _LANES)
        program = Program(
            kernel,
            grid.trace,
            grid.trace_every,
            _unroll(grid, kernel, waves),
            grid.team_size,
            waves,
            _is_dense(grid, kernel),
            _settle_every(grid, kernel),
            lanes,
        )
        groups.append(Group(program, chains, tile + -tile % grid.team_size))
    return groups


def tiled(chains: np.ndarray, tile: int, tiles: int | None = None) -> np.ndarray:
    """Positions as (tiles, tile), filled up with repeats of the last."""
    tiles = tiles or math.ceil(len(chains) / tile)
    return np.pad(chains, (0, tiles * tile - len(chains)), mode="edge").reshape(tiles, tile)
