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
MOST_MOVED = 12  # Coordinates in a step. Several copies of each stay in a thread's registers.
TOO_MANY_MOVED = f"a step of it moves at most {MOST_MOVED} coordinates"
_RESERVED = 4096  # Bytes, for Mosaic's own use.
_TESTED_JAX = {(0, 12)}  # Mosaic changes quickly, so a later version gets the kernel only if asked.
_TERMS_OF_A_THREAD = 5  # Fewer would save less than the exchanges that add up the threads' totals.


def architecture(device: Any = None) -> str | None:
    """The compute capability of an NVIDIA GPU, by default JAX's first device, or else None."""
    capability = str(getattr(device or jax.local_devices()[0], "compute_capability", ""))
    return capability if capability.replace(".", "").isdigit() else None


def check_toolchain(devices: Sequence[Any] = ()) -> None:
    """Mosaic's compiler ends the process on some faults, so it never meets an untried card.

    Mosaic compiles for JAX's first device, so any `devices` that are to run must be like that one.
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
    """How many threads take one chain: enough to divide its sums, and to make a tile's states fit.

    With no card to ask, the tile fits on any.
    """
    kilobytes = SHARED_KILOBYTES.get(capability or "", min(SHARED_KILOBYTES.values()))
    room = 1024 * kilobytes - _RESERVED
    if state_bytes * (fewest := THREADS // WARP) > room:
        raise Unsupported(
            f"a chain's state takes {state_bytes:,} bytes, and shared memory has room for "
            f"{room // fewest:,}"
        )
    for_sums = longest_sum / _TERMS_OF_A_THREAD if longest_sum > SMALL else 1
    wanted = max(for_sums, THREADS * state_bytes / room)
    return min(1 << (math.ceil(wanted) - 1).bit_length(), WARP)
