"""The compiled iteration of bounded L-BFGS, for many points at once.

optax gives the direction. Its line searches loop within an iteration, so under `vmap` every point
would wait for the slowest. Here an iteration takes one gradient, and a refused step is tried again
shorter in the next. Lengths are in units, and no rule depends on the scale of the energy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.tree import node, select
from jaxsa._minimize.objectives import compiled
from jaxsa._tracing.single_precision import in_float32
from jaxsa.problems._box import wrap
from jaxsa.problems._problem import Problem

_EPS = np.finfo(np.float64).eps
_FLOAT32_NOISE = 16 * float(np.finfo(np.float32).eps)  # As a share of the energy.
SPACING = 1e-7  # The step of central differences, in units.
_ARMIJO = 1e-4  # The usual fraction of the predicted fall that a step must achieve.
_FIRST_REACH = 0.01  # In units.
_IDLE_EXACT, _IDLE_ROUGH = 12, 3  # A run ends after so many idle iterations: a heuristic.


@node
class BoundedProblem:
    """The problem, bounds and units that all runs of L-BFGS share."""

    problem: Problem
    low: Any
    high: Any
    unit: Any
    longest: Any  # The most that a step may ever move a coordinate.


@node
class LBFGSState:
    """The state of one run. The host holds many, along a leading axis."""

    x: Any
    energy: Any
    gradient: Any  # Per unit, and zero where it is not finite.
    step: Any  # The next step to try.
    reach: Any  # The most that a step may move any coordinate.
    flattest: Any  # The smallest gradient so far, to within a factor 2.
    idle: Any  # Iterations since there was progress.
    done: Any
    pair: Any  # The latest step, and the change of gradient over it.
    history: Any  # The state of optax's L-BFGS.


def blank(problem: Problem, lanes: int, memory: int) -> LBFGSState:
    """Return NumPy states for runs that have not started."""
    import optax  # It is slow to import, and most searches never get here.

    point, number = np.zeros((lanes, problem.space.size)), np.zeros(lanes)
    pairs = np.zeros((lanes, memory, point.shape[1]))
    history = optax.ScaleByLBFGSState(np.int32(1), None, None, pairs, pairs, pairs[..., 0])
    counts = np.full(lanes, -1, np.int32), np.zeros(lanes, bool)
    reach, flattest = number + _FIRST_REACH, number + np.inf
    return LBFGSState(
        point, number, point, point, reach, flattest, *counts, (point, point), history
    )


def evaluations(problem: Problem, exact: bool) -> int:
    """Return the evaluations that one iteration of one run costs."""
    return 1 if exact else 2 * problem.space.size + 1


def energy_and_gradient(exact: bool, bounded: BoundedProblem, x: Array) -> tuple[Array, Array]:
    problem, rows = bounded.problem, bounded.problem.space.rows
    if not exact:
        spacing = jnp.diag(SPACING * bounded.unit + 1e3 * _EPS * abs(x))
        points = x[None] + jnp.concatenate([spacing, -spacing, 0 * x[None]])
        points = jnp.clip(points, bounded.low[None], bounded.high[None])
        energies = jax.vmap(problem.energy_of_rows)(points.reshape(-1, *rows))
        apart = jnp.diagonal(points) - jnp.diagonal(points[len(x) :])
        return energies[-1], (energies[: len(x)] - energies[len(x) : -1]) / apart
    return compiled.energy_and_gradient(problem, x)


def iterate(
    exact: bool,
    bounded: BoundedProblem,
    now: LBFGSState,
    tolerance: Any = 0.0,
    penalty: Callable[[Array], tuple[Array, Array]] | None = None,
    rough: Array | None = None,
) -> LBFGSState:
    """One iteration of one run. A fall smaller than `tolerance` is not progress.

    If `rough` is true, the energy and its gradient are computed in float32.
    """
    low, high, unit = bounded.low, bounded.high, bounded.unit
    fresh, trial = now.idle < 0, now.x + unit * now.step
    if (wraps := np.equal(bounded.problem.boundary, "wrap")).any():
        inside = ((trial >= low) & (trial <= high)) | ~wraps
        trial = jnp.where(inside | (low == high), trial, wrap(trial, low, high))
    trial = jnp.clip(trial, low, high)
    step = jnp.where(wraps, now.step, (trial - now.x) / unit)
    evaluate = functools.partial(energy_and_gradient, exact, bounded)
    if rough is None:
        energy, gradient = evaluate(trial)
    else:
        precise = jax.jit(evaluate)  # So that it is traced once.
        energy, gradient = lax.cond(rough, functools.partial(in_float32, precise), precise, trial)
    if penalty is not None:
        energy, gradient = map(jnp.add, (energy, gradient), penalty(trial))
    gradient = jnp.where(jnp.isfinite(gradient), gradient * unit, 0)

    # Armijo's rule decides. Where rounding hides the fall, Hager and Zhang's uses slopes alone.
    before, after = jnp.minimum(now.gradient @ step, 0), gradient @ step
    fall, noise = now.energy - energy, 4 * _EPS * abs(now.energy)
    if rough is not None:  # The trapezoid rule gives a fall that float32 is too coarse for.
        hidden = rough & (abs(fall) <= _FLOAT32_NOISE * abs(now.energy))
        fall = jnp.where(hidden, -(before + after) / 2, fall)
    good = (fall >= -_ARMIJO * before) | ((fall >= -noise) & (after < -before))
    good = fresh | (good & jnp.isfinite(energy) & ~now.done)
    x, energy, slope = select(good, (trial, energy, gradient), (now.x, now.energy, now.gradient))
    pressed = ((x <= low) & (slope > 0)) | ((x >= high) & (slope < 0))
    free = jnp.where(wraps, low < high, ~pressed)
    slope_free = jnp.where(free, slope, 0)
    steepest, length = abs(slope_free).max(), abs(step).max()

    shorter = length * jnp.clip(jnp.nan_to_num(before / (2 * (fall + before))), 0.1, 0.5)
    reach = jnp.where(good, jnp.maximum(now.reach, 3 * length), shorter)
    reach = jnp.minimum(reach, bounded.longest)
    pair = _curvature(jnp.where(free, step, 0), jnp.where(free, gradient - now.gradient, 0), after)
    pair = select(
        fresh, (slope_free * (reach / steepest), slope_free), select(good, pair, now.pair)
    )
    direction, history = _direction(now.history, pair, slope_free)
    step = jnp.where(free & jnp.isfinite(direction), -direction, 0)
    step *= jnp.minimum(1, reach / abs(step).max())

    flatter = good & (steepest < now.flattest / 2)
    falling = jnp.where(good, fall, -before) > jnp.maximum(noise, tolerance)
    idle = jnp.where(fresh | falling | (flatter & (tolerance == 0)), 0, now.idle + 1)
    least = _EPS * abs(x) + (1e-60 if exact else 1e-5 * SPACING) * unit
    done = now.done | ~jnp.isfinite(energy) | ~(abs(step * unit) > least).any()
    done |= idle >= jnp.where(exact & (tolerance == 0), _IDLE_EXACT, _IDLE_ROUGH)
    flattest = jnp.where(flatter, steepest, now.flattest)
    step = jnp.where(done, 0, step)
    return LBFGSState(x, energy, slope, step, reach, flattest, idle, done, pair, history)


def _curvature(step: Array, change: Array, slope: Array) -> tuple[Array, Array]:
    """Where the energy curves down, claim that it levels out three steps further on."""
    return step, jnp.where(step @ change > 0, change, step * (abs(slope) / (3 * step @ step)))


def _direction(history: Any, pair: tuple[Array, Array], gradient: Array) -> tuple[Array, Any]:
    """optax forms its pair from differences, so give it an earlier point that yields ours.

    Repeating a pair, as a refused step does, leaves the estimate of the Hessian as it was.
    """
    import optax

    step, change = (jnp.where(jnp.isfinite(part), part, 0) for part in pair)
    earlier = history._replace(params=-step, updates=gradient - change)
    update = optax.scale_by_lbfgs(len(history.weights_memory)).update
    direction, history = update(gradient, earlier, jnp.zeros_like(step))
    return direction, history._replace(params=None, updates=None)


def iterate_all(
    exact: bool, shared: tuple[BoundedProblem, Array], states: LBFGSState
) -> tuple[LBFGSState, Array]:
    """Iterate until all runs are done or the limit is reached. Return the count as well."""
    bounded, iterations = shared
    # All share one count, so that the history is indexed by a slice and not a gather.
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, states)
    mapped = jax.vmap(functools.partial(iterate, exact, bounded), (axes,), axes)
    return lax.while_loop(
        lambda state: (state[1] < iterations) & ~state[0].done.all(),
        lambda state: (mapped(state[0]), state[1] + 1),
        (states, jnp.int32(0)),
    )
