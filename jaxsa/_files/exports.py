"""A result for other programs: its summary as CSV, and its particles as XYZ or for ASE."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxsa._results.data import ResultData
from jaxsa._results.settings import particles_of, settings_of
from jaxsa._results.table import mean_and_sd

_QUANTITIES = ("best_energy", "error", "relative_error", "energy", "acceptance", "jump_distance")


def csv_bytes(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue().encode()


def summary_columns(result: ResultData) -> dict[str, list[Any]]:
    """Return the columns of a table with a row for each cell, or each cell of each instance."""
    *instance, i, j = np.indices(result.energy.shape[:-1])
    columns = {
        **({"instance": instance[0]} if instance else {}),
        "d": np.array(result.d)[i],
        "sigma2": np.asarray(result.sigma2)[j],
        "chains": np.full(i.shape, result.energy.shape[-1]),
        "steps": np.full(i.shape, result.steps),
        "lowest": np.min(result.best_energy, axis=-1),
    }
    for name in _QUANTITIES:
        if (values := getattr(result, name)) is not None:
            columns[f"{name}_mean"], columns[f"{name}_sd"] = mean_and_sd(values)
    columns["nonfinite"] = np.asarray(result.nonfinite, np.int64).sum(axis=-1)
    columns["bad_starts"] = np.sum(result.bad_start, axis=-1)
    for name, means in result.observed.items():
        if means.shape == result.energy.shape:
            columns[f"observed_{name}_mean"], columns[f"observed_{name}_sd"] = mean_and_sd(means)
    if result.target_step is not None:
        columns["reached_target"] = np.isfinite(result.target_step).sum(axis=-1)
    return {name: np.ravel(column).tolist() for name, column in columns.items()}


def summary_csv(result: ResultData) -> bytes:
    columns = summary_columns(result)
    return csv_bytes(columns, zip(*columns.values(), strict=True))


def _frames(result: ResultData, chain: Any) -> list[tuple[Any, Any]]:
    """The positions and energy of the best state, or of each record of one chain's trace."""
    result.check_single()
    x = result.best_x
    site_size = settings_of(result)["problem"]["site_size"]
    if not hasattr(x, "shape") or (x.shape[4:] != (3,) and site_size != 3):
        raise ValueError(f"XYZ holds particles in three dimensions, which {result.name} has not")
    if chain is None:
        return [result.best]
    if (trace := result.trace) is None or trace.x is None:
        raise ValueError('a trajectory needs traced states: run a Grid with trace=["x", "energy"]')
    index = tuple(np.atleast_1d(chain).tolist())
    shape = result.energy.shape
    index = (0, 0, *index) if len(index) == 1 and shape[:2] == (1, 1) else index
    if len(index) != 3:
        raise ValueError(
            f"chain must be the indices (d, sigma2, chain) into {shape}, got {chain!r}"
        )
    states = np.asarray(trace.x[index])
    energies = [None] * len(states) if trace.energy is None else np.asarray(trace.energy[index])
    return list(zip(states, energies, strict=True))


def xyz(result: ResultData, symbols: str | Sequence[str], chain: Any) -> bytes:
    particles = particles_of(result)
    return "".join(particles.to_xyz(*frame, symbols) for frame in _frames(result, chain)).encode()


def atoms(result: ResultData, symbols: str | Sequence[str], chain: Any) -> Any:
    particles = particles_of(result)
    images = [particles.to_atoms(*frame, symbols) for frame in _frames(result, chain)]
    return images[0] if chain is None else images
