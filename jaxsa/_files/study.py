"""A study as one dataset, one table and one file.

The file holds the dataset, for other programs, and the whole file of each grid as an array of
bytes. So a checkpoint encodes each grid once, however often it is written.
"""

import collections
import csv
import io
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray

from jaxsa._core.paths import FileName, as_path
from jaxsa._engine.study import Labels
from jaxsa._files import dataset, exports, netcdf
from jaxsa._results.data import ResultData
from jaxsa._results.study import StudyData

_FORMULA_SIGNS = "=", "+", "-", "@"  # A spreadsheet computes a cell that begins with one of these.


class StoredStudy(NamedTuple):
    """The results in a file, and the bytes that each was read from."""

    study: StudyData[ResultData]
    encoded: dict[Labels, bytes]


def _dataset_of(result: ResultData, *, states: bool) -> xarray.Dataset:
    data = dataset.to_dataset(result).reset_coords()
    data = data.assign(steps_taken=result.steps, seconds=result.seconds)
    if "minimum" in data.attrs:
        data["minimum"] = data.attrs["minimum"]
    states_and_traces = [name for name in map(str, data) if name.split(".")[0] in ("x", "best_x")]
    states_and_traces += [name for name in map(str, data) if "step" in data[name].dims]
    return data if states else data.drop_vars([*states_and_traces, "step"], errors="ignore")


def _keys(values: np.ndarray) -> list[tuple[Any, int]]:
    """Pair each value of a coordinate with its count so far, to tell repeated values apart."""
    seen = collections.Counter[Any]()
    keys = []
    for value in values.tolist():
        keys.append((value, seen[value]))
        seen[value] += 1
    return keys


def to_dataset(study: StudyData[Any], *, states: bool = True) -> xarray.Dataset:
    """Coordinates are the union of the grids' own, and NaN fills what a grid does not have.

    A variable whose other axes differ in length among the grids, such as a state, is left out.
    """
    grids = {}
    for labels, result in study.items():
        index = tuple(study.axes[name].index(label) for name, label in labels.items())
        grids[index] = _dataset_of(result, states=states)
    places: dict[Any, dict[Any, int]] = {}
    for name in dict.fromkeys(name for data in grids.values() for name in data.coords):
        lists = [_keys(data[name].values) for data in grids.values() if name in data.coords]
        keys = lists[0] if all(one == lists[0] for one in lists) else sorted(set().union(*lists))
        places[name] = {key: i for i, key in enumerate(keys)}
    variables = {}
    for name in dict.fromkeys(name for data in grids.values() for name in data.data_vars):
        own = {at: data[name] for at, data in grids.items() if name in data}
        if (stacked := _stacked(own, places, study.shape)) is not None:
            first = next(iter(own.values()))
            variables[name] = (*study.axes, *first.dims), stacked, first.attrs
    coords = {name: np.array(labels) for name, labels in study.axes.items()}
    coords |= {name: np.array([value for value, _ in keys]) for name, keys in places.items()}
    return xarray.Dataset(variables, coords, {"status": study.status})


def _stacked(arrays: dict[Any, Any], places: dict[Any, Any], shape: tuple[int, ...]) -> Any:
    layouts = {
        tuple((dim, len(places.get(dim, ())) or size) for dim, size in array.sizes.items())
        for array in arrays.values()
    }
    if len(layouts) > 1:
        return None
    shape += tuple(size for _, size in layouts.pop())
    dtype = np.result_type(*(array.dtype for array in arrays.values()))
    is_full = sum(array.size for array in arrays.values()) == np.prod(shape)
    whole = (
        np.empty(shape, dtype) if is_full else np.full(shape, np.nan, np.result_type(dtype, "f"))
    )
    for at, array in arrays.items():
        indices = [
            [places[dim][key] for key in _keys(array[dim].values)] if dim in places else range(size)
            for dim, size in array.sizes.items()
        ]
        whole[(*at, *np.ix_(*indices))] = array.values
    return whole


def to_dataframe(study: StudyData[Any]) -> Any:
    import pandas

    frames = []
    for labels, result in study.items():
        frame = dataset.to_dataframe(result)
        frames.append(
            frame.assign(**labels, steps_taken=result.steps)[[*labels, *frame, "steps_taken"]]
        )
    return (
        pandas.concat(frames, ignore_index=True)
        if frames
        else pandas.DataFrame(columns=[*study.axes])
    )


def summary_csv(study: StudyData[Any]) -> bytes:
    """Text is quoted, so that a label such as "007" is not read as a number."""

    def shown(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_SIGNS) else value

    def columns_of(result: ResultData) -> dict[str, list[Any]]:
        """Rename `steps`, since an axis may have that name and a grid may have stopped early."""
        own = exports.summary_columns(result)
        return {"steps_taken" if name == "steps" else name: values for name, values in own.items()}

    columns = study.joined(columns_of, float("nan"))
    text = io.StringIO()
    rows = ([shown(one) for one in row] for row in zip(*columns.values(), strict=True))
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows([columns, *rows])
    return text.getvalue().encode()


def encode(study: StudyData[Any], encoded: Mapping[Labels, Any]) -> memoryview:
    """Return the file's bytes. `encoded` holds the bytes of any grids that are already encoded."""
    root = to_dataset(study, states=False)
    root.attrs |= {"jaxsa_format": netcdf.FORMAT, "axes": json.dumps(list(study.axes.items()))}
    files = [encoded.get(labels) or netcdf.encode(one) for labels, one in study.by_labels.items()]
    grids = xarray.Dataset({"files": ("byte", np.frombuffer(b"".join(files), np.uint8))})
    grids.attrs["labels"] = json.dumps(list(study.by_labels))
    grids.attrs["sizes"] = json.dumps([len(file) for file in files])
    for variable in (*root.data_vars.values(), grids["files"]):
        variable.encoding["fletcher32"] = variable.size > 0 and variable.ndim > 0
    tree = xarray.DataTree.from_dict({"/": root, "grids": grids})
    return memoryview(tree.to_netcdf(engine="h5netcdf"))


def _decode(tree: xarray.DataTree, name: FileName) -> ResultData | StoredStudy:
    if (single := netcdf.decode(tree)) is not None:
        return single
    axes = {axis: tuple(labels) for axis, labels in json.loads(tree.attrs["axes"])}
    grids = tree.children["grids"]
    encoded = {}
    results = {}
    stream = io.BytesIO(grids.to_dataset()["files"].values.tobytes())
    all_labels = json.loads(grids.attrs["labels"])
    sizes = json.loads(grids.attrs["sizes"])
    for labels, size in zip(all_labels, sizes, strict=True):
        encoded[tuple(labels)] = file = stream.read(size)
        results[tuple(labels)] = netcdf.read(io.BytesIO(file), name, netcdf.decode)
    return StoredStudy(StudyData(axes, tree.attrs["status"], results), encoded)  # type: ignore[arg-type]


def load(name: FileName) -> ResultData | StoredStudy:
    """Read the file of a study or of a single grid."""
    with as_path(name).open("rb") as file:
        return netcdf.read(file, name, lambda tree: _decode(tree, name))
