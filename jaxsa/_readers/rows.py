"""What the readers of tables and of XYZ files share: rows of numbers, and the frames they make."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jaxsa._readers.text import number

Lines = list[tuple[int, str]]  # The lines of a file, as (line number, text).


@dataclasses.dataclass(frozen=True)
class FileFrame:
    """One set of points from a file, with whatever else the file says of them.

    Attributes:
        labels: The species of each point, or None.
        comment: The second line of an XYZ frame.
        columns: The other named columns of an extended XYZ frame.
        vectors: The lattice vectors that follow the atoms of an XYZ frame, as VEC1 and so on.
        atoms: The `ase.Atoms`, if it was ASE that read the file.
        line: The line at which the frame begins, if that is known.
    """

    points: np.ndarray
    labels: list[str] | None = None
    comment: str = ""
    columns: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    vectors: np.ndarray | None = None
    atoms: Any = None
    line: int | None = None


class TextRow(NamedTuple):
    line: int
    fields: list[str]


class LineError(Exception):
    def __init__(self, row: TextRow, fault: str) -> None:
        super().__init__(f"line {row.line}: {fault}")


def numbers(rows: list[TextRow], decimal: str | None) -> np.ndarray:
    """Parse rows that must have equal lengths and one decimal mark throughout."""
    for row in rows:
        if len(row.fields) != len(rows[0].fields):
            first = f"line {rows[0].line} has {len(rows[0].fields)}"
            raise LineError(row, f"it has {len(row.fields)} values, and {first}")
        for field in row.fields:
            value = number(field)
            if value is None or not np.isfinite(value):
                found = f"{field!r} is not a finite number" if field else "a value is missing"
                raise LineError(row, f"{found}; write plain numbers, such as -1234.5")
    cells = [(row, field) for row in rows for field in row.fields]
    points, commas = ([cell for cell in cells if mark in cell[1]] for mark in ".,")
    if points or decimal == ".":
        strays = commas
    elif decimal == ",":
        strays = points
    else:
        strays = []
    if strays:
        row, field = strays[0]
        raise LineError(
            row, f"{field!r} has another decimal mark than the rest; use one throughout"
        )
    like_thousands = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", field) for _, field in commas)
    if decimal is None and commas and like_thousands:
        raise LineError(
            commas[0][0], f'{commas[0][1]!r} may be in thousands; if not, set decimal=","'
        )
    return np.array([[number(field) for field in row.fields] for row in rows], np.float64)
