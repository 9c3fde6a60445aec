"""Local minimisation of a few starts in one compiled call, each for only as long as it needs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core.tree import evolve
from jaxsa._minimize.context import Iterates
from jaxsa._minimize.methods.lbfgs import iteration

CAPACITY = 24  # The most starts in a call.
LONGEST_STEP = 0.4  # Of a particle, in bonds: a heuristic.
_MEMORY = 6
_NUMBERS = 8  # Those of a `Request`, less the weights of its pressure.
# A run ends once it falls by less than this share of its height above the ceiling.
HOPELESS = 0.015


class Pressure(NamedTuple):
    """The first phase of a two-phase descent (Locatelli and Schoen 2002), for offsets u = W(x − x̄).

    It adds pull · Σ|uᵢ|² + squeeze · Σ_{i<j} max(|uᵢ − uⱼ|² − 1, 0)² to the energy.
    """

    weights: Any  # W: one over the diameter that is allowed along each axis.
    pull: Any
    squeeze: Any

    def at(self, x: Any, xp: Any) -> tuple[Any, Any]:
        """What it adds at a flat point, and the gradient of that, in JAX or in NumPy."""
        columns = x.reshape(-1, len(self.weights)).T
        u = self.weights[:, None] * (columns - columns.mean(axis=1, keepdims=True))
        excess = xp.maximum(sum((row[:, None] - row[None]) ** 2 for row in u) - 1, 0)
        sums = excess @ xp.ones_like(u[0])
        inward = xp.stack([row * sums - excess @ row for row in u])
        # Σ excess² follows from these sums, since |uᵢ − uⱼ|² = excess + 1 wherever it counts.
        squeezed = (u * inward).sum() - sums.sum() / 2
        slope = self.weights[:, None] * (2 * self.pull * u + 4 * self.squeeze * inward)
        return self.pull * (u * u).sum() + self.squeeze * squeezed, slope.T.ravel()


class Request(NamedTuple):
    """It reaches the compiled call as one array, in this order, with the weights last."""

    count: Any  # Of starts.
    iterations: Any  # The most for each start.
    allowed: Any  # The most for all together.
    rough: Any  # Whether to descend in float32.
    tolerance: Any  # A fall smaller than this is not progress.
    ceiling: Any  # Minima above this are of no interest.
    pressure: Pressure

    @classmethod
    def unpack(cls, numbers: Array) -> "Request":
        count, iterations, allowed = numbers[:3].astype(jnp.int32)
        rough, tolerance, ceiling, pull, squeeze = numbers[3:_NUMBERS]
        pressure = Pressure(numbers[_NUMBERS:], pull, squeeze)
        return cls(count, iterations, allowed, rough > 0, tolerance, ceiling, pressure)


def _penalty(pressure: Pressure, x: Array) -> tuple[Array, Array]:
    def pressed() -> tuple[Array, Array]:
        return pressure.at(x, jnp)

    def free() -> tuple[Array, Array]:
        return jnp.zeros((), x.dtype), jnp.zeros_like(x)

    found: tuple[Array, Array] = lax.cond(pressure.pull + pressure.squeeze > 0, pressed, free)
    return found


def descend(
    exact: bool,
    particles: bool,
    together: bool,
    shared: tuple[iteration.BoundedProblem, Array],
    starts: Array,
) -> Array:
    """For each start: the point reached, its energy, whether it is a minimum, and its iterations.

    A CPU takes the starts in turn, so that none waits for the slowest. An accelerator takes them
    `together`. Only a descent of `particles` can be under pressure, or rough.
    """
    bounded, request = shared[0], Request.unpack(shared[1])
    blank = iteration.blank(bounded.problem, 1, _MEMORY)
    blank = jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, blank)
    penalty = functools.partial(_penalty, request.pressure) if particles else None

    def one(x: Array, limit: Array) -> Array:
        def turn(state: tuple[Any, Array]) -> tuple[Any, Array]:
            now, taken = state
            tolerance = jnp.fmax(request.tolerance, HOPELESS * (now.energy - request.ceiling))
            return iteration.iterate(exact, bounded, now, tolerance, penalty, rough), taken + 1

        rough = request.rough if particles and exact else None
        first = evolve(blank, x=x, energy=np.float64(np.nan), reach=bounded.longest / 4)
        extra = jnp.int32(request.rough & (limit > 0))  # The energy at the end, in float64.
        last, taken = lax.while_loop(
            lambda state: ~state[0].done & (state[1] < limit), turn, (first, extra)
        )
        energy, problem = last.energy, bounded.problem
        if rough is not None:
            rows = last.x.reshape(problem.space.rows)
            energy = lax.cond(extra > 0, problem.energy_of_rows, lambda _: energy, rows)
        return jnp.concatenate([last.x, jnp.stack([energy, last.done, taken])])

    if together:
        limit = jnp.minimum(request.iterations, request.allowed // request.count)
        return jax.vmap(one)(starts, limit * (jnp.arange(len(starts)) < request.count))

    def add(k: Array, found: Array) -> Array:
        left = request.allowed - found[:, -1].sum().astype(jnp.int32)
        return found.at[k].set(one(starts[k], jnp.minimum(request.iterations, left)))

    found: Array = lax.fori_loop(
        0, request.count, add, jnp.zeros((len(starts), starts.shape[1] + 3))
    )
    return found


def example(bounded: iteration.BoundedProblem, dimensions: int | None) -> tuple[Any, np.ndarray]:
    """Arguments for `descend` of the right shapes."""
    request = np.zeros(_NUMBERS + (dimensions or 1))
    return (bounded, request), np.zeros((CAPACITY, len(bounded.low)))


@dataclasses.dataclass
class Descents:
    """Calls of the compiled `descend` that share an allowance of iterations.

    With `float32`, a descent that has a tolerance runs in that precision. Its energy at the end
    is still that of float64.
    """

    program: Callable[..., Any]
    bounded: iteration.BoundedProblem
    allowed: int
    dimensions: int | None
    float32: bool
    taken: int = 0
    gradients: int = 0  # All but the last evaluation of each descent in float32.

    def __call__(
        self,
        starts: np.ndarray,
        iterations: int,
        tolerance: float,
        ceiling: float = np.inf,
        pressure: Pressure | None = None,
    ) -> Iterates:
        (_, numbers), buffer = example(self.bounded, self.dimensions)
        buffer[: len(starts)] = starts
        allowed, rough = min(self.allowed - self.taken, 2**30), self.float32 and tolerance > 0
        weights, pull, squeeze = pressure or (0, 0, 0)
        request = len(starts), iterations, allowed, rough, tolerance, ceiling, pull, squeeze
        numbers[:_NUMBERS], numbers[_NUMBERS:] = request, weights
        rows = np.asarray(self.program((self.bounded, numbers), buffer))[: len(starts)]
        energy, done, taken = rows[:, -3:].T
        self.taken += int(taken.sum())
        self.gradients += int(np.maximum(taken - rough, 0).sum())
        energy = np.where(np.isfinite(energy), energy, np.inf)
        return Iterates(rows[:, :-3].copy(), energy, done > 0)
