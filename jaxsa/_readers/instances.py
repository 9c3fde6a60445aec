"""Files of discrete problems: graphs as in Gset and Biq Mac, and those of QAPLIB and TSPLIB."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsa._readers import tsplib
from jaxsa._readers.text import numbers_in, read_text
from jaxsa._readers.tsplib import Cities

__all__ = ["Cities", "Matrices", "WeightedGraph", "read"]


class WeightedGraph(NamedTuple):
    """The two ends of each edge are numbered from 0."""

    n: int
    i: np.ndarray
    j: np.ndarray
    weights: np.ndarray


class Matrices(NamedTuple):
    a: np.ndarray
    b: np.ndarray


def read(path: Path) -> WeightedGraph | Matrices | Cities:
    """The contents tell the format, since the names of these files follow no rule."""
    text = re.sub(r"^[ \t]*[#%].*", "", read_text(path), flags=re.M).strip()
    if not text:
        raise ValueError(f"{path} is empty")
    if text[0].isalpha():
        return tsplib.read(path, text)
    lines = [fields for line in text.splitlines() if (fields := line.split())]
    numbers = numbers_in(path, text)
    n = numbers[0]
    header = len(lines[0])
    if n != int(n) or n < 1:
        raise ValueError(f"{path} must begin with the number of sites, got {lines[0][0]}")
    # A few files of QAPLIB have a second number in their first line, such as the best cost.
    has_two_matrices = len(numbers) - 2 * n**2 == 1 or len(numbers) - 2 * n**2 == header == 2
    looks_like_graph = header == 2 and all(len(line) <= 3 for line in lines)
    if looks_like_graph and (len(numbers) == 2 + 3 * numbers[1] or not has_two_matrices):
        return _graph(path, int(n), int(numbers[1]), lines[1:], numbers[2:])
    if not has_two_matrices:
        found = len(numbers) - (2 if header == 2 else 1)
        needed = 2 * int(n) ** 2
        raise ValueError(
            f"{path} {'is cut short' if found < needed else 'is too long'}, or is no file of Gset, "
            f"QAPLIB or TSPLIB: two matrices of size {n:g} have {needed:,} numbers, and it has "
            f"{found:,}"
        )
    return Matrices(*numbers[-2 * int(n) ** 2 :].reshape(2, int(n), int(n)))


def _graph(
    path: Path, n: int, count: int, lines: list[list[str]], numbers: np.ndarray
) -> WeightedGraph:
    """Read the lines after "n m". Each has two sites, counted from 1, and an optional weight."""
    width = 2 if lines and all(len(line) == 2 for line in lines) else 3
    if len(numbers) != width * count:
        fault = "is cut short" if len(numbers) < width * count else "is too long"
        raise ValueError(
            f"{path} {fault}: its first line promises {count:,} edges, and it has "
            f"{len(numbers) // width:,}"
        )
    rows = numbers.reshape(count, width)
    ends = rows[:, :2]
    for edge in np.flatnonzero(((ends < 1) | (ends > n) | (ends % 1 != 0)).any(axis=1))[:1]:
        raise ValueError(
            f"{path}: edge {edge + 1} joins {ends[edge, 0]:g} and {ends[edge, 1]:g}, but the sites "
            f"must be numbered from 1 to {n}"
        )
    i, j = ends.astype(int).T - 1
    return WeightedGraph(n, i, j, rows[:, 2] if width == 3 else np.ones(count))
