"""The compiled iteration of bounded L-BFGS, for many points at once.

optax gives the direction. Its line searches loop within an iteration, so under `vmap` every point
would wait for the slowest. Here an iteration takes one gradient, and a refused step is tried again
shorter in the next. Lengths are in units, and no rule depends on the scale of the energy.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxsa._core.tree import evolve, node, select
from jaxsa._minimize.objective import is_pairwise
from jaxsa.problems._box import wrap
from jaxsa.problems._host import HostTicket
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._problem import Problem

_EPS = np.finfo(np.float64).eps
SPACING = 1e-7  # The step of central differences, in units.
_ARMIJO = 1e-4  # The usual fraction of the predicted fall that a step must achieve.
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
    binding: Any  # Each particle's share of a pair energy.
    step: Any  # The next step to try.
    reach: Any  # The most that a step may move any coordinate.
    flattest: Any  # The smallest gradient so far, to within a factor 2.
    idle: Any  # Iterations since there was progress.
    done: Any
    pair: Any  # The latest step, and the change of gradient over it.
    history: Any  # The state of optax's L-BFGS.


@node
class Request:
    """The host's instructions to each run, for one compiled call."""

    restart: Any
    x: Any  # Where to restart.
    tolerance: Any  # A fall smaller than this is not progress.
    pressure: Any  # The run adds this much times Σ|xᵢ − centre|² to a pair energy.

    @classmethod
    def start_at(cls, x: np.ndarray) -> "Request":
        return cls(np.ones(len(x), bool), x, np.zeros(len(x)), np.zeros(len(x)))


def blank(problem: Problem, lanes: int, memory: int) -> LBFGSState:
    """Return NumPy states for runs that have not started."""
    point, number = np.zeros((lanes, problem.space.size)), np.zeros(lanes)
    pairs = np.zeros((lanes, memory, point.shape[1]))
    history = optax.ScaleByLBFGSState(np.int32(1), None, None, pairs, pairs, pairs[..., 0])
    binding = np.zeros((lanes, problem.sites * is_pairwise(problem)))
    counts = np.zeros(lanes, np.int32), np.ones(lanes, bool)
    return LBFGSState(
        point, number, point, binding, point, number, number, *counts, (point, point), history
    )


def evaluations(problem: Problem, exact: bool) -> int:
    """Return the evaluations that one iteration of one run costs."""
    return 1 if exact else 2 * problem.space.size + 1


def _slope(
    exact: bool, bounded: BoundedProblem, x: Array, pressure: Array
) -> tuple[Array, Array, Array]:
    """Return the energy, its gradient, and each particle's share of a pair energy."""
    problem, rows = bounded.problem, bounded.problem.space.rows
    nothing = jnp.zeros(problem.sites * is_pairwise(problem))
    if not exact:
        spacing = jnp.diag(SPACING * bounded.unit + 1e3 * _EPS * abs(x))
        points = x[None] + jnp.concatenate([spacing, -spacing, 0 * x[None]])
        points = jnp.clip(points, bounded.low[None], bounded.high[None])
        energies = jax.vmap(problem.energy_of_rows)(points.reshape(-1, *rows))
        apart = jnp.diagonal(points) - jnp.diagonal(points[len(x) :])
        return energies[-1], (energies[: len(x)] - energies[len(x) : -1]) / apart, nothing
    if isinstance(problem.energy, HostTicket):
        return *problem.energy.with_gradient(x), nothing
    if is_pairwise(problem):
        assert isinstance(problem.energy, Pairwise)
        binding, gradient = problem.energy.shares_and_gradient(x.reshape(rows))
        offsets = x.reshape(rows) - x.reshape(rows).mean(axis=0, keepdims=True)
        energy = (binding + pressure * (offsets**2).sum(axis=1)).sum()
        return energy, (gradient + 2 * pressure * offsets).ravel(), binding
    energy, gradient = jax.value_and_grad(problem.energy_of_rows)(x.reshape(rows))
    return energy, gradient.ravel(), nothing


def _iterate(exact: bool, bounded: BoundedProblem, now: LBFGSState, request: Request) -> LBFGSState:
    low, high, unit, tolerance = bounded.low, bounded.high, bounded.unit, request.tolerance
    fresh, trial = now.idle < 0, now.x + unit * now.step
    if (wraps := np.equal(bounded.problem.boundary, "wrap")).any():
        inside = ((trial >= low) & (trial <= high)) | ~wraps
        trial = jnp.where(inside | (low == high), trial, wrap(trial, low, high))
    trial = jnp.clip(trial, low, high)
    step = jnp.where(wraps, now.step, (trial - now.x) / unit)
    energy, gradient, binding = _slope(exact, bounded, trial, request.pressure)
    gradient = jnp.where(jnp.isfinite(gradient), gradient * unit, 0)

    # Armijo's rule decides. Where rounding hides the fall, Hager and Zhang's uses slopes alone.
    before, after = jnp.minimum(now.gradient @ step, 0), gradient @ step
    fall, noise = now.energy - energy, 4 * _EPS * abs(now.energy)
    good = (fall >= -_ARMIJO * before) | ((fall >= -noise) & (after < -before))
    good = fresh | (good & jnp.isfinite(energy) & ~now.done)
    x, energy, slope, binding = select(
        good, (trial, energy, gradient, binding), (now.x, now.energy, now.gradient, now.binding)
    )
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
    return LBFGSState(x, energy, slope, binding, step, reach, flattest, idle, done, pair, history)


def _curvature(step: Array, change: Array, slope: Array) -> tuple[Array, Array]:
    """Where the energy curves down, claim that it levels out three steps further on."""
    return step, jnp.where(step @ change > 0, change, step * (abs(slope) / (3 * step @ step)))


def _direction(history: Any, pair: tuple[Array, Array], gradient: Array) -> tuple[Array, Any]:
    """optax forms its pair from differences, so give it an earlier point that yields ours.

    Repeating a pair, as a refused step does, leaves the estimate of the Hessian as it was.
    """
    step, change = (jnp.where(jnp.isfinite(part), part, 0) for part in pair)
    earlier = history._replace(params=-step, updates=gradient - change)
    update = optax.scale_by_lbfgs(len(history.weights_memory)).update
    direction, history = update(gradient, earlier, jnp.zeros_like(step))
    return direction, history._replace(params=None, updates=None)


def _begin(now: LBFGSState, request: Request) -> LBFGSState:
    history = now.history._replace(
        weights_memory=jnp.where(request.restart[:, None], 0, now.history.weights_memory)
    )

    def reset(name: str, value: Any) -> Array:
        old = getattr(now, name)
        return jnp.where(request.restart.reshape(-1, *[1] * (old.ndim - 1)), value, old)

    first = {
        "x": request.x,
        "step": 0,
        "reach": 0.01,
        "flattest": np.inf,
        "idle": -1,
        "done": False,
    }
    return evolve(now, history=history, **{name: reset(name, first[name]) for name in first})


def iterate_all(
    exact: bool, shared: tuple[BoundedProblem, Array], lanes: tuple[LBFGSState, Request]
) -> tuple[LBFGSState, Array]:
    """Iterate until all runs are done or the limit is reached. Return the count as well."""
    (bounded, iterations), (states, request) = shared, lanes
    # All share one count, so that the history is indexed by a slice and not a gather.
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, states)
    iterate = jax.vmap(functools.partial(_iterate, exact, bounded), (axes, 0), axes)
    return lax.while_loop(
        lambda state: (state[1] < iterations) & ~state[0].done.all(),
        lambda state: (iterate(state[0], request), state[1] + 1),
        (_begin(states, request), jnp.int32(0)),
    )
