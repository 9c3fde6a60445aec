"""Simulated annealing from fresh starts, on the kernels of `sweep`, with cooperating chains."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa import schedules
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, node, to_host
from jaxsa._engine import plan, start
from jaxsa._engine.advance import ERA, Span, advance
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Cell, Chain, Model, traded, with_best
from jaxsa._minimize.budget import ANNEALING
from jaxsa._minimize.compiled import LEAST_LOCAL
from jaxsa._minimize.context import Point, SearchContext
from jaxsa._minimize.methods.cma_es import CMAESRun
from jaxsa._minimize.methods.interface import Method, start_spread
from jaxsa._minimize.methods.lbfgs import LBFGS
from jaxsa._minimize.scales import Scales
from jaxsa._runner.batches import Batch
from jaxsa._runner.chunk_sizer import ChunkSizer
from jaxsa.cooperation._cooperation import Meeting, ReplicaExchange, population
from jaxsa.moves._move import Move, Outcome, Selection
from jaxsa.problems._box import read_boundary

_GROW, _SHRINK = 1.6, 0.69  # These factors balance where about 0.44 of the steps are accepted.
# The rest are heuristics.
_FITTED, _ALONG = 0.25, 0.2  # The shares of learnt steps and of differences. The rest are jumps.
_SHORTEST_JUMP, _REFINING_SIGMA = 0.04, 1e-3  # In units.
_STAGES, _ARCHIVE = 24, 64  # A run has so many temperatures, and remembers so many states.
_FIRST_VISITS = 64  # The steps for each site in the first run. Each later run doubles them.
_BUDGET_SHARE = 0.7  # A run leaves the rest of the budget for the polish.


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
        return np.full(space.sites, 0.1, dtype)  # Each site's step, in units.

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        return jax.random.uniform(key, (shape[0], 3 + shape[2]), jnp.float32)

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        (kind, pick, size), x = noise[:3], selection.values
        length = jnp.where(kind < _FITTED, selection.take(memory), _SHORTEST_JUMP**size)
        shift = length[:, None] * selection.take(self.unit) * (2 * noise[None, 3:] - 1)
        if self.archive is not None:
            count = len(self.archive)
            first = _index(pick, count)
            second = (first + 1 + _index(noise[3], count - 1)) % count
            multiple = (0.2 / math.sqrt(x.size)) ** jnp.maximum(1.25 * size - 0.25, 0)
            along = multiple * (self.archive[first] - self.archive[second])
            one_site = jnp.where(_chosen(pick, len(x))[:, None], shift, 0)
            shift = jnp.where(kind < 1 - _ALONG, one_site, along)
        return x + shift, jnp.zeros((), x.dtype)

    def update_memory(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        """Lengthen a site's learnt step if it was accepted, and shorten it if not."""
        now, fitted = selection.take(memory), noise[0] < _FITTED
        if self.archive is not None:
            fitted &= _chosen(noise[1], len(now))
        then = jnp.minimum(now * jnp.where(outcome.accepted, _GROW, _SHRINK), 1)
        return selection.add(memory, jnp.where(fitted, then - now, 0))


def _index(uniform: Array, count: int) -> Array:
    return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)


def _chosen(uniform: Array, sites: int) -> Array:
    return jnp.arange(sites) == _index(uniform, sites)


class Anneal(Method):
    """This method cools a population that resamples, or for "exchange", swaps along a ladder."""

    share, restarts = 1, True

    def __init__(self, context: SearchContext, lbfgs: LBFGS) -> None:
        super().__init__(context, lbfgs)
        problem = context.objective.problem
        calls, tile = context.tiles(4, 50 * problem.sites)
        self._count = count = calls * tile
        self._rows = problem.space.rows
        self._ladder = context.options.method == "exchange" and self._count > 1
        self._batches = [Batch(own, tile) for own in np.arange(count).reshape(calls, 1, tile)]
        # No evaluation is spent outside the bounds, and the bounds hold frozen sites here.
        rules = np.where(context.region.wraps, "wrap", "reflect")
        space = dataclasses.replace(problem.space, frozen=())
        changes = {"boundary": read_boundary(rules, space), "space": space}
        problem = evolve(problem, **changes)
        self._local = problem.structure is not None and problem.sites >= LEAST_LOCAL
        d, kernel = (1, "local") if self._local else (problem.sites, "wide")
        platform = "cpu" if context.objective.workers.devices.on_cpu else None
        grid = Grid(problem, d=d, kernel=kernel, chains=count, dtype="float64", platform=platform)
        bare = evolve(context.objective.bare, **changes)
        move = self._move(np.zeros((_ARCHIVE, context.region.size)))
        self._grid = evolve(grid, problem=bare, move=move)
        self._model = context.objective.workers.devices.put_shared(start.model_of(self._grid))
        chosen = plan.kernel_for(self._grid, d)
        self._block, self._sizer = chosen.block, ChunkSizer(chosen.block)
        # The fixed-length scan of accelerators is avoided: it evaluates steps that it ignores.
        program = plan.Program(chosen, (), None, None)
        chains = self._new_chains(0, np.zeros((count, context.region.size)), np.zeros(count))
        tiles = self._tiles(0, chains, np.ones(count))
        shared = self._model, Span.between(0, 0, None)
        self._advance = context.objective.compile(advance, (program, 1), shared, tiles)

    def run(self, runs: int, scales: Scales) -> Point | None:
        budget = self.context.budget
        before, record = budget.nfev, budget.energy
        scales.update()
        visits = _FIRST_VISITS * 2.0 ** min(runs, 40)
        if (annealed := self.cool(scales.hot, scales.cold, visits, start_spread(runs))) is None:
            return None
        found = self.lbfgs.improve(*annealed, budget.nfev - before)
        if found.energy < record - scales.slack:  # Without a gradient, only CMA-ES can refine it.
            refined = CMAESRun(self, scales, found.x, _REFINING_SIGMA).run()
            found = min(found, refined, key=lambda one: one.energy)
        return found

    def cool(
        self, hot: float, cold: float, visits: float, spread: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Take `visits` steps a site, and return each chain's best state and energy, lowest first.

        The run is shortened to fit the budget. If too little is left, the result is None.
        """
        context, random, count = self.context, self.context.random, self._count
        total = min(
            visits * self._rows[0], _BUDGET_SHARE * context.budget.left / count - 1, ERA // 2
        )
        if (stages := int(min(_STAGES, total // 8))) < 2:
            return None
        steps = int(total / stages)
        context.budget.phase = ANNEALING
        x, archive = context.region.starts(count, spread), context.region.starts(_ARCHIVE, spread)
        chains = self._new_chains(int(random.integers(2**32)), x, context.objective.energies(x))
        heat = np.geomspace(1, hot / cold if self._ladder else 1, count)
        team = ReplicaExchange(heat, 1) if self._ladder else population()
        cooling = np.geomspace(cold if self._ladder else hot, cold, stages + 1)
        for stage, (before, now) in enumerate(itertools.pairwise(cooling)):
            if self._cost(steps) > context.budget.left:
                break
            draws = random.exponential(size=count)
            trade = team.meet(Meeting(chains.energy, draws, before, now, stage), np)
            model = evolve(self._model, schedule=schedules.constant(now), move=self._move(archive))
            first = stage * (steps + -steps % self._block)  # Each stage begins a block.
            chains = self._walk(model, traded(chains, trade.source, np), heat, first, first + steps)
            recent = random.permutation(chains.x.reshape(x.shape))[: _ARCHIVE // 2]
            archive = np.concatenate([recent, archive])[:_ARCHIVE]
        order = np.argsort(chains.best_energy, kind="stable")
        return chains.best_x.reshape(x.shape)[order], chains.best_energy[order]

    def _move(self, archive: np.ndarray) -> AnnealMove:
        unit = self.context.region.unit.reshape(self._rows)
        return AnnealMove(unit, None if self._local else archive.reshape(-1, *self._rows))

    def _new_chains(self, seed: int, x: np.ndarray, energy: np.ndarray) -> Chain:
        grid = evolve(self._grid, seed=np.uint32(seed))
        return start.new_chains(grid, self._model, x.reshape(-1, *self._rows), energy)

    def _tiles(self, i: int, chains: Chain, heat: np.ndarray) -> tuple[Cell, Chain]:
        own = self._batches[i]
        return evolve(start.cells_of(self._grid, own.tiles), heat=own.take(heat)), own.take(chains)

    def _cost(self, steps: int) -> int:
        """Count the evaluations of so many steps. The local kernel adds two for each block."""
        return self._count * (steps + 2 * self._local * -(-steps // self._block))

    def _walk(self, model: Model, chains: Chain, heat: np.ndarray, step: int, end: int) -> Chain:
        objective, program = self.context.objective, self._advance()

        def call(i: int) -> Chain:
            return to_host(program((model, span), self._tiles(i, chains, heat))[0])

        while step < end:
            # Cutting a block would cost the local kernel evaluations, by the clock's whim.
            stop = min(max(self._sizer.stop_after(step), step + self._block * self._local), end)
            span = Span.between(step, stop, None)
            tiles, seconds = objective.on_cores(call, len(self._batches))
            chains = with_best(jax.tree.map(lambda *own: np.concatenate(own, 1)[0], *tiles), np)
            objective.charge(self._cost(stop - step), 8 / self._rows[0] if self._local else 1)
            best_x = chains.best_x.reshape(self._count, -1)
            objective.report(best_x, chains.best_energy, paced=stop < end)
            self._sizer.learn(stop - step, seconds, len(tiles))
            step = stop
        return chains
