"""How much host memory a sweep needs, and whether there is that much."""

import contextlib
import math
import os
from pathlib import Path

import numpy as np

from jaxsa._grid import Grid


def record_bytes(grid: Grid) -> int:
    """Of one chain's entry in the trace."""
    numbers = sum(grid.problem._space.size if name == "x" else 1 for name in grid.trace)
    return numbers * np.dtype(grid.dtype).itemsize


def trace_bytes(grid: Grid) -> int:
    return math.prod(grid.shape) * grid._records(grid.steps) * record_bytes(grid)


def state_bytes(grid: Grid) -> int:
    """Of all chains: three states and some thirty numbers each."""
    numbers = 3 * grid.problem._space.size + 30
    return math.prod(grid.shape) * numbers * np.dtype(grid.dtype).itemsize


def needed_bytes(grid: Grid) -> int:
    """At the peak: chains before and after a chunk, a result read off them, and its file."""
    return 6 * state_bytes(grid) + 2 * trace_bytes(grid)


def host_bytes() -> float:
    """The machine's memory, or the limit that a container or a scheduler has put on us."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    root = Path("/sys/fs/cgroup")
    files = [root / "memory" / "memory.limit_in_bytes"]
    with contextlib.suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().strip().rpartition("::/")[2])
        files += [root / folder / "memory.max" for folder in (own, *own.parents)]
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def readable(size: float) -> str:
    power = min(int(math.log10(max(size, 1)) // 3), 5)
    return f"{size / 1000**power:.3g} {['bytes', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def check_fits(grid: Grid) -> None:
    needed, trace, available = needed_bytes(grid), trace_bytes(grid), host_bytes()
    if needed <= 0.9 * available:
        return
    remedy = "Use fewer chains or cells."
    if 4 * trace > needed:
        remedy = f"The trace takes {readable(trace)}: raise trace_every, or record less."
    raise ValueError(
        f"this sweep needs {readable(needed)} of memory, and the machine has "
        f"{readable(available)}. {remedy}"
    )
