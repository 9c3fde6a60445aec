"""`jaxsa.quench`: descend from the best state of every chain to the bottom of its well."""

import contextlib
import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core import checks
from jaxsa._core.each import pick
from jaxsa._core.tree import evolve, is_traced
from jaxsa._engine.admission import admit
from jaxsa._engine.grid import Grid
from jaxsa._minimize.batched.local_search import LocalSearch
from jaxsa._minimize.batched.polish import (
    Polished,
    RowMap,
    polish,
    traced_in_float64,
)
from jaxsa._minimize.descent.lbfgs import StepLimits, iteration_limit
from jaxsa._minimize.evaluate.compiled import energy_and_gradient
from jaxsa._minimize.evaluate.tracing import NotCompiled
from jaxsa._result import Result, StudyResult
from jaxsa._runner.devices import Devices
from jaxsa._runner.progress import Progress
from jaxsa._runner.workers import Workers
from jaxsa.problems._host import HostEnergy, WithGradient, as_energy, original_errors, state_of
from jaxsa.problems._problem import Problem

# The first and the longest step, as fractions of a coordinate's typical size. They are short, so
# that a descent seldom leaves the well that it began in.
_FIRST_STEP, _LONGEST_STEP = 0.005, 0.1
# The most stored energies that are recomputed, to check that the problem is the same.
_CHECKED = 16
_AGREEMENT = 1e-3  # The relative tolerance of that check.
_DISCRETE_TILE = 8  # The number of states in one compiled call.
_MOST_TURNS = 100  # The most alternations between the discrete and the continuous sites of a state.
_QUENCHED = "The best states were quenched; the other quantities are those of the anneal."


def quench(
    result: Any, problem: Any = None, *, progress: bool | None = None, devices: Any = None
) -> Any:
    """Take the best state of every chain to a local minimum, by L-BFGS in float64.

    An anneal ends a little above the bottom of its well, so quench a result before you count its
    successes. Bounds and frozen sites are respected. Discrete sites descend by single moves.

    Args:
        result: A `Result` or a `StudyResult`.
        problem: The problem, if the result came from a file; for a study, the `Study` will do.
        progress: Whether to report on stderr; by default, once it has taken a second.
        devices: Where to run, as for `sweep`.

    Returns:
        A copy with new `best_x` and `best_energy`, in float64. Its last states are unchanged, so a
        sweep that resumes from it continues the anneal.

    >>> import jaxsa
    >>> warm = jaxsa.sweep(jaxsa.Grid(jaxsa.problems.lennard_jones(4), schedule=0.1, chains=8))
    >>> round(float(quench(warm).best[1]), 9)
    -6.0
    """
    if not isinstance(result, Result | StudyResult):
        raise TypeError(f"quench takes the result of jaxsa.sweep, got {type(result).__name__}")
    grids = list(result.items()) if isinstance(result, StudyResult) else [({}, result)]
    if any(is_traced(one.best_energy) for _, one in grids):
        raise TypeError("quench runs on the host: under jit, vmap or grad, use jaxsa.argmin")
    total = sum(one.energy.size for _, one in grids)
    report = Progress("quench", total, progress, unit="chains")
    with contextlib.closing(report):
        quenched = {
            tuple(labels.values()): _quenched(
                one, _problem_of(one, problem, labels), devices, report
            )
            for labels, one in grids
        }
    if isinstance(result, StudyResult):
        return StudyResult(result.axes, result.status, quenched)
    return quenched[()]


def _problem_of(result: Result, given: Any, labels: dict[str, Any]) -> Problem:
    if hasattr(given, "axes") and labels:
        given = given.grid(**labels)
    given = result.grid if given is None else given
    if not isinstance(problem := getattr(given, "problem", given), Problem):
        raise ValueError(
            "this result does not hold its energy, as one from a file does not: call "
            "quench(result, problem), or for a study quench(results, study)"
        )
    if problem.instances != result.instances:
        raise ValueError(
            f"the result has {result.instances or 'no'} instances, and the problem has "
            f"{problem.instances or 'none'}"
        )
    return problem


def _quenched(result: Result, problem: Problem, devices: Any, report: Progress) -> Result:
    space = problem.space
    shape = result.energy.shape
    state = space.tree.unflatten(jax.tree.leaves(jax.device_get(result.best_x)))
    x = np.asarray(space.to_rows(state, "the result's state"), float).reshape(-1, space.size)
    before = np.asarray(result.best_energy, float).ravel()
    instance = np.arange(len(x), dtype=np.int32) // (len(x) // (problem.instances or 1))
    _check_energies(problem, x, before, instance)
    descend = _descend_discrete if space.domains else descend_continuous
    found = descend(problem, x, instance, devices, report)
    is_finite = np.isfinite(found.energy)
    best_x = np.where(is_finite[:, None], found.x, x).reshape(*shape, *space.rows)
    notes = [_QUENCHED]
    if unfinished := int((np.isfinite(before) & ~found.done).sum()):
        notes.append(f"{unfinished:,} of {len(x):,} quenches did not end at a local minimum.")
        checks.warn(notes[1:], stacklevel=5)
    record = json.loads(result.record)
    key = "notes" if result.grid is None else "remarks"
    record[key] = list(dict.fromkeys(record[key] + notes))
    energy = np.where(is_finite, found.energy, before).reshape(shape)
    return evolve(
        result, best_x=space.from_rows(best_x), best_energy=energy, record=json.dumps(record)
    )


def descend_continuous(
    problem: Problem, x: np.ndarray, instance: Any, devices: Any, report: Progress
) -> Polished:
    """Take flat states to the bottom of their wells. Any discrete sites stay as they are."""
    try:
        return _descend_compiled(traced_in_float64(problem), x, instance, devices, report)
    except NotCompiled:
        return _descend_on_host(problem, x, instance, report)


def descend_mixed(
    problem: Problem, search: Callable[[Any, Any], Any], x: np.ndarray, instance: Any, devices: Any
) -> Polished:
    """Alternate `search` on the discrete sites with descents of the others, until neither gains."""
    space = problem.space
    quiet = Progress("", None, False)
    rows, energy, done = search(x.reshape(-1, *space.rows), instance)
    x, evaluations = rows.reshape(x.shape).astype(float), np.zeros(len(x), int)
    left = np.flatnonzero(np.isfinite(energy) & (not space.is_discrete))
    for _ in range(_MOST_TURNS):
        if not len(left):
            break
        smooth = descend_continuous(problem, x[left], instance[left], devices, quiet)
        rows, lower, is_minimum = search(smooth.x.reshape(-1, *space.rows), instance[left])
        x[left], energy[left] = rows.reshape(smooth.x.shape), np.fmin(lower, smooth.energy)
        done[left] = is_minimum & smooth.done
        evaluations[left] += smooth.evaluations
        left = left[(x[left] != smooth.x).any(axis=1)]
    done[left] = False
    return Polished(x, energy, done, evaluations)


def _descend_discrete(
    problem: Problem, x: np.ndarray, instance: Any, devices: Any, report: Progress
) -> Polished:
    chosen = Devices(devices, one_each=problem.on_host)
    with jax.enable_x64(True), original_errors(), contextlib.closing(Workers(chosen)) as workers:
        starts = problem.space.from_rows(x[:1].reshape(1, *problem.space.rows))
        admitted = admit(Grid(problem, chains=1, starts=starts), instances=True)
        search = LocalSearch(workers, admitted.grid.problem, "float64", _DISCRETE_TILE)
        found = descend_mixed(problem, search.descend, x, instance, devices)
    report.add(len(x))
    return found


def _check_energies(problem: Problem, x: np.ndarray, stored: np.ndarray, instance: Any) -> None:
    """Refuse a problem that is not the one that was annealed, such as one edited since."""
    finite = np.flatnonzero(np.isfinite(stored))
    chosen = np.unique(
        finite[np.linspace(0, len(finite) - 1, min(_CHECKED, len(finite))).astype(int)]
    )
    wrong = []
    for i in chosen:
        one = problem.instance(instance[i]) if problem.instances else problem
        now = float(one(one.space.from_rows(x[i].reshape(one.space.rows))))
        tolerance = _AGREEMENT * (abs(stored[i]) + np.ptp(stored[finite])) + 1e-6
        if not abs(now - stored[i]) <= tolerance:
            wrong.append(f"a state that had the energy {stored[i]:.7g} now has {now:.7g}")
        elif not wrong:
            return
    if 2 * len(wrong) > len(chosen):
        raise ValueError(f"the result comes from another problem: {wrong[0]}")


def _limits(problem: Problem, x: Any, xp: Any) -> StepLimits:
    """The bounds for one flat state, in which frozen and discrete sites are pinned."""
    space = problem.space
    size = problem.space.size
    sides = (-np.inf, np.inf) if problem.low is None else (problem.low, problem.high)
    frozen = np.isin(np.arange(size) // space.site_size, space.frozen)
    frozen |= space.discrete_sites.repeat(space.site_size)
    low, high = (xp.where(frozen, x, xp.broadcast_to(side, space.rows).ravel()) for side in sides)
    wraps = np.ravel(np.equal(problem.boundary, "wrap")) & np.ones(size, bool) & (low < high)
    # Particles share one length. Other coordinates may each have units of their own.
    length = (
        xp.full(size, x.reshape(space.rows).std(axis=0).max()) if space.site_size > 1 else abs(x)
    )
    length = xp.where(xp.isfinite(high - low) & (space.site_size == 1), high - low, length)
    unit = xp.where(length > 0, length, 1)
    return StepLimits(low, high, wraps & xp.isfinite(high - low), unit, _FIRST_STEP, _LONGEST_STEP)


def _descend_row(family: Problem, row: tuple[Array, Array]) -> Polished:
    x = row[0]
    problem = pick(family, row[1])
    limits = _limits(problem, x, jnp)
    start = jnp.clip(x, limits.low, limits.high)
    return polish(functools.partial(energy_and_gradient, problem), start, limits)


def _descend_compiled(
    traced: Problem, x: Any, instance: Any, devices: Any, report: Progress
) -> Polished:
    with jax.enable_x64(True), contextlib.closing(Workers(Devices(devices))) as workers:
        parts = []
        descents = RowMap(workers, _descend_row, traced, (x, instance))
        for positions, found in descents.each_batch((x, instance)):
            parts.append(found)
            report.add(len(positions))
    return Polished(*map(np.concatenate, zip(*parts, strict=True)))


def _descend_on_host(
    family: Problem, x: np.ndarray, instance: np.ndarray, report: Progress
) -> Polished:
    """Descend with SciPy, for an energy that JAX cannot differentiate.

    SciPy takes finite differences unless the function supplies its own gradient.
    """
    from scipy.optimize import Bounds, minimize

    def descend(problem: Problem, start: np.ndarray) -> tuple[Any, ...]:
        energy = problem.energy
        args = problem.args
        limits = _limits(problem, start, np)
        function = energy.function if isinstance(energy, HostEnergy) else energy
        unit = limits.unit
        exact = isinstance(function, WithGradient)

        def inside(u: np.ndarray) -> np.ndarray:
            return np.clip(u * unit, limits.low, limits.high)  # type: ignore[no-any-return]

        def evaluate(u: np.ndarray) -> Any:
            value = as_energy(np.asarray(function(state_of(problem.space, inside(u)), *args)))
            return (value, np.ravel(function.gradient(inside(u))) * unit) if exact else value  # type: ignore[attr-defined]

        most = iteration_limit(len(start))
        options = {"ftol": 1e-14, "gtol": 0, "maxiter": most, "maxfun": most * (2 * len(start) + 1)}
        bounds = Bounds(limits.low / unit, limits.high / unit)
        found = minimize(
            evaluate,
            start / unit,
            (),
            "L-BFGS-B",
            exact or "3-point",
            bounds=bounds,
            options=options,
        )
        report.add(1)
        return inside(found.x), found.fun, np.isfinite(found.fun) and found.status != 1, found.nfev

    with jax.enable_x64(True), np.errstate(all="ignore"):
        ends = [
            descend(family.instance(i) if family.instances else family, start)
            for start, i in zip(x, instance, strict=True)
        ]
    return Polished(*map(np.array, zip(*ends, strict=True)))
