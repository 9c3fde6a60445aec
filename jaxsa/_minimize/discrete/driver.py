"""Connect a discrete search to the arguments of `minimize`, its checkpoint and its result."""

import contextlib
import math
import sys
from typing import Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._minimize import inputs, result
from jaxsa._minimize.checkpoint import SearchCheckpoint
from jaxsa._minimize.discrete import setup
from jaxsa._minimize.discrete.search import DiscreteSearch
from jaxsa._minimize.state import Limits, Minima, SearchState, Stop
from jaxsa._minimize.strategy import Preferences
from jaxsa._runner import memory
from jaxsa._runner.devices import Devices
from jaxsa._runner.progress import Progress
from jaxsa._runner.workers import Workers
from jaxsa.problems import _domains
from jaxsa.problems._host import CallerSettings, numpy_energy, original_errors
from jaxsa.problems._problem import Problem, name_of

_UNUSED = {"method": "auto", "integrality": None, "workers": 1, "vectorized": False, "jac": None}
_NOT_A_MINIMUM = "The search was cut short before x was known to be a local minimum."
_QUARTERS = 4  # Energies that are multiples of 1/4 are still exact in float32.


def _read_problem(given: dict[str, Any]) -> Problem:
    for name, usual in (_UNUSED | {"constraints": (), "noisy": None}).items():
        value = given[name]
        is_empty = (
            value is None or value is False or (isinstance(value, list | tuple) and not value)
        )
        if not is_empty and not (isinstance(value, str | int) and value == usual):
            advice = "add a penalty to the energy" if name == "constraints" else "leave it out"
            raise ValueError(f"{name} does not apply to a problem with a domain: {advice}")
    fun = given["fun"]
    options = {key: given[key] for key in ("x0", "bounds", "domain") if given[key] is not None}
    if not (isinstance(given["args"], tuple) and not given["args"]):
        options["args"] = given["args"]
    if isinstance(fun, Problem):
        return fun.replace(**options) if options else fun
    try:
        return Problem(fun, **options)
    except TypeError as error:
        if "JAX cannot trace" not in str(error):
            raise
    notice = "JAX cannot compile this function, so it is called state by state, which is slower"
    print(f"jaxsa: {notice}; write it with jax.numpy", file=sys.stderr)
    return Problem(numpy_energy(fun), name=name_of(fun), **options)


def _is_exact_in_float32(problem: Problem) -> bool:
    if problem.on_host or problem.outgrows_float32:
        return False
    return _domains.are_whole(_QUARTERS * _domains.random_energies(problem))


def _signature_for(problem: Problem) -> Any:
    """Return a function that gives the same array for states that are the same solution.

    A closed tour is the same from any starting city and, if it is symmetric, in either direction.
    """
    if (tour := setup.tour_of(problem)) is None or tour.has_depot:
        return np.asarray

    def neighbours(x: np.ndarray) -> np.ndarray:
        pairs = np.stack([np.roll(x, 1), np.roll(x, -1)], axis=1)[np.argsort(x)]
        return np.sort(pairs, axis=1) if tour.symmetric else pairs

    return neighbours


def minimize_discrete(given: dict[str, Any], limits: Limits, preferences: Preferences) -> Any:
    """`given` has the arguments of `minimize`, from which the other two were read."""
    problem = _read_problem(given)
    keep = checks.integer("keep", given["keep"])
    callback = inputs.read_callback(given["callback"])
    settings = CallerSettings.now()
    device = inputs.read_device(given["devices"])
    space = problem.space
    dtype = "float32" if _is_exact_in_float32(problem) else "float64"

    def on_tick(state: SearchState) -> None:
        best = state.best.energy
        report.reach(state.nfev, f"best {best:.9g}" if best < np.inf else "starting")
        checkpoint.save_if_due(state)

    def on_best(state: SearchState) -> None:
        with contextlib.suppress(StopIteration), settings.restored():
            if state.best.energy == math.inf or not callback(result.so_far(space, state), 1):
                return
        raise Stop("callback")

    with contextlib.ExitStack() as stack:
        checkpoint = SearchCheckpoint(given["checkpoint"], problem, keep, stack)
        report = Progress(problem.name, None, given["progress"])
        stack.callback(report.close)
        stack.enter_context(jax.enable_x64(settings.x64 or dtype == "float64"))
        stack.enter_context(original_errors())
        options = {"dtype": dtype, "platform": "cpu" if device.platform == "cpu" else None}
        admitted = setup.admitted_grid(problem, preferences.chains, limits.maxfun, **options)
        checks.warn(admitted.doubts, stacklevel=4)
        memory.check_fits(admitted.grid)
        workers = Workers(Devices(device), 1 if problem.on_host else None)
        stack.callback(workers.close)
        blank = SearchState(Minima(keep, _signature_for(admitted.grid.problem)))
        state = checkpoint.restored_exactly(blank, lambda x: _own_energy(problem, x))
        random = checkpoint.reseeded(inputs.read_seed(given["seed"]))
        parts = admitted.grid, workers, limits, preferences, random, state, on_tick, on_best
        search = DiscreteSearch(problem, *parts)
        try:
            reason, notes = _run(search, space, keep)
        finally:
            checkpoint.save(search.state)
        found = _conclude(problem, search.state, reason, notes + checkpoint.notes, limits, keep)
        return result.MinimizeResult(found, **checkpoint.fields)


def _run(search: DiscreteSearch, space: Any, keep: int) -> tuple[str, list[str]]:
    try:
        return search.run(), []
    except Stop as stop:
        return stop.reason, [stop.note] if stop.note else []
    except KeyboardInterrupt:
        if not len(search.state.best.x):
            raise
        return "interrupted", []
    except Exception as error:
        result.attach_best(error, space, search.state, keep)
        raise


def _own_energy(problem: Problem, x: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(problem(problem.space.from_rows(x.reshape(problem.space.rows))))


def _conclude(
    problem: Problem, state: SearchState, reason: str, notes: list[str], limits: Limits, keep: int
) -> Any:
    minima = list(state.minima.points[:keep])
    if state.best.energy == math.inf:
        reason = "undefined" if reason in ("converged", "maxfun") else reason
    elif minima and minima[0].energy <= state.best.energy:
        state = state._replace(best=minima[0])
    else:
        notes = [*notes, _NOT_A_MINIMUM]
    message = result.MESSAGES[reason]
    if 0 < (above := state.best.energy - limits.target) < math.inf:
        message += f" It is {above:.3g} above the target."
    return result.MinimizeResult(
        result.so_far(problem.space, state, minima),
        success=result.is_success(reason, limits.target),
        status=list(result.MESSAGES).index(reason),
        reason=reason,
        message=" ".join([message, *notes]),
        standard_error=0.0,
        failures=0,
        constr=[],
        constr_violation=0.0,
        maxcv=0.0,
    )
