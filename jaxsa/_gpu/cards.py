"""The NVIDIA architectures that the fused kernel is compiled for, and what fits on each."""

import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxsa._core import jax_internals
from jaxsa._gpu.arithmetic import THREADS, WARP
from jaxsa._gpu.staging import SMALL, Unsupported

# The kB of shared memory that a block of threads may have, by compute capability, from NVIDIA's
# CUDA C++ Programming Guide. `make test-accelerators` compiles for each of these.
SHARED_KILOBYTES = {"8.0": 163, "8.6": 99, "8.9": 99, "9.0": 227, "10.0": 227, "12.0": 99}
OLDEST = "8.0"
# The most coordinates that a step may move. Each takes several of a thread's registers.
MOST_MOVED = 12
TOO_MANY_MOVED = f"a step of it moves at most {MOST_MOVED} coordinates"
_RESERVED = 4096  # Bytes of shared memory that are left for Mosaic's own use.
# Mosaic changes quickly, so other versions of JAX use the fused kernel only on request.
_TESTED_JAX = {(0, 12)}
# The terms of a sum that each thread should get. With fewer, adding up the threads' partial sums
# would cost more than dividing the sum saves.
_TERMS_OF_A_THREAD = 5


def architecture(device: Any = None) -> str | None:
    """The compute capability of an NVIDIA GPU, by default JAX's first device, or else None."""
    capability = str(getattr(device or jax.local_devices()[0], "compute_capability", ""))
    return capability if capability.replace(".", "").isdigit() else None


def check_toolchain(devices: Sequence[Any] = ()) -> None:
    """Raise `Unsupported` if JAX is too old or the GPU's architecture is untested.

    Some errors in Mosaic's compiler abort the process, so it must not run for an untested GPU.
    Mosaic compiles for JAX's first device, so all `devices` must have that device's architecture.
    """
    if jax.__version_info__ < (0, 12):
        raise Unsupported(f"it needs JAX 0.12 or later, and this is {jax.__version__}")
    if jax_internals.interprets_gpu_kernels() or (own := architecture()) is None:
        return
    if {architecture(one) for one in devices if one.process_index == jax.process_index()} - {own}:
        raise Unsupported(
            "the devices are not all of the kind of JAX's first; choose among them with devices=, "
            "or put another first with CUDA_VISIBLE_DEVICES"
        )
    if own not in SHARED_KILOBYTES:
        known = ", ".join(SHARED_KILOBYTES)
        raise Unsupported(f"it is tested for the compute capabilities {known}, and not for {own}")


def is_tested_jax() -> bool:
    return jax.__version_info__[:2] in _TESTED_JAX


def team_size(longest_sum: int, state_bytes: int, capability: str | None) -> int:
    """Choose the number of threads that share one chain.

    It must be large enough to divide the longest sum, and for the states of a tile's chains to fit
    in shared memory. If `capability` is unknown, the smallest shared memory is assumed.
    """
    kilobytes = SHARED_KILOBYTES.get(capability or "", min(SHARED_KILOBYTES.values()))
    room = 1024 * kilobytes - _RESERVED
    fewest = THREADS // WARP  # The number of chains in a tile when each has a whole warp.
    if state_bytes * fewest > room:
        raise Unsupported(
            f"a chain's state takes {state_bytes:,} bytes, and shared memory has room for "
            f"{room // fewest:,}"
        )
    for_sums = longest_sum / _TERMS_OF_A_THREAD if longest_sum > SMALL else 1
    wanted = max(for_sums, THREADS * state_bytes / room)
    return min(1 << (math.ceil(wanted) - 1).bit_length(), WARP)
