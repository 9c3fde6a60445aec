"""Random walks: an independent, symmetric increment on every coordinate of the chosen sites."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random

from jaxsa._core import checks, derivatives, samplers
from jaxsa._core.space import Space, as_state
from jaxsa._core.tree import assign, evolve, node, static
from jaxsa.moves._move import Densities, Move, Selection

_SAMPLERS: dict[str, Callable[..., Array]] = {
    "gaussian": samplers.normal,
    "uniform": functools.partial(random.uniform, minval=-math.sqrt(3), maxval=math.sqrt(3)),
    "laplace": lambda *args: random.laplace(*args) * math.sqrt(0.5),
    "cauchy": samplers.cauchy,
}
# The derivative of the log density of an increment in the logarithm of its size.
_SCORES: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda z: z**2 - 1,
    "laplace": lambda z: math.sqrt(2) * abs(z) - 1,
    "cauchy": lambda z: 1 - 2 / (1 + z**2),
}
_without_derivative = derivatives.forbidding(
    "the edges of a uniform increment move with σ, which biases the derivative: use a Gaussian, "
    "Laplace or Cauchy move, or compare a grid of sigma2"
)


@node
class Walk(Move):
    increment: str = static()
    scale: Any
    is_placeholder = False  # This is not a field, so files and compiled programs do not see it.

    def draw_noise(self, key: Array, shape: tuple[int, int, int], dtype: Any) -> Any:
        # XLA vectorises only the last axis, so the longest one goes there for the draw.
        order = np.argsort(shape, kind="stable")
        noise = _SAMPLERS[self.increment](key, tuple(shape[i] for i in order), dtype)
        return noise.transpose(np.argsort(order).tolist())

    def make_proposal(self, memory: Any, noise: Any, selection: Selection) -> tuple[Array, Array]:
        new = selection.values + selection.sigma * selection.take(self.scale) * noise
        return new, jnp.zeros((), new.dtype)

    def fitted(self, space: Space, dtype: Any) -> Move:
        return evolve(self, scale=space.per_coordinate("scale", self.scale).astype(dtype))

    def log_densities(self, noise: Any, selection: Selection, stretch: Array) -> Densities:
        log_size = stretch + jnp.log(selection.take(self.scale))
        if self.increment not in _SCORES:
            return Densities(0 * _without_derivative(log_size).sum(), jnp.zeros(()))
        terms = _SCORES[self.increment](noise) * log_size
        return Densities(selection.keep(terms).sum(), jnp.zeros(()))

    def reach(self, memory: Any) -> Any:
        return self.scale


def _walk(increment: str, scale: Any) -> Move:
    scale = jax.tree.map(lambda leaf: checks.positive("scale", leaf), as_state("scale", scale))
    return Walk(increment, scale)


def gaussian(scale: Any = 1.0) -> Move:
    """Normal increments of variance scale² · σ²/d per coordinate: the default move.

    `scale` is one number, or one per coordinate in the shape of a state.
    """
    return _walk("gaussian", scale)


def usual() -> Move:
    """The default Gaussian move, marked as a placeholder that a discrete problem may replace."""
    return assign(gaussian(), is_placeholder=True)


def uniform(scale: Any = 1.0) -> Move:
    """Uniform increments, with the variance of `gaussian`."""
    return _walk("uniform", scale)


def laplace(scale: Any = 1.0) -> Move:
    """Laplace increments, with the variance of `gaussian`."""
    return _walk("laplace", scale)


def cauchy(scale: Any = 1.0) -> Move:
    """Cauchy increments. They have no variance; scale · √(σ²/d) is their median size."""
    return _walk("cauchy", scale)
