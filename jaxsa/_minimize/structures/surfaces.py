"""Keep the atoms of a periodic slab on their own side of its frozen layers."""

import numpy as np

from jaxsa._core.tree import evolve
from jaxsa._minimize.structures import geometry
from jaxsa.problems._problem import Problem

_VACUUM = 2  # A gap of this many bonds between a slab and its next image makes it a surface.
_CLEAR = 0.25  # An atom is on one side of a frozen layer if it is this many bonds away from it.


def with_sides(problem: Problem) -> Problem:
    """Narrow the bounds along each axis that is normal to a surface.

    The frozen sites of `problem` must already be pinned by equal bounds.
    """
    if not problem.frozen or problem.periodic is None or problem.site_size == 1:
        return problem
    points = np.asarray(problem.start_rows)
    frozen = list(problem.frozen)
    bond = geometry.bond_length(points, problem.lattice)
    low, high = np.array(problem.low), np.array(problem.high)
    for axis, along in enumerate(problem.periodic.T):
        in_plane = problem.periodic.any(axis=1) & (along == 0)
        if in_plane.sum() != problem.site_size - 1:
            continue
        heights, floor, roof = points[:, axis], -np.inf, np.inf
        if period := abs(along).max():  # The slab is measured from the middle of the vacuum.
            levels = np.sort(heights % period)
            gaps = np.diff(levels, append=levels[0] + period)
            if gaps.max() < _VACUUM * bond:
                continue
            heights = (heights - levels[gaps.argmax()] - gaps.max() / 2) % period
            floor, roof = 0, period
        walls = np.array([floor, heights[frozen].min(), heights[frozen].max(), roof])
        offsets = walls - heights[:, None]
        clear = _CLEAR * bond
        below = offsets.max(axis=1, where=offsets < -clear, initial=-np.inf)
        above = offsets.min(axis=1, where=offsets > clear, initial=np.inf)
        low[:, axis] = np.maximum(low[:, axis], points[:, axis] + below)
        high[:, axis] = np.minimum(high[:, axis], points[:, axis] + above)
    is_same = np.array_equal([low, high], [problem.low, problem.high])
    return problem if is_same else evolve(problem, low=low, high=high)
