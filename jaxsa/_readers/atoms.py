"""One frame of a file as `ase.Atoms`."""

import re
import urllib.parse
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.elements import ELEMENTS, atomic_number, import_ase
from jaxsa._core.paths import FileName, as_path
from jaxsa._readers.points import read_frames
from jaxsa._readers.rows import FileFrame
from jaxsa._readers.text import number

# The array of an `ase.Atoms`, and the column of a file, for species that are not just elements.
SPECIES = "jaxsa_species"
_RESULTS = "energy", "free_energy", "energies", "forces", "stress", "stresses", "virial", "dipole"


def read_atoms(name: FileName, frame: int | None, decimal: str | None) -> Any:
    """Read a frame, by default the last. An atom of no known element gets ASE's symbol X."""
    path = as_path(name)
    if not path.exists() and (indexed := re.fullmatch(r"(.+)@(-?\d+)", str(path))):
        path, frame = as_path(indexed[1]), int(indexed[2])  # This is how ASE names a frame.
    frames = read_frames(path, decimal)
    if frames[0].points.ndim == 3:
        frames = [FileFrame(points) for points in frames[0].points]
    if frame is None and len(frames) > 1:
        checks.warn([_about_frames(path, frames)], stacklevel=4)
    index = checks.integer("frame", -1 if frame is None else frame, -len(frames), len(frames) - 1)
    try:
        return frames[index].atoms or _as_atoms(frames[index])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _about_frames(path: Any, frames: list[FileFrame]) -> str:
    text = f"{path} has {len(frames)} frames, and the last was taken, frame={len(frames) - 1}."
    energies = [number(_entry(frame.comment, "energy") or "") for frame in frames]
    if None not in energies:
        text += f" The lowest energy is that of frame={np.argmin(np.array(energies))}."
    return f"{text} Choose one with frame=..., counted from 0."


def _pattern(key: str) -> str:
    """An entry of an extended XYZ comment, in any letter case. Its value is in group 1."""
    return rf"""(?i)(?<![^\s,;]){key}\s*=\s*("[^"]*"|'[^']*'|\{{[^}}]*\}}|\[[^=]*\]|\S*)"""


def _entry(comment: str, key: str) -> str | None:
    found = re.search(_pattern(key), comment)
    return None if found is None else found[1].strip("\"'{}")


def _items(text: str) -> list[str]:
    """Split a list into items. Commas separate them only if that gives three or nine items.

    Otherwise a comma inside a word is taken to be a decimal comma.
    """
    words = re.sub(r"[\[\]]|,(?=\s|$)", " ", text).split()
    parted = [part for word in words for part in word.split(",") if part]
    return parted if len(parted) in (3, 9) else words


def _cell(frame: FileFrame) -> tuple[np.ndarray, list[bool]]:
    cell, periodic = np.zeros((3, 3)), [False] * 3
    if frame.vectors is not None:
        cell[: len(frame.vectors)] = frame.vectors
        periodic = [axis < len(frame.vectors) for axis in range(3)]
    if (text := _entry(frame.comment, "lattice")) is not None:
        values = list(map(number, _items(text)))
        if len(values) != 9 or None in values:
            raise ValueError(f'Lattice must be nine numbers in quotes, got "{text}"')
        cell = np.array(values).reshape(3, 3)
        periodic = [bool(row.any()) for row in cell]
    if (text := _entry(frame.comment, "pbc")) is not None:
        flags = [word.lower().strip(".") for word in _items(text)]
        if len(flags) not in (1, 3) or set(flags) - {"t", "f", "true", "false", "1", "0"}:
            raise ValueError(f'pbc must be like "T T F", got "{text}"')
        periodic = np.resize([flag in ("t", "true", "1") for flag in flags], 3).tolist()
    return cell, periodic


def _info(comment: str) -> dict[str, Any]:
    """The other entries of the comment. Results such as the energy belong to that frame alone."""
    for key in "lattice", "pbc", "properties", *_RESULTS:
        comment = re.sub(_pattern(key), "", comment)
    try:
        entries = import_ase("ase.io.extxyz").key_val_str_to_dict(comment) if "=" in comment else {}
    except ValueError:  # It is free text.
        return {}
    return {
        key: value for key, value in entries.items() if re.search(_pattern(re.escape(key)), comment)
    }


def _species(labels: list[str]) -> list[Any]:
    """Return integers if every label is one, and otherwise names, with elements capitalised."""
    values = list(map(number, labels))
    if all(value is not None and value >= 0 and value % 1 == 0 for value in values):
        return np.array(values, int).tolist()
    return [one.capitalize() if one.capitalize() in ELEMENTS else one for one in labels]


def _atomic_numbers(species: list[Any]) -> list[int]:
    """Return the atomic number of each species, or all zeros if they are not all elements.

    Consecutive integers from 0 or 1 are taken to be type numbers, not hydrogen, helium and so on.
    """
    distinct = sorted(set(species))
    if distinct in (list(range(first, first + len(distinct))) for first in (0, 1)):
        return [0] * len(species)
    numbers = list(map(atomic_number, species))
    return numbers if all(numbers) else [0] * len(species)  # In "A" and "B", B is not boron.


def _as_atoms(frame: FileFrame) -> Any:
    points = np.atleast_2d(frame.points)
    if points.shape[1:] != (3,):
        raise ValueError(
            f"atoms need three coordinates in each row, after a name if they have one, but the "
            f"numbers have shape {frame.points.shape}"
        )
    cell, periodic = _cell(frame)
    info = _info(frame.comment)
    atoms = import_ase().Atoms(numbers=[0] * len(points), positions=points, cell=cell, info=info)
    atoms.pbc = periodic
    columns = dict(frame.columns)
    if frame.labels is not None:
        species = _species(frame.labels)
        numbers: Any = next((columns.pop(name) for name in ("Z", "z") if name in columns), None)
        atoms.numbers = _atomic_numbers(species) if numbers is None else numbers
        if species != atoms.get_chemical_symbols() and not np.array_equal(species, numbers):
            atoms.set_array(SPECIES, np.array(species))
    if (own := columns.pop(SPECIES, None)) is not None:
        atoms.arrays[SPECIES] = (
            own if own.dtype.kind == "i" else np.array(list(map(urllib.parse.unquote, own)))
        )
    if (free := columns.pop("move_mask", None)) is not None:
        atoms.set_constraint(held_by(~np.broadcast_to(free.T.astype(bool), (3, len(points))).T))
    for name, values in columns.items():
        if name not in _RESULTS:
            atoms.arrays[name] = values
    return atoms


def held_by(held: np.ndarray) -> list[Any]:
    """Build the ASE constraints that fix the coordinates flagged in `held`, of shape (atoms, 3)."""
    module = import_ase("ase.constraints")
    constraints = []
    for mask in np.unique(held[held.any(axis=1)], axis=0)[::-1]:
        indices = np.flatnonzero((held == mask).all(axis=1))
        whole = mask.all()
        constraints += [module.FixAtoms(indices) if whole else module.FixCartesian(indices, mask)]
    return constraints
