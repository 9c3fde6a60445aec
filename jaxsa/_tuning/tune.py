"""`jaxsa.tune`: search for the σ² of each candidate d, and recommend the best d."""

import inspect
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._core.tree import evolve, is_traced
from jaxsa._engine.admission import admit
from jaxsa._engine.grid import Grid
from jaxsa._results.table import Estimate
from jaxsa._results.tuning import Tuning, choose
from jaxsa._runner import memory, starts
from jaxsa._runner.devices import Devices
from jaxsa._runner.workers import Workers
from jaxsa._tracing.user_function import host_device
from jaxsa._tuning.cost import read_cost
from jaxsa._tuning.search import LEAST_ACCEPTANCE, REPLICAS, ProposalSearch, Tuned, TuningGoal
from jaxsa.moves._adaptive import fraction
from jaxsa.moves._move import longest_block
from jaxsa.moves._walks import Walk
from jaxsa.problems._host import original_errors
from jaxsa.problems._problem import Problem
from jaxsa.schedules._curve import Curve

_QUANTITIES = ("sigma2", "acceptance", "jump_distance")
_GRID_OPTIONS = (
    "seed",
    "move",
    "order",
    "starts",
    "dtype",
    "kernel",
    "platform",
    "unroll",
    "generator",
)
_SETTLED_DRIFT = 0.25  # A larger change of log σ² over the last quarter means it has not settled.
_STUCK_ACCEPTANCE = 1e-3  # Below this, the chains move too rarely for σ² to have been tuned.
_TARGET_SLACK = 0.02  # A smaller miss of the target acceptance is not worth a warning.


def tune(
    problem: Problem,
    d: int | Sequence[int] | None = None,
    temperature: Any = 1.0,
    *,
    target: float | None = None,
    scales: bool = False,
    cost: Any = "work",
    sigma2: float = 0.01,
    chains: int = 128,
    steps: int | None = None,
    iterations: int = 80,
    **options: Any,
) -> Tuning:
    """Find the σ² of each d by gradient ascent, and the d that moves furthest for its cost.

    The chains equilibrate as they are tuned. If they have not by the end, there is a warning.

    Args:
        problem: What will be annealed.
        d: The candidates; by default 1, 2 and 4, as far as there are sites.
        temperature: A number, or a list that is visited from hot to cold and gives a `Curve`.
        target: An acceptance to reach. Without one, the jump distance is maximised.
        scales: Also learn a scale for each coordinate. Jumps are then in units of the scales,
            whose geometric mean is 1. Those of the coldest temperature are returned.
        cost: What a step costs: "work" (a rough count of operations, the same on every run),
            "steps", "seconds" (timed here), or a function of d.
        sigma2: Where the search starts. It may be wrong by many decades.
        chains: The number of chains for each d, rounded up to a multiple of 8.
        steps: The steps of an iteration; by default about four visits a site, and at least 256.
        iterations: The number of gradient steps at each temperature.
        **options: `Grid`'s seed, move, order, starts, dtype, kernel, platform and unroll.

    Returns:
        A `Tuning`, with the recommended d, σ² and move, and the measurements behind them.

    >>> import jaxsa
    >>> tuning = jaxsa.tune(jaxsa.Problem(lambda x: x**2 / 2, x0=0.0), target=0.5)
    >>> tuning.d, round(tuning.sigma2)
    (1, 4)
    """
    _, *own, _ = inspect.signature(tune).parameters  # All but `problem` and `options`.
    checks.no_unknown("jaxsa.tune", options, (*own, *_GRID_OPTIONS))
    chains = -(-checks.integer("chains", chains) // REPLICAS) * REPLICAS
    base = Grid(problem, sigma2=checks.scalar("sigma2", sigma2), chains=chains, **options)
    if problem.space.domains:
        raise ValueError(
            "jaxsa.tune seeks σ², which does not apply to discrete sites: compare values of d in a "
            "sweep, or for the continuous parts of a state use jaxsa.moves.adaptive()"
        )
    movable = len(problem.space.movable)
    candidates = [k for k in (1, 2, 4) if k <= movable] if d is None else checks.axis("d", d)
    given = checks.positive("temperature", checks.axis("temperature", temperature))
    admitted = admit(base.replace(d=candidates))
    if is_traced((admitted.grid, given)):
        raise TypeError("jaxsa.tune runs on the host: under jax.jit, use jaxsa.acceptance")
    if scales and not isinstance(base.move, Walk):
        raise ValueError("scales=True needs a plain Gaussian, Laplace or Cauchy move")
    goal = TuningGoal(
        None if target is None else float(fraction("target", target)),
        checks.flag("scales", scales),
        checks.integer("iterations", iterations),
    )
    unit, cost_of = read_cost(cost)
    grids = [_grid_for(base, one, steps) for one in candidates]
    temperatures = tuple(np.unique(given)[::-1].tolist())
    with original_errors():
        parts = {name: getattr(admitted.grid, name) for name in ("problem", "move", "trace_key")}
        found = _search([evolve(grid, **parts) for grid in grids], goal, temperatures)
    admitted.check_at(*min((row[-1].best for row in found), key=lambda best: best[1]))
    costs = [
        cost_of(grid.replace(sigma2=row[-1].sigma2.value, schedule=temperatures[-1]))
        for grid, row in zip(grids, found, strict=True)
    ]
    as_curve = np.ndim(temperature) > 0
    tuning = _conclude(grids, found, costs, unit, goal, temperatures, as_curve=as_curve)
    tuning.notes[:0] = admitted.doubts
    checks.warn(tuning.notes)
    return tuning


def _grid_for(base: Grid, d: int, steps: int | None) -> Grid:
    grid = base.replace(d=checks.integer("d", d))
    if steps is None:
        steps = max(256, longest_block(grid.problem.sites) >> (grid.d[0].bit_length() - 1))
    memory.check_fits(grid)
    return grid.replace(steps=checks.integer("steps", steps, high=2**24))


def _search(
    grids: list[Grid], goal: TuningGoal, temperatures: tuple[float, ...]
) -> list[list[Tuned]]:
    on_host = grids[0].problem.on_host
    device = host_device() if on_host else jax.local_devices()[0]
    workers = Workers(Devices(device), 1 if on_host else None)
    try:
        chains = starts.fresh_chains(grids[0], workers)
        if chains.bad_start.all():
            raise ValueError("every chain starts where the energy is NaN or infinite")
        searches = [ProposalSearch(grid, goal, chains, workers) for grid in grids]
        return list(workers.map(lambda one: [one.at(t) for t in temperatures], searches))
    finally:
        workers.close()


def _conclude(
    grids: list[Grid],
    found: list[list[Tuned]],
    costs: list[float],
    unit: str,
    goal: TuningGoal,
    temperatures: tuple[float, ...],
    *,
    as_curve: bool,
) -> Tuning:
    def gathered(name: str) -> np.ndarray:
        """Stack one field over candidates and temperatures, and move its last axis to the front."""
        return np.moveaxis(np.array([[getattr(one, name) for one in row] for row in found]), -1, 0)

    candidates = tuple(grid.d[0] for grid in grids)
    table = {name: Estimate(*gathered(name)) for name in _QUANTITIES}
    table["progress"] = Estimate(*gathered("jump_distance") / np.array(costs)[:, None])
    best, reason = choose(candidates, table["progress"], unit)
    sigma2 = table["sigma2"].value[best]
    rows = found[best][-1].scale
    move = grids[best].move
    scale = None if rows is None else grids[best].problem.space.from_rows(rows)
    return Tuning(
        d=candidates[best],
        sigma2=Curve(np.array(temperatures), sigma2) if as_curve else float(sigma2[0]),
        scale=scale,
        move=move if scale is None else evolve(move, scale=scale),
        reason=reason,
        notes=_doubts([one for row in found for one in row], goal),
        candidates=candidates,
        temperatures=temperatures,
        table=table,
        path=dict(zip(_QUANTITIES, gathered("path"), strict=True)),
    )


def _doubts(searches: list[Tuned], goal: TuningGoal) -> list[str]:
    def unsettled(one: Tuned) -> bool:
        late = np.log(one.path[-max(len(one.path) // 4, 2) :, 0])
        return bool(
            abs(late[-1] - late[0]) > _SETTLED_DRIFT or one.acceptance.value < _STUCK_ACCEPTANCE
        )

    def held(one: Tuned) -> bool:
        return goal.target is None and one.acceptance.value < 1.2 * LEAST_ACCEPTANCE

    def missed(one: Tuned) -> bool:
        value, error = one.acceptance
        return goal.target is not None and abs(value - goal.target) > max(_TARGET_SLACK, 5 * error)

    faults = {
        "The energy was still drifting at {}, so those figures are for the states reached and not "
        "for equilibrium: raise steps, or give starts.": lambda one: one.drifting,
        "σ² had not settled at {}: raise iterations.": unsettled,
        "The jump distance still rises at {}, but σ² is held where the acceptance falls to "
        f"{LEAST_ACCEPTANCE}: try a target, or a mixture of step sizes.": held,
        f"The acceptance did not reach {goal.target} at {{}}.": missed,
    }
    notes = list(dict.fromkeys(note for one in searches for note in one.doubts))
    for message, check in faults.items():
        if where := [one.label for one in searches if check(one)]:
            notes.append(message.format(", ".join(where)))
    return notes
