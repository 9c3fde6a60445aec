"""Whole descents by L-BFGS: in NumPy for any function, or in a compiled loop on threads."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.tree import select
from jaxsa._minimize.context import Context
from jaxsa._minimize.descent import lbfgs
from jaxsa._minimize.descent.lbfgs import Iterate, StepLimits
from jaxsa._minimize.descent.subproblem import LEAST_STEP, AllowanceSpent, Subproblem
from jaxsa._minimize.evaluate.compiled import LOOP_WORK, CompiledFunction, energy_and_gradient
from jaxsa._minimize.evaluate.objective import Role
from jaxsa._minimize.state import Point, Stop
from jaxsa._runner.chunk_sizer import ChunkSizer

_CAPACITY = 4  # The number of starts that one compiled call can take.
# A decrease is no progress if it is less than this fraction of the height above the goal's ceiling.
_HOPELESS = 0.015
_SPACING = 1e-7  # The step of a difference, in units.


class DescentGoal(NamedTuple):
    """How far to take each descent. A fall smaller than `tolerance` is not progress.

    Minima above `ceiling` are of no interest, so a descent that settles there ends early.
    `pull` holds a spring constant for each axis, which draws particles towards their centre.
    """

    limits: StepLimits
    iterations: Any
    tolerance: Any = 0.0
    ceiling: Any = math.inf
    pull: Any = np.zeros(1)

    def with_pull(self, x: Any, energy: Any, gradient: Any) -> tuple[Any, Any]:
        rows = x.reshape(-1, len(self.pull))
        offsets = rows - rows.mean(axis=0, keepdims=True)
        forces = (self.pull[None] * offsets).ravel()
        return energy + forces @ offsets.ravel() / 2, gradient + forces

    def tolerance_at(self, xp: Any, energy: Any) -> Any:
        return xp.fmax(self.tolerance, _HOPELESS * (energy - self.ceiling))


class Ends(NamedTuple):
    """The points that some descents have reached, and whether each is a minimum."""

    x: np.ndarray
    energy: np.ndarray
    done: np.ndarray

    @classmethod
    def of(cls, ends: list[tuple[Any, ...]]) -> "Ends":
        x, energy, done = map(np.array, zip(*ends, strict=True))
        return cls(x, np.where(np.isfinite(energy), energy, np.inf), done.astype(bool))

    @property
    def points(self) -> list[Point]:
        return list(map(Point, self.x, self.energy.tolist()))


Relax = Callable[[np.ndarray, DescentGoal], Ends]
Task = Callable[[Relax], Ends]


class Relaxer:
    """Runs tasks that make descents. `memory` is the number of steps that L-BFGS remembers."""

    def __init__(self, context: Context, memory: int) -> None:
        self._context = context
        self._memory = memory

    def start(self, task: Task, allowance: float) -> Callable[[], Ends]:
        """Return a function that gives the task's outcome.

        The task's descents share `allowance` evaluations.
        """
        return lambda: task(functools.partial(self._relax, self._context.state.nfev + allowance))

    def _relax(self, end: float, starts: np.ndarray, goal: DescentGoal) -> Ends:
        objective = self._context.objective
        return Ends.of([self._relax_one(objective.adjusted(x), end, goal) for x in starts])

    def _relax_one(self, x: np.ndarray, end: float, goal: DescentGoal) -> tuple[Any, ...]:
        local = Subproblem(self._context, x, end)
        own = local.moving
        limits = StepLimits(*(one[own] if np.ndim(one) else one for one in goal.limits))
        now = lbfgs.begin(np, local.y, limits, self._memory)

        def evaluate(y: np.ndarray) -> tuple[float, np.ndarray]:
            if local.has_gradient:
                return goal.with_pull(y, *local.energy_and_gradient(y))
            energy = local.energies(y[None])[0]
            total = goal.with_pull(y, energy, 0)[0]
            if not total < now.energy:
                # Make sure that the step is refused, so that it needs no gradient.
                return total + 2 * lbfgs.ROUNDING * abs(total), 0 * y
            sizes = _SPACING * limits.unit + LEAST_STEP * abs(y)
            central = not goal.tolerance
            slopes = local.slopes(local.energies, y, energy, np.diag(sizes), central=central)
            return goal.with_pull(y, energy, slopes / sizes)

        with contextlib.suppress(AllowanceSpent):
            for _ in range(goal.iterations):
                now = lbfgs.iterate(np, evaluate, limits, now, goal.tolerance_at(np, now.energy))
                if now.done:
                    break
        return local.points(now.x[None])[0], now.energy, now.done


class _RelaxationState(NamedTuple):
    """The state of a compiled call, from which the next call can go on."""

    rows: Any  # For each descent, its latest point, then its energy, then whether it is a minimum.
    finished: Any  # The number of descents that are over.
    now: Iterate
    taken: Any  # The iterations of the present descent.


def _advance(
    shared: tuple[Any, DescentGoal, Array, Array], batch: _RelaxationState
) -> tuple[_RelaxationState, Array]:
    """Descend from the first `count` starts in turn, for at most `steps` iterations in all.

    Return the new batch and the number of iterations taken.
    """
    problem, goal, count, steps = shared

    def evaluate(x: Array) -> tuple[Array, Array]:
        return goal.with_pull(x, *energy_and_gradient(problem, x))

    def iterate(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        now, step = state
        tolerance = goal.tolerance_at(jnp, now.energy)
        return lbfgs.iterate(jnp, evaluate, goal.limits, now, tolerance), step + 1

    def one_start(state: tuple[_RelaxationState, Array]) -> tuple[_RelaxationState, Array]:
        (rows, k, now, taken), first = state
        fresh = lbfgs.begin(jnp, rows[k, :-2], goal.limits, len(now.history))
        now = select(taken == 0, fresh, now)
        last = jnp.minimum(steps, first + goal.iterations - taken)
        now, step = lax.while_loop(lambda s: ~s[0].done & (s[1] < last), iterate, (now, first))
        rows = rows.at[k].set(jnp.concatenate([now.x, jnp.stack([now.energy, now.done])]))
        taken += step - first
        is_over = now.done | (taken >= goal.iterations)
        return _RelaxationState(rows, k + is_over, now, jnp.where(is_over, 0, taken)), step

    return lax.while_loop(
        lambda s: (s[0].finished < count) & (s[1] < steps), one_start, (batch, jnp.int32(0))
    )


class CompiledRelaxer(Relaxer):
    """Runs tasks on threads. Their evaluations are counted when the outcome is collected."""

    def __init__(
        self, context: Context, memory: int, axes: int, function: CompiledFunction
    ) -> None:
        super().__init__(context, memory)
        self._function = function
        self._axes = axes  # The length of `DescentGoal.pull`.
        self._sizer = ChunkSizer(1)
        self._reserved = 0.0  # The allowances of the tasks whose outcomes have not been taken.
        x = np.zeros(context.region.size)
        limits = StepLimits(x, x, x > 0, x, 0.0, 0.0)
        self._blank = function.workers.devices.put_shared(lbfgs.begin(np, x, limits, memory))
        example = self._shared(DescentGoal(limits, 0), 0, 0), self._batch(x[None])
        self._program = function.compile(_advance, (), *example)

    def _shared(self, goal: DescentGoal, count: int, steps: int) -> Any:
        limits = goal.limits._replace(first=float(goal.limits.first))
        numbers = np.int32(goal.iterations), float(goal.tolerance), float(goal.ceiling)
        goal = DescentGoal(limits, *numbers, np.resize(goal.pull, self._axes))
        return self._function.shared, goal, np.int32(count), np.int32(steps)

    def _batch(self, starts: np.ndarray) -> _RelaxationState:
        rows = np.zeros((_CAPACITY, starts.shape[1] + 2))
        rows[: len(starts), :-2], rows[:, -2] = starts, np.inf
        return _RelaxationState(rows, np.int32(0), self._blank, np.int32(0))

    def start(self, task: Task, allowance: float) -> Callable[[], Ends]:
        """A task that might overrun the budget is put off, until it is known how much is left."""
        evaluator = self._context.evaluator
        program = self._program()
        taken = list[int]()

        def relax(allowed: float, starts: np.ndarray, goal: DescentGoal) -> Ends:
            rows = []
            for part in np.split(starts, range(_CAPACITY, len(starts), _CAPACITY)):
                batch = self._batch(part)
                while int(batch.finished) < len(part) and sum(taken) < allowed:
                    self._function.workers.check_open()
                    if evaluator.limits.urgent_reason() or self._function.is_interrupted:
                        break
                    steps = min(self._sizer.stop_after(0), allowed - sum(taken))
                    began = time.perf_counter()
                    batch, count = program(self._shared(goal, len(part), int(steps)), batch)
                    taken.append(int(count))
                    self._sizer.learn(taken[-1], [time.perf_counter() - began], 1)
                rows += list(np.asarray(batch.rows)[: len(part)])
            return Ends.of([(row[:-2], *row[-2:]) for row in rows])

        def submit(allowed: float) -> Any:
            quietly = np.errstate(all="ignore")(task)
            return self._function.workers.submit(quietly, functools.partial(relax, allowed))

        def outcome() -> Ends:
            self._reserved -= allowance
            running = future or submit(min(allowance, evaluator.left))
            try:
                self._function.wait(running)
            except (KeyboardInterrupt, Stop):  # A long descent's progress is worth a short wait.
                self._function.is_interrupted = True
                raise
            finally:
                ends: Ends = running.result()
                evaluator.spend(sum(taken), sum(taken), LOOP_WORK * sum(taken))
                evaluator.record(ends.x, ends.energy, Role.DESCENT)
            return ends

        self._reserved += allowance
        future = submit(allowance) if self._reserved <= evaluator.left else None
        return outcome
