"""A result for other programs: its summary as CSV, and its best cluster as XYZ."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxsa._results.data import ResultData
from jaxsa._results.settings import settings_of
from jaxsa._results.table import mean_and_sd

_QUANTITIES = ("best_energy", "error", "relative_error", "energy", "acceptance", "jump_distance")


def csv_bytes(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()


def summary_csv(result: ResultData) -> bytes:
    d, sigma2 = np.meshgrid(result.d, result.sigma2, indexing="ij")
    columns = {
        "d": d,
        "sigma2": sigma2,
        "chains": np.full(d.shape, result.energy.shape[2]),
        "steps": np.full(d.shape, result.steps),
        "lowest": np.min(result.best_energy, axis=-1),
    }
    for name in _QUANTITIES:
        if (values := getattr(result, name)) is not None:
            columns[f"{name}_mean"], columns[f"{name}_sd"] = mean_and_sd(values)
    columns["nonfinite"] = np.asarray(result.nonfinite, np.int64).sum(axis=-1)
    columns["bad_starts"] = np.sum(result.bad_start, axis=-1)
    rows = zip(*(np.ravel(column).tolist() for column in columns.values()), strict=True)
    return csv_bytes(columns, rows)


def best_xyz(result: ResultData, symbols: str | Sequence[str]) -> bytes:
    x, energy = result.best
    if not hasattr(x, "shape") or (
        x.shape[1:] != (3,) and settings_of(result)["problem"]["site_size"] != 3
    ):
        raise ValueError(f"XYZ holds particles in three dimensions, which {result.name} has not")
    points = np.reshape(x, (-1, 3)).tolist()
    names = [symbols] * len(points) if isinstance(symbols, str) else list(symbols)
    if len(names) != len(points) or not all(re.fullmatch(r"[A-Z][a-z]{0,2}", n) for n in names):
        raise ValueError(
            f'symbols must be an element such as "Ar", or one for each of the {len(points)} '
            f"particles, got {symbols!r}"
        )
    header = f'Properties=species:S:1:pos:R:3 energy={float(energy)!r} pbc="F F F"'
    rows = [" ".join([name, *map(repr, point)]) for name, point in zip(names, points, strict=True)]
    return "\n".join([str(len(points)), header, *rows, ""]).encode()
