"""How to ask XLA for fast CPU code. None of this changes what a program computes."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsa._lanes import batching

CPU_OPTIONS = {
    # XLA stops at 256-bit vectors unless told; hardware with nothing wider ignores this.
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a tile already. Splitting operations among cores too only makes them wait.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Level 3 compiles for longer, and unrolls the loop over a small tile instead of vectorising it.
    "xla_backend_optimization_level": 2,
}
ONE_FUNCTION_OPTIONS = {
    # Scatters then become loops, and sums stay out of a library, so that both can be inlined.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_INLINED = {
    *batching.RULES,
    *"""
    argmax argmin complex cond custom_jvp_call dynamic_update_slice imag iota jit real
    optimization_barrier pad platform_index random_fold_in random_split random_unwrap random_wrap
    reduce_max reduce_min reduce_prod rev scan shard_map split unstack while
    """.split(),  # noqa: SIM905
}


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _inlines(equation: Any) -> bool:
    """Products of two matrices would too, but are far faster in XLA's library."""
    if equation.primitive.name != "dot_general":
        return equation.primitive.name in _INLINED
    (summed, _), (shared, _) = equation.params["dimension_numbers"]
    return any(one.aval.ndim == len(summed) + len(shared) for one in equation.invars)


def can_be_one_function(jaxpr: Any) -> bool:
    """Whether to ask for one native function, in place of a call to the runtime for each operation.

    JAX 0.12 does that unasked. JAX 0.10 must be told, and cannot with sorts or callbacks.
    """
    return jax.__version_info__ < (0, 11) and all(map(_inlines, _equations(jaxpr.jaxpr)))


def as_one_function(jitted: Callable[..., Any], *args: Any) -> Any:
    """``jitted(*args)``, marked for XLA. It needs `ONE_FUNCTION_OPTIONS`."""

    @jax.jit
    def with_arguments(*args: Any) -> Any:
        """XLA aborts the process if such a function ends up with an argument that nothing uses."""
        return jitted(*args), lax.optimization_barrier(args)

    marked = set_xla_metadata(with_arguments(*args), xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier(marked)[0]
