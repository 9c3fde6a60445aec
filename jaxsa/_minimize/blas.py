"""The search's own linear algebra runs on one thread.

BLAS rounds differently with each number of threads, even in SLSQP's small matrices, and so the
answer for a seed would depend on the cores. The user's function keeps the threads that it had.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  It may bring a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def counts() -> list[int]:
    """The threads of each library."""
    return [one.num_threads for one in _libraries()]


@contextlib.contextmanager
def threads(wanted: list[int] | None = None) -> Iterator[None]:
    """With these `counts`, or else with one thread."""
    before = counts()
    try:
        _set(wanted or [1] * len(before))
        yield
    finally:
        _set(before)


def _set(wanted: list[int]) -> None:
    for library, count in zip(_libraries(), wanted, strict=True):
        library.set_num_threads(count)
