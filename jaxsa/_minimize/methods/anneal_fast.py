"""Annealing on the engine of `sweep`, for an energy of many sites that has a fast path."""

import contextlib
from typing import Any

import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.evaluate.compiled import CompiledFunction
from jaxsa._minimize.evaluate.objective import Role
from jaxsa._minimize.methods.anneal import FIRST_STEP, JUMP, Annealing
from jaxsa._minimize.state import Point, lowest
from jaxsa._runner.workers import Workers

_STEP_WORK = 1  # A step for every site takes about as long as one call of a function in Python.


class FastAnnealing(Annealing):
    """Anneals on the engine, where each step counts as one evaluation.

    If the energy turns out to have no fast path, this method runs only if the user asked for it.
    """

    def __init__(
        self, descent: Descent, chains: int, function: CompiledFunction, *, ladder: bool
    ) -> None:
        super().__init__(descent, chains, ladder=ladder)
        self._function = function

    def is_ready(self) -> bool:
        return self.is_worth_compiling()

    def cool(self, x: np.ndarray, hot: float, cold: float, steps: int, team: Any) -> Point | None:
        from jaxsa import moves, schedules  # Most searches do without the engine.
        from jaxsa._engine.admission import admit
        from jaxsa._engine.grid import Grid
        from jaxsa._runner.run import Run

        context = self.context
        evaluator = context.evaluator
        devices = self._function.workers.devices
        space = self._function.problem.space
        unit = context.region.unit.reshape(space.rows)
        learnt = moves.adaptive(moves.uniform(FIRST_STEP * unit), per_site=True)
        grid = Grid(
            evolve(self._function.problem, start_rows=x[0].reshape(space.rows)),
            sigma2=1 / 3,  # A uniform step then reaches as far as its scale.
            schedule=schedules.geometric(hot, cold),
            chains=len(x),
            steps=max(steps, 1),
            seed=int(context.random.integers(2**32)),
            move=moves.mixture([learnt, moves.uniform(JUMP * unit)]),
            cooperation=team if len(x) > 1 else None,
            starts=space.from_rows(x.reshape(-1, *space.rows)),
            platform="cpu" if devices.on_cpu else None,
        )
        grid = admit(grid).grid
        if grid.problem.structure is None:
            return super().cool(x, hot, cold, steps, team) if self.least_runs else None
        with contextlib.closing(Workers(devices, tick=evaluator.check_clock)) as workers:
            run = Run(grid, workers, None)
            try:
                run.compile()
                while run.step < grid.steps:
                    run.advance(run.next_stop(None), lambda proposals: None)
            finally:
                result = run.result("finished")
                count = len(x) * (run.step + 1)
                points = np.asarray(space.to_rows(result.best_x)).reshape(x.shape)
                evaluator.spend(count, work=count * _STEP_WORK / space.sites)
                evaluator.record(points, np.ravel(result.best_energy), Role.CANDIDATE)
        evaluator.check()
        return lowest(points, np.ravel(result.best_energy))
