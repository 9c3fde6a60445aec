"""Problems from the Atomic Simulation Environment's `Atoms`, and from its calculators."""

import os
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.elements import are_elements, import_ase
from jaxsa._core.lattice import Lattice, read_lattice
from jaxsa._core.tree import assign, evolve
from jaxsa._readers.atoms import SPECIES, read_atoms
from jaxsa.problems import _species
from jaxsa.problems._constraints import held_coordinates
from jaxsa.problems._container import Container, container
from jaxsa.problems._host import HostEnergy, OfElements, WithGradient
from jaxsa.problems._metals import gupta, sutton_chen
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._particles import AtomData
from jaxsa.problems._problem import Problem
from jaxsa.problems._sites import read_species

_METALS = {"gupta": gupta, "sutton_chen": sutton_chen}


class _Calculator(OfElements):
    """An ASE calculator as a function of the positions. The user's own atoms are not moved."""

    def __init__(self, atoms: Any, calculator: Any) -> None:
        self._atoms = atoms.copy()
        self.__name__ = type(calculator).__name__
        self._atoms.set_constraint()
        self._atoms.calc = calculator
        self.elements = tuple(atoms.get_chemical_symbols())

    def __call__(self, x: np.ndarray) -> float:
        self._atoms.positions = x
        return float(self._atoms.get_potential_energy())


class _CalculatorWithForces(_Calculator, WithGradient):
    def gradient(self, x: np.ndarray) -> Any:
        self._atoms.positions = x.reshape(-1, 3)
        return -self._atoms.get_forces()


def from_atoms(
    atoms: Any,
    potential: Any = None,
    *,
    frame: int | None = None,
    decimal: str | None = None,
    **options: Any,
) -> Problem:
    """A problem with the positions, species, cell and fixed coordinates of an `ase.Atoms`.

    Along open directions the atoms get a container, as in `pairwise`. Their other properties, such
    as magnetic moments and `info`, come back in `to_atoms`.

    Args:
        atoms: The atoms, or any file that `jaxsa.read_points` reads, such as extended XYZ.
        potential: An ASE calculator, by default that of `atoms`; "gupta" or "sutton_chen"; a
            `Problem` for as many particles, whose energy is used; or a JAX function of the
            (n, 3) positions. A calculator runs on the host, and `minimize` uses its forces.
        frame: Which frame of a file to take, counted from 0. By default it is the last, with a
            warning if there are several.
        decimal: The file's decimal mark, as in `jaxsa.read_points`.
        **options: Those of `Problem`, or of the named potential, such as `cutoff`. `species`,
            `periodic` and `frozen` take the place of the atoms' own.
    """
    if isinstance(atoms, str | os.PathLike):
        atoms = read_atoms(atoms, frame, decimal)
    elif not isinstance(atoms, import_ase().Atoms):
        raise TypeError(f"atoms must be an ase.Atoms or the name of a file, got {atoms!r}")
    elif frame is not None or decimal is not None:
        raise TypeError("frame and decimal are for a file, and these atoms are an ase.Atoms")
    potential = _read_potential(atoms, potential)
    held = held_coordinates(atoms)
    atoms = _with_options_applied(atoms, options)
    lattice = Lattice.of(atoms.cell, atoms.pbc) if atoms.pbc.any() or atoms.cell.any() else None
    frozen = np.flatnonzero(held.all(axis=1)).tolist() or None
    options = {"x0": atoms.get_positions(), "frozen": frozen} | options | {"periodic": lattice}
    if isinstance(potential, str):
        species = options.pop("species", None)
        problem = _METALS[potential](_elements(atoms), **options)
        if species is not None:
            problem = problem.replace(species=species, minimum=problem.minimum)
    else:
        problem = _with_potential(atoms, potential, options)
    problem = _pinned(problem, held & ~held.all(axis=1, keepdims=True), atoms.positions)
    return assign(problem, atom_data=AtomData.of(atoms))


def _read_potential(atoms: Any, potential: Any) -> Any:
    """Check `potential`, and return a metal potential's name, a calculator, problem or function."""
    if potential is None:
        potential = atoms.calc
        if potential is None or type(potential).__name__.startswith("SinglePoint"):
            raise ValueError(
                'these atoms have no calculator that can run: give a potential, such as "gupta" '
                "or an ASE calculator"
            )
    if isinstance(potential, str):
        return checks.one_of("potential", potential, _METALS)
    if isinstance(potential, type):
        raise TypeError(f"potential is a class: give an instance, {potential.__name__}()")
    if isinstance(potential, Problem) and potential.space.size != 3 * len(atoms):
        raise ValueError(f"there are {len(atoms)} atoms, and the potential is {potential!r}")
    return next((name for name, build in _METALS.items() if build is potential), potential)


def _with_options_applied(atoms: Any, options: dict[str, Any]) -> Any:
    """Copy the atoms with the elements and cell from `options`, so that a calculator sees them."""
    atoms = atoms.copy()
    species = read_species(options.get("species"), len(atoms))
    if are_elements(species):
        atoms.set_chemical_symbols(species)
        atoms.arrays.pop(SPECIES, None)
    if "periodic" in options:
        if (lattice := read_lattice(options["periodic"], 3)) is None:
            atoms.pbc = False
        else:
            atoms.cell, atoms.pbc = lattice.cell, lattice.periodic
    return atoms


def _elements(atoms: Any) -> list[str]:
    """The symbols of the atoms, for a potential that needs real elements."""
    if not atoms.numbers.all() and (atoms.has(SPECIES) or not atoms.numbers.any()):
        labels = sorted(set(atoms.arrays[SPECIES].tolist())) if atoms.has(SPECIES) else None
        found = f"are labelled {labels}" if labels else "have no labels"
        raise ValueError(
            f"this potential needs the element of each atom, and the atoms {found}: give "
            'species=..., as a formula such as "Cu19Au19" or a list in the order of the atoms'
        )
    return list(atoms.get_chemical_symbols())


def _read_species(atoms: Any, potential: Any) -> tuple[Any, ...] | None:
    """The species of the new problem, from the atoms and from a `Problem` that is its potential."""
    symbols = tuple(atoms.get_chemical_symbols()) if atoms.numbers.any() else None
    labels = tuple(atoms.arrays[SPECIES].tolist()) if atoms.has(SPECIES) else symbols
    if not isinstance(potential, Problem) or (own := potential.species) is None:
        return labels
    if labels is None:
        return own
    if _species.fixed_elements(potential.energy) is not None:
        return symbols or labels
    if are_elements(own):
        labels = symbols or labels
    elif not atoms.has(SPECIES) and len(set(labels)) == 1:  # The species may be in the tags.
        labels = _species.from_tags(atoms.get_tags(), own) or labels
    if isinstance(potential.energy, Pairwise) and potential.energy.species is not None:
        return _species.for_term(labels, potential.energy.species)
    return labels


def _with_potential(atoms: Any, potential: Any, options: dict[str, Any]) -> Problem:
    if "species" not in options:
        options["species"] = _read_species(atoms, potential)
    options.setdefault("name", atoms.get_chemical_formula())
    if hasattr(potential, "get_potential_energy"):
        _elements(atoms)  # It raises unless the calculator will get real elements.
        has_forces = "forces" in getattr(potential, "implemented_properties", ())
        wrapper = _CalculatorWithForces if has_forces else _Calculator
        potential = HostEnergy(wrapper(atoms, potential))
    if isinstance(potential, Problem):
        options = {"args": potential.args, "change": potential.change} | options
        potential = potential.energy
    repeating = options["periodic"] if atoms.pbc.any() else None
    if isinstance(potential, Pairwise):
        if "cutoff" in options:
            cutoff = float(checks.scalar("cutoff", options.pop("cutoff")))
            potential = evolve(potential, cutoff=cutoff)
        if repeating is not None and potential.cutoff is None:
            raise ValueError("periodic atoms need a cutoff: give cutoff=...")
        potential = potential.with_lattice(repeating)
    points = atoms.get_positions()
    length = _length(atoms)
    automatic = frozenset({"bounds"} - options.keys())
    options.setdefault("bounds", container(points.shape, length, points, repeating))
    problem = Problem(potential, site_size=3, **options)
    if isinstance(potential, Pairwise):
        assign(problem, container=Container(length, automatic))
    return problem


def _pinned(problem: Problem, pins: np.ndarray, positions: np.ndarray) -> Problem:
    """Fix the coordinates in `pins` at their starting values, by giving them equal bounds."""
    if not pins.any():
        return problem
    start = positions if problem.start_rows is None else problem.start_rows
    others = np.array([[-np.inf, np.inf]]) if problem.bounds is None else problem.bounds
    bounds = np.where(pins.reshape(-1, 1), start.reshape(-1, 1), others)
    return problem.replace(bounds=bounds, minimum=problem.minimum)


def _length(atoms: Any) -> float:
    """The `length` of `pairwise`: about the diameter of the largest atom.

    For particles of no known element it is the usual distance to the nearest neighbour.
    """
    if atoms.numbers.any():
        return 2 * float(import_ase("ase.data").covalent_radii[atoms.numbers].max())
    from scipy.spatial import KDTree

    spacing = float(np.median(KDTree(atoms.positions).query(atoms.positions, k=2)[0][:, 1]))
    return spacing if 0 < spacing < np.inf else 1.0
