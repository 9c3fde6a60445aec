"""The driver prepares the function, connects the search to its surroundings, and runs it."""

import contextlib
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsa._core.tree import evolve, map_in_order
from jaxsa._minimize import blas, result
from jaxsa._minimize.checkpoint import SearchCheckpoint
from jaxsa._minimize.constraints import Constraints
from jaxsa._minimize.context import SAMPLE, Context
from jaxsa._minimize.evaluate.compiled import CompiledFunction
from jaxsa._minimize.evaluate.evaluator import Evaluator
from jaxsa._minimize.evaluate.host import Calling, UncompiledFunction
from jaxsa._minimize.evaluate.objective import Function
from jaxsa._minimize.evaluate.precision import Precision
from jaxsa._minimize.evaluate.tracing import CHECK_COST, CheckedTrace, NotCompiled
from jaxsa._minimize.evaluate.worker import Call
from jaxsa._minimize.methods.hopping import MOST_LISTED
from jaxsa._minimize.region import Region
from jaxsa._minimize.state import Limits, Minima, SearchState, Stop
from jaxsa._minimize.strategy import Preferences, Strategy
from jaxsa._minimize.structures.surfaces import with_sides
from jaxsa._runner.progress import Progress
from jaxsa._tracing.context import TraceContext
from jaxsa._tracing.mismatch import is_close
from jaxsa.problems._host import CallerSettings, HostEnergy
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem
from jaxsa.problems._starts import UniformStart
from jaxsa.problems._structure import Terms
from jaxsa.problems._tracing import trace_start

_LEAST_COMPILED = 4 * CHECK_COST  # A smaller budget cannot pay for checking a trace.
_DIVERGED_ENERGY = -1e250  # An energy this low in an open region is about to overflow.
_FLOAT32_TOLERANCE = 1e-7  # A trace may differ from its function by float32's rounding.
_SLOWER = (
    "JAX cannot compile this function as it is, so it is called point by point, which is slower; "
    "write it with jax.numpy, or wrap it in jaxsa.numpy_energy to drop this notice"
)
_FLOAT32 = "The energy does not run in float64, so it was evaluated in float32."
_SIDES = "Atoms were kept on their side of the frozen ones: give bounds to let them cross."


class SearchInputs(NamedTuple):
    """The checked arguments of `minimize`. `integer` has a flag for each coordinate."""

    problem: Problem
    args: tuple[Any, ...]
    calling: Calling
    constraints: Constraints
    integer: np.ndarray
    has_own_bounds: bool
    limits: Limits
    preferences: Preferences
    keep: int
    progress: bool | None
    callback: Callable[[Any, int], Any]
    random: np.random.Generator
    device: Any


def drive(given: SearchInputs, file: Any) -> Any:
    """Search with the compiled function if its trace is faithful, and otherwise uncompiled."""
    problem, calling, energy = given.problem, given.calling, given.problem.energy
    if isinstance(energy, Pairwise):
        from jaxsa._runner import memory  # This loads the engine, which most searches do without.

        memory.check_pairs_fit(problem)
    with contextlib.ExitStack() as stack:
        if given.device != jax.local_devices()[0] or jax.config.jax_default_device:  # type: ignore[attr-defined]
            stack.enter_context(jax.default_device(given.device))
        checkpoint = SearchCheckpoint(file, problem, given.keep, stack)
        as_it_is = problem.on_host or calling.jac or given.preferences.noisy
        spent = 0
        if not as_it_is and (given.limits.maxfun >= _LEAST_COMPILED or isinstance(energy, Terms)):
            try:
                return _search_compiled(given, checkpoint, stack)
            except NotCompiled as reason:
                spent = reason.evaluations
                if reason.text or calling.is_plain:
                    print(f"jaxsa: {f'{reason.text} {_SLOWER}'.strip()}", file=sys.stderr)
        plain = energy.function if isinstance(energy, HostEnergy) else energy
        call = Call(energy.in_python if isinstance(energy, Terms) else plain, given.args)
        precision = stack.enter_context(contextlib.closing(Precision(as_set=problem.on_host)))
        function = UncompiledFunction(call, problem.space, calling, precision)
        stack.callback(function.close)
        return _search(given, _with_traced_start(problem), function, checkpoint, spent)


def _search_compiled(
    given: SearchInputs, checkpoint: SearchCheckpoint, stack: contextlib.ExitStack
) -> Any:
    source = given.problem
    vectorized = given.problem.energy
    if given.calling.vectorized:  # The compiled form is called for one state at a time.
        one = lambda x, *args: vectorized(map_in_order(lambda a: a[..., None], x), *args)  # noqa: E731
        source = evolve(source, energy=one)
    trace = CheckedTrace(source, given.args)
    with jax.enable_x64(True):
        function = CompiledFunction(
            trace.problem, given.device, differentiate=given.calling.jac is None
        )
    stack.callback(function.close)
    return _search(given, trace.problem, function, checkpoint, trace.evaluations, trace)


def _with_traced_start(problem: Problem) -> Problem:
    if problem.draw_start is None or isinstance(problem.draw_start, UniformStart):
        return problem
    with jax.enable_x64(True):
        draw = trace_start(
            TraceContext(problem.space.rows, np.float64), problem.draw_start, problem.space
        )
    return evolve(problem, draw_start=draw)


def _search(
    given: SearchInputs,
    problem: Problem,
    function: Function,
    checkpoint: SearchCheckpoint,
    spent: int,
    trace: CheckedTrace | None = None,
) -> Any:
    """Run one search, and return its result.

    `spent` evaluations were already used by checks, or by a search whose trace proved wrong.
    """
    notes = [_FLOAT32] if trace and trace.is_float32 else []
    random = checkpoint.reseeded(given.random)
    container = given.problem.container
    if not given.has_own_bounds and (container is None or "bounds" in container.automatic):
        sided = with_sides(problem)
        if sided is not problem:
            notes.append(_SIDES)
        problem = sided
    report = Progress(problem.name, None, given.progress)
    settings = CallerSettings.now()

    def on_best(state: SearchState) -> bool:
        if state.best.energy < _DIVERGED_ENERGY and not region.closed.all():
            raise Stop("diverged")
        try:
            with settings.restored():
                so_far = result.so_far(problem.space, state)
                return bool(given.callback(so_far, int(state.by_descent)))
        except StopIteration:
            return True

    def on_tick(state: SearchState) -> None:
        report.reach(state.nfev, f"best {state.best.energy:.9g}")
        checkpoint.save_if_due(state)

    # NaN and infinity are handled as values, so NumPy need not warn of them.
    with contextlib.closing(report), jax.enable_x64(True), np.errstate(all="ignore"), blas.held():
        region = Region.of(problem, given.integer, random)
        if given.constraints:
            given.constraints.calibrate(region.starts(random, SAMPLE))
        state = SearchState(Minima(max(given.keep, MOST_LISTED)), nfev=spent)
        state = checkpoint.restored(state, function, region, given.constraints)
        held_back = int(trace is not None and trace.own_function is not None)
        limits = given.limits._replace(maxfun=given.limits.maxfun - held_back)
        watched = region.integer if (region.integer & region.free).any() else region.free
        evaluator = Evaluator(function, limits, state, watched, on_best, on_tick)
        if isinstance(function, CompiledFunction):
            function.while_waiting = evaluator.check_clock
        context = Context(evaluator, evaluator, region, given.constraints, random)
        strategy = Strategy(context, given.preferences, doubts_minima=checkpoint.doubts_minima)
        try:
            reason = strategy.verdict(_run(strategy, given.keep))
            energy = evaluator.state.best.energy
            if trace is not None and energy < math.inf:
                reason, energy = _own_energy(trace, strategy.context, reason)
        finally:
            checkpoint.doubts_minima = strategy.doubts_minima
            checkpoint.save(evaluator.state)
        notes += strategy.notes + checkpoint.notes
        found = result.conclude(strategy.context, reason, energy, notes, given.keep)
        return result.MinimizeResult(found, **checkpoint.fields)


def _run(strategy: Strategy, keep: int) -> str:
    try:
        return strategy.run()
    except (KeyboardInterrupt, Exception) as error:
        state = strategy.context.state
        space = strategy.context.region.problem.space
        # Ctrl-C that lands in a callback of the energy comes back as XLA's error.
        is_xla_error = isinstance(error, jax.errors.JaxRuntimeError)
        from_xla = is_xla_error and "KeyboardInterrupt" in str(error)
        if (isinstance(error, KeyboardInterrupt) or from_xla) and len(state.best.x):
            return "interrupted"
        result.attach_best(error, space, state, keep)
        raise


def _own_energy(trace: CheckedTrace, context: Context, reason: str) -> tuple[str, float]:
    """Return the reason to report, and the function's own value in place of its trace's."""
    evaluator = context.evaluator
    best = context.state.best
    before = trace.evaluations
    is_finished = reason in ("converged", "target", "maxfun")
    may_check = is_finished and evaluator.left >= CHECK_COST
    try:
        energy = trace.own_energy(best, context.region.unit, may_check=may_check)
    except NotCompiled as error:
        raise NotCompiled(error.text, context.state.nfev + error.evaluations - before) from None
    if evaluator.left >= 0:  # Otherwise this only repeats the last check of a stored search.
        evaluator.spend(trace.evaluations - before)
    if not math.isfinite(energy) and reason not in ("diverged", "interrupted"):
        return "undefined", energy
    is_unexplained = (
        is_finished and not may_check and not is_close(best.energy, energy, _FLOAT32_TOLERANCE)
    )
    return "maxfun" if is_unexplained else reason, energy
