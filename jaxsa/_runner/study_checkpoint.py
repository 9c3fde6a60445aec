"""The file that a study continues from and saves to."""

import time
from typing import Any

from jaxsa._core.paths import FileName, as_path
from jaxsa._engine.admission import Admitted
from jaxsa._engine.study import Labels, Study
from jaxsa._files import atomic, netcdf
from jaxsa._files import study as files
from jaxsa._results.data import ResultData
from jaxsa._results.study import StudyData
from jaxsa._runner.loop import save_interval


def in_order(earlier: StudyData[Any], study: Study, source: str) -> dict[Labels, Labels]:
    """Map the labels of earlier grids to the order of the study's axes, which must be the same."""
    if earlier.axes.keys() != study.axes.keys():
        raise ValueError(
            f"{source} comes from a study with the axes {list(earlier.axes)}, and this one has "
            f"{list(study.axes)}: values can be added to an axis, but axes cannot"
        )
    for name, labels in study.axes.items():
        if isinstance(labels[0], str) != isinstance(earlier.axes[name][0], str):
            raise ValueError(f"{source} has other labels for {name}: {list(earlier.axes[name])}")
    order = [list(earlier.axes).index(name) for name in study.axes]
    return {labels: tuple(labels[i] for i in order) for labels in earlier.by_labels}


class StudyCheckpoint:
    """The file keeps every grid that it had, even one whose labels the study has since dropped.

    Attributes:
        results: The latest result of each grid, saved or not.
    """

    def __init__(
        self, name: FileName, study: Study, seconds: float | None, *, overwrite: bool, writes: bool
    ) -> None:
        self._path = as_path(name).resolve()
        self._seconds = seconds
        self._writes = writes
        self._axes = dict(study.axes)
        self.results: dict[Labels, ResultData] = {}
        self._encoded: dict[Labels, Any] = {}
        self._known: dict[Labels, Any] = {}
        self._saved_status: str | None = None  # None if the file is out of date.
        self._next_save = time.monotonic() + save_interval(seconds, 0)
        self.source = f"{name} is untouched (overwrite=True or --force replaces it), since it"
        if self._path.exists() and not overwrite:
            self._take(files.load(name), study)

    def _take(self, stored: ResultData | files.StoredStudy, study: Study) -> None:
        if not isinstance(stored, files.StoredStudy):
            raise ValueError(f"{self.source} holds a single grid, and not a study")
        for old, new in in_order(stored.study, study, self.source).items():
            self.results[new] = stored.study.by_labels[old]
            self._encoded[new] = stored.encoded[old]
        for i, (name, labels) in enumerate(study.axes.items()):
            self._axes[name] = tuple(dict.fromkeys([*labels, *(own[i] for own in self.results)]))
        self._saved_status = stored.study.status if self._axes == stored.study.axes else None

    def note(self, labels: Labels, result: ResultData, known: tuple[Admitted, Any]) -> None:
        """Take a grid's latest result. `known` is the admitted grid and its fingerprint."""
        old = self.results.get(labels)
        if old is None or (old.steps, old.status) != (result.steps, result.status):
            self.results[labels], self._known[labels] = result, known
            self._encoded.pop(labels, None)
            self._saved_status = None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def save(self, status: str) -> None:
        began = time.monotonic()
        try:
            if self._writes and self.results and status != self._saved_status:
                for labels in self.results.keys() - self._encoded.keys():
                    self._encoded[labels] = netcdf.encode(self.results[labels], self._known[labels])
                began = time.monotonic()  # Saving less often would not spare that work.
                study = StudyData(self._axes, status, self.results)
                atomic.replace(self._path, files.encode(study, self._encoded))
                self._saved_status = status
        finally:
            now = time.monotonic()
            self._next_save = now + save_interval(self._seconds, now - began)
