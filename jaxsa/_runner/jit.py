"""`jax.jit` with the compiler's options that a plain call of `sweep` uses."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsa._core import fallback, jax_internals
from jaxsa._cpu import compiler


def jit(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Use this in place of `jax.jit` around a function that calls jaxsa, to keep its speed.

    Only the outermost `jit` can give options to the compiler. So under `jax.jit`, a sweep on a CPU
    runs without jaxsa's options, and can take more than twice as long. This gives them to the whole
    function. Inside another transformation, and on an accelerator, it is simply `jax.jit`.

    Args:
        function: The function to compile. Leave it out to get a decorator.
        **options: Those of `jax.jit`, such as `static_argnums`.

    >>> import jaxsa
    >>> @jaxsa.jit
    ... def lowest(sigma2):
    ...     grid = jaxsa.Grid(jaxsa.problems.rastrigin(5), sigma2=sigma2, chains=8, steps=1000)
    ...     return jaxsa.sweep(grid).best_energy
    >>> lowest(0.1).shape
    (1, 1, 8)
    """
    if function is None:
        return functools.partial(jit, **options)
    if not callable(function):
        raise TypeError(f"jit takes a function, got {function!r}")
    own = options.pop("compiler_options", None) or {}
    plain = jax.jit(function, **options, compiler_options=own or None)

    @functools.wraps(function)
    def in_one_piece(*args: Any, **named: Any) -> Any:
        return compiler.in_one_piece(functools.partial(function, *args, **named))

    @functools.cache
    def tuned(is_one_function: bool) -> Any:
        chosen = compiler.accepted_options(is_one_function) | own
        inner = in_one_piece if is_one_function else function
        return jax.jit(inner, **options, compiler_options=chosen or None)

    @functools.lru_cache(maxsize=8)
    def can_be_one_function(jaxpr: Any) -> bool:
        return compiler.can_be_one_function(jaxpr) and compiler.accepts_one_function()

    @functools.wraps(function)
    def call(*args: Any, **named: Any) -> Any:
        is_nested = jax_internals.is_transforming()
        if is_nested or jax.default_backend() != "cpu" or fallback.plain_requested():
            return plain(*args, **named)
        jaxpr = plain.trace(*args, **named).jaxpr
        return tuned(can_be_one_function(jaxpr))(*args, **named)

    return call
