"""A trial anneal finds the temperatures. Then anneals follow, each twice as long as the last."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._engine import start
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import finite_or_inf, totals
from jaxsa._minimize.batched.local_search import LocalSearch
from jaxsa._minimize.batched.quench import descend_mixed
from jaxsa._minimize.discrete import crossover, setup, temperatures
from jaxsa._minimize.discrete.near import Near
from jaxsa._minimize.discrete.temperatures import STAGES, TRIAL_STAGES, Stage
from jaxsa._minimize.search import CAPPED, DEFAULT_PATIENCE
from jaxsa._minimize.state import Limits, Point, SearchState, Stop, lowest
from jaxsa._minimize.strategy import Preferences
from jaxsa._runner import starts
from jaxsa._runner.run import Run
from jaxsa._runner.workers import Workers
from jaxsa.problems import _trial_states
from jaxsa.problems._problem import Problem
from jaxsa.schedules import Schedule

# Work is estimated in nanoseconds of one core. A search does at least `_LEAST_WORK`, unless less is
# enough to visit every state of a tiny problem `_VISITS_OF_EACH_STATE` times.
_LEAST_WORK = 5e8
_VISITS_OF_EACH_STATE = 100
_MOST_WORK = 4e10  # With no budget, a search at the default patience stops here.
_CONFIRMATIONS = 20  # By default, this many chains must have ended at the best energy.
_TRIAL_SWEEPS = 4  # The sweeps in each stage of the trial anneal.
_FIRST_SWEEPS = 128  # The sweeps in the first anneal after the trial.
# An anneal of n sites stops growing at this many times n² steps. Beyond that, more anneals do
# better than longer ones.
_LONGEST = 1000
_FEWEST_SITES = 32  # A smaller problem takes as many steps as one of this size.
_MOST_STEPS = 2**30  # The most steps in one anneal.
_TRIAL_SHARE = 0.2  # The trial may use this fraction of the budget.
_DESCENT_SHARE = 0.1  # The descents after an anneal should cost about this fraction of it.
_TIME_SHARE = 0.9  # The last anneal plans to use this fraction of the time that is left.
_SAME = 1e-10  # The relative tolerance within which energies are equal.


class DiscreteSearch:
    """One search of a discrete problem. `state` holds what was found, even after an exception.

    `on_tick` is called often, and `on_best` at each new best. Either may raise `Stop`.
    """

    def __init__(
        self,
        source: Problem,
        grid: Grid,
        workers: Workers,
        limits: Limits,
        preferences: Preferences,
        random: np.random.Generator,
        state: SearchState,
        on_tick: Callable[[SearchState], None],
        on_best: Callable[[SearchState], None],
    ) -> None:
        self.state = state
        self._source = source
        self._grid = grid
        self._workers = workers
        self._limits = limits
        self._preferences = preferences
        self._random = random
        self._on_tick = on_tick
        self._on_best = on_best
        self._sweep = max(grid.problem.sites, _FEWEST_SITES)
        self._step_work = setup.step_nanoseconds(grid)
        self._hits = 0
        self._seconds_a_step = 0.0
        self._local: LocalSearch | None = None

    def run(self) -> str:
        """Return the reason for stopping, or raise it as `Stop`."""
        trial = temperatures.trial_schedule(self._changes_of_single_moves())
        stage = min(_TRIAL_SWEEPS * self._sweep, _TRIAL_SHARE * self._steps_left() / TRIAL_STAGES)
        stages = self._anneal(trial, TRIAL_STAGES * max(int(stage), 1), is_trial=True)
        move = self._grid.move
        span = temperatures.from_trial(
            stages, is_permutation=move.moves_other_sites, is_tour=isinstance(move, Near)
        )
        while not self._has_converged(confirmed=True):
            if self._preferences.capped and self._work_left() < self.state.work / 4:
                if self._has_converged(confirmed=False):
                    break
                raise Stop("maxfun", CAPPED)
            steps = self._next_length()
            span = span.revised(self._anneal(span.schedule(steps), steps, is_trial=False))
        return "converged"

    def _has_converged(self, *, confirmed: bool) -> bool:
        """Apply the stopping rule. With `confirmed`, many chains must have found the best energy.

        A user who sets the patience has chosen the rule, so then no confirmations are needed.
        """
        state = self.state
        patience = self._preferences.patience
        space = self._source.space
        log_states = sum(one.size * math.log(one.count) for one, _ in space.discrete_parts)
        least = _LEAST_WORK
        if space.is_discrete and log_states < math.log(_LEAST_WORK):
            least = min(least, _VISITS_OF_EACH_STATE * math.exp(log_states) * self._step_work)
        is_confirmed = self._hits >= _CONFIRMATIONS or patience != DEFAULT_PATIENCE
        is_patient = state.work >= max((1 + patience) * state.gained, least)
        return patience < math.inf and is_patient and (is_confirmed or not confirmed)

    def _work_left(self) -> float:
        patience = max(self._preferences.patience / DEFAULT_PATIENCE, 1)
        return _MOST_WORK * patience - self.state.work

    def _steps_left(self) -> float:
        """The steps that each chain can still take within `maxfun`, less a reserve for descents."""
        left = self._limits.maxfun - self.state.nfev
        held = 0 if self._local is None else min(3 * self._local.cost, left / 2)
        return (left - held) / self._grid.chains - 1

    def _next_length(self) -> int:
        """Return the steps of the next anneal, which is normally twice as long as the last.

        If no further anneal would fit after it, it takes all the steps that are left.
        """
        steps = _FIRST_SWEEPS * self._sweep * 2.0 ** min(self.state.runs - 1, 30)
        steps = min(steps, _LONGEST * self._sweep**2)
        room = self._steps_left()
        if room < STAGES:
            raise Stop("maxfun")
        if self._preferences.capped:
            room = min(room, self._work_left() / self._step_work / self._grid.chains)
        seconds = _TIME_SHARE * (self._limits.deadline - time.monotonic())
        room = min(room, seconds / self._seconds_a_step)
        if room < min(steps, _FIRST_SWEEPS * self._sweep) and seconds < 1 and self.state.runs > 1:
            raise Stop("time_limit")
        return int(np.clip(room if room < 3 * steps else steps, STAGES, _MOST_STEPS))

    def _changes_of_single_moves(self) -> np.ndarray:
        """Return the energy changes between a few random states and their neighbours."""
        grid = self._grid
        problem = self._source
        origins = start.origins_of(grid, np.arange(min(grid.chains, 8)))
        _, x, energy = starts.evaluate(grid, self._workers, origins)
        self._spend(len(x))
        self._consider(x, energy)
        if self._steps_left() * grid.chains < 10 * TRIAL_STAGES:
            return np.ptp(energy, keepdims=True) if np.isfinite(energy).all() else energy
        x = x if problem.frozen else problem.space.with_samples(x, self._random)
        near = np.concatenate([_trial_states.around(problem, one, np.inf) for one in x])
        keys, given = np.zeros((len(near), 2), np.uint32), np.ones(len(near), bool)
        values = starts.evaluate(grid, self._workers, start.Origins(keys, near, given))[2]
        self._spend(len(near))
        with np.errstate(invalid="ignore"):
            finite = values[np.isfinite(values)]
            spread = finite.std(keepdims=True) if len(finite) else finite
            return np.append(np.diff(values.reshape(len(x), -1)), spread)

    def _anneal(self, schedule: Schedule, steps: int, *, is_trial: bool) -> list[Stage]:
        seed = np.uint32(self._random.integers(2**32))
        stages = list[Stage]()
        grid = evolve(self._grid, schedule=schedule, steps=steps, seed=seed)
        if self._limits.maxfun - self.state.nfev < 2 * grid.chains:
            raise Stop("maxfun")
        run = Run(grid, self._workers, None)
        count = TRIAL_STAGES if is_trial else STAGES
        changed = 0.0
        self._spend(grid.chains)
        try:
            self._compile(run)
            began = time.monotonic()
            for stage in range(1, count + 1):
                before = run.step
                self._advance(run, steps * stage // count)
                result = run.result("running")
                tally = totals(result.chain_states)
                now = float((tally.accepted - tally.flat).mean())
                rate = (now - changed) / max(run.step - before, 1)
                changed = now
                heat = float(result.chain_states.temperature[0])
                energy = finite_or_inf(result.energy.ravel(), np)
                stages.append(Stage(heat, rate, energy, result.best_energy.ravel()))
                if is_trial and temperatures.has_frozen(stages):
                    break
            self._seconds_a_step = (time.monotonic() - began) / run.step
        except (Stop, KeyboardInterrupt) as stop:
            is_interrupt = not isinstance(stop, Stop) or stop.reason == "interrupted"
            self._conclude(run, others=False, descends=not is_interrupt)
            raise
        self._conclude(run, others=True, descends=True)
        return stages

    def _compile(self, run: Run) -> None:
        """Compile the anneal in the background while the local search is being compiled."""
        if self._local is None:
            run.submit()
            self._local = LocalSearch(self._workers, self._grid.problem, self._grid.dtype, 1)
        run.compile()

    def _advance(self, run: Run, stop: int) -> None:
        while run.step < stop:
            if run.lowest <= self._limits.target:
                raise Stop("target")
            if reason := self._limits.urgent_reason():
                raise Stop(reason)
            left = (self._limits.maxfun - self.state.nfev) // self._grid.chains
            if left < 1:
                raise Stop("maxfun")
            before = run.step
            run.advance(int(min(run.next_stop(None), stop, before + left)), lambda _: None)
            self._spend((run.step - before) * self._grid.chains)

    def _spend(self, evaluations: int) -> None:
        state = self.state
        work = state.work + evaluations * self._step_work
        self.state = state._replace(nfev=state.nfev + evaluations, work=work)
        self._on_tick(self.state)

    def _consider(self, rows: np.ndarray, energies: np.ndarray) -> None:
        """Take note of the lowest of some states."""
        x = rows.reshape(len(rows), -1).astype(float)
        state = self.state
        state = state._replace(first=state.first or Point(x[0], float(energies[0])))
        energies = np.where(np.isfinite(energies), energies, np.inf)
        best = lowest(x, energies, state.best if len(state.best.x) else None)
        slack = _SAME * abs(best.energy) if best.energy < math.inf else 0
        if best.energy < state.best.energy - slack:
            self._hits = 0
            state = state._replace(gained=state.work)
        self._hits += int((energies <= best.energy + slack).sum())
        self.state = state._replace(best=best)

    def _conclude(self, run: Run, *, others: bool, descends: bool) -> None:
        """Record the outcome of an anneal, after a descent from its best state if `descends`.

        With `others`, also descend from as many of the next best states as is cheap.
        """
        result = run.result("running")
        space = self._source.space
        before = self.state.best
        energies = np.ravel(result.best_energy).astype(float)
        order = np.argsort(energies, kind="stable")
        rows = np.asarray(space.to_rows(result.best_x), float).reshape(-1, *space.rows)[order]
        energies = energies[order]
        try:
            if descends and self._local is not None and np.isfinite(energies[0]):
                self._cross(rows, energies)
                count = _DESCENT_SHARE * run.step * len(rows) / (2 * self._local.cost) * others
                count = int(np.clip(count, 1, self.state.minima.capacity))
                self._descend(rows[:count], energies[:count])
        finally:
            self._consider(rows, energies)
            self.state = self.state._replace(runs=self.state.runs + 1)
        if self.state.best.energy <= self._limits.target:
            raise Stop("target")
        if self.state.best.energy < before.energy or self.state.runs == 1:
            self._on_best(self.state)

    def _cross(self, rows: np.ndarray, energies: np.ndarray) -> None:
        """Improve the first state by crossover with the other states and the best so far."""
        structure, best = self._grid.problem.structure, self.state.best
        if structure is None or structure.couplings is None or self._source.frozen:
            return
        others = rows[1:, :, 0] if best.energy == math.inf else np.vstack([best.x, rows[1:, :, 0]])
        if all(one.kind == "spins" for one, _ in self._source.space.discrete_parts):
            others = np.concatenate([others, -others])  # A mirror image is often as good.
        rows[0, :, 0], change = crossover.crossed(structure.couplings, rows[0, :, 0], others)
        energies[0] += change

    def _descend(self, rows: np.ndarray, energies: np.ndarray) -> None:
        """Replace these states and their energies by local minima, in place."""

        def may_go_on(evaluations: int) -> bool:
            if self.state.nfev + evaluations > self._limits.maxfun:
                return False
            self.state = self.state._replace(nfev=self.state.nfev + evaluations)
            return True

        def search(rows: np.ndarray, instance: Any) -> Any:
            assert self._local is not None
            return self._local.descend(rows, instance, may_go_on)

        x, instance = rows.reshape(len(rows), -1), np.zeros(len(rows), np.int32)
        found = descend_mixed(self._source, search, x, instance, self._workers.devices.listed)
        lower = np.isfinite(found.energy)
        rows[lower], energies[lower] = found.x.reshape(rows.shape)[lower], found.energy[lower]
        minima = self.state.minima
        for point in map(Point, found.x[found.done], found.energy[found.done].tolist()):
            minima = minima.including(point)
        nfev = self.state.nfev + int(found.evaluations.sum())
        self.state = self.state._replace(minima=minima, nfev=nfev)
