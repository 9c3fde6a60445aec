"""XYZ files, plain and extended."""

import collections
import re
from typing import NamedTuple

import numpy as np

from jaxsa._core.elements import atomic_number
from jaxsa._readers.rows import FileFrame, LineError, Lines, TextRow, numbers
from jaxsa._readers.text import number

_POSITIONS = "pos", "positions", "position"
_LABELS = "species", "symbols", "symbol", "element", "z", "type"  # In order of preference.
_FLAGS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}
_NAME_THE_COLUMNS = "name the columns in the comment line, as in Properties=species:S:1:pos:R:3"


class _Column(NamedTuple):
    """One entry of ``Properties=``."""

    name: str
    kind: str  # S for text, R for real numbers, I for integers, or L for true and false.
    fields: slice


def looks_like_xyz(lines: Lines) -> bool:
    """Whether the file begins with a count, and has a row of three or more after its comment."""
    rows = [text.split() for _, text in lines]
    first = next((i for i, fields in enumerate(rows) if fields), len(rows))
    counts = first < len(rows) and len(rows[first]) == 1 and rows[first][0].isdecimal()
    return counts and any(len(fields) >= 3 for fields in rows[first + 2 : first + 3])


def read_xyz(lines: Lines, decimal: str | None) -> list[FileFrame]:
    frames = []
    left = collections.deque(lines)

    def take(count: int) -> list[TextRow]:
        """The next rows that are not empty."""
        rows: list[TextRow] = []
        while left and len(rows) < count:
            line, text = left.popleft()
            rows += [TextRow(line, text.split())] if text.split() else []
        return rows

    while heads := take(1):
        head = heads[0]
        if len(head.fields) > 1 or not head.fields[0].isdecimal():
            raise LineError(
                head,
                f"expected a frame's count of atoms, got {' '.join(head.fields)!r}; check the "
                "count above, or name a plain table of coordinates .txt",
            )
        count = int(head.fields[0])
        comment = left.popleft()[1].strip() if left else ""
        atoms = take(count)
        if len(atoms) < count:
            fault = f"it counts {count} atoms, but {len(atoms)} follow the comment line"
            raise LineError(head, fault)
        vectors: list[TextRow] = []
        while left and re.match(r"\s*VEC\d\s", left[0][1]):
            vectors += [TextRow(line, fields[1:4]) for line, fields in take(1)]
        layout = _layout(TextRow(head.line + 1, []), comment)
        if layout:
            points, labels, columns = _by_layout(atoms, layout, decimal)
        else:
            points, labels = _plain(atoms, decimal)
            columns = {}
        cell = numbers(vectors, decimal) if vectors else None
        frames.append(FileFrame(points, labels, comment, columns, cell, line=head.line))
    return frames


def _layout(row: TextRow, comment: str) -> list[_Column]:
    """The columns that an extended XYZ file names in its comment; none for a plain one."""
    found = re.search(r"""(?<!\S)Properties\s*=\s*["']?([^\s"']+)""", comment, re.IGNORECASE)
    if found is None:
        return []
    if not re.fullmatch(r"([^:]+:[SRIL]:[1-9]\d*:)+", found[1].rstrip(":") + ":", re.IGNORECASE):
        raise LineError(row, f"Properties={found[1]} is not a list of name:type:count")
    columns = []
    first = 0
    words = found[1].rstrip(":").split(":")
    for name, kind, count in zip(words[::3], words[1::3], words[2::3], strict=True):
        columns.append(_Column(name, kind.upper(), slice(first, first + int(count))))
        first += int(count)
    positions = _first_of(_POSITIONS, columns)
    if positions is None or positions.fields.stop - positions.fields.start != 3:
        raise LineError(row, f"Properties={found[1]} names no positions: it needs pos:R:3")
    return columns


def _first_of(names: tuple[str, ...], columns: list[_Column]) -> _Column | None:
    return next((one for name in names for one in columns if one.name.lower() == name), None)


def _by_layout(
    atoms: list[TextRow], layout: list[_Column], decimal: str | None
) -> tuple[np.ndarray, list[str] | None, dict[str, np.ndarray]]:
    """The positions, the labels, and the other columns."""
    needed = layout[-1].fields.stop
    for atom in atoms:
        if len(atom.fields) < needed:
            fault = f"it has {len(atom.fields)} values, and Properties names {needed}"
            raise LineError(atom, fault)
    positions = _first_of(_POSITIONS, layout)
    label = _first_of(_LABELS, layout)
    assert positions is not None
    points = numbers([TextRow(line, fields[positions.fields]) for line, fields in atoms], decimal)
    labels = None if label is None else [atom.fields[label.fields][0] for atom in atoms]
    if label is not None and label.name.lower() != "z":  # Atomic numbers also give the elements.
        layout = [one for one in layout if one is not label]
    others = {one.name: _values(atoms, one) for one in layout if one is not positions}
    return points, labels, others


def _values(atoms: list[TextRow], column: _Column) -> np.ndarray:
    def value(atom: TextRow, field: str) -> str | float | None:
        if column.kind == "S":
            return field
        found = _FLAGS.get(field.lower().strip(".")) if column.kind == "L" else number(field)
        if column.kind == "R" and re.fullmatch(r"[+-]?(nan|inf)", field, re.IGNORECASE):
            return float(field)
        if found is None or (column.kind == "I" and found % 1):
            raise LineError(atom, f"{field!r} does not fit the column {column.name}:{column.kind}")
        return found

    kind = {"S": str, "R": float, "I": int, "L": bool}[column.kind]
    table = np.array([[value(atom, one) for one in atom.fields[column.fields]] for atom in atoms])
    return (table[:, 0] if table.shape[1:] == (1,) else table).astype(kind)


def _plain(atoms: list[TextRow], decimal: str | None) -> tuple[np.ndarray, list[str] | None]:
    """The positions and labels of rows whose columns have no names."""
    for atom in atoms:
        if len(atom.fields) < 3 + (number(atom.fields[0]) is None):
            raise LineError(atom, "expected an element and three coordinates")
    labelled = [len(atom.fields) > 3 for atom in atoms]
    if not any(labelled):
        return numbers(atoms, decimal), None
    if not all(labelled):
        raise LineError(atoms[labelled.index(False)], "expected an element and three coordinates")
    for atom in atoms:
        if (value := number(atom.fields[0])) is not None and (value % 1 or value < 0):
            fault = f"it begins with {atom.fields[0]}, which is no element or type"
            raise LineError(atom, f"{fault}: {_NAME_THE_COLUMNS}")
    first = _first_coordinate(atoms)
    points = numbers([TextRow(line, fields[first : first + 3]) for line, fields in atoms], decimal)
    return points, [atom.fields[0] for atom in atoms]


def _first_coordinate(atoms: list[TextRow]) -> int:
    """Return the index of the field that holds x.

    Extra columns such as forces come after the coordinates, but a nuclear charge comes before them.
    """
    if any(len(atom.fields) < 5 or number(atom.fields[4]) is None for atom in atoms):
        return 1
    seconds = [number(atom.fields[1]) for atom in atoms]
    charges = [atomic_number(atom.fields[0]) for atom in atoms]
    if seconds == charges and min(charges) > 0 and max(charges) > 1:
        return 2
    if not all(map(_is_whole, seconds)) or all(_is_whole(number(atom.fields[2])) for atom in atoms):
        return 1  # If y is an integer too, the points lie on a grid.
    if not any(seconds):  # The atoms lie in the plane x = 0.
        return 1
    raise LineError(
        atoms[0],
        f"{atoms[0].fields[1]} may be x, or else a charge, a type or an index before the "
        f"coordinates: remove the extra column, or {_NAME_THE_COLUMNS}",
    )


def _is_whole(value: float | None) -> bool:
    return value is not None and value >= 0 and value % 1 == 0
