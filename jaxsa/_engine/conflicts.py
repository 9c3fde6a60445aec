"""Refuse parts of a grid that are each valid but do not fit one another."""

from typing import Any

import numpy as np

from jaxsa._core.tree import is_traced
from jaxsa.moves._combinators import movable_sites
from jaxsa.problems._starts import UniformStart
from jaxsa.problems._structure import Terms


def check_together(grid: Any) -> None:
    problem, move = grid.problem, grid.move
    move.fitted(problem.space, grid.dtype)
    if max(grid.d) > (movable := movable_sites(move, problem.space)):
        raise ValueError(f"d={max(grid.d)}, but only {movable} sites have a weight above zero")
    if grid.order == "cyclic" and move.chooses_sites:
        raise ValueError(
            'order="cyclic" visits every site in turn, and this move draws sites by weight: use '
            'order="random", or a move without weights'
        )
    if move.swaps:
        _check_swaps(grid)
    drawn = problem.start_rows is None and isinstance(problem.draw_start, UniformStart | None)
    if problem.frozen and drawn and grid.start_rows is None:
        raise ValueError("frozen sites stay where they start, which is random here: give x0")
    if grid.box is not None and problem.boundary != "reject" and not move.foldable:
        raise ValueError(
            f"boundary={problem.boundary!r} would invalidate the Hastings term of your own move: "
            'use boundary="reject", or fold the proposal inside the move'
        )
    if not move.foldable and problem.low is not None and not is_traced(problem.low):
        pinned = np.asarray(problem.low) == np.asarray(problem.high)
        for site in np.flatnonzero(pinned.any(axis=1) & ~pinned.all(axis=1))[:1]:
            raise ValueError(
                f"the bounds pin part of site {site}, which would invalidate the Hastings term of "
                "your own move: pin all of it, or hold the coordinate still inside the move"
            )
    _check_kernel(grid)


def _check_kernel(grid: Any) -> None:
    problem, move = grid.problem, grid.move
    is_screened = grid.kernel == "local" and move.moves_other_sites  # Admission checks that.
    if (
        grid.kernel not in ("auto", "wide", "reference")
        and move.needs_all_sites
        and not is_screened
    ):
        what = "a move that chooses its own sites" if move.moves_other_sites else "a joint move"
        raise ValueError(f'{what} cannot run on kernel={grid.kernel!r}: use "auto" or "wide"')
    if (problem.instances or 1) * grid.chains >= 2**32:
        raise ValueError("the instances of a cell must have fewer than 2³² chains in all")
    if grid.kernel == "fused" and problem.on_host:
        raise ValueError('kernel="fused" cannot call a NumPy function: use "auto"')
    if grid.kernel == "fused" and grid.platform != "gpu":
        raise ValueError(
            f'kernel="fused" needs an NVIDIA GPU, and the platform is "{grid.platform}": use '
            '"auto", or give platform="gpu" to compile for one'
        )
    plain = not problem.on_host and not isinstance(problem.energy, Terms)
    if grid.kernel == "local" and problem.structure is None and not (plain or is_screened):
        raise ValueError(
            'kernel="local" needs to know the terms of the energy: build the problem with '
            "jaxsa.problems.separable, chained or pairwise, or give it change=..."
        )


def _check_swaps(grid: Any) -> None:
    problem = grid.problem
    if grid.order == "cyclic":
        raise ValueError(
            'order="cyclic" visits every site in turn, and a swap draws its own: use order="random"'
        )
    if problem.low is not None and not is_traced(problem.low):
        sides = np.stack([problem.low, problem.high], axis=1)[problem.space.movable]
        if (sides != sides[0]).any():
            raise ValueError(
                "particles that swap must have the same bounds: to hold some still, give frozen=..."
            )
