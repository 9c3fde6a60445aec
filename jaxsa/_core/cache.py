"""`jax.jit` for functions that take a user's traced code, with a small bound on what is kept.

JAX keeps thousands of programs for each function. Each edit in a notebook makes a new one, of
several megabytes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsa._core.fallback import plain_requested

KEPT = 32  # Enough for the programs of a few sweeps, each with several values of d.


def bounded_jit(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """Like `jax.jit`, with a bounded cache. The first `static` arguments are compiled in."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        fixed, rest = args[:static], args[static:]
        return _jitted(function, fixed, jax.tree.structure(rest), plain_requested())(*rest)

    return call


@functools.lru_cache(maxsize=KEPT)
def _jitted(function: Callable[..., Any], fixed: Any, *rest_of_key: Any) -> Any:
    return jax.jit(bind(function, fixed))


def bind(function: Callable[..., Any], fixed: tuple[Any, ...]) -> Callable[..., Any]:
    """Bind `fixed` in a new function, whose entries in JAX's caches are freed along with it."""

    def bound(*args: Any) -> Any:
        return function(*fixed, *args)

    bound.__name__ = function.__name__
    return bound
