"""Reads and writes at which each thread has its own index.

Pallas has only slices that all threads share, so these two are written in Mosaic's own terms.
Pallas's interpreter cannot run that, and is given the same in `jax.numpy`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsa._core import jax_internals
from jaxsa._gpu.arithmetic import THREADS, convert, vector


def _layout() -> Any:
    """Thread t holds number t of every vector."""
    from jax.experimental.pallas import mosaic_gpu as plgpu

    return plgpu.Layout.WG_STRIDED((THREADS,), vec_size=1)


def _by_thread(value: Array) -> Array:
    """Mosaic keeps a value that all threads share in another form."""
    from jax.experimental.pallas import mosaic_gpu as plgpu

    own: Array = plgpu.layout_cast(value, _layout())
    return own


def thread_numbers() -> Array:
    return _by_thread(lax.iota(jnp.int32, THREADS))


def storage_type(dtype: Any) -> np.dtype[Any]:
    return np.dtype("int32" if dtype == np.bool_ else dtype)


def _gather(ref: Any, index: Array) -> Any:
    if jax_internals.interprets_gpu_kernels():
        return ref[...][index]
    from jax.experimental.pallas import mosaic_gpu as plgpu

    result = plgpu.ShapeDtypeStruct((THREADS,), ref.dtype, layout=_layout())
    types = plgpu.RefType(write=False), _layout()  # type: ignore[call-arg]
    signed = {"i": True, "u": False}.get(np.dtype(ref.dtype).kind)
    load = plgpu.inline_mgpu(arg_types=types, return_type=result)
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


@dataclasses.dataclass
class View:
    """One chain's array within a flat buffer: its entry k is at ``first + k * stride``."""

    ref: Any
    shape: tuple[int, ...]
    dtype: Any
    first: Any = 0
    stride: Any = 1
    stale: bool = False  # Whether a write has made a new view of the same memory.

    def _address(self, k: Any) -> Array:
        return vector(self.first + (np.int32(k) if isinstance(k, int) else k) * self.stride)

    def read(self, k: Any) -> Array:
        return convert(_gather(self.ref, self._address(k)), self.dtype)

    def write(self, k: Any, value: Any) -> None:
        _scatter(self.ref, self._address(k), convert(vector(value), self.ref.dtype))
