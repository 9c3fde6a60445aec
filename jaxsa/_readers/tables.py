"""Tables of points in text files. A file that could be read in two ways is an error."""

import csv
import itertools
import re

import numpy as np

from jaxsa._core.elements import atomic_number
from jaxsa._readers.rows import FileFrame, LineError, Lines, TextRow, numbers
from jaxsa._readers.text import number

_LABEL_NAMES = ("species", "element", "symbol", "atom", "type")
_SPREADSHEET_ERROR = r"#(N/[AV]\b|[A-Z/0]+[!?]|#+[,;\t])"
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%|!|//)")
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)
_INDEX_NAMES = ("", "unnamed: 0", "index", "id", "#", "no", "no.", "row")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|na|n/a|null|none|#.*", re.IGNORECASE)


def _delimiter(row: TextRow, texts: list[str], decimal: str | None) -> str | None:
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
            raise LineError(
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
    """Whether at least half of a line's words are numbers.

    Requiring only half keeps a first row with a typo from being mistaken for a header.
    """
    words = [word for word in re.split(r"[\s;,|\"]+", text) if word]
    numeric = sum(
        bool(re.match(r"[^\w]?[.]?\d", word) or _MISSING.fullmatch(word)) for word in words
    )
    return bool(words) and 2 * numeric >= len(words) + (len(words) == 2 and " " in text.strip())


def read_table(lines: Lines, decimal: str | None) -> FileFrame:
    kept = [
        (line, re.sub(r"\s+#\s.*", "", text))
        for line, text in lines
        if text.strip(' \t\xa0,;|"') and not _COMMENT.match(text)
    ]
    if (named := _named_coordinates(kept, decimal)) is not None:
        return named
    top = list(itertools.takewhile(lambda one: not _looks_like_data(one[1]), kept))
    body = kept[len(top) :]
    if not body:
        return FileFrame(np.empty(0))
    delimiter = _delimiter(TextRow(body[0][0], []), [text for _, text in body], decimal)
    rows = [TextRow(line, _split(text, delimiter)) for line, text in body]
    header = _split(top[-1][1], delimiter) if top else []
    while all(len(row.fields) > 1 and not row.fields[0] for row in rows):  # Empty first columns.
        rows = [TextRow(line, fields[1:]) for line, fields in rows]
        header = header[1:]
    _refuse_numbered_header(rows)
    _refuse_summary_rows(rows)
    labels = None
    if _first_column_is_no_coordinate(rows, header):
        labels = [row.fields[0] for row in rows] if rows[0].fields[0][0].isalpha() else None
        rows = [TextRow(line, fields[1:]) for line, fields in rows]
    table = _in_xyz_order(numbers(rows, decimal), header, rows[0])
    return FileFrame(table.ravel() if 1 in table.shape else table, labels)


def _named_coordinates(lines: Lines, decimal: str | None) -> FileFrame | None:
    """Return the columns headed x, y and z if a column after the first holds text, or else None."""
    for i, (_, text) in enumerate(lines):
        delimiter = next((mark for mark in ";\t|," if mark in text), None)
        header = [name.lower() for name in _split(text, delimiter)]
        axes = sorted(name for name in header if name in ("x", "y", "z"))
        if axes in (["x", "y"], ["x", "y", "z"]) or _looks_like_data(text):
            rows = [TextRow(line, _split(one, delimiter)) for line, one in lines[i + 1 :]]
            break
    else:
        return None
    columns = [header.index(axis) for axis in axes]
    rows = list(itertools.dropwhile(_has_no_number, rows))  # Such as a row of units.
    others = set(range(1, len(header))) - set(columns)
    texts = [k for k in others if _is_text([field for _, own in rows for field in own[k : k + 1]])]
    if len(columns) < 2 or not texts:
        return None
    _refuse_summary_rows(rows)
    for row in rows:
        # Without a delimiter, text with spaces in it may add fields after the coordinates. In any
        # other case, extra fields mean that the columns are misaligned.
        spills = delimiter is None and min(texts) > max(columns)
        if len(row.fields) > len(header) and not spills:
            raise LineError(row, f"it has {len(row.fields)} values, and the header {len(header)}")
    picked = [TextRow(line, [(own[k : k + 1] or [""])[0] for k in columns]) for line, own in rows]
    points = numbers(picked, decimal)
    return FileFrame(points.ravel() if len(points) == 1 else points, _labels(rows, header))


def _labels(rows: list[TextRow], header: list[str]) -> list[str] | None:
    """The column whose header says that it holds the species, or else one that holds elements."""
    columns = [[(row.fields[k : k + 1] or [""])[0] for row in rows] for k in range(len(header))]
    for name in filter(header.__contains__, _LABEL_NAMES):
        if name != "atom" or _is_text(columns[header.index(name)]):  # Atoms may be numbered.
            return columns[header.index(name)]
    return next((one for one in columns if _is_text(one) and all(map(atomic_number, one))), None)


def _has_no_number(row: TextRow) -> bool:
    return all(number(field) is None and not _MISSING.fullmatch(field) for field in row.fields)


def _is_text(fields: list[str]) -> bool:
    """Return True if most of the fields that are filled in are words."""
    filled = [field for field in fields if field and not _MISSING.fullmatch(field)]
    return 2 * sum(number(field) is None for field in filled) > len(filled)


def _in_xyz_order(table: np.ndarray, header: list[str], first: TextRow) -> np.ndarray:
    """Reorder the columns as x, y, z if the header names them in another order."""
    axes = [name.lower() for name in header if name.lower() in ("x", "y", "z")]
    if len(set(axes)) < len(axes) or len(axes) < table.shape[1]:
        return table
    if len(axes) > table.shape[1]:
        raise LineError(first, f"it has {table.shape[1]} values, but the header names {axes}")
    return table[:, np.argsort(axes)]


def _refuse_summary_rows(rows: list[TextRow]) -> None:
    """In a column of labels, a spreadsheet's row of totals would pass for a point."""
    for row in rows:
        if row.fields and _SUMMARY.fullmatch(row.fields[0]):
            raise LineError(row, f"{row.fields[0]!r} marks a summary and not a point: delete it")


def _refuse_numbered_header(rows: list[TextRow]) -> None:
    """pandas heads unnamed columns 0, 1, 2, which would pass for a point."""
    first = [field for field in rows[0].fields if field]
    if first == [str(i) for i in range(len(first))] and len(rows) > 1:
        rest = [field for row in rows[1:] for field in row.fields[-len(first) :]]
        if all(re.search(r"[.,eE]", field) for field in rest):
            raise LineError(
                rows[0], "this may be a header or a point: delete it, or write 0.0 for 0"
            )


def _first_column_is_no_coordinate(rows: list[TextRow], header: list[str]) -> bool:
    column = [row.fields[0] for row in rows]
    if any(len(row.fields) < 2 for row in rows):
        return False
    if all(field[:1].isalpha() and not _MISSING.fullmatch(field) for field in column):
        return True
    counts = any(column == [str(i + first) for i in range(len(rows))] for first in (0, 1))
    return counts and bool(header) and header[0].lower() in _INDEX_NAMES
