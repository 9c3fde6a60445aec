"""This module turns a finished search into SciPy's `OptimizeResult`."""

import math
from typing import Any

import numpy as np

from jaxsa._core.space import Space
from jaxsa._minimize.budget import Budget
from jaxsa._minimize.context import SearchContext
from jaxsa._minimize.objectives import is_pairwise

_DIVERGED = 1e30  # A best point this many units out along an open side has run away.
# A reason's place here is its `status`, so new ones go at the end.
MESSAGES = {
    "converged": "Stopped because more work no longer lowered the minimum.",
    "target": "Reached the target.",
    "maxfun": "Used up the budget of evaluations.",
    "time_limit": "Reached the time limit.",
    "callback": "Stopped by the callback.",
    "interrupted": "Interrupted.",
    "undefined": "The energy was NaN or infinite at every point tried: start where it is defined.",
    "diverged": "The energy kept falling as x grew, so it may have no minimum: give bounds.",
    "flat": "Every point tried gave one and the same value, so the search had nothing to follow: "
    "if that is a penalty, give an x0 that avoids it, or make it grow with the violation.",
    "infeasible": "No point tried met the constraints, so x is the one that came nearest: check "
    "that they can hold together, or give an x0 that meets them.",
}


def point(space: Space, x: np.ndarray, energy: float, **more: Any) -> Any:
    from scipy.optimize import OptimizeResult

    return OptimizeResult(x=space.from_rows(x.reshape(space.rows).copy()), fun=energy, **more)


def so_far(space: Space, budget: Budget, **more: Any) -> Any:
    counts = {"nfev": budget.nfev, "njev": budget.njev, "nit": budget.runs}
    energy = budget.energy if math.isfinite(budget.energy) else budget.first_energy
    return point(space, budget.x, energy, **counts, **more)


def conclude(context: SearchContext, reason: str, notes: list[str], error: float) -> Any:
    """`error` is the standard error of the best energy."""
    from jaxsa._minimize.result import MinimizeResult

    budget, region, space = context.budget, context.region, context.objective.problem.space
    far = abs(budget.x) > _DIVERGED * region.unit
    constraints = context.objective.constraints
    if not math.isfinite(budget.energy):
        infeasible = bool(constraints.parts) and budget.violation > 0
        budget.first_energy = math.inf if infeasible else budget.first_energy
        reason = reason if reason == "interrupted" else "infeasible" if infeasible else "undefined"
    elif reason in ("converged", "maxfun", "time_limit") and far[~region.closed].any():
        reason = "diverged"
    elif reason == "converged" and region.free.any() and budget.energy == budget.highest:
        reason = reason if constraints.parts or budget.noise else "flat"
    message, short = MESSAGES[reason], budget.energy - budget.target
    if reason == "target" and short > 0:
        message = f"Reached a minimum only {short:.2g} above the target."
    elif 0 < short < math.inf:
        message += f" It is {short:.3g} above the target."
    context.minima.add(budget.x, budget.energy)
    on_wall = region.free & ((budget.x == region.low) | (budget.x == region.high))
    if is_pairwise(context.objective.problem) and on_wall.any():
        notes = [*notes, "The cluster touches its bounds: widen them if they are only a container."]
    if budget.noise:
        notes = [*notes, f"The function is noisy, by about {budget.noise:.2g}, so fun is a mean."]
    excesses = constraints.excesses(budget.x)
    violation = float(np.concatenate([[0], *excesses]).max())
    fields = so_far(
        space,
        budget,
        success=reason == "target" or (reason == "converged" and budget.target == -math.inf),
        status=list(MESSAGES).index(reason),
        reason=reason,
        message=" ".join([message, *notes]),
        minima=[point(space, one.x, one.energy) for one in context.minima.found],
        standard_error=error,
        constr=excesses,
        constr_violation=violation,
        maxcv=violation,
        **({} if space.species is None else {"species": space.species}),
    )
    return MinimizeResult(fields)
