"""The result of `minimize`, and how it prints."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxsa._core.space import Space
from jaxsa._minimize.context import Context
from jaxsa._minimize.evaluate.compiled import is_pairwise
from jaxsa._minimize.state import Point, SearchState

_SHOWN, _LISTED = 6, 10  # The most coordinates and minima that are printed.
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
    "stuck": "The search found no way to move from x to another feasible point, so x need not be "
    "a minimum: write the constraints as smooth functions, or solve them for some coordinates.",
}


def is_success(reason: Any, target: float) -> Any:
    """Take one reason or an array of them. Converging above a target does not count as success."""
    return (reason == "target") | ((reason == "converged") & (target == -math.inf))


def _as_result(space: Space, point: Point, **more: Any) -> Any:
    x = space.from_rows(point.x.reshape(space.rows).copy())
    return OptimizeResult(x=x, fun=point.energy, **more)


def so_far(space: Space, state: SearchState, minima: Sequence[Point] | None = None) -> Any:
    """The best point and the counts. If no value was finite, `fun` is what the function gave."""
    best = state.first if state.best.energy == math.inf and state.first else state.best
    result = _as_result(space, best, nfev=state.nfev, njev=state.njev, nit=state.runs)
    if minima is not None:
        result.minima = [_as_result(space, one) for one in minima]
    return result


def attach_best(error: BaseException, space: Space, state: SearchState, keep: int) -> None:
    """Let an exception from the user's function carry the best point so far."""
    if state.best.energy < math.inf and not hasattr(error, "result"):
        with contextlib.suppress(AttributeError):  # A frozen dataclass takes no attribute.
            error.result = so_far(space, state, state.minima.points[:keep])  # type: ignore[attr-defined]
            error.add_note("The best point so far is this exception's .result.")


def conclude(context: Context, reason: str, energy: float, notes: list[str], keep: int) -> Any:
    """`energy` is the function's own value at the best point, which may differ by rounding."""
    state, region, target = context.state, context.region, context.evaluator.limits.target
    message = MESSAGES[reason]
    best = Point(state.best.x, energy)
    if reason == "target" and energy > target:
        message = f"Reached a minimum only {energy - target:.2g} above the target."
    elif 0 < energy - target < math.inf:
        message += f" It is {energy - target:.3g} above the target."
    on_wall = region.free & ((best.x == region.low) | (best.x == region.high))
    if is_pairwise(region.problem) and on_wall.any():
        notes = [*notes, "The cluster touches its bounds: widen them if they are only a container."]
    if state.samples:
        notes = [*notes, f"The function is noisy, by about {state.noise:.2g}, so fun is a mean."]
    if state.failures:
        notes = [*notes, f"{state.failures:,} evaluations failed, first with {state.failure!r}."]
    minima = list(state.minima.points) if reason != "diverged" else []
    if reason in ("converged", "target") or (state.is_settled and minima):
        is_twin = minima and state.minima.same(minima[0].x, best.x)
        others = minima[1:] if is_twin else state.minima.including(state.best).points[1:]
        minima = [best, *(Point(one.x, max(one.energy, energy)) for one in others)]
    excesses = context.constraints.excesses(best.x)
    violation = float(np.concatenate([[0], *excesses]).max())
    species = region.problem.species
    return MinimizeResult(
        so_far(region.problem.space, state._replace(best=best), minima[:keep]),
        success=is_success(reason, target),
        status=list(MESSAGES).index(reason),
        reason=reason,
        message=" ".join([message, *notes]),
        standard_error=state.standard_error,
        failures=state.failures,
        constr=excesses,
        constr_violation=violation,
        maxcv=violation,
        **({} if species is None else {"species": species}),
    )


def _brief(x: Any, digits: int) -> str:
    """One line for a state of any shape."""
    if isinstance(x, dict):
        shown = [f"{key}: {_brief(value, digits)}" for key, value in list(x.items())[:3]]
        return "{" + ", ".join(shown + ["..."] * (len(x) > 3)) + "}"
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)])
    if len(flat) <= _SHOWN:
        return "[" + ", ".join(f"{one:.{digits}g}" for one in flat) + "]"
    shape = x.shape if isinstance(x, np.ndarray) else flat.shape
    return f"{_brief(flat[:3], digits)[:-1]}, ...] of shape {shape}"


class MinimizeResult(OptimizeResult):
    """SciPy's result with a short printed form. `dict(result)` shows every field."""

    def __repr__(self) -> str:
        try:
            return "\n".join(self._summary() + self._table())
        except (AttributeError, TypeError, ValueError):  # The user has changed its fields.
            return str(super().__repr__())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _summary(self) -> list[str]:
        error = f" +/- {self.standard_error:.2g} (standard error)" if self.standard_error else ""
        fields = {
            "message": self.message,
            "success": f"{self.success} ({self.reason})",
            "fun": f"{self.fun:.12g}{error}",
            "x": _brief(self.x, 9),
            **({"constr_violation": f"{self.constr_violation:.3g}"} if self.constr else {}),
            "nfev": f"{self.nfev:,}",
        }
        width = max(map(len, fields))
        return [f"{name:>{width}}: {text}" for name, text in fields.items()]

    def _table(self) -> list[str]:
        if not self.minima:
            return []
        rows = [
            f"{i:7}  {one.fun:<19.12g}  {one.fun - self.fun:<10.3g}  {_brief(one.x, 5)}"
            for i, one in enumerate(self.minima[:_LISTED])
        ]
        more = len(self.minima) - _LISTED
        header = f"{'minima':>7}  {'fun':19}  {'above best':10}  x"
        return ["", header, *rows, *([f"{'':7}  and {more} more"] if more > 0 else [])]
