"""Figures of a tour and of a lattice."""

import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.domain import Domain
from jaxsa._core.paths import as_path
from jaxsa._core.space import without_booleans
from jaxsa._readers import instances
from jaxsa._results.data import ResultData
from jaxsa.plots._style import axes, colours_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 12  # More values than this get a colour bar.


def _state_and_title(source: Any) -> tuple[np.ndarray, str]:
    state, title = source, ""
    if isinstance(source, ResultData):
        source.check_single()
        state, title = source.best[0], f"{source.name}, energy {source.best[1]:.9g}"
    elif hasattr(source, "fun"):
        state, title = source.x, f"energy {source.fun:.9g}"
    if isinstance(state, dict):
        raise ValueError(f"this state has the parts {list(state)}: give one of them")
    return checks.floats("the state", without_booleans(state)), title


def _read_points(points: Any) -> np.ndarray:
    if not isinstance(points, str | os.PathLike):
        return np.asarray(checks.floats("points", points))
    if (found := getattr(instances.read(as_path(points)), "points", None)) is None:
        raise ValueError(f"{points} has no coordinates of cities: give points as an (n, 2) array")
    return np.asarray(found)


def tour(source: Any, points: Any, *, closed: bool = True, ax: "Axes | None" = None) -> "Axes":
    """Draw a route through points in the plane, with a ring round the first.

    Args:
        source: A permutation, a `Result` (for its best state), or the result of `minimize`.
        points: The cities, as an (n, 2) array or the name of their TSPLIB file.
        closed: Whether the route returns to its start.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    order, title = _state_and_title(source)
    points = _read_points(points)
    if order.ndim != 1 or points.shape != (len(order), 2):
        raise ValueError(
            f"a tour of shape {order.shape} needs a point (x, y) for each city, got {points.shape}"
        )
    if fault := Domain("permutation", order.shape, len(order)).fault(order[None]):
        raise ValueError(f"the tour has {order[fault[1]]:g} at place {fault[1]}, {fault[2]}")
    stops = points[np.append(order, order[: int(closed)]).astype(int)]
    ax = axes(ax, grid=False)
    dark, light = colours_for(3)[:2]
    ax.plot(*stops.T, color=light, linewidth=1.2, zorder=1)
    ax.scatter(
        points[:, 0], points[:, 1], color=dark, s=np.clip(1500 / len(points), 2, 25), zorder=2
    )
    ax.scatter(stops[0, 0], stops[0, 1], s=120, facecolors="none", edgecolors=dark)
    ax.set(aspect="equal", title=title)
    return ax


def lattice(source: Any, shape: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the sites of a lattice as squares, with a colour for each value.

    Args:
        source: An array, a `Result` (for its best state), or the result of `minimize`.
        shape: The rows and columns of a flat state; by default a square.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    state, title = _state_and_title(source)
    if shape is None:
        shape = state.shape if state.ndim == 2 else (math.isqrt(state.size),) * 2
    if np.shape(shape) != (2,) or math.prod(shape) != state.size:
        raise ValueError(
            f"a lattice needs shape=(rows, columns) for all of its {state.size} sites, got {shape}"
        )
    ax = axes(ax, grid=False)
    values, kinds = np.unique(state, return_inverse=True)
    if len(values) > _MOST_IN_LEGEND:
        ax.figure.colorbar(ax.imshow(state.reshape(shape), cmap="viridis"), ax=ax, label="value")
    else:
        colours = colours_for(len(values))
        scale = {"vmin": -0.5, "vmax": len(values) - 0.5}
        ax.imshow(kinds.reshape(shape), ListedColormap(colours), interpolation="none", **scale)  # type: ignore[arg-type]
        keys = [Patch(color=one) for one in colours]
        names = [f"{one:g}" for one in values]
        ax.legend(keys, names, title="value", loc="upper left", bbox_to_anchor=(1.01, 1))
    ax.locator_params(integer=True)
    ax.set(title=title)
    return ax
