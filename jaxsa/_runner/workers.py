"""Threads for compiling and calling. A compiled loop uses one CPU core, so each core gets one."""

import math
import time
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from jaxsa._runner.devices import Devices
from jaxsa._runner.machine import core_count

T = TypeVar("T")


class Workers:
    """Thread pools. The caller's thread only waits and calls `tick`, so it can be interrupted."""

    def __init__(
        self, devices: Devices, threads: int | None = None, tick: Callable[[], None] = lambda: None
    ) -> None:
        self.devices = devices
        # A call on many devices fills them all, and such calls must come in one order.
        self.threads = (threads or core_count()) if devices.on_cpu and devices.count == 1 else 1
        self.calling_since = math.inf  # When the present `map` began, if there is one.
        self._tick = tick
        self._closed = False
        self._x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        self._compilers = ThreadPoolExecutor(core_count(), "jaxsa-compile")
        self._callers = ThreadPoolExecutor(self.threads, "jaxsa")

    def compile(
        self, function: Callable[..., Any], fixed: tuple[Any, ...], shared: Any, tiles: Any
    ) -> "Future[Any]":
        """Trace here, under the caller's JAX settings, and compile in the background."""
        self._tick()
        compile_it = self.devices.trace(function, fixed, shared, tiles)
        return self._compilers.submit(self._with_settings, compile_it)

    def submit(self, task: Callable[..., T], *args: Any) -> "Future[T]":
        return self._callers.submit(self._with_settings, task, *args)

    def map(self, task: Callable[[Any], T], items: Iterable[Any]) -> Generator[T, None, None]:
        futures = [self.submit(task, item) for item in items]
        futures.reverse()
        self.calling_since = time.monotonic()
        try:
            while futures:
                yield self.wait(futures.pop())
        finally:
            self.calling_since = math.inf
            for future in futures:
                future.cancel()

    def wait(self, future: "Future[T]") -> T:
        self._tick()
        while not wait([future], timeout=0.1).done:
            self._tick()
        return future.result()

    def check_open(self) -> None:
        """Raise once the workers are closed. A long task calls this, to end when abandoned."""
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
