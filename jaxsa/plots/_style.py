"""What the figures share. Colours come from viridis, which is distinct under colour blindness."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsa._core import checks
from jaxsa._results.data import ResultData

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_WIDE_RATIO = 30  # Over a wider range, a linear axis would flatten the small values.
D_LABEL = "sites moved per step, d"
LABELS = {
    "relative_error": "relative error of the best energy",
    "error": "error of the best energy",
    "best_energy": "best energy",
    "energy": "energy",
    "acceptance": "acceptance",
    "jump_distance": "mean squared jump per step",
}


def axes(ax: "Axes | None", *, grid: bool = True) -> "Axes":
    import matplotlib.pyplot as plt

    ax = ax or plt.subplots(layout="constrained")[1]
    if grid:
        ax.grid(alpha=0.25)
    return ax


def colours_for(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0.05, 0.85, count))


def is_wide(values: np.ndarray) -> bool:
    """Return True if the values span enough decades to call for a logarithmic scale."""
    finite = values[np.isfinite(values)]
    return bool(finite.size and finite.min() > 0 and finite.max() > _WIDE_RATIO * finite.min())


def log_if_wide(ax: "Axes", values: np.ndarray) -> None:
    if is_wide(values):
        ax.set_yscale("log")


def read_quantity(result: ResultData, quantity: str | None) -> str:
    known = [name for name in LABELS if getattr(result, name) is not None]
    known += [name for name, means in result.observed.items() if means.ndim == result.energy.ndim]
    return checks.one_of("quantity", quantity or known[0], known)


def values_of(result: ResultData, quantity: str) -> Any:
    """Each chain's value of a quantity, or its mean of an observable."""
    return result.observed[quantity] if quantity in result.observed else getattr(result, quantity)


def short(value: float) -> str:
    """Format a number compactly, to about two digits."""
    if 0.01 <= abs(value) < 1e4 or value == 0:
        return f"{value:.0f}" if abs(value) >= 10 else f"{value:.2g}"
    return f"{value:.1e}".replace("e-0", "e-").replace("e+0", "e")


def title(result: ResultData) -> str:
    return f"{result.name}, {result.steps:,} steps"


def shows_sigma2(result: ResultData) -> bool:
    """Return False if there is one σ² and the move ignores it, as a flip of spins does."""
    return len(result.sigma2) > 1 or result.grid is None or result.grid.move.uses_sigma


def with_sigma2(text: str, result: ResultData, index: int) -> str:
    return f"{text}, σ² = {result.sigma2[index]:.3g}" if shows_sigma2(result) else text


def cell_styles(result: ResultData) -> Iterator[tuple[tuple[int, int], dict[str, Any]]]:
    """Colour gives d and the line's style σ²; with one d, colour gives σ²."""
    result.check_single()
    by_d = len(result.d) > 1
    colours = colours_for(len(result.d if by_d else result.sigma2))
    for i, j in np.ndindex(result.energy.shape[:2]):
        label = with_sigma2(f"d = {result.d[i]}", result, j)
        dashes = ("-", "--", ":", "-.")[j % 4 if by_d else 0]
        yield (i, j), {"color": colours[i if by_d else j], "linestyle": dashes, "label": label}


def legend(ax: "Axes") -> None:
    ax.legend(fontsize="small", ncols=1 + len(ax.get_legend_handles_labels()[1]) // 9)
