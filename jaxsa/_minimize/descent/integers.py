"""Steps of the integer coordinates. Under constraints, SciPy's `milp` chooses them.

The constraints are linearised by differences, so a linear one is met exactly in whatever form the
user wrote it, and others are met roughly.
"""

import math
import time
from collections.abc import Iterator

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from jaxsa._minimize.context import Context
from jaxsa._minimize.descent.subproblem import Subproblem
from jaxsa._minimize.state import Point

_MILP_WORK = 100  # A small `milp` takes about as long as this many calls of a Python function.
_NODES = 200  # The node limit of branch and bound. Unlike a time limit, it is reproducible.
_REPAIR_GAP = 0.5  # A repair must be feasible, but need not be the very shortest.
_FEASIBLE = 1e-9  # A smaller violation is rounding, which the continuous coordinates take up.
_LINEARISATIONS = 3  # A nonlinear constraint may need more than one.
_CONTINUOUS_COST = 0.01  # In a repair, the cost of crossing a continuous coordinate's whole length.
_SPACING = 1e-4  # The step of a continuous coordinate in the model, as a fraction of its length.
_GROWTH = 4  # After a step that lowers the energy, the next may be this many times as long.


def _cheapest_step(local: Subproblem, costs: np.ndarray, reach: float, gap: float) -> np.ndarray:
    """The cheapest step that meets the linearised constraints, or zeros if there is none.

    `costs` has a row for moving each coordinate up by 1, and one for moving it down. No integer
    coordinate moves further than `reach`.
    """
    context, y = local.context, local.y
    integer, constraints = context.region.integer[local.moving], context.constraints
    unit = np.where(integer, 1, local.lengths())
    room = np.array([local.high - y, y - local.low]) / unit
    room = np.minimum(room, np.where(integer, reach, max(reach, 1)))
    if not constraints:
        return np.asarray([1, -1] @ (room * (integer & (costs < 0))))
    values = local.constraint_values(y[None])[0]
    matrix = local.derivative(local.constraint_values, y, values) * unit
    norms = abs(matrix).max(axis=1)
    kept = (norms > 0) & np.isfinite(values)
    sides = ((np.array([constraints.low, constraints.high]) - values) / norms)[:, kept]
    rows = (np.hstack([matrix, -matrix]) / norms[:, None])[kept]
    costs = (costs * unit).ravel()
    seconds = max(context.evaluator.limits.deadline - time.monotonic(), 0)
    context.evaluator.spend(work=_MILP_WORK)
    found = milp(
        costs / (abs(costs).max() or 1),
        integrality=np.tile(integer, 2),
        bounds=Bounds(0, room.ravel()),
        constraints=LinearConstraint(rows, *sides) if kept.any() else None,
        options={"node_limit": _NODES, "mip_rel_gap": gap, "time_limit": seconds},
    )
    return 0 * y if found.x is None else np.asarray([1, -1] @ found.x.reshape(2, -1) * unit)


def _moved(local: Subproblem, step: np.ndarray) -> np.ndarray:
    return local.context.region.rounded(local.points(local.clip(local.y + step)[None]))[0]


def repaired(context: Context, x: np.ndarray) -> np.ndarray:
    """Return a feasible point near x, if one is found. Random costs choose among equal repairs."""
    integer = context.region.integer
    for _ in range(_LINEARISATIONS):
        if context.constraints.violations(x[None])[0] < _FEASIBLE:
            break
        local = Subproblem(context, x, math.inf, context.region.free)
        costs = np.where(integer[local.moving], 1, _CONTINUOUS_COST / local.lengths())
        costs = costs * context.random.uniform(1, 2, (2, len(costs)))
        before, x = x, _moved(local, _cheapest_step(local, costs, math.inf, _REPAIR_GAP))
        if (x == before)[integer].all():
            break
    return x


def steps(
    context: Context, start: Point, end: float, reach: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield points with other integers that may be lower, each with the reach of the next step.

    The energy is modelled as a sum over the coordinates, measured by one step each way along each
    coordinate. The model's best long step and best short step come first. They are followed by the
    feasible neighbours whose energy is lower.
    """
    local = Subproblem(context, start.x, end, context.region.free)
    integer = context.region.integer[local.moving]
    sizes = np.where(integer, 1, _SPACING * local.lengths())
    rows = local.y + np.concatenate([np.diag(sizes), -np.diag(sizes)])
    wanted = np.tile(integer | bool(context.constraints), 2) & (rows == local.clip(rows)).all(1)
    energies = np.full(len(rows), np.inf)
    energies[wanted] = local.energies(rows[wanted], context.probing)
    local.jump_to(start)
    costs = (energies - start.energy).reshape(2, -1) / sizes
    costs = np.where(np.isfinite(costs), costs, np.nan_to_num(-costs[::-1], neginf=0))
    # Where the energy curves down, the model must not gain by moving both ways at once.
    costs -= np.minimum(costs.sum(axis=0), 0) / 2
    for own in dict.fromkeys([reach, 1]):
        x = _moved(local, _cheapest_step(local, costs, own, 0))
        if (x != start.x)[context.region.integer].any():
            yield x, _GROWTH * own
    lower = np.tile(integer, 2) & (energies < start.energy)
    for x in local.points(rows[lower][np.argsort(energies[lower])]):
        if context.constraints.violations(x[None])[0] == 0:
            yield x, 1
