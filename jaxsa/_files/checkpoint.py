"""The file that a sweep continues from and saves to."""

import contextlib
from collections.abc import Iterator
from typing import Any

from jaxsa._engine.admission import Admitted
from jaxsa._files import atomic, netcdf
from jaxsa._files.atomic import FileName
from jaxsa._results import provenance, resuming
from jaxsa._results.data import ResultData
from jaxsa._results.settings import settings


@contextlib.contextmanager
def open_checkpoint(name: FileName, grid: Admitted, *, writes: bool) -> Iterator["Checkpoint"]:
    """Of the processes in a sweep, one `writes`, and keeps other writers out until it ends."""
    with atomic.sole_writer(name) if writes else contextlib.nullcontext():
        yield Checkpoint(name, grid, writes)


class Checkpoint:
    def __init__(self, name: FileName, grid: Admitted, writes: bool) -> None:
        self._name, self._grid, self._writes = name, grid, writes
        self._path = atomic.as_path(name).resolve()
        self._fingerprint: dict[str, Any] = provenance.fingerprint(grid)
        settings(grid.source)  # A grid that cannot be described should fail before it runs.
        self._saved: tuple[int, str] | None = None

    def furthest(self, resume: ResultData | None) -> ResultData | None:
        """The file's result or `resume`, whichever has gone further. Both must fit the grid."""
        if not self._path.exists():
            return resume
        stored = netcdf.load(self._name)
        resuming.check_continues(
            stored,
            self._grid,
            f"{self._name} is untouched (overwrite=True or --force replaces it), since it",
            new_schedule=resume is not None,
            known=self._fingerprint,
        )
        self._saved = stored.steps, stored.status
        return resume if resume is not None and resume.steps > stored.steps else stored

    def save(self, result: ResultData) -> None:
        if self._writes and (result.steps, result.status) != self._saved:
            atomic.replace(self._path, netcdf.encode(result, (self._grid, self._fingerprint)))
            self._saved = result.steps, result.status
