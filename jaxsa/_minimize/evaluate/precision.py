"""Call a function that returns JAX's arrays in float64, although it is not compiled."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsa._tracing.traced import trace
from jaxsa._tracing.user_function import is_x64


class Precision:
    """Chooses JAX's `x64` setting for the calls of one function.

    With `as_set`, the user's own setting is kept. If JAX's caches hold a part of the function, they
    would mix the two precisions. So they are cleared before the first call in float64, and again by
    `close`.
    """

    def __init__(self, *, as_set: bool = False) -> None:
        self.x64 = is_x64()
        self.is_chosen = as_set or self.x64
        self._clears = False

    def choose(self, function: Callable[[Any], Any], state: Any, output: Any) -> None:
        """`output` is what the function has returned for this state, at the user's setting."""
        self.is_chosen = True
        self.x64 = any(isinstance(one, jax.Array) for one in jax.tree.leaves(output))
        with jax.enable_x64(False):
            try:
                self._clears = self.x64 and trace(lambda x, _: function(*x), (state,), ())[1]
            except Exception:  # It cannot be traced as a whole, so there is no telling.
                self._clears = True
        self.close()

    def close(self) -> None:
        if self._clears:
            jax.clear_caches()
