"""Text and numbers as editors, spreadsheets and Fortran write them."""

import codecs
import re
from pathlib import Path

import numpy as np

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The exponent may be Fortran's: 1D-3, or 1.0-100, where three digits push the letter out.
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdDqQ]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)


def read_text(path: Path) -> str:
    """Read a text file and normalise its line ends. Bytes that cannot be decoded become U+FFFD."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding or "utf-8", errors="replace")
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise ValueError(f"{path} is not a text file: from a spreadsheet, save it as CSV")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def number(field: str) -> float | None:
    """Parse a number with a decimal point or comma. Return None if the field is not a number."""
    match = _NUMBER.fullmatch(field.replace("\N{MINUS SIGN}", "-"))
    if match is None or (match[3] and not re.search("[.,]", match[1])):
        return None
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


def numbers_in(path: Path, text: str) -> np.ndarray:
    """All fields of a text, each of which must be a finite number."""
    fields = text.split()
    try:
        numbers = np.array(fields, float)
    except ValueError:
        numbers = np.array([np.nan if (one := number(field)) is None else one for field in fields])
    for i in np.flatnonzero(~np.isfinite(numbers))[:1]:
        raise ValueError(f"{path} has {fields[i]!r} where a finite number should be")
    return numbers
