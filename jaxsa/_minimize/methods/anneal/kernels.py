"""The steps of annealing on the kernels of `sweep`."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa import schedules
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, node, to_host
from jaxsa._engine import change_check, choice, fast_path, plan, start
from jaxsa._engine.advance import Span, advance
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Cell, Chain, traded, with_best
from jaxsa._minimize.compiled import LEAST_LOCAL
from jaxsa._minimize.context import SearchContext
from jaxsa._minimize.methods.anneal import (
    ALONG,
    ARCHIVE,
    FIRST_STEP,
    FITTED,
    GROW,
    SHORTEST_JUMP,
    SHRINK,
    Stage,
)
from jaxsa._runner.batches import Batch
from jaxsa._runner.chunk_sizer import ChunkSizer
from jaxsa.moves._move import Move, Outcome, Selection
from jaxsa.problems._box import read_boundary
from jaxsa.problems._structure import Structure

_CHECKS_IN_A_BUDGET = 100  # A budget that holds fewer checks of the terms is not worth one.


@node
class AnnealMove(Move):
    """This move mixes one-site steps of a learnt size, long jumps, and differences of states.

    With an `archive` of recent states it picks its own sites; without, it moves the one given.
    The difference of two recent states lies along the valley that the chains fill, and a whole
    difference leads from well to well, as in differential evolution.

    It is one move and not a `mixture`, so that a step draws a handful of numbers whatever the size
    of the problem, and all three kinds share one compilation.
    """

    unit: Any  # Its shape is (sites, site_size).
    archive: Any

    def init_memory(self, space: Space, dtype: Any) -> Any:
        return np.full(space.sites, FIRST_STEP, dtype)  # Each site's step, in units.

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        return jax.random.uniform(key, (shape[0], 3 + shape[2]), jnp.float32)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        (kind, pick, size), x = noise[:3], selection.values
        length = jnp.where(kind < FITTED, selection.take(memory), SHORTEST_JUMP**size)
        shift = length[:, None] * selection.take(self.unit) * (2 * noise[None, 3:] - 1)
        if self.archive is not None:
            count = len(self.archive)
            first = _index(pick, count)
            second = (first + 1 + _index(noise[3], count - 1)) % count
            multiple = (0.2 / math.sqrt(x.size)) ** jnp.maximum(1.25 * size - 0.25, 0)
            along = multiple * (self.archive[first] - self.archive[second])
            one_site = jnp.where(_chosen(pick, len(x))[:, None], shift, 0)
            shift = jnp.where(kind < 1 - ALONG, one_site, along)
        return x + shift, jnp.zeros((), x.dtype)

    def update_memory(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        """Lengthen a site's learnt step if it was accepted, and shorten it if not."""
        now, fitted = selection.take(memory), noise[0] < FITTED
        if self.archive is not None:
            fitted &= _chosen(noise[1], len(now))
        then = jnp.minimum(now * jnp.where(outcome.accepted, GROW, SHRINK), 1)
        return selection.add(memory, jnp.where(fitted, then - now, 0))


def _index(uniform: Array, count: int) -> Array:
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)


def _chosen(uniform: Array, sites: int) -> Array:
    return jnp.arange(sites) == _index(uniform, sites)


def _found_terms(context: SearchContext, grid: Grid) -> Structure | None:
    """The terms of a plain function, if they are faster. Their check counts as evaluations."""
    if context.budget.left < _CHECKS_IN_A_BUDGET * change_check.FULL_ENERGIES:
        return None
    step = FIRST_STEP * context.region.unit.reshape(grid.problem.space.rows)
    fast, discovery = fast_path.with_found_terms(grid, grid, step)
    if fast.problem.found or (discovery and discovery.description and discovery.obstacle):
        context.budget.spend(change_check.FULL_ENERGIES, weight=0)
    return fast.problem.found


class Kernels:
    """Building it begins the compiling. The split into calls never depends on the cores."""

    def __init__(self, context: SearchContext, count: int) -> None:
        objective, problem = context.compiled, context.objective.problem
        self.context, self.count, self._rows = context, count, problem.space.rows
        on_cpu = objective.workers.devices.on_cpu
        calls = 2 if on_cpu and count >= 8 and count % 2 == 0 else 1
        self._batches = [
            Batch(own, count // calls) for own in np.arange(count).reshape(calls, 1, -1)
        ]
        # No evaluation is spent outside the bounds, and the bounds hold frozen sites here.
        rules = np.where(context.region.wraps, "wrap", "reflect")
        space = dataclasses.replace(problem.space, frozen=())
        changes: dict[str, Any] = {"boundary": read_boundary(rules, space), "space": space}
        problem = evolve(problem, **changes)
        options: dict[str, Any] = {
            "chains": count,
            "dtype": "float64",
            "platform": "cpu" if on_cpu else None,
        }
        many = problem.sites >= LEAST_LOCAL
        changes["found"] = _found_terms(context, Grid(problem, **options)) if many else None
        self._local = many and (changes["found"] or problem.structure) is not None
        d, kernel = (1, "local") if self._local else (problem.sites, "wide")
        grid = Grid(problem, d=d, kernel=kernel, **options)
        move = self._move(np.zeros((ARCHIVE, context.region.size)))
        self._grid = evolve(grid, problem=evolve(objective.bare, **changes), move=move)
        self._model = objective.workers.devices.put_shared(start.model_of(self._grid))
        chosen = choice.kernel_for(self._grid, d)
        self._block, self._sizer = chosen.block, ChunkSizer(chosen.block)
        # The fixed-length scan of accelerators is avoided: it evaluates steps that it ignores.
        program = plan.Program(chosen, (), None, None)
        chains = self.new_chains(np.zeros((count, context.region.size)), np.zeros(count))
        tiles = self._tiles(0, chains, np.ones(count))
        shared = self._model, Span.between(0, 0, None)
        self._advance = objective.compile(advance, (program, 1), shared, tiles)

    def _move(self, archive: np.ndarray) -> AnnealMove:
        unit = self.context.region.unit.reshape(self._rows)
        return AnnealMove(unit, None if self._local else archive.reshape(-1, *self._rows))

    def new_chains(self, x: np.ndarray, energy: np.ndarray) -> Chain:
        grid = evolve(self._grid, seed=np.uint32(self.context.random.integers(2**32)))
        return start.new_chains(grid, self._model, x.reshape(-1, *self._rows), energy)

    def _tiles(self, i: int, chains: Chain, heat: np.ndarray) -> tuple[Cell, Chain]:
        own = self._batches[i]
        return evolve(start.cells_of(self._grid, own.tiles), heat=own.take(heat)), own.take(chains)

    def cost(self, steps: int) -> int:
        """The local kernel adds two evaluations for each block."""
        return self.count * (steps + 2 * self._local * -(-steps // self._block))

    def walk(self, chains: Chain, stage: Stage) -> Chain:
        objective, program = self.context.compiled, self._advance()
        schedule, move = schedules.constant(stage.temperature), self._move(stage.archive)
        model = evolve(self._model, schedule=schedule, move=move)
        step = stage.number * (stage.steps + -stage.steps % self._block)  # It begins a block.
        chains, end = traded(chains, stage.source, np), step + stage.steps

        def call(i: int) -> Chain:
            return to_host(program((model, span), self._tiles(i, chains, stage.heat))[0])

        while step < end:
            # Cutting a block would cost the local kernel evaluations, by the clock's whim.
            stop = min(max(self._sizer.stop_after(step), step + self._block * self._local), end)
            span = Span.between(step, stop, None)
            tiles, seconds = objective.on_cores(call, len(self._batches))
            chains = with_best(jax.tree.map(lambda *own: np.concatenate(own, 1)[0], *tiles), np)
            objective.budget.spend(self.cost(stop - step), 8 / self._rows[0] if self._local else 1)
            best_x = chains.best_x.reshape(self.count, -1)
            objective.report(best_x, chains.best_energy, paced=stop < end)
            self._sizer.learn(stop - step, seconds, len(tiles))
            step = stop
        return chains
