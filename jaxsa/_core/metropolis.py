"""The one acceptance rule, in JAX or in NumPy: for steps, for swaps and for hops between minima."""

from typing import Any

import jax.numpy as jnp

# In cyclic order, about this share of the discrete moves that keep the energy are rejected.
TIE_RATE = 1 / 16


def difference(new: Any, old: Any, xp: Any = jnp) -> Any:
    """new − old; but NaN if new is not finite, and else −inf if old is not.

    So a move to where the energy is undefined always fails, and a move out always passes.
    """
    return xp.where(xp.isfinite(new), new - xp.where(xp.isfinite(old), old, xp.inf), xp.nan)


def accepts(change: Any, temperature: Any, exponential: Any, log_ratio: Any) -> Any:
    """True with probability min(1, exp(log_ratio − change / T)), given an Exp(1) draw.

    In this form T = 0 is greedy descent, NaN is rejected, and no draw is infinite. The
    logarithm of a float32 uniform would be infinite once in 2²³ steps, and accept any move.
    """
    return change <= temperature * (exponential + log_ratio)


def doubting_ties(exponential: Any) -> Any:
    """A draw with which `accepts` has the probability min(1, r, √r · exp(−TIE_RATE)).

    r is the Metropolis-Hastings ratio, and detailed balance holds as it does for min(1, r). Sites
    that are flipped in a fixed order need this: if every tie were accepted, the walls between the
    domains of a ring would go round in step for ever, and never meet.
    """
    return jnp.where(exponential < 2 * TIE_RATE, 2 * (exponential - TIE_RATE), exponential)
