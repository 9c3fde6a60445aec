"""The driver sets up one search, runs it, and builds its result."""

import contextlib
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsa._core.tree import evolve, map_in_order
from jaxsa._minimize import blas, outcome
from jaxsa._minimize.budget import Budget, Stop
from jaxsa._minimize.compiled import LEAST_BUDGET, CompiledFunction, NotCompiled
from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.context import Options, SearchContext
from jaxsa._minimize.minima import Minima
from jaxsa._minimize.noise import Averages
from jaxsa._minimize.objectives import Objective
from jaxsa._minimize.objectives.compiled import CompiledObjective
from jaxsa._minimize.objectives.host import Calling, HostObjective
from jaxsa._minimize.objectives.worker import Call
from jaxsa._minimize.region import Region
from jaxsa._runner.devices import Devices
from jaxsa._runner.progress import Progress
from jaxsa._runner.workers import Workers
from jaxsa._tracing.door import Door
from jaxsa._tracing.mismatch import is_close
from jaxsa.problems._host import HostEnergy, Settings
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem
from jaxsa.problems._starts import UniformStart
from jaxsa.problems._structure import Terms
from jaxsa.problems._tracing import trace_start

_SLOWER = (
    "JAX cannot compile this function as it is, so it is called point by point, which is slower; "
    "write it with jax.numpy, or wrap it in jaxsa.numpy_energy to drop this notice"
)


def drive(
    problem: Problem,
    args: tuple[Any, ...],
    budget: Budget,
    options: Options,
    constraints: Constraints,
    calling: Calling,
) -> Any:
    """Search with the function compiled if that is faithful to it, and otherwise as it is."""
    if isinstance(problem.energy, Pairwise):
        from jaxsa._runner import memory  # It loads the engine, which most searches do without.

        memory.check_pairs_fit(problem)
    energy = problem.energy
    if not problem.on_host and (budget.left >= LEAST_BUDGET or isinstance(energy, Terms)):
        try:
            source = evolve(problem, energy=_for_one(energy)) if calling.vectorized else problem
            compiled = CompiledFunction.of(source, args, budget)
            with jax.enable_x64(True):
                workers = Workers(Devices(jax.local_devices()[0]))
                objective = CompiledObjective(compiled.problem, budget, constraints, workers)
            with contextlib.closing(workers):
                return _drive(objective, options, compiled)
        except NotCompiled as reason:
            if reason.args or calling.is_plain:
                print(f"jaxsa: {f'{reason} ' if reason.args else ''}{_SLOWER}", file=sys.stderr)
            budget = Budget(budget.maxfun, budget.target, budget.deadline, nfev=budget.nfev)
    plain = energy.function if isinstance(energy, HostEnergy) else energy
    call = Call(energy.in_python if isinstance(energy, Terms) else plain, args)
    with contextlib.ExitStack() as stack:
        bare = _without_energy(problem)
        return _drive(HostObjective(bare, budget, constraints, call, calling, stack), options, None)


def _for_one(vectorized: Callable[..., Any]) -> Callable[..., Any]:
    """As a function of one state, since the compiled form is batched anyway."""
    return lambda x, *args: vectorized(map_in_order(lambda leaf: leaf[..., None], x), *args)


def _without_energy(problem: Problem) -> Problem:
    """What a search on the host needs: the states, and any function that draws starts, traced."""
    draw = problem.draw_start
    if draw is not None and not isinstance(draw, UniformStart):
        with jax.enable_x64(True):
            draw = trace_start(Door(problem.space.rows, np.float64), draw, problem.space)
    return evolve(problem, energy=None, change=None, packed_args=None, draw_start=draw, stamp=None)


def _drive(objective: Objective, options: Options, compiled: CompiledFunction | None) -> Any:
    problem, budget = objective.problem, objective.budget
    with contextlib.ExitStack() as stack:
        report = Progress(problem.name, None, options.progress)
        stack.callback(report.close)
        _watch(budget, problem, report, options)
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(np.errstate(all="ignore"))  # NaN and infinity are handled as values.
        stack.enter_context(blas.threads())
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "Values in x were outside bounds")  # SLSQP's rounding.
        region = Region(objective, options.random)
        minima = Minima(lambda x: x / region.unit, options.keep)
        context = SearchContext(objective, budget, region, minima, options.random, options, stack)
        if (checkpoint := options.checkpoint) is not None:
            checkpoint.restore(context)
            stack.callback(checkpoint.save)
        notes, reserve = ([*compiled.notes], compiled.reserve) if compiled else ([], 0)
        budget.maxfun -= reserve
        averages = Averages(context)
        reason = _or_interrupted(budget, lambda: _search(context, averages, notes))
        reason = _or_interrupted(budget, lambda: averages.conclude(reason))
        budget.maxfun += reserve
        if compiled is not None:
            reason = _settle(compiled, context, reason)
        return outcome.conclude(context, reason, notes, averages.error)


def _or_interrupted(budget: Budget, run: Callable[[], str]) -> str:
    try:
        return run()
    except KeyboardInterrupt:
        if not len(budget.x):
            raise
        return "interrupted"


def _settle(compiled: CompiledFunction, context: SearchContext, reason: str) -> str:
    """Replace the best energy by the function's own value, and return the reason to report."""
    budget = context.budget
    if budget.unsettled is not None:
        budget.note_all(*budget.unsettled)
    context.minima.add(budget.x, budget.energy)
    before, searched_on = budget.energy, reason in ("converged", "target", "maxfun")
    checks = searched_on and budget.left >= LEAST_BUDGET // 4
    compiled.settle(budget, context.region.unit, checks=checks)
    context.minima.correct_best(budget.energy)
    unexplained = searched_on and not checks and not is_close(before, budget.energy, 1e-7)
    return "maxfun" if unexplained else reason


def _watch(budget: Budget, problem: Problem, report: Progress, options: Options) -> None:
    """Connect the user's callback, the progress report and the checkpoint to the budget."""
    settings = Settings.now()

    def on_best() -> bool:
        try:
            with settings.restored():
                return bool(options.callback(outcome.so_far(problem.space, budget), budget.phase))
        except StopIteration:
            return True

    def on_tick() -> None:
        report.reach(budget.nfev, f"best {budget.energy:.9g}")
        if options.checkpoint is not None:
            options.checkpoint.save(only_if_due=True)

    budget.on_best, budget.on_tick = on_best, on_tick


def _take_turns(context: SearchContext, averages: Averages) -> None:
    """Run the methods, and again if the best value turns out to have been luck."""
    from jaxsa._minimize import methods, scheduler

    while True:
        try:
            scheduler.Scheduler(context, *methods.prepare(context, averages), averages).run()
        except Stop as stop:
            if stop.reason != "target" or not averages.look_for_noise():
                raise
        else:
            if not averages.look_for_noise():
                return


def _search(context: SearchContext, averages: Averages, notes: list[str]) -> str:
    """Run the search, and return the reason why it ended."""
    from jaxsa._minimize.methods import hopping  # It loads SciPy.

    try:
        if len(context.budget.x):  # From a checkpoint, which may be at a limit already.
            averages.look_for_noise()
            context.budget.check()
        if not context.region.free.any():
            context.objective.energies(context.region.low[None])
        elif not hopping.search_alone(context, averages, notes):
            _take_turns(context, averages)
    except Stop as stop:
        notes += [stop.note] if stop.note else []
        return stop.reason
    except jax.errors.JaxRuntimeError as error:
        # Ctrl-C that lands in a callback of the energy comes back as XLA's error.
        if "KeyboardInterrupt" not in str(error):
            raise
        raise KeyboardInterrupt from None
    return "converged"
