"""The NVIDIA architectures that the fused kernel is compiled for, and what fits on each."""

from typing import Any

import jax

from jaxsa._core import jax_internals
from jaxsa._gpu.arithmetic import THREADS
from jaxsa._gpu.staging import Unsupported

# The kB of shared memory that a block of threads may have, by compute capability, from NVIDIA's
# CUDA C++ Programming Guide. `make test-accelerators` compiles for each of these.
SHARED_KILOBYTES = {"8.0": 163, "8.6": 99, "8.9": 99, "9.0": 227, "10.0": 227, "12.0": 99}
OLDEST = "8.0"
_RESERVED = 4096  # Bytes, for Mosaic's own use.
_WARP = 32


def architecture(device: Any = None) -> str | None:
    """The compute capability of an NVIDIA GPU, by default JAX's first device, or else None."""
    capability = str(getattr(device or jax.local_devices()[0], "compute_capability", ""))
    return capability if capability.replace(".", "").isdigit() else None


def check_toolchain() -> None:
    """Mosaic's compiler ends the process on some faults, so it never meets an untried card."""
    if jax.__version_info__ < (0, 12):
        raise Unsupported(f"it needs JAX 0.12 or later, and this is {jax.__version__}")
    found = {architecture(device) for device in [None, *jax.local_devices()]}
    if jax_internals.interprets_gpu_kernels() or found == {None}:
        return
    if len(found) > 1:
        raise Unsupported("the devices are of different kinds")
    if (own := found.pop()) not in SHARED_KILOBYTES:
        known = ", ".join(SHARED_KILOBYTES)
        raise Unsupported(f"it is tested for the compute capabilities {known}, and not for {own}")


def chains_per_tile(numbers: list[tuple[int, int]], capability: str | None) -> int:
    """How many chains fit in shared memory, given the (count, bytes each) of a chain's arrays.

    With no card to ask, it is the number that fits on any.
    """
    kilobytes = SHARED_KILOBYTES.get(capability or "", min(SHARED_KILOBYTES.values()))
    room = 1024 * kilobytes - _RESERVED - THREADS * sum(size for _, size in numbers)
    needed = sum(count * size for count, size in numbers)
    if needed * _WARP > room:
        raise Unsupported(
            f"a chain's state takes {needed:,} bytes, and shared memory has room for "
            f"{room // _WARP:,}"
        )
    return min(THREADS, room // max(needed, 1) // _WARP * _WARP)
