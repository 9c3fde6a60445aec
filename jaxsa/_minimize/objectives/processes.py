"""Worker processes that evaluate the user's function.

The pools of `multiprocessing` either fork, which can deadlock beside JAX's threads, or cannot take
a notebook's function. They and loky's also leave a tracker process behind. These workers are plain
subprocesses that get the function through cloudpickle, and end when their parent does.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxsa._minimize.objectives import worker
from jaxsa.problems._host import Settings


class Processes:
    """Call `close` to end them."""

    def __init__(self, count: int, call: worker.Call, settings: Settings) -> None:
        import cloudpickle

        try:
            packed = cloudpickle.dumps(tuple(call))
        except Exception as error:
            raise TypeError(
                f"the function and its args must be copied to each worker, which failed ({error}). "
                "Open files and connections inside the function, or give a map of threads, such as "
                "workers=ThreadPoolExecutor(4).map"
            ) from error
        opening = pickle.dumps((sys.path, settings.errors, packed))
        environment = os.environ | {"JAX_ENABLE_X64": str(int(settings.x64))}
        command, pipe = [sys.executable, "-P", worker.__file__], subprocess.PIPE
        self._threads = ThreadPoolExecutor(count, "jaxsa-worker")
        self._all: list[subprocess.Popen[bytes]] = []
        self._idle = queue.SimpleQueue[tuple[Any, bytes]]()  # Each with what it has yet to be told.
        try:
            for _ in range(count):
                self._all.append(
                    subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
                )
                self._idle.put((self._all[-1], opening))
        except BaseException:
            self.close()
            raise

    def map(self, states: Iterable[Any], *, forgiving: bool) -> Iterator[Any]:
        """The values in order, or the function's own exception."""
        return self._threads.map(self._ask, [pickle.dumps((one, forgiving)) for one in states])

    def _ask(self, request: bytes) -> Any:
        process, opening = self._idle.get()
        try:
            process.stdin.write(opening + request)
            process.stdin.flush()
            value, error = pickle.load(process.stdout)
        except (EOFError, OSError):
            raise RuntimeError(
                f"a worker ended with status {process.wait()} while it evaluated the function"
            ) from None
        finally:
            self._idle.put((process, b""))
        if error is not None:
            raise error
        return value

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._all:
            process.kill()
        self._threads.shutdown()
        for process in self._all:
            with contextlib.suppress(OSError), process:  # This closes its pipes, and waits for it.
                pass
