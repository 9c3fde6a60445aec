"""The mean of any statistic of a chain, with its derivative through the whole anneal."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxsa._core import checks, derivatives
from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import evolve, is_traced
from jaxsa._engine import path_scores, start, watching, whole
from jaxsa._engine.admission import admit
from jaxsa._engine.grid import Grid
from jaxsa._result import Result
from jaxsa._results import notes, provenance
from jaxsa._results.data import by_sigma2, invalid_chains
from jaxsa._results.table import Estimate
from jaxsa._runner import kernel_choice, memory, transformed
from jaxsa._runner.sweep import sweep
from jaxsa._tuning.statistic import read_statistic, values_of
from jaxsa.schedules._schedules import check_schedule, sample

_SIGMA2 = ".sigma2"
_OF_TIME = r"\.(schedule|curve)\b.*"
_ADVICE = (
    "jaxsa.expected has derivatives in the schedule, sigma2, a Curve, the scales and weights of a "
    "move, the parameters of jaxsa.moves.parametric, and whatever the statistic closes over."
)
_FEWEST_GROUPS = 8
_GROUPS = 64  # Standard errors come from the spread among this many groups of chains.


@functools.partial(bounded_jit, static=1)
def _run_with_scores(paths: tuple[str, ...], grid: Grid) -> tuple[Result, dict[str, Array]]:
    """Run the grid, and return the result and each chain's scores for the leaves at `paths`.

    A score is the derivative of the log probability of the chain's path. The chains of all cells
    lie along the first axis.
    """
    moving = watching.of_move(paths)
    grid = watching.for_derivatives(grid, moving)
    model = start.model_of(grid)
    count = 0
    if of_time := tuple(path for path in paths if re.fullmatch(_OF_TIME, path)):
        model = evolve(model, slopes=path_scores.ScheduleSlopes(of_time))
        numbers, unravel = model.slopes.numbers(model)
        count = len(numbers)
    in_sigma = _SIGMA2 in paths or bool(count and grid.curve is not None)
    watcher = path_scores.PathScored(model.move, moving, grid.doubts_ties, in_sigma, count)
    model = evolve(model, move=watcher)
    chains = whole.begin(grid, model)
    chains, records = whole.run(grid, model, chains, 0, grid.steps, in_waves=False)
    scores = dict(chains.memory["scores"])
    if in_sigma:
        variances = jnp.broadcast_to(by_sigma2(grid, grid.sigma2), grid.shape).ravel()
        scores[_SIGMA2] = scores.pop(path_scores.SIGMA) / (2 * variances)
    if count:
        scores |= jax.vmap(unravel)(scores.pop(path_scores.SCHEDULE).astype(numbers.dtype))
    chains = evolve(chains, memory=chains.memory["move"])
    return transformed.outputs(grid, chains, records), scores


def _run(grid: Grid) -> tuple[Result, Array]:
    """Return the result, and placeholders for the log probability of each chain's path.

    The placeholders are zeros, because only their derivatives are used.
    """
    return transformed.run(grid), jnp.zeros(grid.shape, grid.dtype)


def _jvp_rule(grid: Grid, tangents: derivatives.Tangents) -> Any:
    """Differentiate `_run` with the paths held fixed, so that only their probabilities change."""
    transformed.check_differentiable(grid)
    check_schedule(grid.schedule, grid.steps)
    grid = derivatives.first_order(grid)
    result, scores = _run_with_scores(tuple(tangents), grid)
    _check_nonzero_temperature(grid, scores)
    scores = watching.checked_slopes(grid, scores)
    watching.check_density(scores)
    change = jnp.zeros(grid.shape, grid.dtype)
    for path, tangent in tangents.items():
        if path == _SIGMA2:
            own = scores[path].reshape(grid.shape) * by_sigma2(grid, tangent)
        else:
            terms = scores[path].reshape(change.size, -1) * tangent.reshape(1, -1)
            own = terms.sum(axis=1).reshape(grid.shape)
        change += own.astype(grid.dtype)
    if not is_traced(result):
        checks.warn(notes.doubts(grid, result.chain_states), stacklevel=2)
    fixed = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), result)
    return (result, jnp.zeros(grid.shape, grid.dtype)), (fixed, change)


def _check_nonzero_temperature(grid: Grid, scores: dict[str, Array]) -> None:
    if is_traced(scores) or np.isfinite(ravel_pytree(scores)[0]).all():
        return
    if not np.all(sample(grid.schedule, grid.steps, grid.steps)[1]):
        raise ValueError(
            "a temperature of zero has no derivative that a run can find, since no step goes "
            "uphill there: keep it fixed, or make it small and positive"
        )


_differentiable_run = derivatives.differentiable(
    _run, _jvp_rule, rf"\.sigma2|{_OF_TIME}|{watching.MOVE_NUMBERS}", _ADVICE
)


@jax.custom_jvp
def _weighted(values: Array, log_probabilities: Array) -> Array:
    """Return `values` unchanged, but add the score-function term to their derivatives."""
    return values


@_weighted.defjvp
def _weighted_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Subtract the mean of the cell's other chains as a baseline, which adds no bias."""
    values, _ = primals
    direct, scores = tangents
    axis = scores.ndim - 1
    count = scores.shape[-1]
    centred = values
    if count > 1:
        centred = (values - values.mean(axis, keepdims=True)) * (count / (count - 1))
    scores = scores.reshape(*scores.shape, *[1] * (values.ndim - scores.ndim))
    return values, direct + (centred * scores).astype(values.dtype)


def _of_each_chain(grid: Grid, statistic: Any) -> Array:
    function = read_statistic(statistic, grid)
    memory.check_fits(grid)
    with grid.precision():
        admitted = admit(grid, instances=True)
        if not is_traced((admitted.grid, jax.lax.iota(int, 1))):
            return values_of(function, sweep(grid))
    checks.warn(admitted.doubts, stacklevel=4)
    admitted = kernel_choice.settled(admitted, None)
    own = admitted.grid
    own = evolve(own, move=own.move.fitted(own.problem.space, own.dtype))
    result, log_probabilities = _differentiable_run(own)
    result = evolve(result, sigma2=own.sigma2, minimum=own.problem.minimum)
    if (trace := result.trace) is not None:
        # The traced temperatures depend directly on the schedule, so recompute them from it to
        # give them their derivatives.
        steps = (trace.step - 1).astype(own.typed_steps.dtype)
        temperatures = own.held_schedule(steps, own.typed_steps).astype(own.dtype)
        result = evolve(result, trace=evolve(trace, temperature=temperatures))
    values = values_of(function, provenance.labelled(result, admitted))
    is_invalid = invalid_chains(own, result.chain_states)
    is_invalid = is_invalid.reshape(*grid.shape, *[1] * (values.ndim - len(grid.shape)))
    return _weighted(values + jnp.where(is_invalid, jnp.nan, 0), log_probabilities)


def expected(grid: Grid, statistic: Any = "best_energy") -> Array:
    """The mean of a statistic over the chains of each cell, also under `grad`, `jit` and `vmap`.

    Its derivative is the total one, through the whole anneal: in the schedule, `sigma2`, a `Curve`,
    the scales and weights of the move, and the parameters of `jaxsa.moves.parametric`. It is
    unbiased, and its memory does not grow with the steps. Its noise does, so look at the standard
    error from `expected_gradient` before you trust it.

    Args:
        grid: The grid to run. For a derivative, its chains must not cooperate.
        statistic: "best_energy", "energy", "error", "acceptance", "jump_distance", "success", which
            is to reach the grid's `target`, or the name of an observable. Or a JAX function that
            takes the `Result` and gives a number or an array for each chain, from that chain alone.

    Returns:
        An array with the axes (d, sigma2), after any of instances and before the statistic's own.

    >>> import jaxsa
    >>> spring = jaxsa.Problem(lambda x: x**2 / 2, x0=0.0)
    >>> def energy(temperature):
    ...     grid = jaxsa.Grid(spring, sigma2=4.0, schedule=temperature, chains=50_000, steps=30)
    ...     return expected(grid, "energy").mean()
    >>> round(float(jax.grad(energy)(1.0)), 1)  # The heat capacity
    0.5
    """
    return _of_each_chain(grid, statistic).mean(axis=len(grid.shape) - 1)


def expected_gradient(
    make_grid: Callable[[Any], Grid], parameters: Any, statistic: Any = "best_energy"
) -> Estimate:
    """The gradient of ``expected(make_grid(parameters), statistic).mean()``, with its noise.

    The standard errors come from the spread among up to 64 groups of chains of the same run.

    Args:
        make_grid: A function from the parameters to a grid.
        parameters: A number, an array or any pytree of them.
        statistic: As for `expected`.

    Returns:
        An `Estimate`, whose `value` and `standard_error` have the structure of `parameters`.
    """
    if not callable(make_grid):
        raise TypeError(f"make_grid must be a function of the parameters, got {make_grid!r}")

    def means_of_groups(parameters: Any) -> tuple[Array, Array]:
        grid = make_grid(parameters)
        values = _of_each_chain(grid, statistic)
        count = math.prod(grid.shape)
        # If it can, each group has chains of every cell, so that cells which differ add no spread.
        groups = (
            np.arange(count) % (grid.chains if grid.chains >= _FEWEST_GROUPS else count) % _GROUPS
        )
        sizes = np.bincount(groups)
        sums = jax.ops.segment_sum(values.reshape(count, -1).mean(axis=1), groups, len(sizes))
        return sums / sizes, jnp.asarray(sizes / count, sums.dtype)

    parameters = jax.tree.map(lambda leaf: 1.0 * jnp.asarray(leaf), parameters)
    by_group, shares = jax.jacrev(means_of_groups, has_aux=True)(parameters)

    def mean(leaf: Array) -> Array:
        return (shares.reshape(-1, *[1] * (leaf.ndim - 1)) * leaf).sum(axis=0)

    def error(leaf: Array) -> Array:
        return jnp.sqrt(mean((leaf - mean(leaf)[None]) ** 2) / (len(leaf) - 1))

    return Estimate(jax.tree.map(mean, by_group), jax.tree.map(error, by_group))
