"""How to ask XLA for fast CPU code, and what to do if it refuses.

None of this changes what a program computes.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxsa._core import fallback, jax_internals, ragged
from jaxsa._core.cache import bind
from jaxsa._cpu.lanes import batching

CPU_OPTIONS = {
    # XLA stops at 256-bit vectors unless told; hardware with nothing wider ignores this.
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a tile already. Splitting operations among cores too only makes them wait.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Level 3 compiles for longer, and unrolls the loop over a small tile instead of vectorising it.
    "xla_backend_optimization_level": 2,
}
_NO_LIBRARY = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Scatters then become loops, and sums stay out of a library, so that both can be inlined.
ONE_FUNCTION_OPTIONS = {"xla_cpu_use_fusion_emitters": False, **_NO_LIBRARY}
_INLINED = {
    *batching.RULES,
    *"""
    argmax argmin complex cond cumsum custom_jvp_call dynamic_update_slice imag in_any_chain iota
    jit optimization_barrier pad platform_index population_count ragged_sum random_fold_in
    random_split random_unwrap random_wrap real reduce_max reduce_min reduce_prod rev scan shard_map
    split unstack while
    """.split(),  # noqa: SIM905
}
_ONE_FUNCTION = "compiling the loop as one function"
_OPTION = "an option of the XLA compiler"
_refused: set[str] = set()  # Options that this XLA does not know.

# From a function and compiler options to that function under `jax.jit`.
Jit = Callable[[Callable[..., Any], dict[str, Any] | None], Any]


def prepare(jit: Jit, function: Callable[..., Any], *args: Any) -> Callable[[], Any]:
    """Trace ``function(*args)`` for a CPU. Returns what compiles it, which any thread may call.

    The fastest form is tried first, and then ever plainer ones, down to plain `jax.vmap`.
    """
    inner = jax.jit(function)
    jaxpr = jit(bind(inner, ()), None).trace(*args).jaxpr  # No fallback can avoid an error here.

    def as_one(*args: Any) -> Any:
        return as_one_function(inner, *args)

    def without_lanes(*args: Any) -> Any:
        with fallback.plainly():
            return function(*args)

    # Each entry holds the speed-up that is lost if this form fails, a function, and its options.
    forms: list[tuple[str, Any, dict[str, Any]]] = [
        (_ONE_FUNCTION, as_one, CPU_OPTIONS | ONE_FUNCTION_OPTIONS),
        (_OPTION, inner, CPU_OPTIONS | (_NO_LIBRARY if _has_rare_sums(jaxpr) else {})),
        (fallback.LANES, inner, {}),
        ("", without_lanes, {}),
    ]
    if fallback.plain_requested():
        del forms[:2]
    elif _refused & ONE_FUNCTION_OPTIONS.keys() or not can_be_one_function(jaxpr):
        del forms[0]

    def lower() -> Any:
        _, form, options = forms[0]
        form = functools.wraps(function)(bind(form, ()))
        known = {name: value for name, value in options.items() if name not in _refused}
        return jit(form, known or None).trace(*args).lower()

    def compile_any(lowered: Any) -> Any:
        try:
            return (lowered or lower()).compile()
        except Exception as error:
            if len(forms) == 1:
                raise
            named = {name for name in forms[0][2] if name in str(error)} - _refused
            _refused.update(named)
            what = _OPTION if named else forms[0][0]
            if not named or named & ONE_FUNCTION_OPTIONS.keys():
                del forms[0]
            count = len(forms)
            program = compile_any(None)
            if named or len(forms) == count:  # Otherwise the next form failed too.
                fallback.warn_once(what, error)
            return program

    first = None
    with contextlib.suppress(Exception):  # Lowering holds the GIL, so it is done here.
        first = lower()
    return functools.partial(compile_any, first)


def _inlines(equation: Any) -> bool:
    """Whether XLA can inline it. Products of two matrices are far faster in XLA's library."""
    if equation.primitive.name != "dot_general":
        return equation.primitive.name in _INLINED
    (summed, _), (shared, _) = equation.params["dimension_numbers"]
    return any(one.aval.ndim == len(summed) + len(shared) for one in equation.invars)


def _has_rare_sums(jaxpr: Any) -> bool:
    """A long sum in a branch that is seldom taken must not go to a library on JAX 0.12.

    The loop around the branch would then not become one function, and take five times as long.
    """
    equations = list(jax_internals.all_equations(jaxpr))
    rare = any(one.primitive.name == ragged.NAME for one in equations)
    return rare and all(map(_inlines, equations))


def can_be_one_function(jaxpr: Any) -> bool:
    """Whether to ask for one native function, in place of a call to the runtime for each operation.

    JAX 0.12 does that unasked. JAX 0.10 must be told, and cannot with sorts or callbacks.
    """
    return jax.__version_info__ < (0, 11) and all(map(_inlines, jax_internals.all_equations(jaxpr)))


def as_one_function(jitted: Callable[..., Any], *args: Any) -> Any:
    """``jitted(*args)``, marked for XLA. It needs `ONE_FUNCTION_OPTIONS`."""

    @jax.jit
    def with_arguments(*args: Any) -> Any:
        """XLA aborts the process if such a function ends up with an argument that nothing uses."""
        return jitted(*args), lax.optimization_barrier(args)

    return lax.optimization_barrier(jax_internals.mark_as_one_function(with_arguments(*args)))[0]


def in_one_piece(function: Callable[[], Any]) -> Any:
    """`as_one_function` for a function that closes over its inputs."""
    closed, outputs = jax.make_jaxpr(lambda: function(), return_shape=True)()
    jaxpr, constants = jax_internals.open_jaxpr(closed)
    run = jax.jit(lambda constants: jax_internals.run_jaxpr(jaxpr, constants, []))
    return jax.tree.unflatten(jax.tree.structure(outputs), as_one_function(run, list(constants)))


@functools.cache
def _is_accepted(name: str) -> bool:
    """Whether this XLA knows an option, by a trial on the smallest program."""
    value = (CPU_OPTIONS | ONE_FUNCTION_OPTIONS)[name]
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except Exception as error:
        fallback.warn_once(_OPTION, error)
        return False
    return True


def accepts_one_function() -> bool:
    return all(map(_is_accepted, ONE_FUNCTION_OPTIONS))


def accepted_options(is_one_function: bool) -> dict[str, Any]:
    """The options for a program that cannot be compiled a second time if one of them fails."""
    wanted = CPU_OPTIONS | (ONE_FUNCTION_OPTIONS if is_one_function else {})
    return {name: value for name, value in wanted.items() if _is_accepted(name)}
