"""One iteration of bounded L-BFGS, written once for NumPy and for JAX. `xp` is either of them.

Each iteration takes one gradient, and a step that is refused is tried again shorter in the next.
So a compiled loop can pause after any iteration, which the line searches of optax do not allow.
Lengths are in units, and no rule depends on the scale of the energy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxsa._minimize.state import EPS

_ARMIJO = 1e-4  # The usual fraction of the predicted decrease that a step must achieve.
ROUNDING = 4 * EPS  # A smaller relative change of the energy may be rounding.
_FLOAT32 = float(np.finfo(np.float32).eps) / EPS  # Rounding is this much coarser in float32.
_LEAST = 1e-60  # Towards a minimum at 0, shorter steps than this would underflow in products.
_SHORT = 16  # A vector of at most this many coordinates counts as short.
_ITERATIONS, _ITERATIONS_EACH = 1000, 300  # A fixed limit, and more for each coordinate.
_GROWTH = 3  # After an accepted step, the next may be this many times as long.
_SHRINKING = 0.1, 0.5  # The range of the factor by which a refused step is shortened.
# A descent ends after this many iterations without progress. A descent to full precision waits
# longer than a rough one, because the last digits come slowly.
_IDLE_PRECISE, _IDLE_ROUGH = 12, 3


class StepLimits(NamedTuple):
    """The bounds, and the longest step in units. A coordinate that `wraps` is periodic."""

    low: Any
    high: Any
    wraps: Any
    unit: Any
    first: Any
    longest: Any


class Iterate(NamedTuple):
    x: Any
    energy: Any
    gradient: Any  # The gradient times `unit`, with zeros where it is not finite.
    step: Any  # The next step to try.
    reach: Any  # The most that a step may move any coordinate.
    flattest: Any  # The smallest gradient so far, to within a factor of 2.
    idle: Any  # The iterations since there was progress, or −1 before the first.
    done: Any
    history: Any  # The latest steps and their changes of gradient, as (memory, 2, coordinate).


def iteration_limit(size: int) -> int:
    """The most iterations that a descent to full precision may take."""
    return _ITERATIONS + _ITERATIONS_EACH * size


def dot(a: Any, b: Any) -> Any:
    """A short product is written as a sum, which XLA can compile into the loop around it."""
    return a @ b if isinstance(a, np.ndarray) or len(a) > _SHORT else (a * b).sum()


def begin(xp: Any, x: Any, limits: StepLimits, memory: int) -> Iterate:
    zeros = xp.zeros_like(x)
    inf = x.dtype.type(np.inf)
    history = xp.zeros((memory, 2, len(x)), x.dtype)
    reach = xp.asarray(limits.first, x.dtype)
    return Iterate(x, inf, zeros, zeros, reach, inf, np.int32(-1), np.False_, history)


def iterate(
    xp: Any, evaluate: Callable[[Any], Any], limits: StepLimits, now: Iterate, tolerance: Any
) -> Iterate:
    """`evaluate` gives an energy and its gradient. A fall below `tolerance` is not progress."""
    low, high, wraps, unit, _, longest = limits
    coarseness = 1 if now.x.dtype == np.float64 else _FLOAT32
    is_first = now.idle < 0
    trial = now.x + unit * now.step
    wrapped = trial - (high - low) * xp.floor((trial - low) / (high - low))
    trial = xp.minimum(xp.maximum(xp.where(wraps, wrapped, trial), low), high)
    step = xp.where(wraps, now.step, (trial - now.x) / unit)
    energy, gradient = evaluate(trial)
    gradient = xp.where(xp.isfinite(gradient), gradient * unit, 0)

    # Accept the step by Armijo's rule. Where rounding hides the decrease, use Hager and Zhang's
    # rule instead, which needs only the slopes.
    before = xp.minimum(dot(now.gradient, step), 0)
    after = dot(gradient, step)
    fall = now.energy - energy
    rounding = coarseness * ROUNDING * abs(now.energy)
    good = (fall >= -_ARMIJO * before) | ((fall >= -rounding) & (after < -before))
    good = is_first | (good & xp.isfinite(energy))
    x, energy = xp.where(good, trial, now.x), xp.where(good, energy, now.energy)
    slope = xp.where(good, gradient, now.gradient)
    free = wraps | ~(((x <= low) & (slope > 0)) | ((x >= high) & (slope < 0)))
    downhill = xp.where(free, -slope, 0)
    steepest = abs(downhill).max()
    length = abs(step).max()
    shorter = xp.fmin(xp.fmax(before / (2 * (fall + before)), _SHRINKING[0]), _SHRINKING[1])
    reach = xp.where(good, xp.maximum(now.reach, _GROWTH * length), length * shorter)
    reach = xp.minimum(reach, longest)

    step, change = xp.where(free, step, 0), xp.where(free, gradient - now.gradient, 0)
    # BFGS needs positive curvature. Where there is none, pretend that the energy levels out a few
    # steps further on.
    change = xp.where(
        dot(step, change) > 0, change, step * (abs(after) / dot(_GROWTH * step, step))
    )
    # The first pair is made up so that the first step has the full reach. After a refused step
    # the last pair is repeated, which leaves the estimate of the Hessian as it was.
    pair = xp.where(good, xp.stack([step, change]), now.history[0])
    pair = xp.where(is_first, xp.stack([downhill * (reach / steepest), downhill]), pair)
    history = xp.concatenate([xp.where(xp.isfinite(pair), pair, 0)[None], now.history[:-1]])
    step = _times_inverse_hessian(xp, history, downhill)
    step = xp.where(free & xp.isfinite(step), step, 0)
    step = step * xp.minimum(1, reach / abs(step).max())

    flatter = good & (steepest < now.flattest / 2)
    falling = xp.where(good, fall, -before) > xp.maximum(rounding, tolerance)
    idle = xp.where(is_first | falling | (flatter & (tolerance == 0)), 0, now.idle + 1)
    done = (
        ~xp.isfinite(energy) | ~(abs(step * unit) > coarseness * EPS * abs(x) + _LEAST * unit).any()
    )
    done |= idle >= xp.where(tolerance == 0, _IDLE_PRECISE, _IDLE_ROUGH)
    flattest = xp.where(flatter, steepest, now.flattest)
    return Iterate(x, energy, slope, step, reach, flattest, idle, done, history)


def _times_inverse_hessian(xp: Any, history: Any, vector: Any) -> Any:
    """Nocedal's two-loop recursion. Pairs of zeros have no effect."""
    products = (history[:, 0] * history[:, 1]).sum(axis=1)
    weights = xp.where(products == 0, 0, 1 / products)

    def newest_first(vector: Any, pair: Any, weight: Any) -> tuple[Any, Any]:
        share = weight * dot(pair[0], vector)
        return vector - share * pair[1], share

    def oldest_first(vector: Any, pair: Any, weight: Any, share: Any) -> tuple[Any, Any]:
        return vector + (share - weight * dot(pair[1], vector)) * pair[0], share

    vector, shares = _scan(xp, newest_first, vector, (history, weights), reverse=False)
    vector = vector * (products[0] / dot(history[0, 1], history[0, 1]))
    return _scan(xp, oldest_first, vector, (history, weights, shares), reverse=True)[0]


def _scan(xp: Any, body: Callable[..., Any], carry: Any, rows: Any, *, reverse: bool) -> Any:
    if xp is not np:
        return lax.scan(lambda carry, row: body(carry, *row), carry, rows, reverse=reverse)
    outputs = np.empty(len(rows[0]))
    for i in range(len(outputs))[:: -1 if reverse else 1]:
        carry, outputs[i] = body(carry, *(part[i] for part in rows))
    return carry, outputs
