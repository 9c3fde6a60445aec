"""Worker processes that evaluate the user's function.

The pools of `multiprocessing` either fork, which can deadlock beside JAX's threads, or cannot take
a notebook's function. The workers of loky outlive a parent that is killed. These workers are plain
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
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxsa._minimize.evaluate import worker
from jaxsa._tracing.user_function import is_x64

_CHUNK_SECONDS = 0.1  # Quick evaluations are sent several at a time, to last about this long.


def _packed(call: worker.Call) -> bytes:
    """Pickle the call, by value if possible when the function comes from the user's own file.

    That copies the function's globals as they are now. Importing the file again would lose later
    changes, and can take seconds.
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
            return bytes(cloudpickle.dumps(call))
    return bytes(cloudpickle.dumps(call))


def _environment() -> dict[str, str]:
    """Return environment variables with which a worker uses JAX as the search does.

    Preallocation is switched off, or each worker would take most of a GPU's memory.
    """
    device = jax.config.jax_default_device or jax.local_devices()[0]  # type: ignore[attr-defined]
    settings = {"JAX_ENABLE_X64": str(int(is_x64())), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return os.environ | settings | ({"JAX_PLATFORMS": "cpu"} if device.platform == "cpu" else {})


class Processes:
    """A pool of workers with the present settings of NumPy and JAX. Call `close` to end them."""

    def __init__(self, count: int, call: worker.Call) -> None:
        try:
            packed = _packed(call)
        except Exception as error:
            raise TypeError(
                f"the function and its args must be copied to each worker, which failed ({error}). "
                "Open files and connections inside the function, or give a map of threads, such as "
                "workers=ThreadPoolExecutor(4).map"
            ) from error
        opening = pickle.dumps((sys.path, np.geterr(), packed))
        command = [sys.executable, "-P", worker.__file__]
        pipe = subprocess.PIPE
        self._threads = ThreadPoolExecutor(count, "jaxsa-worker")
        self._seconds = math.inf  # How long the latest evaluation took.
        self._all: list[subprocess.Popen[bytes]] = []
        # Each idle worker is queued with its opening message, which is empty once it has been sent.
        self._idle = queue.SimpleQueue[tuple[Any, bytes]]()
        try:
            for _ in range(count):
                process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=_environment())
                self._all.append(process)
                self._idle.put((process, opening))
        except BaseException:
            self.close()
            raise

    def map(self, states: list[Any], *, forgiving: bool) -> Iterator[Any]:
        """Yield the values in order, or raise the function's own exception."""
        chunks = []
        largest = int(_CHUNK_SECONDS / self._seconds)
        while states:  # The chunks shrink, so that the workers finish together.
            size = max(min(largest, len(states) // (2 * len(self._all))), 1)
            chunks.append((states[:size], forgiving))
            states = states[size:]
        return itertools.chain.from_iterable(self._threads.map(self._ask, chunks))

    def _ask(self, chunk: tuple[list[Any], bool]) -> Any:
        process, opening = self._idle.get()
        began = time.perf_counter()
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
        self._seconds = (time.perf_counter() - began) / len(values)
        return values

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        for process in self._all:
            process.kill()
        self._threads.shutdown()
        for process in self._all:
            with contextlib.suppress(OSError), process:  # This closes its pipes, and waits for it.
                pass
