"""Worker processes that evaluate the user's function.

The pools of `multiprocessing` either fork, which can deadlock beside JAX's threads, or cannot take
a notebook's function. They and loky's also leave a tracker process behind. These workers are plain
subprocesses that get the function through cloudpickle, and end when their parent does.
"""

import contextlib
import itertools
import math
import os
import pickle
import queue
import subprocess
import sys
import sysconfig
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from jaxsa._minimize.objectives import worker
from jaxsa.problems._host import Settings

_CHUNK_SECONDS = 0.1  # Quick evaluations are sent several at a time, to last about this long.


def _packed(call: worker.Call) -> bytes:
    """A function from the user's own file is copied with its globals as they are now, if it can be.

    Importing that file again would lose later changes, and can take seconds.
    """
    import cloudpickle

    function = getattr(call.function, "func", call.function)  # That of a `functools.partial`.
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    file = getattr(module, "__file__", None)
    libraries = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))
    if module and file and not file.startswith(libraries):
        with contextlib.suppress(Exception), contextlib.ExitStack() as stack:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return bytes(cloudpickle.dumps(tuple(call)))
    return bytes(cloudpickle.dumps(tuple(call)))


class Processes:
    """Call `close` to end them."""

    def __init__(self, count: int, call: worker.Call, settings: Settings) -> None:
        try:
            packed = _packed(call)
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
        self._seconds = math.inf  # Of the latest evaluation.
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
        left, chunks = list(states), []
        while left:  # The chunks shrink, so that the workers finish together.
            size = max(
                min(int(_CHUNK_SECONDS / self._seconds), len(left) // (2 * len(self._all))), 1
            )
            chunks.append((left[:size], forgiving))
            del left[:size]
        return itertools.chain.from_iterable(self._threads.map(self._ask, chunks))

    def _ask(self, chunk: tuple[list[Any], bool]) -> Any:
        (process, opening), began = self._idle.get(), time.perf_counter()
        try:
            process.stdin.write(opening + pickle.dumps(chunk))
            process.stdin.flush()
            values, error = pickle.load(process.stdout)
        except (EOFError, OSError):
            raise RuntimeError(
                f"a worker ended with status {process.wait()} while it evaluated the function"
            ) from None
        finally:
            self._idle.put((process, b""))
        if error is not None:
            raise error
        self._seconds = max((time.perf_counter() - began) / len(values), 1e-6)
        return values

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._all:
            process.kill()
        self._threads.shutdown()
        for process in self._all:
            with contextlib.suppress(OSError), process:  # This closes its pipes, and waits for it.
                pass
