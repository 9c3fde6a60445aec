"""Figures of a function of two coordinates, and of a cluster."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._engine.admission import admit
from jaxsa._engine.grid import Grid
from jaxsa._results.data import ResultData
from jaxsa._results.settings import particles_of
from jaxsa.plots._style import axes, colours_for, short
from jaxsa.problems._box import read_bounds
from jaxsa.problems._host import original_errors
from jaxsa.problems._problem import Problem
from jaxsa.problems._sites import read_species

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _rectangle(name: str, bounds: Any) -> np.ndarray:
    """Check bounds, and return them as [[left, right], [bottom, top]]."""
    sides = np.stack(read_bounds(bounds), axis=-1) if bounds is not None else np.empty(0)
    shaped = sides.shape in ((2,), (2, 2))
    if not (shaped and np.isfinite(sides).all() and (np.diff(sides) > 0).all()):
        raise ValueError(
            f"{name} must be two finite (low, high) pairs, or one for both, got {bounds!r}"
        )
    return np.broadcast_to(sides, (2, 2))


def _surface(fun: Any, bounds: Any, points: int) -> tuple[np.ndarray, np.ndarray, Any, Any, str]:
    """The two axes, the energies, their colour scale, and the name of the function."""
    from matplotlib import colors

    if isinstance(fun, Problem) and fun.space.size != 2:
        raise ValueError(f"{fun.name} has {fun.space.size} coordinates, and a map needs 2")
    if isinstance(fun, Problem) and fun.space.domains:
        raise ValueError(f"{fun.name} has discrete sites, and a map needs continuous ones")
    sides = _rectangle("bounds", getattr(fun, "bounds", None) if bounds is None else bounds)
    problem = fun if isinstance(fun, Problem) else Problem(fun, bounds=sides)
    x, y = (np.linspace(low, high, checks.integer("points", points, low=2)) for low, high in sides)
    states = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, *problem.space.rows)
    admitted = admit(Grid(problem, kernel="wide"))
    with original_errors():
        energies = jax.jit(jax.vmap(admitted.grid.problem.energy_of_rows))(states)
        z = np.ma.masked_invalid(np.asarray(energies, float).reshape(len(y), len(x)))
    if not z.count():
        raise ValueError("the energy is NaN or infinite all over these bounds")
    admitted.check_at(states[z.argmin()])
    checks.warn(admitted.doubts, stacklevel=4)
    # Near a minimum of 0, a few tiny values would take up most of a logarithmic colour scale, so
    # the scale starts at a low quantile.
    low = np.quantile(z.compressed(), 0.002)
    wide = z.min() >= 0 and 0 < 100 * low < z.max()
    norm = colors.LogNorm(low, z.max(), clip=True) if wide else colors.Normalize(z.min(), z.max())
    return x, y, np.ma.maximum(z, low) if wide else z, norm, problem.name


def heatmap(
    fun: Any, bounds: Any = None, *, zoom: Any = None, points: int = 300, ax: "Axes | None" = None
) -> "Axes":
    """Plot a function of two coordinates as a heat map.

    Args:
        fun: A function of two coordinates, or a `Problem` with two.
        bounds: A (low, high) pair for each coordinate, or one for both; by default the problem's.
        zoom: Smaller bounds to outline, such as those of a contour plot beside this one.
        points: The number of evaluations along each axis.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    from matplotlib.patches import Rectangle

    inner = None if zoom is None else _rectangle("zoom", zoom)
    x, y, z, norm, name = _surface(fun, bounds, points)
    ax = axes(ax, grid=False)
    image = ax.pcolormesh(x, y, z, norm=norm, cmap="viridis", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="energy")
    if inner is not None:
        size = np.diff(inner).ravel()
        ax.add_patch(Rectangle(tuple(inner[:, 0]), *size, fill=False, color="white", lw=1.5))
    ax.set(xlabel="x[0]", ylabel="x[1]", title=name)
    return ax


def contours(
    fun: Any, bounds: Any = None, *, levels: int = 12, points: int = 300, ax: "Axes | None" = None
) -> "Axes":
    """Plot the level curves of a function of two coordinates.

    Args:
        fun: A function of two coordinates, or a `Problem` with two.
        bounds: A (low, high) pair for each coordinate, or one for both; by default the problem's.
        levels: The number of curves.
        points: The number of evaluations along each axis.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    from matplotlib import colormaps, colors

    count = checks.integer("levels", levels)
    x, y, z, norm, name = _surface(fun, bounds, points)
    ax = axes(ax, grid=False)
    if norm.vmin < norm.vmax:
        dark = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.85)))
        heights = norm.inverse((np.arange(count) + 0.5) / count)
        curves = ax.contour(x, y, z, heights, norm=norm, cmap=dark, linewidths=1)
        # Label only the upper half of the levels, since the lower curves lie close together.
        ax.clabel(curves, heights[count // 2 :], fmt=short, fontsize="x-small")
    ax.locator_params(nbins=5)
    ax.set(xlabel="x[0]", ylabel="x[1]", title=name)
    return ax


def _positions_and_species(source: Any) -> tuple[Any, Any]:
    if isinstance(source, ResultData):
        return source.best[0], particles_of(source).species
    if hasattr(source, "get_chemical_symbols"):
        return source.positions, source.get_chemical_symbols()
    return getattr(source, "x", source), getattr(source, "species", None)


def cluster(source: Any, *, bond: float | None = None, species: Any = None, ax: Any = None) -> Any:
    """Draw particles in 3-D, coloured by species, or if all are alike, by their neighbours.

    Args:
        source: An (n, 3) array, a `Result` (for its best state), the result of `minimize`, or
            `ase.Atoms`.
        bond: Pairs nearer than this are joined; by default 1.25 times the median nearest distance.
        species: A label for each particle; by default the source's.
        ax: The axes to draw on, made with ``projection="3d"``; by default new ones.

    Returns:
        The axes.
    """
    import matplotlib.pyplot as plt
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator
    from mpl_toolkits.mplot3d.art3d import Line3DCollection

    state, own = _positions_and_species(source)
    x = checks.floats("a cluster", state)
    if x.ndim != 2 or x.shape[1] != 3 or len(x) < 2 or not np.isfinite(x).all():
        raise ValueError(f"a cluster is two or more finite rows of x, y and z, got shape {x.shape}")
    labels = np.array(read_species(own if species is None else species, len(x)) or [0])
    if ax is not None and ax.name != "3d":
        raise ValueError('a cluster needs 3-D axes: make them with add_subplot(projection="3d")')
    apart = np.linalg.norm(x[:, None] - x[None], axis=-1) + np.diag(np.full(len(x), np.inf))
    limit = 1.25 * np.median(apart.min(axis=1)) if bond is None else checks.scalar("bond", bond)
    ax = ax or plt.figure(layout="constrained").add_subplot(projection="3d")
    if len(pairs := np.argwhere(np.triu(apart < limit))):
        ax.add_collection(Line3DCollection(x[pairs], colors="grey", linewidths=0.8, alpha=0.6))
    look = {"s": 900 / len(x) ** 0.5, "edgecolors": "black", "depthshade": False}
    names, kinds = np.unique(labels, return_inverse=True)
    if len(names) > 1:  # One scatter, so that near particles hide far ones.
        colours = colours_for(len(names))
        ax.scatter(*x.T, c=colours[kinds], **look)
        keys = [Line2D([], [], marker="o", ls="", color=one, mec="black") for one in colours]
        ax.legend(keys, map(str, names), title="species")
    else:
        near = (apart < limit).sum(axis=1)
        scale = {"vmin": near.min() - 1, "vmax": near.max() + 1, "cmap": "viridis"}
        dots = ax.scatter(*x.T, c=near, **scale, **look)
        ticks = MaxNLocator(integer=True)
        ax.figure.colorbar(dots, ax=ax, label="neighbours", shrink=0.6, ticks=ticks)
    middle, half = (x.min(axis=0) + x.max(axis=0)) / 2, np.ptp(x, axis=0).max() / 2 or 1
    ax.set(**{f"{name}lim": (at - half, at + half) for name, at in zip("xyz", middle, strict=True)})
    ax.set_box_aspect((1, 1, 1), zoom=1.15)
    ax.set_axis_off()
    return ax
