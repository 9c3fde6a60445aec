"""Problems from the Atomic Simulation Environment's `Atoms`, and from its calculators."""

import os
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.lattice import Lattice
from jaxsa._core.tree import assign, evolve
from jaxsa.problems._container import Container, container
from jaxsa.problems._host import HostEnergy, WithGradient
from jaxsa.problems._metals import gupta, sutton_chen
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._particles import import_ase
from jaxsa.problems._problem import Problem

_METALS = {"gupta": gupta, "sutton_chen": sutton_chen}


class _Calculator:
    """An ASE calculator as a function of the positions. The user's own atoms are not moved."""

    def __init__(self, atoms: Any, calculator: Any) -> None:
        self._atoms, self.__name__ = atoms.copy(), type(calculator).__name__
        self._atoms.set_constraint()
        self._atoms.calc = calculator

    def __call__(self, x: np.ndarray) -> float:
        self._atoms.positions = x
        return float(self._atoms.get_potential_energy())


class _CalculatorWithForces(_Calculator, WithGradient):
    def gradient(self, x: np.ndarray) -> Any:
        self._atoms.positions = x.reshape(-1, 3)
        return -self._atoms.get_forces()


def from_atoms(atoms: Any, potential: Any = None, **options: Any) -> Problem:
    """A problem with the positions, elements, cell and `FixAtoms` of an `ase.Atoms`.

    Along open directions the atoms get a container, as in `pairwise`.

    Args:
        atoms: The atoms, or a file that ASE reads, such as extended XYZ.
        potential: An ASE calculator, by default that of `atoms`; "gupta" or "sutton_chen"; a
            `Problem` for as many particles, whose energy is used; or a JAX function of the
            (n, 3) positions. A calculator runs on the host, and `minimize` uses its forces.
        **options: Those of `Problem`, or of the named potential, such as `cutoff`.
    """
    if isinstance(atoms, str | os.PathLike):
        atoms = import_ase("ase.io").read(os.fspath(atoms))
    if not isinstance(atoms, import_ase().Atoms):
        raise TypeError(f"atoms must be an ase.Atoms or the name of a file, got {atoms!r}")
    symbols, points = atoms.get_chemical_symbols(), atoms.get_positions()
    lattice = Lattice.of(atoms.cell, atoms.pbc) if atoms.pbc.any() or atoms.cell.any() else None
    options = {"x0": points, "periodic": lattice, "frozen": _frozen(atoms)} | options
    potential = _potential(atoms, potential)
    if callable(potential) and potential in _METALS.values():
        return potential(symbols, **options)  # type: ignore[no-any-return]
    options = {"species": symbols, "name": atoms.get_chemical_formula()} | options
    if isinstance(potential, Problem):
        if potential.space.size != points.size:
            raise ValueError(f"there are {len(atoms)} atoms, and the potential is {potential!r}")
        options = {"args": potential.args, "change": potential.change} | options
        potential = potential.energy
    repeating = lattice if atoms.pbc.any() else None
    if isinstance(potential, Pairwise):
        if "cutoff" in options:
            potential = evolve(
                potential, cutoff=float(checks.scalar("cutoff", options.pop("cutoff")))
            )
        if repeating is not None and potential.cutoff is None:
            raise ValueError(
                f"periodic atoms need a cutoff, of at most {repeating.longest_cutoff:.6g}"
            )
        potential = potential.with_lattice(lattice)
    length, automatic = _length(atoms), frozenset({"bounds"} - options.keys())
    options.setdefault("bounds", container(points.shape, length, points, repeating))
    problem = Problem(potential, site_size=3, **options)
    if isinstance(potential, Pairwise):
        assign(problem, container=Container(length, automatic))
    return problem


def _potential(atoms: Any, potential: Any) -> Any:
    if potential is None:
        potential = atoms.calc
        if potential is None or type(potential).__name__.startswith("SinglePoint"):
            raise ValueError(
                'these atoms have no calculator that can run: give a potential, such as "gupta" '
                "or an ASE calculator"
            )
    if isinstance(potential, str):
        return _METALS[checks.one_of("potential", potential, _METALS)]
    if isinstance(potential, type):
        raise TypeError(f"potential is a class: give an instance, {potential.__name__}()")
    if hasattr(potential, "get_potential_energy"):
        forces = "forces" in getattr(potential, "implemented_properties", ())
        return HostEnergy((_CalculatorWithForces if forces else _Calculator)(atoms, potential))
    return potential


def _frozen(atoms: Any) -> list[int] | None:
    frozen: list[int] = []
    for constraint in atoms.constraints:
        if not isinstance(constraint, import_ase("ase.constraints").FixAtoms):
            raise ValueError(
                f"jaxsa keeps FixAtoms, but not {type(constraint).__name__}: remove it, or to hold "
                "single coordinates, give bounds with low == high"
            )
        frozen += constraint.get_indices().tolist()
    return sorted(set(frozen)) or None


def _length(atoms: Any) -> float:
    """The `length` of `pairwise`: about the diameter of the largest atom."""
    return 2 * float(import_ase("ase.data").covalent_radii[atoms.numbers].max())
