"""What is known of particles beside their positions, and their export as XYZ and `ase.Atoms`."""

import copy
import dataclasses
import json
import re
import urllib.parse
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsa._core.elements import ELEMENTS, are_elements, import_ase
from jaxsa._core.lattice import Lattice
from jaxsa._core.space import kinds_of
from jaxsa._readers.atoms import SPECIES, held_by

UNNAMED = "Ar"  # The element in files, for particles that have none.


def _as_json(value: Any) -> str | None:
    """Encode a value as JSON, or return None if JSON cannot represent it."""
    try:
        return json.dumps(value, default=lambda array: array.tolist())
    except (AttributeError, TypeError, ValueError):
        return None


@dataclasses.dataclass(frozen=True)
class AtomData:
    """The arrays and the `info` of an `ase.Atoms`, other than its positions and species."""

    stored: str  # Both dicts as JSON, without any entry that JSON cannot represent.
    arrays: dict[str, np.ndarray] = dataclasses.field(compare=False)
    info: dict[str, Any] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, atoms: Any) -> "AtomData":
        arrays = {k: v.copy() for k, v in atoms.arrays.items() if k not in ("positions", SPECIES)}
        parts = {"arrays": arrays, "info": copy.deepcopy(atoms.info)}
        plain = {
            name: {str(key): value for key, value in part.items() if _as_json(value) is not None}
            for name, part in parts.items()
        }
        return cls(_as_json(plain) or "", **parts)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "AtomData":
        arrays = {name: np.array(values) for name, values in plain["arrays"].items()}
        return cls(json.dumps(plain), arrays, plain["info"])


class Particles(NamedTuple):
    species: tuple[Any, ...] | None
    lattice: Lattice | None
    frozen: tuple[int, ...]
    pinned: tuple[int, ...] = ()  # The coordinates with low == high, in ravel order.
    data: AtomData | None = None

    @classmethod
    def from_settings(cls, problem: dict[str, Any]) -> "Particles":
        lattice = Lattice.of(problem["cell"], problem["periodic"]) if "cell" in problem else None
        species = tuple(problem["species"]) if "species" in problem else None
        frozen, pinned = (tuple(problem.get(name, ())) for name in ("frozen", "pinned"))
        data = AtomData.from_plain(problem["atoms"]) if "atoms" in problem else None
        return cls(species, lattice, frozen, pinned, data)

    def as_settings(self) -> dict[str, Any]:
        """The species, frozen sites and cell as plain data, leaving out any that is not set."""
        found: dict[str, Any] = {"species": list(self.species or ()), "frozen": list(self.frozen)}
        if self.lattice is not None:
            found["cell"] = list(map(list, self.lattice.cell))
            found["periodic"] = list(self.lattice.periodic)
        return {name: value for name, value in found.items() if value}

    def export_settings(self) -> dict[str, Any]:
        """The other plain data that `to_atoms` and `to_xyz` need after a result is loaded."""
        found = {"pinned": list(self.pinned), "atoms": self.data and json.loads(self.data.stored)}
        return {name: value for name, value in found.items() if value}

    def _symbols(self, given: str | Sequence[str], count: int) -> list[str]:
        if isinstance(given, str) and given == UNNAMED:
            if are_elements(self.species):
                return list(self.species or ())
            if self.data is not None and self.data.arrays["numbers"].any():
                return [["X", *ELEMENTS][number] for number in self.data.arrays["numbers"]]
        names = [given] * count if isinstance(given, str) else list(given)
        if len(names) != count or not all(re.fullmatch(r"[A-Z][a-z]{0,2}", n) for n in names):
            raise ValueError(
                f'symbols must be an element such as "Ar", or one for each of the {count} '
                f"particles, got {given!r}"
            )
        return names

    def _arrays(self) -> dict[str, np.ndarray]:
        """The atoms' arrays. Species that are not elements also serve as tags, by default."""
        arrays = {}
        if self.species is not None and not are_elements(self.species):
            labels = np.array(self.species)
            arrays = {"tags": labels if labels.dtype.kind == "i" else kinds_of(labels)}
            arrays[SPECIES] = labels
        own = {} if self.data is None else self.data.arrays
        return arrays | {name: values for name, values in own.items() if name != "numbers"}

    def _held(self, count: int) -> np.ndarray:
        held = np.isin(np.arange(3 * count), self.pinned).reshape(count, 3)
        return held | np.isin(np.arange(count), self.frozen)[:, None]

    def to_atoms(self, x: Any, energy: float | None, symbols: str | Sequence[str]) -> Any:
        points = np.array(x, float).reshape(-1, 3)
        atoms = import_ase().Atoms(self._symbols(symbols, len(points)), points)
        for name, values in self._arrays().items():
            atoms.new_array(name, values)
        if self.data is not None:
            atoms.info = copy.deepcopy(self.data.info)
        if self.lattice is not None:
            atoms.cell, atoms.pbc = self.lattice.cell, self.lattice.periodic
        atoms.set_constraint(held_by(self._held(len(points))))
        if energy is not None:
            known = import_ase("ase.calculators.singlepoint").SinglePointCalculator
            atoms.info.pop("energy", None)  # That entry is the energy of the start.
            atoms.calc = known(atoms, energy=float(energy))
        return atoms

    def to_xyz(self, x: Any, energy: float | None, symbols: str | Sequence[str]) -> str:
        """One frame of extended XYZ, with the column names that ASE reads."""
        points = np.reshape(x, (-1, 3))
        columns = {"species": np.array(self._symbols(symbols, len(points))), "pos": points}
        columns |= self._arrays()
        if (held := self._held(len(points))).any():
            columns["move_mask"] = ~held if self.pinned else ~held[:, 0]
        header = []
        periodic = (False,) * 3
        if self.lattice is not None:
            header.append(f'Lattice="{" ".join(map(repr, sum(self.lattice.cell, ())))}"')
            periodic = self.lattice.periodic  # type: ignore[assignment]
        layout, rows = _as_table(columns)
        header.append(f"Properties={layout}")
        if energy is not None:
            header.append(f"energy={float(energy)!r}")
        header.append(f'pbc="{" ".join("FT"[flag] for flag in periodic)}"')
        info = {} if self.data is None else json.loads(self.data.stored)["info"]
        header += [_as_entry(key, value) for key, value in info.items() if _is_free_key(key)]
        return "\n".join([str(len(points)), " ".join(header), *rows, ""])


def _as_table(columns: dict[str, np.ndarray]) -> tuple[str, list[str]]:
    """The value of ``Properties``, and a row for each atom. A field can hold no space."""
    kinds = {
        "f": ("R", repr),
        "i": ("I", str),
        "u": ("I", str),
        "b": ("L", "FT".__getitem__),
        "U": ("S", lambda text: urllib.parse.quote(text) or "_"),
    }
    layout = []
    fields = []
    for name, values in columns.items():
        if values.dtype.kind in kinds and values.ndim <= 2 and re.fullmatch(r"[\w-]+", name):
            letter, write = kinds[values.dtype.kind]
            rows = values.reshape(len(values), -1)
            layout.append(f"{name}:{letter}:{rows.shape[1]}")
            fields.append([" ".join(map(write, row)) for row in rows.tolist()])  # type: ignore[call-overload]
    return ":".join(layout), list(map(" ".join, zip(*fields, strict=True)))


def _is_free_key(key: str) -> bool:
    taken = "lattice", "properties", "energy", "pbc"
    return bool(re.fullmatch(r"[\w.-]+", key)) and key.lower() not in taken


def _as_entry(key: str, value: Any) -> str:
    """An entry of `info` in the comment line. ASE reads a list or a dict after the word _JSON."""
    if isinstance(value, bool | int | float):
        return f"{key}={value}"
    text = " ".join(value.splitlines()) if isinstance(value, str) else f"_JSON {json.dumps(value)}"
    return f"{key}={json.dumps(text, ensure_ascii=False)}"
