"""Acceptance over a (d, σ²) grid, from derivatives of the energy at given states."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxsa._core import checks, streams
from jaxsa._core.cache import bounded_jit
from jaxsa._core.space import as_state
from jaxsa._core.tree import is_traced, node, static
from jaxsa._engine.admission import admit
from jaxsa._engine.grid import Grid
from jaxsa.moves._walks import gaussian
from jaxsa.problems._problem import Problem
from jaxsa.theory._closed_forms import approximate
from jaxsa.theory._quadratic import exact

METHODS: dict[str, Callable[..., Array]] = {
    "quadratic": exact,
    "edgeworth": functools.partial(approximate, skewed=True),
    "gaussian": functools.partial(approximate, skewed=False),
}


@node
class Prediction:
    """The acceptance that `predict` expects in each cell.

    Attributes:
        method: The name of the model that was used.
        d: The values along the first axis.
        sigma2: The values along the second axis.
        acceptance: The predicted acceptance, of shape (d, sigma2).
        standard_error: Its sampling error over states and subsets, of the same shape.
    """

    method: str = static()
    d: tuple[int, ...] = static()
    sigma2: Any
    acceptance: Array
    standard_error: Array


def predict(
    problem: Problem,
    states: Any,
    *,
    sigma2: Any,
    d: int | Sequence[int] = 1,
    temperature: Any = 1.0,
    method: str = "quadratic",
    variance: str = "budget",
    scale: Any = 1.0,
    samples: int = 512,
    seed: Any = 0,
) -> Prediction:
    """Predict the acceptance of Gaussian moves, averaged over subsets and `states`.

    Only the Hessian's block on the moved coordinates is formed, by one Hessian-vector product
    for each. Bounds play no part: a proposal that they would reject is not counted as such.

    Args:
        problem: A problem whose energy is twice differentiable.
        states: One state, or many along any leading axes, such as a result's `x`. For the
            equilibrium acceptance they must come from equilibrium at `temperature`.
        sigma2, d, variance, seed: As for `jaxsa.Grid`.
        temperature: One positive number.
        method: "quadratic" (exact for the model), "edgeworth" or "gaussian".
        scale: A factor on each coordinate's increment, as for `jaxsa.moves.gaussian`.
        samples: How many (state, subset) pairs to average, spread evenly over the states.

    Returns:
        A `Prediction`, with an acceptance and its standard error for each (d, σ²).

    >>> import jaxsa
    >>> bowl = jaxsa.Problem(lambda x: (x**2).sum() / 2, x0=[0, 0])
    >>> predict(bowl, bowl.x0, sigma2=[3, 15]).acceptance.round(3).tolist()
    [[0.5, 0.25]]
    """
    if isinstance(problem, Problem) and problem.space.domains:
        raise ValueError(
            "the theory is for continuous sites: measure with jaxsa.acceptance instead"
        )
    move = gaussian(scale)
    grid = Grid(problem, d=d, sigma2=sigma2, variance=variance, seed=seed, move=move, kernel="wide")
    if problem.on_host:
        raise ValueError("a numpy_energy has no derivatives: measure with jaxsa.acceptance instead")
    rows = problem.space.to_rows(as_state("states", states), "states")
    rows = rows.reshape(math.prod(rows.shape[:-2]), problem.space.size)
    samples = checks.integer("samples", samples, low=2)
    if not len(rows):
        raise ValueError("states is empty: give at least one")
    chosen = np.arange(samples) * len(rows) // samples
    temperature = checks.scalar("temperature", temperature)
    method = checks.one_of("method", method, METHODS)
    admitted = admit(grid, finds=())
    if not is_traced(rows):
        admitted.check_at(rows[0].reshape(problem.space.rows))
    checks.warn(admitted.doubts)
    values = _sample(method, admitted.grid, rows[chosen], temperature)
    if not is_traced(values) and (bad := np.isnan(values).any(axis=(1, 2))).any():
        raise ValueError(
            f"the gradient or Hessian of the energy is not finite at state {chosen[bad][0]}"
        )
    # Samples of one state are not independent. With a single state, only the subsets vary.
    groups = np.unique(chosen, return_inverse=True)[1] if len(rows) > 1 else np.arange(samples)
    count = groups.max() + 1
    deviations = lax.stop_gradient(values - values.mean(0, keepdims=True))
    squares = (jax.ops.segment_sum(deviations, groups, int(count)) ** 2).sum(axis=0)
    error = jnp.sqrt(squares * float(count / (count - 1))) / samples
    return Prediction(method, grid.d, grid.sigma2, values.mean(axis=0), error)


@functools.partial(bounded_jit, static=1)
def _sample(method: str, grid: Grid, states: Array, temperature: Array) -> Array:
    """Return the acceptances as (sample, d, sigma2). Nested subsets share one Hessian block."""
    problem = grid.problem
    space = grid.problem.space
    scale = grid.move.fitted(space, grid.dtype).reach(())
    scale = jnp.broadcast_to(scale, space.rows).ravel()
    if grid.box is not None:
        scale *= jnp.broadcast_to(grid.box.low != grid.box.high, space.rows).ravel()

    def one(sample: tuple[Array, Array]) -> Array:
        x, key = sample
        sites = random.choice(key, space.movable, (max(grid.d),), replace=False)
        moved = (space.site_size * sites[:, None] + jnp.arange(space.site_size)[None]).ravel()

        def energy(shift: Array) -> Array:
            return problem.energy_of_rows(x.at[moved].add(scale[moved] * shift).reshape(space.rows))

        gradient, product = jax.linearize(jax.grad(energy), jnp.zeros(len(moved), x.dtype))
        hessian = lax.map(product, jnp.eye(len(moved), dtype=x.dtype), batch_size=16)
        rows = []
        for d in grid.d:
            k = d * space.site_size
            shared_by = d if grid.variance == "budget" else 1
            model = functools.partial(METHODS[method], gradient[:k], hessian[:k, :k])
            rows.append(jax.vmap(model, (0, None))(grid.sigma2 / shared_by, temperature))
        finite = jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
        return jnp.where(finite, jnp.stack(rows), jnp.nan)

    keys = random.split(streams.fused_key(jnp.stack([grid.seed, grid.seed])), len(states))
    values: Array = lax.map(jax.checkpoint(one), (states, keys))
    return values
