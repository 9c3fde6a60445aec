"""What the rules work on: arrays that may end in an axis of chains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Value(NamedTuple):
    array: Any
    mapped: bool  # Whether it ends in the chain axis.

    def of_one_chain(self) -> jax.ShapeDtypeStruct:
        whole = jax.typeof(self.array)
        shape = whole.shape[:-1] if self.mapped else whole.shape
        return jax.ShapeDtypeStruct(shape, whole.dtype, weak_type=whole.weak_type)

    def spread(self, lanes: int) -> Any:
        """The array with a chain axis, whether or not chains differ."""
        if self.mapped:
            return self.array
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, lanes), range(len(shape)))


# A rule takes an equation, its inputs and the number of lanes. It returns the equation's one
# output, or None if it cannot handle this case.
Rule = Callable[[Any, list[Value], int], Array | None]


# The parameters that each rule takes into account. An elementwise rule passes all of its own on.
_SCATTER = "dimension_numbers indices_are_sorted unique_indices mode"
_KNOWN = {
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "cumsum": "axis reverse",
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "gather": "dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
    "random_bits": "bit_width shape",
    "reduce_and": "axes",
    "reduce_or": "axes",
    "reduce_sum": "axes",
    "reshape": "new_sizes",
    "scatter": _SCATTER,  # With an `update_jaxpr`, it is ``x.at[i].apply(f)``.
    "scatter-add": f"{_SCATTER} update_jaxpr",
    "scatter-min": f"{_SCATTER} update_jaxpr",
    "slice": "start_indices limit_indices strides",
    "squeeze": "dimensions",
    "stack": "axis",
    "transpose": "permutation",
}


def knows(equation: Any) -> bool:
    """Whether every parameter that its rule would ignore is unset. If not, the rule declines."""
    known = _KNOWN.get(equation.primitive.name)
    return known is None or all(
        name in known.split() or value in (None, ()) or (name, value) == ("num_streams", 1)
        for name, value in equation.params.items()
    )


def store(array: Array) -> Array:
    """Return the same numbers, in a way that makes XLA compute them once and keep them in memory.

    XLA repeats cheap work for each use of its result, but never a division, so this divides by
    ones.

    A barrier on the array is no substitute. JAX 0.10 drops it before operations are fused, and
    0.12 keeps the layout that it arrived in.
    """
    return lax.div(array, lax.optimization_barrier(jnp.ones_like(array)))


def rewrite(array: Array) -> Array:
    """Return the same numbers, in a way that makes LLVM write every one of them to memory.

    LLVM turns a choice between a new value and the one in memory into a masked store, which takes
    some 20 cycles on AMD processors that lack AVX-512. A factor that it cannot see prevents that.
    """
    one = lax.optimization_barrier(jnp.ones(array.shape[-1], array.dtype))
    return array * lax.broadcast_in_dim(one, array.shape, (array.ndim - 1,))
