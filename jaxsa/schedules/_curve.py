"""A variance that follows the temperature."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsa._core import checks
from jaxsa._core.tree import assign, is_traced, node


@node
class Curve:
    """σ²(T) through the given points: straight in log-log between them, and level beyond.

    `jaxsa.tune` returns one for a list of temperatures, and a `Grid` takes one as `sigma2`.

    >>> round(float(Curve(temperature=[1, 100], sigma2=[0.1, 10])(10)), 3)
    1.0
    """

    temperature: Any  # Rising.
    sigma2: Any

    def __init__(self, temperature: ArrayLike, sigma2: ArrayLike) -> None:
        at, values = (
            checks.positive("temperature", temperature),
            checks.positive("sigma2", sigma2),
        )
        if at.ndim != 1 or at.shape != values.shape or not at.size:
            raise ValueError(
                "temperature and sigma2 must be lists of one length, got shapes "
                f"{at.shape} and {values.shape}"
            )
        if not is_traced(at) and len(np.unique(at)) < len(at):
            raise ValueError(f"temperature has a value twice: {at}")
        order = at.argsort()
        assign(self, temperature=at[order], sigma2=values[order])

    def __call__(self, temperature: ArrayLike) -> Array:
        within = jnp.clip(temperature, self.temperature[0], self.temperature[-1])
        return jnp.exp(jnp.interp(jnp.log(within), jnp.log(self.temperature), jnp.log(self.sigma2)))
