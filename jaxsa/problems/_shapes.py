"""The shape of a state, from whichever of `x0`, `bounds` and `shape` the user gave."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsa._core import checks
from jaxsa._core.space import as_state
from jaxsa._core.tree import in_key_order, key_order
from jaxsa.problems import _box


def example_state(x0: Any, bounds: Any, shape: Any) -> Any:
    """Something with the structure and shapes of a state."""
    if x0 is None and bounds is None:
        raise ValueError("a problem needs a start: give x0, or finite bounds to start at random")
    if shape is not None:
        shape = tuple(checks.integer("shape", size) for size in np.atleast_1d(shape))
    if x0 is None:
        if isinstance(bounds, dict):
            return {name: example_state(None, own, None) for name, own in bounds.items()}
        return np.empty(shape or _box.read_bounds(bounds)[0].shape or (1,))
    if callable(x0):
        example = _shape_of_draw(x0)
    else:
        example = as_state("x0", x0)
        if shape is not None and getattr(example, "shape", None) == (math.prod(shape),):
            example = example.reshape(shape)  # Flat, as SciPy would have it.
    if shape is not None and getattr(example, "shape", None) != shape:
        found = jax.tree.map(lambda leaf: leaf.shape, example)
        raise ValueError(f"x0 has shape {found}, but this problem's states have shape {shape}")
    return example


def _shape_of_draw(x0: Callable[[Array], Any]) -> Any:
    orders = []

    def draw() -> Any:
        state = as_state("x0(key)", x0(jax.random.key(0)))
        orders.append(key_order(state))
        return state

    return in_key_order(jax.eval_shape(draw), orders[0])
