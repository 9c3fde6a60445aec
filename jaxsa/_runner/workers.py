"""Where compiled calls run. A compiled loop uses one CPU core, so each core gets a thread."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# XLA stops at 256-bit vectors unless told; hardware with nothing wider ignores this.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any], fixed: tuple[Any, ...], on_cpu: bool) -> Any:
    def bound(shared: Any, tiles: Any) -> Any:
        return function(*fixed, shared, tiles)

    bound.__name__ = function.__name__
    return jax.jit(bound, compiler_options=_CPU_OPTIONS if on_cpu else None)


class Workers:
    """Threads that compile and call functions of (shared, tiles).

    The caller's thread only waits, and calls `tick` as it does, so it can always be interrupted.
    """

    def __init__(self, threads: int | None, tick: Callable[[], None]) -> None:
        self._on_cpu = jax.default_backend() == "cpu"
        self.threads = threads or (core_count() if self._on_cpu else 1)
        self._tick, self._closed = tick, False
        self._x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        self._compilers = ThreadPoolExecutor(core_count(), "jaxsa-compile")
        self._callers = ThreadPoolExecutor(self.threads, "jaxsa")

    def compile(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], shared: Any, tiles: Any
    ) -> "Future[Any]":
        """Trace here, under the caller's JAX settings, and compile in the background."""
        self._tick()
        lowered = _jitted(function, fixed, self._on_cpu).lower(shared, tiles)
        return self._compilers.submit(self._with_settings, lowered.compile)

    def get(self, tree: T) -> T:
        fetched: T = jax.device_get(tree)
        return fetched

    def map(self, task: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        futures = [self._callers.submit(self._with_settings, task, item) for item in items]
        futures.reverse()
        while futures:
            yield self.wait(futures.pop())

    def wait(self, future: "Future[T]") -> T:
        self._tick()
        while not wait([future], timeout=0.1).done:
            self._tick()
        return future.result()

    def check_open(self) -> None:
        """For a long task to call now and then, so that it ends once nobody waits for it."""
        if self._closed:
            raise CancelledError

    def close(self) -> None:
        """Drop waiting tasks. Running ones end by themselves, and nothing reads their output."""
        self._closed = True
        for pool in self._compilers, self._callers:
            pool.shutdown(wait=False, cancel_futures=True)

    def _with_settings(self, task: Callable[..., T], *args: Any) -> T:
        with jax.enable_x64(self._x64):
            return task(*args)
