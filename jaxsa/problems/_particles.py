"""What is known of particles beside their positions: species, the cell, and which are frozen."""

import importlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsa._core import checks
from jaxsa._core.lattice import Lattice
from jaxsa._core.space import kinds_of
from jaxsa._core.tree import is_traced

ELEMENTS = """
    H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br
    Kr Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er
    Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md
    No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og
""".split()  # noqa: SIM905
UNNAMED = "Ar"  # The element in files, for particles that have none.
_PART = r"([A-Z][a-z]*)(\d*)"


def read_labels(species: Any) -> tuple[Any, ...]:
    """Whole numbers, or names. One string is a formula, such as "Cu19Au19"."""
    if is_traced(species):
        raise TypeError("species is compiled in, so it cannot be a traced value")
    if isinstance(species, str):
        if not re.fullmatch(f"({_PART})+", species):
            raise ValueError(f'expected a formula such as "Cu19Au19", got {species!r}')
        parts = re.findall(_PART, species)
        return tuple(name for name, count in parts for _ in range(int(count or 1)))
    labels = checks.axis("species", np.asarray(species) if hasattr(species, "shape") else species)
    if all(isinstance(label, str) for label in labels):
        return tuple(map(str, labels))
    whole = (int(label) if isinstance(label, bool | np.bool_) else label for label in labels)
    return tuple(checks.integer("each species", label, low=0) for label in whole)


def read_species(species: Any, sites: int) -> tuple[Any, ...] | None:
    labels = None if species is None else read_labels(species)
    if labels is not None and len(labels) != sites:
        raise ValueError(
            f"species needs one entry for each of the {sites} sites, got {len(labels)}"
        )
    return labels


def read_frozen(frozen: Any, sites: int) -> tuple[int, ...]:
    """From indices, or from True or False for each site."""
    if is_traced(frozen):
        raise TypeError("frozen is compiled in, so it cannot be a traced value")
    given = np.ravel([] if frozen is None else sorted(frozen) if type(frozen) is set else frozen)
    if given.dtype == bool:
        if len(given) != sites:
            raise ValueError(f"frozen has {len(given)} flags, but there are {sites} sites")
        given = np.flatnonzero(given)
    indices = [checks.integer("each frozen site", i, -sites, sites - 1) % sites for i in given]
    if len(indices) == sites > len(set(indices)) and set(indices) <= {0, 1}:
        raise ValueError(
            "frozen takes indices, or True and False: these look like flags as 0 and 1"
        )
    if len(set(indices)) == sites:
        raise ValueError(f"all {sites} sites are frozen, so nothing can move")
    return tuple(sorted(set(indices)))


def import_ase(module: str = "ase") -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "this needs the Atomic Simulation Environment: pip install ase, or jaxsa's extra 'ase'"
        ) from error


class Particles(NamedTuple):
    species: tuple[Any, ...] | None
    lattice: Lattice | None
    frozen: tuple[int, ...]

    @classmethod
    def from_settings(cls, problem: dict[str, Any]) -> "Particles":
        lattice = Lattice.of(problem["cell"], problem["periodic"]) if "cell" in problem else None
        species = tuple(problem["species"]) if "species" in problem else None
        return cls(species, lattice, tuple(problem.get("frozen", ())))

    def as_settings(self) -> dict[str, Any]:
        """Plain data, in full, with no key for what is not set."""
        found: dict[str, Any] = {"species": list(self.species or ()), "frozen": list(self.frozen)}
        if self.lattice is not None:
            found["cell"] = list(map(list, self.lattice.cell))
            found["periodic"] = list(self.lattice.periodic)
        return {name: value for name, value in found.items() if value}

    def _symbols(self, given: str | Sequence[str], count: int) -> list[str]:
        if isinstance(given, str) and given == UNNAMED and self._are_elements:
            return list(self.species or ())
        names = [given] * count if isinstance(given, str) else list(given)
        if len(names) != count or not all(re.fullmatch(r"[A-Z][a-z]{0,2}", n) for n in names):
            raise ValueError(
                f'symbols must be an element such as "Ar", or one for each of the {count} '
                f"particles, got {given!r}"
            )
        return names

    @property
    def _are_elements(self) -> bool:
        return self.species is not None and set(self.species) <= set(ELEMENTS)

    @property
    def _tags(self) -> list[int] | None:
        """Species that are not elements, as numbers."""
        if self.species is None or self._are_elements:
            return None
        return (
            list(self.species) if type(self.species[0]) is int else kinds_of(self.species).tolist()
        )

    def to_atoms(self, x: Any, energy: float | None, symbols: str | Sequence[str]) -> Any:
        points = np.array(x, float).reshape(-1, 3)
        atoms = import_ase().Atoms(self._symbols(symbols, len(points)), points, tags=self._tags)
        if self.lattice is not None:
            atoms.cell, atoms.pbc = self.lattice.cell, self.lattice.periodic
        if self.frozen:
            atoms.set_constraint(import_ase("ase.constraints").FixAtoms(list(self.frozen)))
        if energy is not None:
            known = import_ase("ase.calculators.singlepoint").SinglePointCalculator
            atoms.calc = known(atoms, energy=float(energy))
        return atoms

    def to_xyz(self, x: Any, energy: float | None, symbols: str | Sequence[str]) -> str:
        """One frame of extended XYZ, with the column names that ASE reads."""
        points = np.reshape(x, (-1, 3)).tolist()
        columns: dict[str, Any] = {
            "species:S:1": self._symbols(symbols, len(points)),
            "pos:R:3": [" ".join(map(repr, point)) for point in points],
        }
        if self._tags is not None:
            columns["tags:I:1"] = self._tags
        if self.frozen:
            columns["move_mask:L:1"] = np.where(np.isin(range(len(points)), self.frozen), "F", "T")
        header, periodic = [f"Properties={':'.join(columns)}"], (False,) * 3
        if self.lattice is not None:
            header.insert(0, f'Lattice="{" ".join(map(repr, sum(self.lattice.cell, ())))}"')
            periodic = self.lattice.periodic  # type: ignore[assignment]
        if energy is not None:
            header.append(f"energy={float(energy)!r}")
        header.append(f'pbc="{" ".join("FT"[flag] for flag in periodic)}"')
        rows = (" ".join(map(str, row)) for row in zip(*columns.values(), strict=True))
        return "\n".join([str(len(points)), " ".join(header), *rows, ""])
