"""The check that all processes of a run are about to do the same work."""

import contextlib
import json
import zlib
from collections.abc import Iterator

import numpy as np

from jaxsa._engine.admission import Admitted
from jaxsa._results.data import ResultData
from jaxsa._results.settings import kernels_of, settings
from jaxsa._runner.devices import Devices


@contextlib.contextmanager
def together(devices: Devices) -> Iterator[list[tuple[Admitted, ResultData | None]]]:
    """Yield a list, to which the caller adds each grid with the result that it continues.

    Every process then raises an error if any has failed, or if their lists differ.
    """
    plans: list[tuple[Admitted, ResultData | None]] = []
    try:
        yield plans
    except Exception:
        devices.gather(True, 0)
        raise
    if devices.many_hosts:
        text = json.dumps(
            [[settings(one.source), kernels_of(one.grid), old and old.steps] for one, old in plans]
        )
        failed, digests = devices.gather(False, zlib.crc32(text.encode()) >> 1).T
        if failed.any() or np.ptp(digests):
            raise RuntimeError(
                "another process failed to start, has another grid, or sees another checkpoint: "
                "all must make the same call, with the checkpoint on a shared file system"
            )
