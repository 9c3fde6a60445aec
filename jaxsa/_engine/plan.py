"""The programs that run a grid's kernels, and the tiles that its chains are cut into.

On a CPU the tiles follow from the grid alone, never from threads or chunks, so a chain meets the
same machine code however the work is shared out.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsa._core.each import marked, unmarked
from jaxsa._cpu.lanes import batching
from jaxsa._engine.choice import (
    INDEXED_BLOCK,
    SHORTEST_WAVE,
    comes_in_waves,
    kernel_for,
    power_of_two,
    running_sums,
)
from jaxsa._engine.grid import Grid
from jaxsa._kernels.indexed import Indexed, Local
from jaxsa._kernels.kernel import Kernel
from jaxsa._kernels.screened import Screened
from jaxsa._kernels.spins import BATCH, SpinsInOrder
from jaxsa._kernels.waves import MOST_IN_A_BLOCK, Waves
from jaxsa.problems._binned import BinnedPairs
from jaxsa.problems._embedded import EmbeddedAtom
from jaxsa.problems._found import Found
from jaxsa.problems._pairwise import LARGEST_WHOLE, Pairwise
from jaxsa.problems._work import full_energy_numbers

_CPU_NUMBERS = 2**17  # Numbers that one step of a tile may touch and still stay in cache.
# Sites in random order cannot be fetched ahead, so their states get only this share of that cache.
_SCATTERED_SHARE = 1 / 4
_LANES = 16  # Floats in the widest vector. LLVM vectorises a tile of at least two such vectors.
# With more coordinates than this, even the smallest vectorised tile would not stay in cache.
_LARGEST_IN_LANES = 2**14
_ACCELERATOR_NUMBERS = 2**28  # Numbers that a tile may hold at once: 1 GB in float32.
_CPU_HELD = 2**23  # The same for a CPU: 32 MB, which is about its last-level cache.
# The range of chains to aim for in a tile. Wide tiles hide the cost of launching an operation.
_CPU_TILE = 64, 256
_LEAST_TILES = 8  # Aim for this many tiles to keep the cores busy, if there are enough chains.
_BINNED_TILE = 1  # Each chain has its own bins, and a tile of one chain keeps them in cache.
_WIDEST_WAVE = 128  # A wave of more steps would not stay in cache.
_WAVE_OVERHEAD = 4  # What it costs to begin a wave, in steps.
# A trace with at most this many steps between records would spend most of its time on pauses, so
# it is read from a log of the steps instead.
_DENSE = 8
_LEAST_DENSE = 16  # With fewer sites, a pause for a full energy is cheap, so no log is needed.
_LOGGED = "energy", "best_energy", "acceptance"  # What can be read off a log of the steps.
_UNROLL = 4  # Steps per loop iteration on an accelerator, to save launches.
_SCREENED_TILE = 8  # These chains run one after another, so a tile shares only a block's overhead.
_WIDEST_SCREEN = 16  # The most steps that are screened at once.
_SCREENED_NUMBERS = 256  # About how many numbers those steps may read in all.
# A plain function is evaluated in full once the steps have cost this many times as much.
_STEPS_PER_FULL = 64
_LONGEST_WAIT = 2**16  # The limit on that interval, in steps.
# Particles get a full energy after this many steps for each of them, without bins and with bins.
_STEPS_PER_PARTICLE = 4
_STEPS_PER_BINNED_PARTICLE = 32
# Rough counts of the temporary numbers that a step, or a step in a wave, makes for each coordinate
# that it moves. They only size the tiles.
_STEP_TEMPORARIES = 8
_WAVE_TEMPORARIES = 16
_COPIES = 4  # About how many copies of its state and its draws a chain holds during a block.
_MEMORY_SHARE = 1 / 8  # A tile may take this share of an accelerator's memory.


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
    unroll: int | None  # If it is given, steps run in a `lax.scan` of fixed length.
    team: int = 1  # How many consecutive chains trade states.
    waves: Waves | None = None  # How many steps go at once, where their sites do not interact.
    dense: bool = False  # Whether the trace is read off a log of the steps, without pausing them.
    settle_every: int = 0  # Steps between full energies, if that is more than a block.
    lanes: bool = False  # Whether the chain axis comes last, so that a vector holds many chains.
    look_every: int | None = None  # Steps between looks at the observables and the target.
    screen_width: int = 0  # How many steps of a chain are screened at once, if any are.

    @property
    def longest_walk(self) -> int:
        """The most steps in a row that go without a pause."""
        records = None if self.dense else self.trace_every
        return min(filter(None, (self.kernel.block, records, self.look_every)))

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

    def vmap_with(
        self, model: Any, function: Any, in_axes: tuple[int | None, ...], out_axes: int
    ) -> Any:
        """Map ``function(model, ...)``, where each chain gets the model of its own instance.

        Every `Each` in the model must hold the tile's chains along `axis`.
        """

        def one(own: list[Any], *args: Any) -> Any:
            return function(unmarked(model, own), *args)

        return functools.partial(self.vmap(one, (self.axis, *in_axes), out_axes), marked(model))

    def vmap_draws(self, draw: Any) -> Any:
        """The fused kernel reads its draws with the chains last, so they are made that way."""
        vmap = batching.vmap if self.kernel.fused else self.vmap
        return vmap(draw, (0, self.axis), self.block_axis)


@dataclasses.dataclass(frozen=True)
class Group:
    """Chains that share a program."""

    program: Program
    chains: np.ndarray  # Positions in the flattened (d, σ², chain) array.
    tile: int


def waves_of(grid: Grid, kernel: Kernel) -> Waves | None:
    if not isinstance(kernel, Local) or kernel.fused or kernel.cycle is None:
        return None
    if not comes_in_waves(grid, kernel.d):
        return None
    colours = np.array(kernel.cycle.colours) // kernel.d
    steps = int(colours.max())
    widest = min(
        kernel.block, grid.pause_every or steps, _WIDEST_WAVE if grid.platform == "cpu" else steps
    )
    if widest < SHORTEST_WAVE:
        return None
    width = math.ceil(steps / math.ceil(steps / widest))
    if kernel.cycle.graphs and grid.platform == "cpu":
        width = _least_wasteful_width(colours, widest)
    waves = Waves(kernel, kernel.cycle, width)
    return waves if waves.most(kernel.block) <= MOST_IN_A_BLOCK else None


def _least_wasteful_width(colours: np.ndarray, widest: int) -> int:
    """A wave costs its full width even if its colour ends sooner, and has an overhead besides."""
    widths = np.arange(SHORTEST_WAVE, widest + 1)
    counts = np.ceil(colours[:, None] / widths).sum(axis=0)
    return int(widths[np.argmin(counts * (widths + _WAVE_OVERHEAD))])


def _is_dense(grid: Grid, kernel: Kernel) -> bool:
    if isinstance(kernel, Local) and not kernel.keeps_log:
        return False
    frequent = (grid.trace_every or math.inf) <= min(_DENSE, kernel.block / 2)
    return frequent and set(grid.trace) <= set(_LOGGED) and grid.problem.sites >= _LEAST_DENSE


def _settle_every(grid: Grid, kernel: Kernel) -> int:
    """The steps between evaluations of the full energy, or 0 to evaluate it at every pause.

    An evaluation waits until the steps have cost many times as much. The full energy of n
    particles costs as much as n/4 steps, or n/2 with bins.
    """
    found = grid.problem.found
    if isinstance(kernel, Screened):
        return 0
    if isinstance(kernel, Local) and isinstance(found, Found):
        # Waves replay from the start of their block, so they need its end to be a fresh start.
        if grid.pause_every or grid.cooperation or comes_in_waves(grid, kernel.d):
            return 0
        steps = power_of_two(_STEPS_PER_FULL * found.full_cost / found.step_cost, 1, _LONGEST_WAIT)
        return steps if steps > kernel.block else 0
    pairs = isinstance(kernel, Local) and isinstance(grid.problem.structure, Pairwise | BinnedPairs)
    often = kernel.cycle is None and grid.problem.sites <= LARGEST_WHOLE
    often &= not isinstance(grid.problem.structure, EmbeddedAtom)
    if not pairs or often or grid.pause_every or grid.cooperation:
        return 0
    each = _STEPS_PER_BINNED_PARTICLE if isinstance(found, BinnedPairs) else _STEPS_PER_PARTICLE
    steps = each * grid.problem.sites
    return max(kernel.block, power_of_two(steps, 4 * INDEXED_BLOCK, math.inf))


def _unroll(grid: Grid, kernel: Kernel, waves: Waves | None) -> int | None:
    """Unrolling lets an accelerator merge the overhead of small steps, which saves launches.

    A loop of fixed length also evaluates the steps that it ignores, which would waste calls of a
    NumPy energy. Such an energy waits for the host at every step, so it gains nothing from one.
    """
    if grid.problem.on_host:
        return None
    if grid.unroll or grid.platform == "cpu":
        return grid.unroll
    return _UNROLL if isinstance(kernel, Indexed) and waves is None else 1


def _screen_width(grid: Grid, kernel: Kernel) -> int:
    """How many steps to screen at once.

    Screening is wasted on the steps after the first that passes, so costly steps get a small width.
    """
    if not isinstance(kernel, Screened) or grid.platform != "cpu" or grid.unroll:
        return 0
    numbers = 0 if grid.move.gives_change else grid.problem.structure.numbers(2)  # type: ignore[union-attr]
    return power_of_two(_SCREENED_NUMBERS / max(numbers, 1), 1, min(_WIDEST_SCREEN, kernel.block))


def _tile_of_spins(grid: Grid, chains: int, limits: DeviceLimits) -> int:
    """The bytes of a tile should stay in cache, and each core or device should have a tile."""
    cached_bytes = _CPU_NUMBERS * np.dtype("float32").itemsize  # A spin takes one byte.
    largest = np.clip(cached_bytes // grid.problem.sites, 2 * _LANES, _CPU_TILE[1])
    shares = max(limits.devices, 2) if limits.threads else 1
    return math.ceil(chains / (shares * math.ceil(chains / largest / shares)))


def extras_of(grid: Grid) -> list[str]:
    """The names of the `Chain.extras` that the grid's programs need."""
    kernels = [kernel_for(grid, d) for d in set(grid.d)]
    waves = any(waves_of(grid, one) for one in kernels)
    dense = any(_is_dense(grid, one) for one in kernels)
    local = any(isinstance(one, Local) and one.keeps_log for one in kernels)
    return ["anchor"] * waves + ["base", "change", "lowest"] * dense + [*running_sums(grid)] * local


def instance_numbers(grid: Grid) -> int:
    """How many numbers one instance has to itself. Each chain of a tile holds a copy of them."""
    own = jax.tree.leaves(marked((grid.problem, grid.watch)))
    return sum(math.prod(leaf.shape[1:]) for leaf in own)


def tile_size(grid: Grid, limits: DeviceLimits, chains: int, per_step: int, per_block: int) -> int:
    """The number of chains in each of some equal tiles.

    A chain touches `per_step` numbers in a step, and holds `per_block` numbers during a block.
    """
    if grid.platform != "cpu":
        room = _MEMORY_SHARE * limits.bytes / np.dtype(grid.dtype).itemsize
        numbers = min(_ACCELERATOR_NUMBERS, room)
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


def _room_for_state(kernel: Kernel, size: int) -> int:
    """How much of the cache to set aside for a state of `size` numbers.

    It is never so much that a tile would be too narrow for vectors.
    """
    if kernel.cycle is None:  # A power of two leaves fewer empty lanes in the last tile.
        size = 2 ** math.ceil(math.log2(size / _SCATTERED_SHARE))
    return min(size, _CPU_NUMBERS // (2 * _LANES))


def _suits_lanes(grid: Grid, chains: int) -> bool:
    """Whether to put chains in lanes. Few chains, or large ones, vectorise along their sites."""
    problem = grid.problem
    small = problem.space.size <= _LARGEST_IN_LANES and not isinstance(problem.found, BinnedPairs)
    return grid.platform == "cpu" and not problem.on_host and small and chains >= 2 * _LANES


def plan(
    grid: Grid, limits: DeviceLimits = ONE_DEVICE, *, in_waves: bool = True, finite: bool = False
) -> list[Group]:
    """The groups of a grid, the costliest first.

    Waves replay their block after a pause, so a caller that alters paused chains must pass
    `in_waves=False`. `finite` promises that every chain began at a finite energy. That changes how
    the sums round, so it is ignored in random order with the standard generator, where the rounding
    must match that of existing checkpoints.
    """
    positions = np.arange(math.prod(grid.shape)).reshape(-1, *grid.shape[-3:])
    members: dict[Kernel, list[np.ndarray]] = {}
    for i in np.argsort(grid.d, kind="stable")[::-1]:
        members.setdefault(kernel_for(grid, grid.d[i]), []).append(positions[:, i].ravel())
    size = grid.problem.space.size
    full = full_energy_numbers(grid.problem)
    full += instance_numbers(grid)
    watched = grid.watch.numbers if grid.watch else 0
    groups = []
    for kernel, parts in members.items():
        chains = np.concatenate(parts)
        if finite and (kernel.cycle or kernel.fast) and isinstance(kernel, Local):
            kernel = dataclasses.replace(kernel, finite=True)
        moved = kernel.d * grid.problem.site_size if isinstance(kernel, Indexed) else size
        per_step = full
        if isinstance(kernel, Local) and kernel.keeps_log:
            terms = grid.problem.structure.numbers(kernel.d)  # type: ignore[union-attr]
            is_pairwise = isinstance(grid.problem.energy, Pairwise)
            per_step = terms if is_pairwise else max(terms, _STEP_TEMPORARIES * moved)
            per_step = max(per_step, _room_for_state(kernel, size))
        waves = waves_of(grid, kernel) if in_waves else None
        if waves:
            per_step = max(per_step, max(_WAVE_TEMPORARIES * moved, terms) * waves.width)
        drawn = BATCH if isinstance(kernel, SpinsInOrder) else kernel.block * moved
        per_block = full + _COPIES * (size + watched + drawn)
        tile = tile_size(grid, limits, len(chains), per_step, per_block)
        lanes = _suits_lanes(grid, len(chains))
        screen_width = _screen_width(grid, kernel)
        if screen_width:
            lanes = False
            tile = min(tile, _SCREENED_TILE, math.ceil(len(chains) / 2))
        elif isinstance(kernel, SpinsInOrder):
            lanes = len(chains) >= _LANES // 2
            tile = _tile_of_spins(grid, len(chains), limits) if lanes else 1
        if lanes:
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
            grid.look_every,
            screen_width,
        )
        groups.append(Group(program, chains, tile + -tile % grid.team_size))
    return groups


def tiled(chains: np.ndarray, tile: int, tiles: int | None = None) -> np.ndarray:
    """Positions as (tiles, tile), filled up with repeats of the last."""
    tiles = tiles or math.ceil(len(chains) / tile)
    return np.pad(chains, (0, tiles * tile - len(chains)), mode="edge").reshape(tiles, tile)
