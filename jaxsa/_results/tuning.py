"""What `tune` returns, and the evidence of `tune_schedule`."""

import dataclasses
from typing import Any

import numpy as np

from jaxsa._engine.grid import Grid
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
    lead = score[best] - score[others[0]]
    doubt = np.hypot(error[best], error[others[0]])
    ratio = np.exp(min(lead, 700))  # A larger exponent would overflow float64.
    reason = (
        f"d = {candidates[best]} moves furthest per {unit}: {plus_minus(ratio, ratio * doubt)} "
        f"times as far, in squared distance, as d = {candidates[others[0]]}."
    )
    return int(best), reason + (" That is within the noise." if lead < 2 * doubt else "")


@dataclasses.dataclass(frozen=True, eq=False)
class ScheduleTuning:
    """What `tune_schedule` found. It prints its gain, and the lines for a sweep file.

    Attributes:
        statistic: The name of what was tuned.
        maximize: Whether more of it is better.
        before, after: Its mean on fresh seeds, with the first guess and with what was learnt.
        guess, learnt: The grids of those two runs.
        proposals: The cost of the search and of the check.
    """

    statistic: str
    maximize: bool
    before: Estimate
    after: Estimate
    guess: Grid
    learnt: Grid
    proposals: int

    @property
    def gain(self) -> Estimate:
        """How much better the learnt schedule did."""
        rise = float(self.after.value) - float(self.before.value)
        error = np.hypot(self.before.standard_error, self.after.standard_error)
        return Estimate(rise if self.maximize else -rise, error)

    @property
    def notes(self) -> list[str]:
        """Reasons to doubt the schedule."""
        value, error = self.gain
        if value > 2 * error or value == np.inf:
            return []
        kept = ", so the grid keeps its own" if value < 0 else ""
        return [
            f"On fresh seeds the learnt schedule gains {plus_minus(value, error)} in the mean "
            f"{self.statistic}, which is no clear gain{kept}. The first guess may be good already; "
            "more chains would show a smaller gain."
        ]

    @property
    def toml(self) -> str:
        """The learnt schedule and σ² as parts of a sweep file."""

        def listed(values: Any) -> str:
            return str([float(value) for value in values])

        knots: Any = self.learnt.schedule
        lines = ["[schedule]", 'name = "knots"', f"temperatures = {listed(knots.temperatures)}"]
        lines.append(f"at = {listed(knots.at)}")
        if (curve := self.learnt.curve) is not None and self.learnt.move.uses_sigma:
            lines += ["", "[grid.sigma2]", f"temperature = {listed(curve.temperature)}"]
            lines.append(f"sigma2 = {listed(curve.sigma2)}")
        return "\n".join(lines)

    def __repr__(self) -> str:
        columns = {
            "schedule": ["first guess", "learnt"],
            f"mean {self.statistic}": [plus_minus(*self.before), plus_minus(*self.after)],
        }
        for_file = [] if self.gain.value < 0 else ["", self.toml]
        title = f"Tuned with {self.proposals:,} proposals. On fresh seeds, ± one standard error:"
        return "\n".join([title, *aligned(columns), *self.notes, *for_file])
