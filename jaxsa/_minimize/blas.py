"""The search's own linear algebra runs on one thread.

BLAS rounds differently with each number of threads, even in SLSQP's small matrices, and so the
answer for a seed would depend on the cores. The setting belongs to the whole process, so the last
search to finish restores it.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_holders: set[int] = set()  # The threads whose search is computing.
_original: list[int] = []  # Each library's own thread count, kept while it is overridden.


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  It may bring a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_holding(holding: bool) -> None:
    """Record whether this thread's search is computing, and set the thread counts to match.

    If Ctrl-C interrupts this at any line, the next call still leaves the counts correct.
    """
    with _lock:
        if holding:
            _holders.add(threading.get_ident())
        else:
            _holders.discard(threading.get_ident())
        if not _original:
            _original[:] = [library.num_threads for library in _libraries()]
        for library, threads in zip(_libraries(), _original, strict=True):
            library.set_num_threads(1 if _holders else threads)
        if not _holders:
            _original.clear()


@contextlib.contextmanager
def held(*, holding: bool = True) -> Iterator[None]:
    """Limit BLAS to one thread for the duration of the block."""
    before = threading.get_ident() in _holders
    try:
        _set_holding(holding)
        yield
    finally:
        _set_holding(before)


def released() -> contextlib.AbstractContextManager[None]:
    """Inside `held`, give the user's function its threads, unless another search is computing."""
    return held(holding=False)
