"""The file that a sweep continues from and saves to."""

from jaxsa._core.paths import FileName, as_path
from jaxsa._engine.admission import Admitted
from jaxsa._files import atomic, netcdf
from jaxsa._results import provenance, resuming
from jaxsa._results.data import ResultData
from jaxsa._results.settings import settings


class Checkpoint:
    """A checkpoint file. The one process that `writes` must hold `atomic.sole_writer` for it."""

    def __init__(
        self, name: FileName, grid: Admitted, evaluate: provenance.Evaluate, writes: bool
    ) -> None:
        self._name = name
        self._grid = grid
        self._writes = writes
        self._path = as_path(name).resolve()
        self._evaluate = evaluate
        self._fingerprint = provenance.fingerprint(grid, evaluate)
        settings(grid.source)  # A grid that cannot be described should fail before it runs.
        self._saved: tuple[int, str] | None = None

    def furthest(self, resume: ResultData | None) -> ResultData | None:
        """Return the file's result or `resume`, whichever has more steps.

        It is an error if the file is not from a run that this grid can continue.
        """
        if not self._path.exists():
            return resume
        stored = netcdf.load(self._name)
        resuming.check_continues(
            stored,
            self._grid,
            f"{self._name} is untouched (overwrite=True or --force replaces it), since it",
            self._evaluate,
            new_schedule=resume is not None,
        )
        self._saved = stored.steps, stored.status
        return resume if resume is not None and resume.steps > stored.steps else stored

    def save(self, result: ResultData) -> None:
        if self._writes and (result.steps, result.status) != self._saved:
            atomic.replace(self._path, netcdf.encode(result, (self._grid, self._fingerprint)))
            self._saved = result.steps, result.status
