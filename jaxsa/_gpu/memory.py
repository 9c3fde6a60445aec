"""Per-thread operations: loads and stores at a thread's own index, and shuffles within a warp.

Pallas only has operations that all threads perform together, so these are written directly in
Mosaic. Pallas's interpreter cannot run such code, so each has an equivalent in `jax.numpy`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core import jax_internals
from jaxsa._gpu.arithmetic import THREADS, WARP, convert, vector


def _layout() -> Any:
    """Return the layout in which thread t holds element t of a vector."""
    from jax.experimental.pallas import mosaic_gpu as plgpu

    return plgpu.Layout.WG_STRIDED((THREADS,), vec_size=1)


def _by_thread(value: Array) -> Array:
    """Cast to the per-thread layout. Mosaic uses another for values that all threads share."""
    from jax.experimental.pallas import mosaic_gpu as plgpu

    own: Array = plgpu.layout_cast(value, _layout())
    return own


def thread_numbers() -> Array:
    return _by_thread(lax.iota(jnp.int32, THREADS))


def storage_type(dtype: Any) -> np.dtype[Any]:
    return np.dtype("int32" if dtype == np.bool_ else dtype)


def _vector_type(dtype: Any) -> Any:
    from jax.experimental.pallas import mosaic_gpu as plgpu

    return plgpu.ShapeDtypeStruct((THREADS,), dtype, layout=_layout())


def _is_signed(dtype: Any) -> bool | None:
    return {"i": True, "u": False}.get(np.dtype(dtype).kind)


def exchanged(value: Array, distance: int) -> Array:
    """Thread t gets the value of thread t XOR `distance`, which is in the same warp."""
    if jax_internals.interprets_gpu_kernels():
        return value[lax.iota(jnp.int32, THREADS) ^ distance]
    from jax.experimental.pallas import mosaic_gpu as plgpu

    kind = storage_type(value.dtype)
    shuffle = plgpu.inline_mgpu(arg_types=(_layout(),), return_type=_vector_type(kind))(
        lambda _, own: jax_internals.shuffle(own, distance, _is_signed(kind))
    )
    return convert(shuffle(_by_thread(convert(value, kind))), value.dtype)


def largest_in_warp(counts: Array) -> Array:
    """Return a scalar that is at least the count of every thread in the warp, as a loop bound.

    Different warps may then run different numbers of iterations. That is safe, since no warp ever
    waits for another.
    """
    if jax_internals.interprets_gpu_kernels():
        return counts.max()
    from jax.experimental.pallas import mosaic_gpu as plgpu

    for bit in range(WARP.bit_length() - 1):
        counts = lax.max(counts, exchanged(counts, 1 << bit))
    scalar = plgpu.ShapeDtypeStruct((), counts.dtype, layout=plgpu.Layout.WG_SPLAT(()))
    take = plgpu.inline_mgpu(arg_types=(_layout(),), return_type=scalar)
    largest: Array = take(lambda _, own: jax_internals.as_scalar(own))(_by_thread(counts))
    return largest


def wait_for_warp() -> None:
    """Wait until all threads in the warp have finished their reads and writes.

    The interpreter runs its threads in lockstep, so it needs no barrier.
    """
    if not jax_internals.interprets_gpu_kernels():
        from jax.experimental.pallas import mosaic_gpu as plgpu

        plgpu.inline_mgpu()(lambda _: jax_internals.warp_barrier())()


def _gather(ref: Any, index: Array) -> Any:
    if jax_internals.interprets_gpu_kernels():
        return ref[...][index]
    from jax.experimental.pallas import mosaic_gpu as plgpu

    types = plgpu.RefType(write=False), _layout()  # type: ignore[call-arg]
    signed = _is_signed(ref.dtype)
    load = plgpu.inline_mgpu(arg_types=types, return_type=_vector_type(ref.dtype))
    return load(lambda _, ref, index: jax_internals.load_by_thread(ref, index, signed))(
        ref, _by_thread(index)
    )


def _scatter(ref: Any, index: Array, value: Array) -> None:
    if jax_internals.interprets_gpu_kernels():
        ref[...] = ref[...].at[index].set(value)
        return
    from jax.experimental.pallas import mosaic_gpu as plgpu

    store = plgpu.inline_mgpu(arg_types=(plgpu.RefType(), _layout(), _layout()))
    store(lambda _, *all_three: jax_internals.store_by_thread(*all_three))(
        ref, _by_thread(index), _by_thread(value)
    )


@dataclasses.dataclass(frozen=True)
class View:
    """One chain's array within a flat buffer: its entry k is at ``first + k * stride``."""

    ref: Any
    dtype: Any
    first: Any = 0
    stride: Any = 1

    def _address(self, k: Any) -> Array:
        return vector(self.first + (np.int32(k) if isinstance(k, int) else k) * self.stride)

    def read(self, k: Any) -> Array:
        return convert(_gather(self.ref, self._address(k)), self.dtype)

    def write(self, k: Any, value: Any) -> None:
        _scatter(self.ref, self._address(k), convert(vector(value), self.ref.dtype))
