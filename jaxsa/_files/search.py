"""The checkpoint of `minimize` as a NetCDF 4 file, and its minima as XYZ or CSV.

docs/files.md gives the layout. Files of every released format must keep opening.
"""

import json
from typing import Any, NamedTuple

import numpy as np
import xarray

from jaxsa._core.paths import FileName, as_path
from jaxsa._core.space import Space
from jaxsa._files.exports import csv_bytes
from jaxsa.problems._particles import UNNAMED, Particles

FORMAT = 1


class SavedSearch(NamedTuple):
    """A saved search. `x` and `energy` hold the best point and then the minima, as flat rows."""

    x: np.ndarray
    energy: np.ndarray
    counts: dict[str, Any]
    problem: dict[str, Any]  # The settings that determine which states are allowed.


def encode(saved: SavedSearch) -> memoryview:
    variables = {"x": (("point", "coordinate"), saved.x), "energy": ("point", saved.energy)}
    attrs = {"counts": json.dumps(saved.counts), "problem": json.dumps(saved.problem)}
    data = xarray.Dataset(variables, attrs={"jaxsa_search_format": FORMAT, **attrs})
    for variable in data.variables.values():
        variable.encoding["fletcher32"] = True
    return memoryview(data.to_netcdf(engine="h5netcdf"))


def load(name: FileName) -> SavedSearch:
    with as_path(name).open("rb") as file:
        try:
            with xarray.open_dataset(file, engine="h5netcdf") as data:
                if (version := data.attrs["jaxsa_search_format"]) == FORMAT:
                    parts = (json.loads(data.attrs[key]) for key in ("counts", "problem"))
                    return SavedSearch(data["x"].values, data["energy"].values, *parts)
        except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
            raise ValueError(
                f"{name} is cut short, damaged, or not a checkpoint of minimize ({error}); it is "
                "untouched"
            ) from error
    raise ValueError(
        f"{name} has format {version}, and this jaxsa reads up to {FORMAT}: upgrade it"
    )


def minima_xyz(minima: list[Any], particles: Particles) -> bytes:
    return "".join(particles.to_xyz(one.x, one.fun, UNNAMED) for one in minima).encode()


def minima_csv(minima: list[Any], space: Space) -> bytes:
    names = [space.label(i).partition("(")[2].removesuffix(")") for i in range(space.size)]
    rows = ([one.fun, *space.to_rows(one.x).ravel().tolist()] for one in minima)
    return csv_bytes(["energy", *names], rows)
