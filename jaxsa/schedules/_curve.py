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
    """A variance σ²(T), interpolated log-log between given points and constant beyond them.

    `jaxsa.tune` returns one for a list of temperatures, and a `Grid` takes one as `sigma2`.

    Args:
        temperature: Distinct positive temperatures, in any order.
        sigma2: The positive variance at each of them.

    >>> round(float(Curve(temperature=[1, 100], sigma2=[0.1, 10])(10)), 3)
    1.0
    """

    temperature: Any  # In increasing order.
    sigma2: Any

    def __init__(self, temperature: ArrayLike, sigma2: ArrayLike) -> None:
        at = checks.positive("temperature", temperature)
        values = checks.positive("sigma2", sigma2)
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
        """Return σ² at a temperature, or at each of an array of them."""
        within = jnp.clip(temperature, self.temperature[0], self.temperature[-1])
        return jnp.exp(jnp.interp(jnp.log(within), jnp.log(self.temperature), jnp.log(self.sigma2)))
