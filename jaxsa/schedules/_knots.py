"""A smooth schedule through a few temperatures."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsa._core import checks
from jaxsa._core.tree import is_traced, node
from jaxsa.schedules._schedules import Schedule, progress_of


@node
class Knots(Schedule):
    temperatures: Any
    at: Any

    def _at(self, step: Array, steps: Any) -> Any:
        at = jnp.asarray(self.at)
        values = jnp.log(self.temperatures)
        progress = progress_of(step, steps, 1)
        widths = jnp.diff(at)
        slopes = _slopes(widths, jnp.diff(values) / widths)
        i = jnp.searchsorted(at[1:-1], progress, method="compare_all")
        u = (progress - at[i]) / widths[i]
        rise = values[i + 1] - values[i]
        left, right = (slopes[j] * widths[i] - rise for j in (i, i + 1))
        return jnp.exp(values[i] + u * rise + u * (1 - u) * ((1 - u) * left - u * right))


def _slopes(widths: Array, secants: Array) -> Array:
    """The slope at each knot that keeps the curve from overshooting.

    Within the run it is the weighted harmonic mean of Fritsch and Butland, which SciPy's
    `PchipInterpolator` also takes. At each end it is that of the nearest secant.
    """
    is_monotone = secants[:-1] * secants[1:] > 0
    before, after = (jnp.where(is_monotone, one, 1) for one in (secants[:-1], secants[1:]))
    first, second = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    inner = (first + second) * before * after / (first * after + second * before)
    return jnp.concatenate([secants[:1], jnp.where(is_monotone, inner, 0), secants[-1:]])


def knots(temperatures: ArrayLike, at: ArrayLike | None = None) -> Schedule:
    """Pass smoothly through a few temperatures, and never overshoot them.

    log T is a cubic between each two knots, so two knots give the `geometric` schedule.

    Args:
        temperatures: Two or more positive temperatures, from the first step's to the last step's.
        at: Where in the run each of them falls, rising from 0 to 1. By default they are spread
            evenly.

    >>> knots([4.0, 1.0, 1.0])(np.arange(5), 5).round(1).tolist()[::2]
    [4.0, 1.0, 1.0]
    """
    values = checks.positive("temperatures", temperatures)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"temperatures must be a list of two or more, got shape {values.shape}")
    places = np.linspace(0, 1, len(values)) if at is None else checks.floats("at", at)
    if places.shape != values.shape:
        raise ValueError(f"at needs a place for each of the {len(values)} temperatures, got {at}")
    if not is_traced(places) and not (
        places[0] == 0 and places[-1] == 1 and all(np.diff(places) > 0)
    ):
        raise ValueError(f"at must rise from 0, the first step, to 1, the last, got {at}")
    return Knots(values, places)
