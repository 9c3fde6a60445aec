"""What `tune` returns."""

import dataclasses
from typing import Any

import numpy as np

from jaxsa._results.table import Estimate, aligned, plus_minus
from jaxsa.moves._move import Move
from jaxsa.schedules._curve import Curve


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The recommended proposal, and the evidence. It prints as a table with its reason.

    Use it as ``Grid(problem, d=tuning.d, sigma2=tuning.sigma2, move=tuning.move)``.

    Attributes:
        d: The d with the most progress, by the geometric mean over temperatures.
        sigma2: Its σ²: a number, or a `Curve` if `tune` was given a list of temperatures.
        scale: Its per-coordinate scales in the shape of a state, or None if none were learnt.
        move: The move that was tuned, with those scales.
        reason: A sentence on why this d was chosen, and how sure that choice is.
        notes: Reasons to doubt the recommendation.
        candidates, temperatures: The values along the two axes of `table`.
        table: An `Estimate` of shape (candidate, temperature) for each of "sigma2", "acceptance",
            "jump_distance" and "progress", which is the jump distance per unit of cost.
        path: "sigma2", "acceptance" and "jump_distance" as (candidate, temperature, iteration).
    """

    d: int
    sigma2: float | Curve
    scale: Any
    move: Move
    reason: str
    notes: list[str]
    candidates: tuple[int, ...]
    temperatures: tuple[float, ...]
    table: dict[str, Estimate]
    path: dict[str, np.ndarray]

    def __repr__(self) -> str:
        columns = {
            "d": [str(d) for d in self.candidates for _ in self.temperatures],
            "T": [f"{t:.4g}" for _ in self.candidates for t in self.temperatures],
        }
        for name, (value, error) in self.table.items():
            columns[name.replace("_", " ")] = list(map(plus_minus, value.ravel(), error.ravel()))
        title = "Tuned proposals, ± one standard error"
        return "\n".join([title, *aligned(columns), self.reason, *self.notes])


def choose(candidates: tuple[int, ...], progress: Estimate, unit: str) -> tuple[int, str]:
    """Return the index of the candidate d with the most progress, and a sentence that says why."""
    value = np.maximum(progress.value, np.finfo(float).tiny)
    score = np.log(value).mean(axis=1)
    error = np.sqrt(((progress.standard_error / value) ** 2).sum(axis=1)) / value.shape[1]
    best, *others = np.argsort(-score, kind="stable")
    if not others:
        return 0, f"d = {candidates[0]} was the only candidate."
    lead, doubt = score[best] - score[others[0]], np.hypot(error[best], error[others[0]])
    ratio = np.exp(min(lead, 700))  # A larger exponent would overflow float64.
    reason = (
        f"d = {candidates[best]} moves furthest per {unit}: {plus_minus(ratio, ratio * doubt)} "
        f"times as far, in squared distance, as d = {candidates[others[0]]}."
    )
    return int(best), reason + (" That is within the noise." if lead < 2 * doubt else "")
