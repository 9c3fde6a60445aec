"""Choose the reader for a file. `read_points` and `from_atoms` both read their files here."""

import importlib.util
from pathlib import Path

import numpy as np

from jaxsa._core import checks
from jaxsa._core.elements import import_ase
from jaxsa._core.paths import FileName, as_path
from jaxsa._readers.rows import FileFrame, LineError
from jaxsa._readers.tables import read_table
from jaxsa._readers.text import read_text
from jaxsa._readers.xyz import looks_like_xyz, read_xyz

_XYZ = ".xyz", ".extxyz"
_KINDS = ".npy", *_XYZ, ".csv", ".tsv", ".txt", ".dat"


def read_points(path: FileName, *, decimal: str | None = None) -> np.ndarray:
    """Read a start, or many, from a .npy, .xyz, .csv, .tsv, .txt or .dat file.

    A file with no suffix may be a table or XYZ. If ASE is installed, its other formats are read
    too, such as POSCAR and CIF. A table gives (rows, columns), or a vector if it has one row or
    one column. A file of atoms gives (atoms, 3), or (frames, atoms, 3) if it has several frames.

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
    first, *others = frames = read_frames(path, decimal)
    for index, frame in enumerate(others, start=1):
        if len(frame.points) != len(first.points):
            place = f"line {frame.line}" if frame.line else f"frame {index}"
            raise ValueError(
                f"{path}, {place}: this frame has {len(frame.points)} atoms, and the first has "
                f"{len(first.points)}"
            )
    return np.array([frame.points for frame in frames]) if others else first.points


def read_frames(name: FileName, decimal: str | None) -> list[FileFrame]:
    """The frames of a file, of which there is at least one. A table or an array is one frame."""
    path = as_path(name)
    if decimal is not None:
        checks.one_of("decimal", decimal, (".", ","))
    try:
        return _read_own_formats(path, decimal)
    except ValueError:
        if path.suffix.lower() in (".npy", *_XYZ) or (kind := _format_in_ase(path)) is None:
            raise
    return _read_with_ase(path, kind)


def _read_own_formats(path: Path, decimal: str | None) -> list[FileFrame]:
    suffix = path.suffix.lower()
    if suffix and not suffix[1:].isdecimal():  # A numeric suffix, as in points.38, is no format.
        checks.one_of("kind of start file", suffix, _KINDS)
    if suffix == ".npy":
        return [FileFrame(_read_npy(path))]
    lines = list(enumerate(read_text(path).split("\n"), start=1))
    try:
        if suffix in _XYZ or (suffix not in (".csv", ".tsv") and looks_like_xyz(lines)):
            frames = read_xyz(lines, decimal)
        else:
            frames = [read_table(lines, decimal)]
    except LineError as fault:
        raise ValueError(f"{path}, {fault}") from None
    if not frames or not frames[0].points.size:
        raise ValueError(f"{path} has no rows of numbers")
    return frames


def _read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        try:
            array = np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            raise ValueError(f"{path} is not a plain array from numpy.save ({error})") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{path} holds {array.dtype}, not real numbers")
    return array.astype(np.float64)


def _format_in_ase(path: Path) -> str | None:
    """ASE's name for the format of the file, if ASE is installed and knows it."""
    if importlib.util.find_spec("ase") is None:
        return None
    formats = import_ase("ase.io.formats")
    try:
        kind = str(formats.filetype(str(path.resolve())))
    except formats.UnknownFileTypeError:
        return None
    known = kind in formats.ioformats and formats.ioformats[kind].can_read
    compressed = formats.get_compression(str(path))[1] is not None
    return kind if known and (compressed or kind not in ("xyz", "extxyz")) else None


def _read_with_ase(path: Path, kind: str) -> list[FileFrame]:
    read = import_ase("ase.io").read
    try:
        images = read(str(path.resolve()), ":", kind, do_not_split_by_at_sign=True)
    except Exception as error:  # Its readers raise errors of many types, often without any text.
        raise ValueError(f"ASE could not read {path} in the format {kind}: {error!r}") from error
    if not images:
        raise ValueError(f"{path} has no atoms")
    return [FileFrame(atoms.get_positions(), atoms=atoms) for atoms in images]
