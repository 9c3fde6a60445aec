"""One anneal from fresh starts, on the kernels of `sweep`, with chains that cooperate."""

import itertools

import jax
import numpy as np

from jaxsa import schedules
from jaxsa._core.tree import evolve, to_host
from jaxsa._engine import plan, start
from jaxsa._engine.advance import ERA, Span, advance
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Cell, Chain, Model, traded, with_best
from jaxsa._minimize.compiled import LEAST_LOCAL
from jaxsa._minimize.kit import Kit
from jaxsa._minimize.ledger import ANNEALING
from jaxsa._minimize.mixed import Mixed
from jaxsa._runner.batches import Batch
from jaxsa._runner.chunk_sizer import ChunkSizer
from jaxsa.cooperation._cooperation import Meeting, ReplicaExchange, population

_STAGES = 24
_ARCHIVE = 64


class Annealer:
    """Cools a population that resamples, or with `ladder`, holds one that swaps along a ladder."""

    def __init__(self, kit: Kit, *, ladder: bool) -> None:
        problem = kit.objective.problem
        calls, tile = kit.tiles(4, 50 * problem.sites)
        self._kit, self._count, self._rows = kit, calls * tile, problem.space.rows
        self._ladder = ladder and self._count > 1
        self._batches = [Batch(own, tile) for own in np.arange(self._count).reshape(calls, 1, tile)]
        if problem.boundary == "reject":  # So that no evaluation is spent outside the bounds.
            problem = evolve(problem, boundary="reflect")
        self._local = problem.structure is not None and problem.sites >= LEAST_LOCAL
        d, kernel = (1, "local") if self._local else (problem.sites, "wide")
        platform = "cpu" if kit.objective.workers.devices.on_cpu else None
        grid = Grid(
            problem, d=d, kernel=kernel, chains=self._count, dtype="float64", platform=platform
        )
        bare = evolve(kit.objective.bare, boundary=problem.boundary)
        move = self._move(np.zeros((_ARCHIVE, kit.region.size)))
        self._grid = evolve(grid, problem=bare, move=move)
        self._model = kit.objective.workers.devices.put_shared(start.model_of(self._grid))
        chosen = plan.kernel_for(self._grid, d)
        self._block, self._sizer = chosen.block, ChunkSizer(chosen.block)
        # Not the fixed-length scan of accelerators, which evaluates steps that it then ignores.
        program = plan.Program(chosen, (), None, None)
        chains = self._new_chains(
            0, np.zeros((self._count, kit.region.size)), np.zeros(self._count)
        )
        tiles = self._tiles(0, chains, np.ones(self._count))
        shared = self._model, Span.between(0, 0, None)
        self._advance = kit.objective.compile(advance, (program, 1), shared, tiles)

    def run(
        self, hot: float, cold: float, visits: float, spread: float
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Each chain's best state and energy, lowest first, after so many steps for each site.

        It is cut down to leave some budget for the polish, and is None if there is no room.
        """
        kit, random, count = self._kit, self._kit.random, self._count
        total = min(visits * self._rows[0], 0.7 * kit.ledger.left / count - 1, ERA // 2)
        if (stages := int(min(_STAGES, total // 8))) < 2:
            return None
        steps = int(total / stages)
        kit.ledger.context = ANNEALING
        x, archive = kit.region.starts(count, spread), kit.region.starts(_ARCHIVE, spread)
        chains = self._new_chains(int(random.integers(2**32)), x, kit.objective.energies(x))
        heat = np.geomspace(1, hot / cold if self._ladder else 1, count)
        team = ReplicaExchange(heat, 1) if self._ladder else population()
        cooling = np.geomspace(cold if self._ladder else hot, cold, stages + 1)
        for stage, (before, now) in enumerate(itertools.pairwise(cooling)):
            if self._cost(steps) > kit.ledger.left:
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

    def _move(self, archive: np.ndarray) -> Mixed:
        unit = self._kit.region.unit.reshape(self._rows)
        return Mixed(unit, None if self._local else archive.reshape(-1, *self._rows))

    def _new_chains(self, seed: int, x: np.ndarray, energy: np.ndarray) -> Chain:
        grid = evolve(self._grid, seed=np.uint32(seed))
        return start.new_chains(grid, self._model, x.reshape(-1, *self._rows), energy)

    def _tiles(self, i: int, chains: Chain, heat: np.ndarray) -> tuple[Cell, Chain]:
        own = self._batches[i]
        return evolve(start.cells_of(self._grid, own.tiles), heat=own.take(heat)), own.take(chains)

    def _cost(self, steps: int) -> int:
        """The local kernel also takes two full energies a block."""
        return self._count * (steps + 2 * self._local * -(-steps // self._block))

    def _walk(self, model: Model, chains: Chain, heat: np.ndarray, step: int, end: int) -> Chain:
        objective, program = self._kit.objective, self._advance.program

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
