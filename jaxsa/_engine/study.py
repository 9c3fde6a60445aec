"""A study: labelled axes, and a function that makes a grid for each combination of their values."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._engine.grid import Grid

Label = str | int | float | bool
Labels = tuple[Label, ...]

# A study's tables and files have columns of these names already.
_TAKEN = """
    d sigma2 chain instance step site temperature temperature_factor energy best_energy acceptance
    jump_distance nonfinite bad_start origin exchange_rate error relative_error target_step x best_x
    minimum lowest steps_taken status seconds grids
""".split()  # noqa: SIM905
_PREFIXES = "observed_", "trace_", "adapted_"


class Study:
    """Many grids, which `jaxsa.sweep` runs with one progress bar, one checkpoint and one result.

    Args:
        make_grid: It takes one value of each axis as keyword arguments, and returns a `Grid`.
        **axes: The values along each axis: a list of numbers or of strings, or a dict from such
            labels to values of any kind.

    Attributes:
        axes: The labels along each axis.

    >>> import jaxsa
    >>> def make_grid(n, move):
    ...     return jaxsa.Grid(jaxsa.problems.rastrigin(n), move=move, chains=8, steps=100)
    >>> Study(make_grid, n=[2, 3], move={"cauchy": jaxsa.moves.cauchy()})
    Study(n=[2, 3], move=['cauchy'])
    """

    def __init__(self, make_grid: Callable[..., Grid], /, **axes: Any) -> None:
        if not callable(make_grid):
            raise TypeError(f"make_grid must be a function that returns a Grid, got {make_grid!r}")
        if not axes:
            raise ValueError("a study needs an axis, such as Study(make_grid, n=[7, 13])")
        self._make_grid = make_grid
        self._values = {name: _read_axis(name, values) for name, values in axes.items()}
        self.axes = {name: tuple(values) for name, values in self._values.items()}

    def __repr__(self) -> str:
        return f"Study({', '.join(f'{name}={list(own)}' for name, own in self.axes.items())})"

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""
        return tuple(map(len, self.axes.values()))

    def grid(self, **labels: Label) -> Grid:
        """Make the grid that has these labels, one for each axis."""
        found = find_labels(self.axes, labels)
        for name in self.axes.keys() - found.keys():
            raise TypeError(f"a grid needs a label for the axis {name!r} too")
        try:
            grid = self._make_grid(**{name: self._values[name][one] for name, one in found.items()})
            if not isinstance(grid, Grid):
                raise TypeError(f"make_grid must return a jaxsa.Grid, got {grid!r}")
        except Exception as error:
            error.add_note(f"It was raised while making the grid for {describe(found)}.")
            raise
        return grid


def combinations(axes: Mapping[str, Labels]) -> Iterator[Labels]:
    return itertools.product(*axes.values())


def describe(labels: Mapping[str, Label]) -> str:
    return ", ".join(f"{name}={label!r}" for name, label in labels.items())


def find_labels(axes: Mapping[str, Labels], given: Mapping[str, Any]) -> dict[str, Label]:
    """The axes' own labels for those given. A number matches one that differs only by rounding."""
    found = {}
    for name, wanted in given.items():
        if name not in axes:
            raise ValueError(f"this study has no axis {name!r}; {checks.suggestion(name, axes)}")
        wanted = wanted.item() if isinstance(wanted, np.generic) else wanted
        matches = [one for one in axes[name] if np.ndim(wanted) == 0 and one == wanted]
        if not matches and isinstance(wanted, float):
            numbers = (one for one in axes[name] if not isinstance(one, str))
            matches = [one for one in numbers if math.isclose(one, wanted)]
        if len(matches) != 1:
            raise ValueError(f"{name} must be one of {list(axes[name])}, got {wanted!r}")
        found[name] = matches[0]
    return found


def _read_axis(name: str, given: Any) -> dict[Label, Any]:
    """Return the value that `make_grid` gets for each label."""
    if name in ("d", "sigma2"):
        raise ValueError(f"{name} is an axis of every grid: give its values to Grid({name}=[...])")
    if name in _TAKEN or name.startswith(_PREFIXES) or not _is_word(name):
        raise ValueError(f"an axis cannot be named {name!r}, which results use or cannot store")
    if isinstance(given, set | frozenset):
        raise TypeError(f"the values of {name} need an order: give a list, and not a set")
    labels = [_read_label(name, one) for one in checks.axis(name, given)]
    if len({isinstance(one, str) for one in labels}) > 1:
        raise ValueError(f"the labels of {name} must be all numbers or all text, got {labels}")
    if len(set(labels)) < len(labels):
        raise ValueError(f"the labels of {name} must all differ, got {labels}")
    return dict(zip(labels, given.values() if isinstance(given, Mapping) else labels, strict=True))


def _is_word(name: str) -> bool:
    return all(part.isidentifier() for part in name.split("."))


def _read_label(name: str, label: Any) -> Label:
    if getattr(label, "shape", None) == () and hasattr(label, "item"):
        label = label.item()
    if isinstance(label, str) and label.isprintable():
        return str(label)
    if (type(label) in (int, bool) and abs(label) < 2**63) or (
        type(label) is float and label == label
    ):
        return label  # type: ignore[no-any-return]
    raise TypeError(
        f"a file cannot store {label!r} as a label of {name}. Use numbers or printable text, or "
        f'give the values names: {name}={{"first": ..., "second": ...}}'
    )
