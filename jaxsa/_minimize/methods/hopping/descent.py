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
_MEMORY = 6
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
    count: Any  # Of starts.
    iterations: Any  # The most for each start.
    allowed: Any  # The most for all together.
    tolerance: Any  # A fall smaller than this is not progress.
    ceiling: Any  # Minima above this are of no interest.
    pressure: Pressure


def _penalty(pressure: Pressure, x: Array) -> tuple[Array, Array]:
    def pressed() -> tuple[Array, Array]:
        return pressure.at(x, jnp)

    def free() -> tuple[Array, Array]:
        return jnp.zeros((), x.dtype), jnp.zeros_like(x)

    found: tuple[Array, Array] = lax.cond(pressure.pull + pressure.squeeze > 0, pressed, free)
    return found


def descend(
    exact: bool,
    presses: bool,
    together: bool,
    shared: tuple[iteration.BoundedProblem, Request],
    starts: Array,
) -> tuple[Array, ...]:
    """The points reached, their energies, whether each is a minimum, and its iterations.

    A CPU takes the starts in turn, so that none waits for the slowest. An accelerator takes them
    `together`.
    """
    bounded, request = shared
    blank = iteration.blank(bounded.problem, 1, _MEMORY)
    blank = jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, blank)
    penalty = functools.partial(_penalty, request.pressure) if presses else None

    def one(x: Array, limit: Array) -> tuple[Array, ...]:
        def turn(state: tuple[Any, Array]) -> tuple[Any, Array]:
            now, taken = state
            tolerance = jnp.fmax(request.tolerance, HOPELESS * (now.energy - request.ceiling))
            return iteration.iterate(exact, bounded, now, tolerance, penalty), taken + 1

        first = (
            evolve(blank, x=x, energy=np.float64(np.nan), reach=bounded.longest / 4),
            jnp.int32(0),
        )
        last, taken = lax.while_loop(lambda state: ~state[0].done & (state[1] < limit), turn, first)
        return last.x, last.energy, last.done, taken

    if together:
        limit = jnp.minimum(request.iterations, request.allowed // request.count)
        return jax.vmap(one)(starts, limit * (jnp.arange(len(starts)) < request.count))

    def add(k: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        limit = jnp.minimum(request.iterations, request.allowed - found[-1].sum())
        return tuple(
            rows.at[k].set(new) for rows, new in zip(found, one(starts[k], limit), strict=True)
        )

    empty = (jnp.zeros(len(starts), dtype) for dtype in (starts.dtype, bool, jnp.int32))
    found: tuple[Array, ...] = lax.fori_loop(0, request.count, add, (starts, *empty))
    return found


def example(bounded: iteration.BoundedProblem, dimensions: int | None) -> tuple[Any, np.ndarray]:
    """Arguments for `descend` of the right shapes, with no starts and no pressure."""
    count, number = np.int32(0), np.float64(0)
    pressure = Pressure(np.ones(dimensions or 1), number, number)
    request = Request(count, count, count, number, number, pressure)
    return (bounded, request), np.zeros((CAPACITY, len(bounded.low)))


@dataclasses.dataclass
class Descents:
    """Calls of the compiled `descend` that share an allowance of iterations."""

    program: Callable[..., Any]
    bounded: iteration.BoundedProblem
    allowed: int
    dimensions: int | None
    taken: int = 0

    def __call__(
        self,
        starts: np.ndarray,
        iterations: int,
        tolerance: float,
        ceiling: float = np.inf,
        pressure: Pressure | None = None,
    ) -> Iterates:
        (_, blank), buffer = example(self.bounded, self.dimensions)
        buffer[: len(starts)] = starts
        allowed = min(self.allowed - self.taken, 2**30)
        given = Request(
            len(starts), iterations, allowed, tolerance, ceiling, pressure or blank.pressure
        )
        request = jax.tree.map(lambda value, like: np.asarray(value, like.dtype), given, blank)
        outputs = self.program((self.bounded, request), buffer)
        x, energy, done, taken = (np.array(part)[: len(starts)] for part in outputs)
        self.taken += int(taken.sum())
        return Iterates(x, np.where(np.isfinite(energy), energy, np.inf), done)
