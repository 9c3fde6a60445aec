"""Point groups in three dimensions, as arrays of matrices. The main axis is z."""

import functools

import numpy as np

from jaxsa._minimize.structures.geometry import rotations

AXIAL = "C{}", "C{}v", "C{}h", "D{}", "D{}h", "D{}d"  # Each takes the order of its axis.
POLYHEDRAL = "T", "Td", "Th", "O", "Oh", "I"  # A particle nearly always lies on a mirror of Ih.
_ACROSS = np.diag([1.0, 1, -1])  # The mirror perpendicular to the main axis.
_ALONG = np.diag([1.0, -1, 1])  # A mirror that contains the main axis.
_HALF_TURN = np.diag([1.0, -1, -1])  # A rotation by 180° about the x axis.
_INVERSION = -np.eye(3)


def _turn(order: int, *axis: float) -> np.ndarray:
    unit = np.array([axis or (0, 0, 1)]) / np.linalg.norm(axis or 1)
    return np.asarray(rotations(unit, np.array([2 * np.pi / order]))[0])


def _generators(name: str) -> list[np.ndarray]:
    if name[0] in "TOI":
        tetrahedral = [_turn(2), _turn(3, 1, 1, 1)]
        more = {"T": [], "O": [_turn(4)], "I": [_turn(5, 0, 1, (1 + 5**0.5) / 2)]}[name[0]]
        mirror = {"": [], "d": [_ACROSS @ _turn(4)], "h": [_INVERSION]}[name[1:]]
        return [*tetrahedral, *more, *mirror]
    order = int(name[1])
    mirror = {"": [], "v": [_ALONG], "h": [_ACROSS], "d": [_ACROSS @ _turn(2 * order)]}[name[2:]]
    return [_turn(order), *[_HALF_TURN] * (name[0] == "D"), *mirror]


@functools.cache
def group(name: str) -> np.ndarray:
    """By its Schoenflies symbol, such as "C3v", "D5h" or "Td". The identity comes first."""
    generators = _generators(name)
    elements = [np.eye(3)]
    for element in elements:  # It grows until it is closed.
        for product in generators @ element:
            if abs(elements - product).max(axis=(1, 2)).min() > 1e-6:
                elements.append(product)
    return np.array(elements)
