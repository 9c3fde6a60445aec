"""The search's own linear algebra runs on one thread.

BLAS rounds differently with each number of threads, even in SLSQP's small matrices, and so the
answer for a seed would depend on the cores. The setting belongs to the whole process, so searches
in different threads share one count, and the last of them to finish restores it.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_holders = 0
_original: list[int] = []


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  It may bring a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _add_holders(count: int) -> None:
    global _holders
    with _lock:
        if not _holders:
            _original[:] = [library.num_threads for library in _libraries()]
        _holders += count
        for library, threads in zip(_libraries(), _original, strict=True):
            library.set_num_threads(1 if _holders else threads)


@contextlib.contextmanager
def held(count: int = 1) -> Iterator[None]:
    _add_holders(count)
    try:
        yield
    finally:
        _add_holders(-count)


def released() -> contextlib.AbstractContextManager[None]:
    """Inside `held`, give the user's function its threads, unless another search is computing."""
    return held(-1)
