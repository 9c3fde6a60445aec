"""Reading starting points from files. A file that could be read in two ways is an error."""

import csv
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsa._core import checks
from jaxsa._files.atomic import FileName, as_path
from jaxsa._files.text import number, read_text

_SPREADSHEET_ERROR = r"#(N/[AV]\b|[A-Z/0]+[!?]|#+[,;\t])"
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%|!|//)")
_INDEX_NAMES = ("", "unnamed: 0", "index", "id", "#", "no", "no.", "row")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|null|none|#.*", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    fields: list[str]


class _LineError(Exception):
    def __init__(self, row: _Row, fault: str) -> None:
        super().__init__(f"line {row.line}: {fault}")


def read_points(path: FileName, *, decimal: str | None = None) -> np.ndarray:
    """Read a start, or many, from a .npy, .xyz, .csv, .tsv, .txt or .dat file.

    A table gives (rows, columns), or a vector if it has one row or one column. An XYZ file gives
    (atoms, 3), or (frames, atoms, 3) if it has several frames.

    Byte-order marks, any line ends, comments, title and header rows, a column of labels or row
    numbers, semicolons, decimal commas and Fortran exponents are understood. Whatever could be read
    in two ways is an error.

    Args:
        path: The file. Its suffix selects the format.
        decimal: The decimal mark, "." or ",". It is needed only where a comma is ambiguous.

    Returns:
        The points, in float64.

    Raises:
        ValueError: If the file is malformed or ambiguous. The message names the line.
    """
    path = as_path(path)
    kinds = (".npy", ".xyz", ".extxyz", ".csv", ".tsv", ".txt", ".dat")
    kind = checks.one_of("kind of start file", path.suffix.lower(), kinds)
    if decimal is not None:
        checks.one_of("decimal", decimal, (".", ","))
    if kind == ".npy":
        return _read_npy(path)
    lines = list(enumerate(read_text(path).split("\n"), start=1))
    try:
        points = (_read_xyz if kind.endswith("xyz") else _read_table)(lines, decimal)
    except _LineError as fault:
        raise ValueError(f"{path}, {fault}") from None
    if not points.size:
        raise ValueError(f"{path} has no rows of numbers")
    return points


def _read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        try:
            array = np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            raise ValueError(f"{path} is not a plain array from numpy.save ({error})") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{path} holds {array.dtype}, not real numbers")
    return array.astype(np.float64)


def _numbers(rows: list[_Row], decimal: str | None) -> np.ndarray:
    """Parse rows that must have equal lengths and one decimal mark throughout."""
    for row in rows:
        if len(row.fields) != len(rows[0].fields):
            first = f"line {rows[0].line} has {len(rows[0].fields)}"
            raise _LineError(row, f"it has {len(row.fields)} values, and {first}")
        for field in row.fields:
            value = number(field)
            if value is None or not np.isfinite(value):
                found = f"{field!r} is not a finite number" if field else "a value is missing"
                raise _LineError(row, f"{found}; write plain numbers, such as -1234.5")
    cells = [(row, field) for row in rows for field in row.fields]
    points, commas = ([cell for cell in cells if mark in cell[1]] for mark in ".,")
    strays = commas if points or decimal == "." else points if decimal == "," else []
    for row, field in strays:
        raise _LineError(
            row, f"{field!r} has another decimal mark than the rest; use one throughout"
        )
    like_thousands = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", field) for _, field in commas)
    if decimal is None and commas and like_thousands:
        raise _LineError(
            commas[0][0], f'{commas[0][1]!r} may be in thousands; if not, set decimal=","'
        )
    return np.array([[number(field) for field in row.fields] for row in rows], np.float64)


def _read_xyz(lines: list[tuple[int, str]], decimal: str | None) -> np.ndarray:
    frames: list[np.ndarray] = []
    rows = (_Row(line, text.split()) for line, text in lines)
    for head in rows:
        if not head.fields:
            continue
        if len(head.fields) > 1 or not head.fields[0].isdecimal():
            raise _LineError(
                head,
                f"expected a frame's count of atoms, got {' '.join(head.fields)!r}; check the "
                "count above, or name a plain table of coordinates .txt",
            )
        count, comment = int(head.fields[0]), next(rows, head)
        layout = re.search(r"Properties=(\S+)", " ".join(comment.fields), re.IGNORECASE)
        if layout and not layout[1].strip('"').lower().startswith("species:s:1:pos:r:3"):
            raise _LineError(comment, "the columns must begin with species and pos")
        atoms = list(itertools.islice((row for row in rows if row.fields), count))
        if len(atoms) < count:
            raise _LineError(
                head, f"it counts {count} atoms, but {len(atoms)} follow the comment line"
            )
        if frames and count != len(frames[0]):
            raise _LineError(
                head, f"this frame has {count} atoms, and the first has {len(frames[0])}"
            )
        for atom in atoms:
            if len(atom.fields) < 3 + (number(atom.fields[0]) is None):
                raise _LineError(atom, "expected an element and three coordinates")
        coordinates = [_Row(line, f if len(f) == 3 else f[1:4]) for line, f in atoms]
        frames.append(_numbers(coordinates, decimal))
    return frames[0] if len(frames) == 1 else np.array(frames)


def _delimiter(row: _Row, texts: list[str], decimal: str | None) -> str | None:
    """Find the delimiter of the lines that hold data. None stands for spaces."""
    unquoted = [re.sub(r'"[^"]*"', "0", text) for text in texts]
    for mark in ";\t|":
        if any(mark in text.strip() for text in unquoted):
            return None if mark == "\t" and " " in unquoted[-1].replace(" \t", "").strip() else mark
    if decimal == "," or not any("," in text for text in unquoted):
        return "," if any('","' in text for text in texts) else None
    words = [text.split() for text in unquoted]
    if decimal is None and all(number(word) is not None for line in words for word in line[-2:]):
        if len(words[-1]) > 1:
            return None if all(word[-1] != "," for line in words for word in line) else ","
        if not any("." in text for text in unquoted):
            raise _LineError(
                row, 'its comma may part two numbers or mark decimals: set decimal="." or ","'
            )
    return ","


def _split(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [word.strip('"') for word in text.split()]
    reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    fields = [field.strip() for field in next(reader)]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _looks_like_data(text: str) -> bool:
    """Return True if half of a line is numbers, so a typo does not make a first row a header."""
    words = [word for word in re.split(r"[\s;,|\"]+", text) if word]
    numeric = sum(
        bool(re.match(r"[^\w]?[.]?\d", word) or _MISSING.fullmatch(word)) for word in words
    )
    return bool(words) and 2 * numeric >= len(words) + (len(words) == 2 and " " in text.strip())


def _read_table(lines: list[tuple[int, str]], decimal: str | None) -> np.ndarray:
    kept = [
        (line, re.sub(r"\s+#\s.*", "", text))
        for line, text in lines
        if text.strip(' \t\xa0,;|"') and not _COMMENT.match(text)
    ]
    if (named := _named_coordinates(kept, decimal)) is not None:
        return named.ravel() if len(named) == 1 else named
    top = list(itertools.takewhile(lambda one: not _looks_like_data(one[1]), kept))
    body = kept[len(top) :]
    if not body:
        return np.empty(0)
    delimiter = _delimiter(_Row(body[0][0], []), [text for _, text in body], decimal)
    rows = [_Row(line, _split(text, delimiter)) for line, text in body]
    header = _split(top[-1][1], delimiter) if top else []
    while all(len(row.fields) > 1 and not row.fields[0] for row in rows):  # Empty first columns.
        rows, header = [_Row(line, fields[1:]) for line, fields in rows], header[1:]
    _refuse_numbered_header(rows)
    if _first_column_is_no_coordinate(rows, header):
        rows = [_Row(line, fields[1:]) for line, fields in rows]
    table = _in_xyz_order(_numbers(rows, decimal), header, rows[0])
    return table.ravel() if 1 in table.shape else table


def _named_coordinates(lines: list[tuple[int, str]], decimal: str | None) -> np.ndarray | None:
    """Return the columns headed x, y and z if a column after the first holds text, or else None."""
    for i, (_, text) in enumerate(lines):
        delimiter = next((mark for mark in ";\t|," if mark in text), None)
        header = [name.lower() for name in _split(text, delimiter)]
        axes = sorted(name for name in header if name in ("x", "y", "z"))
        if axes in (["x", "y"], ["x", "y", "z"]) or _looks_like_data(text):
            rows = [_Row(line, _split(one, delimiter)) for line, one in lines[i + 1 :]]
            break
    else:
        return None
    columns = [header.index(axis) for axis in axes]
    rows = list(itertools.dropwhile(_has_no_number, rows))  # Such as a row of units.
    others = set(range(1, len(header))) - set(columns)
    texts = [k for k in others if _is_text([field for _, own in rows for field in own[k : k + 1]])]
    if len(columns) < 2 or not texts:
        return None
    for row in rows:
        # Words part a last column in a file with no delimiter. Anywhere else, columns have slipped.
        spills = delimiter is None and min(texts) > max(columns)
        if len(row.fields) > len(header) and not spills:
            raise _LineError(row, f"it has {len(row.fields)} values, and the header {len(header)}")
    picked = [_Row(line, [(own[k : k + 1] or [""])[0] for k in columns]) for line, own in rows]
    return _numbers(picked, decimal)


def _has_no_number(row: _Row) -> bool:
    return all(number(field) is None and not _MISSING.fullmatch(field) for field in row.fields)


def _is_text(fields: list[str]) -> bool:
    """Return True if most of the fields that are filled in are words."""
    filled = [field for field in fields if field and not _MISSING.fullmatch(field)]
    return 2 * sum(number(field) is None for field in filled) > len(filled)


def _in_xyz_order(table: np.ndarray, header: list[str], first: _Row) -> np.ndarray:
    """Columns headed z, y, x are put as x, y, z."""
    axes = [name.lower() for name in header if name.lower() in ("x", "y", "z")]
    if len(set(axes)) < len(axes) or len(axes) < table.shape[1]:
        return table
    if len(axes) > table.shape[1]:
        raise _LineError(first, f"it has {table.shape[1]} values, but the header names {axes}")
    return table[:, np.argsort(axes)]


def _refuse_numbered_header(rows: list[_Row]) -> None:
    """pandas heads unnamed columns 0, 1, 2, which would pass for a point."""
    first = [field for field in rows[0].fields if field]
    if first == [str(i) for i in range(len(first))] and len(rows) > 1:
        rest = [field for row in rows[1:] for field in row.fields[-len(first) :]]
        if all(re.search(r"[.,eE]", field) for field in rest):
            raise _LineError(
                rows[0], "this may be a header or a point: delete it, or write 0.0 for 0"
            )


def _first_column_is_no_coordinate(rows: list[_Row], header: list[str]) -> bool:
    column = [row.fields[0] for row in rows]
    if any(len(row.fields) < 2 for row in rows):
        return False
    if all(field[:1].isalpha() and not _MISSING.fullmatch(field) for field in column):
        return True
    counts = any(column == [str(i + first) for i in range(len(rows))] for first in (0, 1))
    return counts and bool(header) and header[0].lower() in _INDEX_NAMES
