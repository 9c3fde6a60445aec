"""The settings of a run, as plain data that JSON can hold."""

import dataclasses
import importlib.metadata
import json
import platform
from typing import Any

import jax
import numpy as np

from jaxsa._core.tree import is_key
from jaxsa._engine import choice
from jaxsa._engine.grid import Grid
from jaxsa._results.data import ResultData
from jaxsa._tracing.species import BySpecies
from jaxsa._tracing.traced import digest_of
from jaxsa._tracing.user_function import is_x64
from jaxsa._version import __version__
from jaxsa.problems._graph import Graph
from jaxsa.problems._pairwise import Pairwise
from jaxsa.problems._particles import Particles
from jaxsa.problems._tabled import Tabled

_LARGEST_LISTED = 1024  # Longer arrays are given by their digest.


def plain(value: Any, dtype: str) -> Any:
    """Convert a value to types that JSON can hold, with numbers at the precision of the run."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float | complex | np.ndarray | np.generic | jax.Array):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        if array.dtype.kind not in "biufc":
            return plain(array.tolist(), dtype)
        with np.errstate(over="ignore"):
            array = array.astype({"f": dtype, "i": "int64"}.get(array.dtype.kind, array.dtype.name))
        if array.size > _LARGEST_LISTED:
            return {"shape": list(array.shape), "sha256": digest_of(array)}
        if array.ndim:
            return [plain(part, dtype) for part in array]
        if array.dtype.kind in "iub":
            return array.item()
        return float(str(array)) if array.dtype.kind == "f" and np.isfinite(array) else str(array)
    if isinstance(value, dict):
        return {str(key): plain(part, dtype) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return [plain(part, dtype) for part in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        own = (one.name for one in dataclasses.fields(value) if "derived" not in one.metadata)
        fields = {name: getattr(value, name) for name in own}
        return {"kind": type(value).__name__.lstrip("_").lower(), **plain(fields, dtype)}
    return getattr(value, "__name__", type(value).__name__)


def _described(energy: Any) -> Any:
    """Describe a builder's energy, omitting derived tables and fields that are stored elsewhere."""
    if isinstance(energy, Tabled):
        return {"kind": type(energy).__name__.lower(), "tables": energy.contents}
    if isinstance(energy, Graph):
        return {
            "kind": "graph",
            "term": energy.term,
            "edges": energy.edges.sites,
            "data": energy.data,
        }
    if not isinstance(energy, Pairwise):
        return energy
    bare = energy.mapped(lambda term, _: term.function if isinstance(term, BySpecies) else term)
    apart = "species", "lattice", "cutoff", "mutual", "element"
    fields = {name: value for name, value in vars(bare).items() if name not in apart}
    return {"kind": type(energy).__name__.lower(), **fields}


def kernels_of(grid: Grid) -> list[str]:
    """The kernel and the block length of each d. Only an admitted grid has what a run finds."""
    return [f"{choice.kernel_name(grid, d)}/{choice.kernel_for(grid, d).block}" for d in grid.d]


def settings(grid: Grid) -> dict[str, Any]:
    problem, space = grid.problem, grid.problem.space
    names = "d sigma2 curve schedule chains steps seed move order variance starts"
    names += " trace_every trace dtype"
    described = {
        "problem": {
            "name": problem.name,
            "energy": _described(problem.given_energy),
            "change": problem.change,
            "shapes": space.shapes,
            "site_size": space.site_size,
            "x0": problem.x0,
            "bounds": problem.bounds,
            "boundary": problem.boundary,
            "args": problem.args,
        },
        **{name: getattr(grid, name) for name in [*names.split(), "platform", "unroll"]},
        "x64": is_x64(),
        "kernels": kernels_of(grid),
    }
    found: dict[str, Any] = plain(described, grid.dtype)
    found["problem"] |= problem.particles.as_settings() | problem.particles.export_settings()
    if isinstance(problem.energy, Pairwise) and problem.energy.cutoff is not None:
        found["problem"]["cutoff"] = problem.energy.cutoff
    if grid.generator != "standard":
        found["generator"] = grid.generator
    if space.domains:
        found["problem"]["domain"] = [one and repr(one) for one in space.domains]
    if problem.instances:
        found["problem"]["instances"] = problem.instances
    if (watch := grid.watch) is not None:
        shapes = [[one.name, list(one.shape)] for one in watch.observables]
        found |= {"observe": shapes, "observe_every": watch.every, "discard": grid.discard}
        found["target"] = plain(watch.target, grid.dtype)
    if grid.cooperation is not None:
        found["cooperation"] = plain(grid.cooperation, grid.dtype)
        if (ladder := grid.cooperation.heat_factors) is not None:  # In full: results read it back.
            found["cooperation"]["ladder"] = plain(list(np.asarray(ladder)), grid.dtype)
    return found


def versions() -> dict[str, str]:
    packages = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"jaxsa": __version__, **packages, "python": platform.python_version()}


def settings_of(result: ResultData) -> dict[str, Any]:
    record = json.loads(result.record)
    if result.grid is None:
        return dict(record["settings"])
    return settings(result.grid) | {name: record[name] for name in ("x64", "kernels")}


def versions_of(result: ResultData) -> dict[str, str]:
    return dict(json.loads(result.record)["versions"]) if result.grid is None else versions()


def particles_of(result: ResultData) -> Particles:
    if result.grid is not None:
        return result.grid.problem.particles
    return Particles.from_settings(settings_of(result)["problem"])
