"""ASE's constraints on single atoms, as coordinates that are held still."""

from typing import Any

import numpy as np

_SUPPORTED = "FixAtoms", "FixCartesian", "FixScaled", "FixedPlane", "FixedLine"
_ROUNDING = 1e-9


def held_coordinates(atoms: Any) -> np.ndarray:
    """A flag for each Cartesian coordinate, of shape (atoms, 3), that says it may not move."""
    held = np.zeros((len(atoms), 3), bool)
    for constraint in atoms.constraints:
        name = type(constraint).__name__
        if not any(base.__name__ in _SUPPORTED for base in type(constraint).__mro__):
            raise ValueError(
                f"jaxsa keeps {', '.join(_SUPPORTED[:-1])} and {_SUPPORTED[-1]}, but not {name}: "
                "remove it"
            )
        moves = _allowed_moves(atoms, constraint)
        free = (abs(moves) > _ROUNDING).any(axis=1)
        for atom in np.flatnonzero(np.linalg.matrix_rank(moves, _ROUNDING) < free.sum(axis=1))[:1]:
            raise ValueError(
                f"{name} lets atom {atom} move only along a line or in a plane that is oblique to "
                "the axes, and jaxsa can hold only x, y and z: rotate the atoms, or remove it"
            )
        held |= ~free
    return held


def _allowed_moves(atoms: Any, constraint: Any) -> np.ndarray:
    """The displacement that the constraint allows when each atom takes a unit step on each axis.

    The shape is (atoms, axis of the step, 3).
    """
    moves = []
    for step in np.eye(3):
        moved = atoms.positions + step
        constraint.adjust_positions(atoms, moved)
        moves.append(moved - atoms.positions)
    return np.stack(moves, axis=1)
