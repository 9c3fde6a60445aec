"""The driver sets up one search, runs it, and builds its result."""

import contextlib
import sys
from typing import Any

import jax
import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._minimize import outcome
from jaxsa._minimize.budget import Budget, Stop
from jaxsa._minimize.compiled import LEAST_BUDGET, CompiledFunction, NotCompiled
from jaxsa._minimize.context import Options, SearchContext
from jaxsa._minimize.minima import Minima
from jaxsa._minimize.objective import HostObjective, Objective
from jaxsa._minimize.region import Region
from jaxsa._runner import memory
from jaxsa._runner.devices import Devices
from jaxsa._runner.progress import Progress
from jaxsa._runner.workers import Workers
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.door import Door
from jaxsa._tracing.mismatch import is_close
from jaxsa._tracing.user_function import host_device
from jaxsa.problems._host import HostEnergy, HostTicket, Settings
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import Terms

_SLOWER = (
    "JAX cannot compile this function as it is, so it is called point by point, which is slower; "
    "write it with jax.numpy, or wrap it in jaxsa.numpy_energy to drop this notice"
)


def drive(problem: Problem, args: tuple[Any, ...], budget: Budget, options: Options) -> Any:
    """Search with the function compiled if that is faithful to it, and otherwise as it is."""
    memory.check_pairs_fit(problem)
    energy = problem.energy
    if not problem.on_host and (budget.left >= LEAST_BUDGET or isinstance(energy, Terms)):
        try:
            compiled = CompiledFunction.of(problem, args, budget)
            return _drive(compiled.problem, budget, options, compiled)
        except NotCompiled as reason:
            print(f"jaxsa: {f'{reason} ' if reason.args else ''}{_SLOWER}", file=sys.stderr)
            budget = Budget(budget.maxfun, budget.target, budget.deadline, nfev=budget.nfev)
    plain = energy.function if isinstance(energy, HostEnergy) else energy
    function = energy.in_python if isinstance(energy, Terms) else plain
    host = HostObjective(function, args, problem.space, budget)
    hosted = {"energy": HostTicket.issue(host), "packed_args": Arguments.of(()), "change": None}
    try:
        with jax.enable_x64(True):
            problem = Door(problem.space.rows, np.float64).admit(evolve(problem, **hosted))
        return _drive(problem, budget, options, host)
    finally:
        host.retired = True


def _drive(
    problem: Problem, budget: Budget, options: Options, function: CompiledFunction | HostObjective
) -> Any:
    host = function if isinstance(function, HostObjective) else None
    compiled = function if isinstance(function, CompiledFunction) else None
    device = jax.local_devices()[0] if host is None else host_device()
    with contextlib.ExitStack() as stack:
        report = Progress(problem.name, None, options.progress)
        stack.callback(report.close)
        _watch(budget, problem, report, options)
        stack.enter_context(jax.enable_x64(True))
        stack.enter_context(np.errstate(all="ignore"))  # NaN and infinity are handled as values.
        workers = stack.enter_context(contextlib.closing(Workers(Devices(device))))
        objective = Objective(problem, budget, workers, host)
        region = Region(objective, options.random)
        minima = Minima(lambda x: x / region.unit, options.keep)
        context = SearchContext(objective, budget, region, minima, options.random, options, stack)
        if (checkpoint := options.checkpoint) is not None:
            checkpoint.restore(context)
            stack.callback(checkpoint.save)
        notes, reserve = ([*compiled.notes], compiled.reserve) if compiled else ([], 0)
        budget.maxfun -= reserve
        try:
            reason = _search(context, notes)
        except KeyboardInterrupt:
            if not len(budget.x):
                raise
            reason = "interrupted"
        budget.maxfun += reserve
        if compiled is not None:
            reason = _settle(compiled, context, reason)
        return outcome.conclude(context, reason, notes)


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


def _search(context: SearchContext, notes: list[str]) -> str:
    """Run the search, and return the reason why it ended."""
    from jaxsa._minimize import methods, scheduler  # These load optax.
    from jaxsa._minimize.methods import hopping

    try:
        if len(context.budget.x):  # From a checkpoint, which may be at a limit already.
            context.budget.check()
        if not context.region.free.any():
            context.objective.energies(context.region.low[None])
        elif not hopping.search_alone(context, notes):
            scheduler.schedule(context, *methods.prepare(context))
    except Stop as stop:
        notes += [stop.note] if stop.note else []
        return stop.reason
    except (KeyboardInterrupt, jax.errors.JaxRuntimeError) as error:
        # Ctrl-C that lands in JAX's side of a host callback comes back as XLA's error.
        if not isinstance(error, KeyboardInterrupt) and "KeyboardInterrupt" not in str(error):
            raise
        if context.objective.host is not None:
            context.objective.host.retired = True
        raise KeyboardInterrupt from None
    return "converged"
