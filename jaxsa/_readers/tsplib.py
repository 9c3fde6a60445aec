"""Travelling-salesman problems in the format of G. Reinelt, "TSPLIB 95"."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsa._core import checks
from jaxsa._readers.text import numbers_in

# TSPLIB defines geographical distances with this value of π and this radius in kilometres.
_PI = 3.141592
_EARTH_RADIUS = 6378.388
_KEYWORD = re.compile(r"^[ \t]*([A-Za-z_]{3,})[ \t]*:?", re.M)
_NOT_KEYWORDS = "NAN", "INF"


class Cities(NamedTuple):
    """The distance matrix, and coordinates for drawing if the file has any.

    Geographical coordinates are ordered as (longitude, latitude).
    """

    distances: np.ndarray
    points: np.ndarray | None


def _pair_distances(points: np.ndarray, order: float) -> np.ndarray:
    return np.asarray(np.linalg.norm(points[:, None] - points[None], order, axis=-1))


def _rounded(order: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda points: np.floor(_pair_distances(points, order) + 0.5)


def _pseudo_euclidean(points: np.ndarray) -> np.ndarray:
    return np.asarray(np.ceil(np.sqrt(((points[:, None] - points[None]) ** 2).sum(axis=-1) / 10)))


def _on_the_globe(points: np.ndarray) -> np.ndarray:
    """A coordinate is written as degrees.minutes."""
    degrees = np.trunc(points)
    latitude, longitude = (_PI * (degrees + 5 * (points - degrees) / 3) / 180).T
    across = np.cos(np.subtract.outer(longitude, longitude))
    down, through = (np.cos(join.outer(latitude, latitude)) for join in (np.subtract, np.add))
    cosine = ((1 + across) * down - (1 - across) * through) / 2
    return np.asarray(np.floor(_EARTH_RADIUS * np.arccos(np.clip(cosine, -1, 1)) + 1))


_DISTANCES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **dict.fromkeys(("EUC_2D", "EUC_3D"), _rounded(2)),
    **dict.fromkeys(("MAN_2D", "MAN_3D"), _rounded(1)),
    **dict.fromkeys(("MAX_2D", "MAX_3D"), _rounded(np.inf)),
    "CEIL_2D": lambda points: np.ceil(_pair_distances(points, 2)),
    "ATT": _pseudo_euclidean,
    "GEO": _on_the_globe,
}
# Whether the numbers fill the upper triangle row by row, and whether they include the diagonal.
# The matrix is symmetric, so the columns of one triangle are the rows of the other.
_TRIANGLES = {
    **dict.fromkeys(("UPPER_ROW", "LOWER_COL"), (True, False)),
    **dict.fromkeys(("LOWER_ROW", "UPPER_COL"), (False, False)),
    **dict.fromkeys(("UPPER_DIAG_ROW", "LOWER_DIAG_COL"), (True, True)),
    **dict.fromkeys(("LOWER_DIAG_ROW", "UPPER_DIAG_COL"), (False, True)),
}


class _File:
    """The text that follows each keyword."""

    def __init__(self, path: Path, text: str) -> None:
        found = [one for one in _KEYWORD.finditer(text) if one[1].upper() not in _NOT_KEYWORDS]
        ends = [*(one.start() for one in found[1:]), len(text)]
        pairs = zip(found, ends, strict=False)
        self.path = path
        self.parts = {one[1].upper(): text[one.end() : end] for one, end in pairs}

    def text(self, keyword: str) -> str:
        if not self.parts.get(keyword, "").strip():
            raise ValueError(f"{self.path} has no {keyword}: it is cut short, or is not TSPLIB")
        return self.parts[keyword]

    def word(self, keyword: str, known: list[str]) -> str:
        word = self.text(keyword).split()[0].upper()
        if word not in known:
            raise ValueError(
                f"{self.path} has {keyword} {word}, which jaxsa does not read; "
                f"{checks.suggestion(word, known)}"
            )
        return word

    def numbers(self, keyword: str, count: int) -> np.ndarray:
        numbers = numbers_in(self.path, self.text(keyword))
        if len(numbers) != count:
            raise ValueError(
                f"{self.path} {'is cut short' if len(numbers) < count else 'is too long'}: its "
                f"{keyword} should have {count:,} numbers, and has {len(numbers):,}"
            )
        return numbers

    def points(self, keyword: str, n: int, axes: int) -> np.ndarray:
        rows = self.numbers(keyword, n * (1 + axes)).reshape(n, 1 + axes)
        rows = rows[np.argsort(rows[:, 0])]
        if (np.diff(rows[:, 0]) != 1).any():
            raise ValueError(f"{self.path}: its {keyword} must list each of the {n} cities once")
        return rows[:, 1:]


def read(path: Path, text: str) -> Cities:
    file = _File(path, text)
    if "TYPE" in file.parts or "DIMENSION" not in file.parts:
        file.word("TYPE", ["TSP", "ATSP"])
    if "FIXED_EDGES_SECTION" in file.parts:
        raise ValueError(f"{path} has a FIXED_EDGES_SECTION, and jaxsa cannot hold edges fixed")
    n = checks.integer(f"the DIMENSION of {path}", file.numbers("DIMENSION", 1)[0], low=2)
    kind = file.word("EDGE_WEIGHT_TYPE", [*_DISTANCES, "EXPLICIT"])
    if kind == "EXPLICIT":
        distances = _listed(file, n)
        has_points = "DISPLAY_DATA_SECTION" in file.parts
        return Cities(distances, file.points("DISPLAY_DATA_SECTION", n, 2) if has_points else None)
    points = file.points("NODE_COORD_SECTION", n, 3 if kind.endswith("3D") else 2)
    return Cities(_DISTANCES[kind](points), points[:, ::-1] if kind == "GEO" else points[:, :2])


def _listed(file: _File, n: int) -> np.ndarray:
    layout = file.word("EDGE_WEIGHT_FORMAT", ["FULL_MATRIX", *_TRIANGLES])
    if layout == "FULL_MATRIX":
        return file.numbers("EDGE_WEIGHT_SECTION", n * n).reshape(n, n)
    is_upper, with_diagonal = _TRIANGLES[layout]
    numbers = file.numbers("EDGE_WEIGHT_SECTION", n * (n + 1 if with_diagonal else n - 1) // 2)
    gap = 0 if with_diagonal else 1
    i, j = np.triu_indices(n, gap) if is_upper else np.tril_indices(n, -gap)
    distances = np.zeros((n, n))
    distances[i, j] = distances[j, i] = numbers
    return distances
