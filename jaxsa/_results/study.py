"""The results of a study's grids, by their labels."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np

from jaxsa._engine.study import Label, Labels, combinations, describe, find_labels
from jaxsa._results import table
from jaxsa._results.data import ResultData
from jaxsa._results.notes import notes_of

R = TypeVar("R", bound=ResultData)
_ENDED = "finished", "target"  # A grid with any other status has more steps to take.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StudyData(Generic[R]):
    """The data of a `jaxsa.StudyResult`. See that class for the attributes."""

    axes: dict[str, Labels]
    status: str
    # The inner interface, for the rest of jaxsa.
    by_labels: dict[Labels, R]  # A grid that has not begun is missing.

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(map(len, self.axes.values()))

    @property
    def seconds(self) -> float:
        """The time spent on steps in all grids, without compiling."""
        return math.fsum(result.seconds for result in self.by_labels.values())

    def items(self) -> Iterator[tuple[dict[str, Label], R]]:
        """The labels and the `Result` of each grid that has begun. The last axis varies fastest."""
        for labels in filter(self.by_labels.__contains__, combinations(self.axes)):
            yield dict(zip(self.axes, labels, strict=True)), self.by_labels[labels]

    def sel(self, **labels: Label) -> Any:
        """Select by labels. With one for every axis this gives a `Result`, else a smaller study."""
        found = find_labels(self.axes, labels)
        rest = {name: own for name, own in self.axes.items() if name not in found}
        kept = {
            tuple(own[name] for name in rest): result
            for own, result in self.items()
            if all(own[name] == label for name, label in found.items())
        }
        if not kept:
            raise ValueError(
                f"no grid with {describe(found)} has run: the status is {self.status!r}"
            )
        return dataclasses.replace(self, axes=rest, by_labels=kept) if rest else kept[()]

    @property
    def notes(self) -> list[str]:
        """The notes of the grids. Each says which grids it is about, unless it is about all."""
        grids: dict[str, list[str]] = {}
        for labels, result in self.items():
            for note in notes_of(result):
                grids.setdefault(note, []).append(describe(labels))
        notes = [
            note if len(own) == len(self.by_labels) > 1 else f"For {'; '.join(own)}: {note}"
            for note, own in grids.items()
        ]
        if missing := math.prod(self.shape) - len(self.by_labels):
            notes.insert(0, f"{missing:,} of the grids have no result ({self.status}).")
        return notes

    # The inner interface, for the rest of jaxsa.

    def stacked(self, function: Callable[[R], Any]) -> np.ndarray:
        """Stack `function` of each result along the study's axes. A missing grid gives NaN."""
        arrays = {
            labels: np.asarray(function(one), float) for labels, one in self.by_labels.items()
        }
        if len(shapes := {array.shape for array in arrays.values()}) != 1:
            raise ValueError(
                "the grids of this study differ in shape, or none has run: take them one at a "
                "time, with results.sel(...) or results.items()"
            )
        blank = np.full(shapes.pop(), np.nan)
        rows = [arrays.get(labels, blank) for labels in combinations(self.axes)]
        return np.reshape(rows, self.shape + blank.shape)

    def joined(self, columns_of: Callable[[R], dict[str, list[Any]]], blank: Any) -> dict[str, Any]:
        """Concatenate the grids' tables, with a column of labels for each axis in front."""
        tables = []
        for labels, result in self.items():
            columns = columns_of(result)
            rows = len(next(iter(columns.values())))
            own = {name: values for name, values in columns.items() if name not in labels}
            tables.append({name: [label] * rows for name, label in labels.items()} | own)
        names = dict.fromkeys([*self.axes, *(name for own in tables for name in own)])
        first = next(iter(self.axes))
        return {
            name: [one for own in tables for one in own.get(name, [blank] * len(own[first]))]
            for name in names
        }


def has_ended(result: ResultData) -> bool:
    return result.status in _ENDED


def _parts(study: StudyData[Any]) -> tuple[str, dict[str, list[str]], list[str]]:
    columns = study.joined(table.columns_of, "")
    for name in study.axes:
        columns[name] = [f"{one:.6g}" if type(one) is float else str(one) for one in columns[name]]
    over = "instances" if any(one.instances for one in study.by_labels.values()) else "chains"
    title = f"A study of {math.prod(study.shape):,} grids: mean ± sd over the {over} of each cell"
    return title, columns, study.notes


def as_text(study: StudyData[Any]) -> str:
    title, columns, notes = _parts(study)
    return "\n".join([title, *table.aligned(columns), *notes])


def as_html(study: StudyData[Any]) -> str:
    return table.html_table(*_parts(study))
