"""Results as NetCDF 4 files. A checkpoint is the same thing, saved earlier.

docs/files.md gives the layout. Files of every released format must keep opening: to change the
layout, raise `FORMAT`, read the old one too, and add a fixture.
"""

import collections
import dataclasses
import json
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar

import jax
import numpy as np
import xarray

from jaxsa._core.paths import FileName, as_path
from jaxsa._core.tree import evolve, key_order, sorted_dicts
from jaxsa._files import dataset
from jaxsa._kernels.state import Chain, Tally
from jaxsa._results import provenance
from jaxsa._results.data import ResultData, Trace, by_path

T = TypeVar("T")
FORMAT = 2
_RECORD = ("settings", "versions", "fingerprint", "temperatures", "notes")


def _outline(tree: Any, suffixes: list[str]) -> Any:
    """A state's structure in JSON, with the suffix of its variable in place of each array."""

    def outline(part: Any) -> Any:
        if part is None or isinstance(part, str):
            return part
        if type(part) in (list, tuple):
            return {type(part).__name__: [outline(item) for item in part]}
        if isinstance(part, dict) and all(isinstance(key, str | int) for key in part):
            return {"dict": [[key, outline(item)] for key, item in part.items()]}
        # Only a pickle could rebuild a class, so its fields come back as a dict.
        children = jax.tree.leaves_with_path(part, is_leaf=lambda item: item is not part)
        return outline({jax.tree_util.keystr(path, simple=True): item for path, item in children})

    return outline(jax.tree.unflatten(jax.tree.structure(tree), suffixes))


def _unsorted_keys(state: Any) -> dict[str, list[Any]]:
    """Record the user's order of keys for each dict in the state that JAX would reorder.

    Each dict is identified by its `_outline`, as JSON.
    """
    suffixes = jax.tree.unflatten(jax.tree.structure(state), dataset.leaf_suffixes(state))
    return {
        json.dumps(_outline(part, jax.tree.leaves(part))): list(keys)
        for part, keys in zip(sorted_dicts(suffixes), key_order(state), strict=True)
        if list(keys) != sorted(keys) and all(isinstance(key, str | int) for key in keys)
    }


def _rebuild(outline: Any, data: xarray.Dataset, name: str) -> Any:
    """Rebuild a state from its `_outline` and the variables whose names begin with `name`."""
    if outline is None or isinstance(outline, str):
        return None if outline is None else data[name + outline].values
    ((kind, items),) = outline.items()
    if kind == "dict":
        fields = {key: _rebuild(item, data, name) for key, item in items}
        if keys := json.loads(data.attrs.get("key_order", "{}")).get(json.dumps(outline)):
            return {key: fields[key] for key in keys}
        # JAX sorts a plain dict's keys, which would shuffle the coordinates of a class.
        return fields if list(fields) == sorted(fields) else collections.OrderedDict(fields)
    return {"list": list, "tuple": tuple}[kind](_rebuild(item, data, name) for item in items)


def encode(result: ResultData, known: Any = None) -> memoryview:
    """Return the file's bytes. They are made in memory, since HDF5 does not survive a full disk."""
    root = dataset.to_dataset(result)
    record = provenance.record_of(result, known)
    record["state"] = _outline(result.x, dataset.leaf_suffixes(result.x))
    record["key_order"] = _unsorted_keys(result.x)
    root.attrs |= {name: json.dumps(value) for name, value in record.items()}
    # Format 1 cannot hold instances or observables. It is used whenever possible, because older
    # releases refuse format 2.
    is_plain = not result.instances and result.chain_states.watched is None
    root.attrs["jaxsa_format"] = 1 if is_plain else FORMAT
    if result.seconds_by_d is not None:
        root.attrs["seconds"] = np.asarray(result.seconds_by_d)
    chains = xarray.Dataset()
    for name, leaf in by_path(result.chain_states).items():
        dims = ["member", *(f"{name}_axis_{i}" for i in range(1, leaf.ndim))]
        chains[name] = dims, np.asarray(leaf)
    for variable in (*root.variables.values(), *chains.variables.values()):
        variable.encoding["fletcher32"] = variable.size > 0  # So that damage is found on reading.
    tree = xarray.DataTree.from_dict({"/": root, "resume": chains})
    return memoryview(tree.to_netcdf(engine="h5netcdf"))


def _chains(group: xarray.Dataset) -> Chain:
    arrays = {str(name): variable.values for name, variable in group.data_vars.items()}

    def under(prefix: str) -> dict[str, Any]:
        return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

    nested = {
        "recent": Tally._make(arrays[f"recent.{name}"] for name in Tally._fields),
        "memory": under("memory."),
        "team": under("team.") or None,
        "extras": under("extras.") or None,
        "watched": under("watched.") or None,
    }
    parts: dict[str, Any] = arrays | nested
    return Chain(**{field.name: parts[field.name] for field in dataclasses.fields(Chain)})


def _decode(root: xarray.Dataset, chains: xarray.Dataset) -> ResultData:
    record = {name: json.loads(root.attrs[name]) for name in _RECORD}
    outline = json.loads(root.attrs["state"])
    settings = record["settings"]
    trace = None
    names = [name for name, _ in settings.get("observe", ())]
    if settings["trace_every"]:
        fields = {
            name: _rebuild(outline if name == "x" else "", root, f"trace_{name}")
            for name in settings["trace"]
            if name not in names
        }
        traced = [name for name in settings["trace"] if name in names]
        fields["observed"] = {name: root[f"trace_observed_{name}"].values for name in traced}
        trace = Trace(settings["trace_every"], root["temperature"].values, **fields)
    learnt = [name for name in map(str, root.data_vars) if name.startswith("adapted_")]
    minimum = float(root.attrs["minimum"]) if "minimum" in root.attrs else None
    result = ResultData(
        name=root.attrs["problem"],
        d=tuple(root["d"].values.tolist()),
        sigma2=root["sigma2"].values,
        steps=int(root.attrs["steps"]),
        status=root.attrs["status"],
        x=_rebuild(outline, root, "x"),
        best_x=_rebuild(outline, root, "best_x"),
        **{name: root[name].values for name in dataset.STORED},
        minimum=root["minimum"].values if "minimum" in root else minimum,
        adapted={name.removeprefix("adapted_"): root[name].values for name in learnt},
        trace=trace,
        grid=None,
        chain_states=_chains(chains),
        record=json.dumps(record),
        observed={name: root[f"observed_{name}"].values for name in names},
        target_step=root["target_step"].values if "target_step" in root else None,
    )
    seconds = root.attrs.get("seconds")
    return evolve(result, seconds_by_d=None if seconds is None else np.atleast_1d(seconds))


def read(file: BinaryIO, name: FileName, decode: Callable[[xarray.DataTree], T]) -> T:
    """Decode an open file of a known format, and report any damage in plain words."""
    try:
        with xarray.open_datatree(file, engine="h5netcdf") as tree:
            version = tree.attrs.get("jaxsa_format")
            if version in range(1, FORMAT + 1):
                return decode(tree)
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"{name} is cut short, damaged, or not a jaxsa result ({error}); it is untouched"
        ) from error
    if version is None:
        raise ValueError(f"{name} is a NetCDF file, but not a jaxsa result; it is untouched")
    raise ValueError(
        f"{name} has format {version}, and this jaxsa reads up to {FORMAT}: upgrade it"
    )


def decode(tree: xarray.DataTree) -> ResultData | None:
    """Decode the result of a single grid, or return None if the file holds a study."""
    if "axes" in tree.attrs:
        return None
    return _decode(tree.to_dataset(), tree.children["resume"].to_dataset())


def load(name: FileName) -> ResultData:
    # Open the file only once, so that a running sweep can safely replace it during the read.
    with as_path(name).open("rb") as file:
        if (result := read(file, name, decode)) is None:
            raise ValueError(f"{name} holds a study, and not a single grid; it is untouched")
    return result
