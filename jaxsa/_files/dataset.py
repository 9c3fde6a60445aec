"""A result as a labelled xarray dataset."""

import re
from typing import Any

import jax
import numpy as np
import xarray

from jaxsa._results.data import ResultData
from jaxsa._results.settings import settings_of

CHAIN_DIMS = ("d", "sigma2", "chain")
STORED = {
    "energy": "energy of the last state",
    "best_energy": "lowest energy visited",
    "acceptance": "share of proposals accepted",
    "jump_distance": "mean squared distance moved per step",
    "nonfinite": "proposals rejected for a NaN or infinite energy",
    "bad_start": "whether the energy of the start was NaN or infinite",
}
PER_CHAIN = STORED | {
    "origin": "the chain in which the last state began",
    "exchange_rate": "share of swaps with the next hotter chain, or of resamplings that dropped it",
    "target_step": "the step by which the chain had reached the grid's target",
    "error": "best_energy - minimum",
    "relative_error": "error / |minimum|",
}


def leaf_suffixes(state: Any) -> list[str]:
    """Return the suffix of each leaf's variable name: "" for a bare array, ".a" for x["a"]."""
    paths = [path for path, _ in jax.tree.leaves_with_path(state)]
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]
    names = [re.sub(r"[^\w.]", "_", name) for name in names]
    if len(set(names)) < len(names):
        names = [f"{name}.{i}" for i, name in enumerate(names)]
    return [f".{name}" if path else "" for name, path in zip(names, paths, strict=True)]


def _states(name: str, state: Any, dims: tuple[str, ...]) -> dict[str, Any]:
    variables = {}
    for suffix, leaf in zip(leaf_suffixes(state), jax.tree.leaves(state), strict=True):
        own = tuple(f"x{suffix}_dim_{i}" for i in range(leaf.ndim - len(dims)))
        variables[name + suffix] = (dims + own, np.asarray(leaf))
    return variables


def chain_dims(result: ResultData) -> tuple[str, ...]:
    return ("instance", *CHAIN_DIMS) if result.instances else CHAIN_DIMS


def _observed(prefix: str, observed: dict[str, Any], dims: tuple[str, ...]) -> dict[str, Any]:
    variables = {}
    for name, values in observed.items():
        own = tuple(f"{name}_axis_{i}" for i in range(values.ndim - len(dims)))
        variables[f"{prefix}observed_{name}"] = dims + own, np.asarray(values)
    return variables


def to_dataframe(result: ResultData) -> Any:
    """Return a table with a row for each chain, and a column for each scalar quantity."""
    data = to_dataset(result)
    dims = chain_dims(result)
    names = [name for name, variable in data.data_vars.items() if variable.dims == dims]
    return data[names].to_dataframe(dim_order=dims).reset_index()


def to_dataset(result: ResultData) -> xarray.Dataset:
    dims = chain_dims(result)
    chains = result.energy.shape[-1]
    variables: dict[str, Any] = {
        name: (dims, np.asarray(values), {"long_name": meaning})
        for name, meaning in PER_CHAIN.items()
        if (values := getattr(result, name)) is not None
    }
    variables |= _states("x", result.x, dims) | _states("best_x", result.best_x, dims)
    variables |= _observed("", result.observed, dims)
    for name, values in result.adapted.items():
        variables[f"adapted_{name}"] = ((*dims, "site")[: values.ndim], np.asarray(values))
    coords: dict[str, Any] = {
        "d": ("d", list(result.d), {"long_name": "sites moved per step"}),
        "sigma2": ("sigma2", np.asarray(result.sigma2), {"long_name": "proposal variance"}),
        "chain": np.arange(chains),
    }
    if result.instances:
        coords["instance"] = np.arange(result.instances)
    if result.origin is not None and (ladder := settings_of(result)["cooperation"].get("ladder")):
        coords["temperature_factor"] = ("chain", np.resize(ladder, chains))
    if (trace := result.trace) is not None:
        coords |= {"step": trace.step, "temperature": ("step", np.asarray(trace.temperature))}
        for name in ("energy", "best_energy", "acceptance", "x"):
            variables |= _states(f"trace_{name}", getattr(trace, name), (*dims, "step"))
        variables |= _observed("trace_", trace.observed, (*dims, "step"))
    attrs: dict[str, Any] = {"problem": result.name, "steps": result.steps, "status": result.status}
    if np.ndim(result.minimum):
        variables["minimum"] = "instance", np.asarray(result.minimum)
    elif result.minimum is not None:
        attrs["minimum"] = float(result.minimum)
    return xarray.Dataset(variables, coords, attrs)
