"""Read and check the edges and the data that a user gives to `problems.graph`."""

from typing import Any

import jax
import numpy as np

from jaxsa._core.each import is_each
from jaxsa._core.edges import Edges
from jaxsa._core.jax_internals import is_tracer
from jaxsa._core.tree import is_traced

_LARGEST_GROUP = 32  # The most sites in one term. A wider array is probably transposed.


def read_edges(edges: Any, n: int) -> Edges:
    """Read edges from an array or any iterable of tuples, such as the edges of a networkx graph."""
    if is_tracer(edges):
        raise TypeError("edges is compiled in, so it cannot be a traced value: pass a NumPy array")
    try:
        sites = np.array(edges if hasattr(edges, "shape") else list(edges))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "edges must be an array of site numbers with shape (m, k), so every edge needs the "
            "same number of sites; for several kinds of term, write the energy as a plain function"
        ) from error
    if sites.ndim != 2 or not sites.size:
        raise ValueError(
            f"edges must have shape (m, k), with a row for each edge, got shape {sites.shape}"
        )
    if sites.shape[1] > _LARGEST_GROUP:
        raise ValueError(
            f"edges has shape {sites.shape}, and an edge can hold at most {_LARGEST_GROUP} sites. "
            "If it has a column for each edge, transpose it; if it is an adjacency matrix, pass "
            "np.argwhere(np.triu(matrix))"
        )
    if sites.dtype.kind not in "iuf" or (sites != np.round(sites)).any():
        raise ValueError(f"edges must hold whole site numbers, got {sites[0].tolist()} and so on")
    for edge in np.flatnonzero(((sites < 0) | (sites >= n)).any(axis=1))[:1]:
        raise ValueError(
            f"edge {edge} is {sites[edge].tolist()}, but the {n} sites are numbered from 0 to "
            f"{n - 1}"
        )
    return Edges(sites.astype(np.int32), n)


def read_edge_data(data: Any, count: int) -> Any:
    """Copy the data into a pytree of arrays with a row per edge. A list counts as one array."""

    def read(leaf: Any) -> Any:
        if is_each(leaf):
            read(leaf.values[0])
            return leaf
        if np.ma.is_masked(leaf):
            raise ValueError("data is a masked array: leave out the edges that are masked")
        array = leaf if is_traced(leaf) else np.array(leaf)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"data must hold numbers, got {array.dtype}")
        if array.shape[:1] != (count,):
            raise ValueError(
                f"data needs a row for each of the {count} edges, got shape {array.shape}; pass "
                "numbers that all edges share as args=..."
            )
        narrow = jax.dtypes.canonicalize_dtype(array.dtype)
        if (
            array.dtype.kind in "iu"
            and not is_traced(array)
            and (array.astype(narrow) != array).any()
        ):
            raise ValueError(f"data holds integers too large for {narrow}: pass them as floats")
        return array

    def is_one_array(part: Any) -> bool:
        is_numbers = type(part) is tuple and all(map(np.isscalar, part))
        return type(part) in (list, range) or is_numbers or is_each(part)

    return jax.tree.map(read, data, is_leaf=is_one_array)
