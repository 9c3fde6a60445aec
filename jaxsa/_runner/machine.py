"""The cores and the memory that this process may use: a container or a scheduler can limit both."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_USABLE_SHARE = 0.9  # The rest of the memory is left for Python, JAX and the system.


def _read(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []


def _group_folders(controller: str) -> Iterator[Path]:
    """This process's control group and all above it, in versions 1 and 2. Each may set a limit."""
    yield from (_GROUPS, _GROUPS / controller)
    for line in _read(_MEMBERSHIP):
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for mount in {controllers, controller} if controllers else {""}:
                yield from (_GROUPS / mount / folder for folder in (own, *own.parents))


def host_bytes() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in set(_group_folders("memory")):
        words = _read(folder / "memory.max") + _read(folder / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdecimal()]
    return min(limits)


def core_count() -> int:
    """Count the usable cores. A CPU quota, as ``docker --cpus`` sets, is rounded up to cores."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for folder in set(_group_folders("cpu")):
        words = _read(folder / "cpu.max") or [
            word for name in ("quota", "period") for word in _read(folder / f"cpu.cfs_{name}_us")
        ]
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            counts.append(math.ceil(int(words[0]) / int(words[1])))
    return min(count or 1 for count in counts)


def readable(size: float) -> str:
    """Format a number of bytes, such as "1.5 GB"."""
    power = min(int(math.log10(max(size, 1)) // 3), 5)
    return f"{size / 1000**power:.3g} {['bytes', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def check_memory(what: str, needed: float, remedy: str) -> None:
    if needed > _USABLE_SHARE * (available := host_bytes()):
        raise ValueError(
            f"{what} needs {readable(needed)} of memory, and the machine has "
            f"{readable(available)}. {remedy}"
        )
