"""One global search of a box with a fixed budget, as a pure function: anneal, and then polish."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa import moves, schedules
from jaxsa._core.tree import evolve
from jaxsa._engine import admission, whole
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import with_best
from jaxsa._minimize.batched.polish import Polished, polish
from jaxsa._minimize.descent.lbfgs import StepLimits, iteration_limit
from jaxsa.problems._problem import Problem
from jaxsa.schedules._curve import Curve

CHAINS = 32  # Fewer chains would not fill the vector lanes of a CPU.
MOST_STEPS = 2**30  # The most steps that the engine can count in one call.
_POLISHED = 2  # The number of best chains from which a descent is made.
# The first and the last temperature, as fractions of the energy gap between the median start and
# the lowest start.
_HOT, _COLD = 0.1, 0.001
# The first and the last median step, as fractions of the box. The steps follow a Cauchy
# distribution, so some of them cross the box at any temperature.
_STEPS = 0.2, 0.02
# The first and the longest step of a descent, as fractions of the box.
_FIRST_STEP, _LONGEST_STEP = 0.005, 0.25


class Budget(NamedTuple):
    chains: int
    steps: Any  # It may be traced, and is at most `MOST_STEPS`.

    @property
    def annealing(self) -> Any:
        """The evaluations before the descents. Each start is evaluated twice."""
        return self.chains * (self.steps + 2)

    def most_evaluations(self, size: int) -> Any:
        return self.annealing + _POLISHED * iteration_limit(size)


def search(
    energy: Callable[[Array], Array],
    low: Array,
    high: Array,
    guess: Array,
    key: Array,
    budget: Budget,
) -> Polished:
    """Minimise a function of a flat point. One chain begins at `guess`, unless that is NaN.

    The count of evaluations is that of the descents alone.
    """
    width = high - low
    chains, steps = budget

    def in_box(u: Array) -> Array:
        return jnp.clip(low + u * width, low, high)

    start_key, seed_key = jax.random.split(key)
    starts = jax.random.uniform(start_key, (chains, len(low)), low.dtype)
    guess = (guess - low) / width
    starts = starts.at[0].set(jnp.where(jnp.isnan(guess), starts[0], jnp.clip(guess, 0, 1)))
    energies = jax.vmap(lambda u: energy(in_box(u)))(starts)
    scale = _scale(energies)
    grid = Grid(
        Problem(
            lambda u: energy(in_box(u)) / scale, bounds=[(0, 1)] * len(low), boundary="reflect"
        ),
        sigma2=Curve(np.array([_COLD, _HOT]), np.square(_STEPS[::-1])),
        move=moves.cauchy(),
        schedule=schedules.geometric(_HOT, _COLD),
        order="cyclic",
        chains=chains,
        seed=jax.random.bits(seed_key, dtype=np.uint32),
        dtype=low.dtype,
    )
    grid = evolve(admission.admit(grid).grid, start_rows=starts[None, None, :, :, None])
    annealed = with_best(whole.anneal(grid, steps))
    best = annealed.best_x[_lowest_few(annealed.best_energy), :, 0]
    limits = StepLimits(
        low, high, np.False_, jnp.where(width > 0, width, 1), _FIRST_STEP, _LONGEST_STEP
    )
    ends = lax.map(lambda u: polish(jax.value_and_grad(energy), in_box(u), limits), best)
    lowest: Polished = jax.tree.map(lambda leaf: leaf[jnp.argmin(ends.energy)], ends)
    varied = (energies != lowest.energy).any() | (width == 0).all()
    return lowest._replace(evaluations=ends.evaluations.sum(), varied=varied)


# These two functions avoid sorting, which would keep the search from compiling as one function.


def _lowest_few(energies: Array) -> Array:
    places = []
    for _ in range(min(_POLISHED, len(energies))):
        places.append(jnp.argmin(energies))
        energies = jnp.where(jnp.arange(len(energies)) == places[-1], jnp.inf, energies)
    return jnp.stack(places)


def _scale(energies: Array) -> Array:
    """Return the median of the finite energies minus the lowest, or 1 if there is no such gap."""
    values = jnp.where(jnp.isfinite(energies), energies, jnp.inf)[:CHAINS]
    is_upper = 2 * (values[None] <= values[:, None]).sum(axis=1) > jnp.isfinite(values).sum()
    gap = jnp.where(is_upper, values, jnp.inf).min() - values.min()
    return jnp.where((gap > 0) & (gap < jnp.inf), gap, 1)
