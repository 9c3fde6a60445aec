"""Learn the temperature and the variance of an anneal, as functions of the step.

The gradient of `jaxsa.expected` is unbiased, but its noise grows with the steps. So here each chain
gets a schedule that is shifted at random, and the shifts are regressed on the outcomes.
"""

import contextlib
import math
from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.tree import assign, is_traced
from jaxsa._engine.admission import typical_step
from jaxsa._engine.grid import Grid
from jaxsa._results import notes
from jaxsa._results.table import Estimate
from jaxsa._results.tuning import ScheduleTuning
from jaxsa._runner.progress import Progress
from jaxsa._tuning.statistic import read_statistic
from jaxsa._tuning.trial_anneals import TrialAnneals

_FEWEST_CHAINS = 32
_FEWEST_RUNS = 12
# The coarse runs search only for the first and the last T and σ, over many orders of magnitude.
_COARSE_RUNS = 5
_ELITE = 0.2  # The best fraction of the chains, whose mean is the centre of the next coarse run.
_FIRST_SPREAD = 1.2, 1.2  # The standard deviations of log T and log σ in the first coarse run.
_LEAST_SPREAD = 0.3  # The lower limit on both in the later coarse runs.
# The standard deviation of the shifts of log T and log σ, in the first and the last fine run.
_SHIFTS = 0.5, 0.25
_RATES = 0.25, 0.05  # Adam's learning rate in the first and the last fine run.
# Outcomes are clipped to this many standard deviations, so that one outlier cannot steer the
# search.
_LARGEST_SCORE = 4
_GREEDY = -1000.0  # A shift of log T that makes T zero.


def _ranks(values: np.ndarray) -> np.ndarray:
    """Rank each chain among those of its instance, on a scale from 0 (lowest) to 1 (highest)."""
    from scipy.stats import rankdata

    ranks = rankdata(np.where(np.isnan(values), np.inf, values), axis=1)
    return np.ravel((ranks - 0.5) / values.shape[1])


def _elite(values: np.ndarray) -> np.ndarray:
    ranks = _ranks(values)
    return np.asarray(ranks <= np.quantile(ranks, _ELITE))


def _sigma_range(grid: Grid) -> tuple[float, float]:
    """Return limits for log σ that cover the guess and the size of the bounds or the starts."""
    sigma = math.sqrt(np.min(grid.sigma2 if grid.curve is None else grid.curve.sigma2))
    problem = grid.problem.example
    widths = np.inf if problem.low is None else np.asarray(problem.high) - np.asarray(problem.low)
    starts = problem.start_rows if grid.start_rows is None else grid.start_rows
    is_bounded = bool(np.isfinite(widths).all())
    if is_bounded:
        size = np.max(widths)
    elif starts is None:
        size = 0
    else:
        size = np.max(np.abs(starts))
    size = (size or 1.0) * sigma / np.max(typical_step(grid))
    beyond = 1 if is_bounded else 100
    return math.log(min(size * 1e-4, sigma / 10)), math.log(max(size, sigma) * beyond)


def _first_ends(trials: TrialAnneals, guess: np.ndarray) -> np.ndarray:
    """Estimate log T and log σ at the start and the end of the anneal, from one greedy run.

    Greedy chains stop in different minima, and the spread of those energies gives a scale for T.
    Each chain has a random σ, and the best chains give a scale for that.
    """
    candidates = np.zeros((math.prod(trials.grid.shape), *guess.shape))
    candidates[:, 0] = _GREEDY
    if trials.rows > 1:
        candidates[:, 1] = trials.rng.uniform(*_sigma_range(trials.grid), (len(candidates), 1))
    _, result = trials.run_each(np.zeros_like(guess), candidates)
    energies = np.asarray(result.energy, float).reshape(-1, trials.grid.chains)
    if not np.isfinite(energies).any():
        raise ValueError("no chain found a finite energy: start where the energy is defined")
    with np.errstate(invalid="ignore"):
        gaps = (energies - np.fmin.reduce(energies, axis=1, keepdims=True)).ravel()
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    ends = [
        np.log(np.quantile(gaps, _ELITE) * np.array([0.4, 0.04]))
        if gaps.size
        else guess[0, [0, -1]]
    ]
    if trials.rows > 1:
        ends.append(np.median(candidates[_elite(energies), 1, 0]) + np.array([0.5, -0.5]))
    return np.array(ends)


def _between(ends: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate linearly between the two `ends`, at the fractions `at` of the run."""
    return np.asarray(np.einsum("...e,ek->...k", ends, np.stack([1 - at, at])))


def _coarse_search(trials: TrialAnneals, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Search among geometric schedules by the cross-entropy method.

    Return the candidate that was found, and the outcomes of the last run.
    """
    spread = np.array(_FIRST_SPREAD[: len(ends)])[:, None]
    count = math.prod(trials.grid.shape)
    for _ in range(_COARSE_RUNS):
        tried = ends[None] + spread[None] * trials.rng.normal(size=(count, *ends.shape))
        values, _ = trials.run_each(_between(ends, trials.at), _between(tried, trials.at))
        elite = tried[_elite(values)]
        # Measuring the spread about the old centre keeps it wide while the centre is moving.
        spread = np.maximum(np.sqrt(((elite - ends[None]) ** 2).mean(axis=0)), _LEAST_SPREAD)
        ends = elite.mean(axis=0)
    return _between(ends, trials.at), values


def _scores(values: np.ndarray) -> np.ndarray:
    """Subtract each instance's mean from the outcomes, then standardise and clip them."""
    if not np.isfinite(values).all():
        values = _ranks(values).reshape(values.shape)
    centred = np.ravel(values - values.mean(axis=1, keepdims=True))
    return np.asarray(np.clip(centred / (centred.std() or 1), -_LARGEST_SCORE, _LARGEST_SCORE))


def _hastened(candidate: np.ndarray, at: np.ndarray, log_speeds: np.ndarray) -> np.ndarray:
    """The candidate when it is played faster or slower, once for each of these speeds.

    A slower one never reaches its coldest knots. A faster one goes on as it has fallen on average.
    """
    times = np.exp(log_speeds)[:, None] * at[None]
    beyond = np.maximum(times - 1, 0)
    rows = [np.interp(times, at, row) + beyond * (row[-1] - row[0]) for row in candidate]
    return np.stack(rows, axis=1)


def _fine_search(trials: TrialAnneals, centre: np.ndarray, runs: int) -> np.ndarray:
    """Optimise every knot with Adam, and also the speed at which the whole schedule is played.

    The random shifts of neighbouring knots are correlated, because the outcome of an anneal is most
    sensitive to such smooth changes. Small shifts tell nothing about knots at which the chains are
    frozen, but a lower speed does away with those.
    """
    import optax

    count = math.prod(trials.grid.shape)
    place = np.arange(len(trials.at))
    smoothing = np.linalg.cholesky(0.6 ** abs(place[:, None] - place[None]))
    optimiser = optax.scale_by_adam(b1=0.5, b2=0.9)
    state = optimiser.init(np.zeros(centre.size + 1, np.float32))
    path = []
    for size, rate in zip(np.geomspace(*_SHIFTS, runs), np.geomspace(*_RATES, runs), strict=True):
        shifts = trials.rng.normal(size=(count, *centre.shape)) @ smoothing.T
        speeds = trials.rng.normal(size=count)
        tried = _hastened(centre, trials.at, size * speeds) + size * shifts
        scores = _scores(trials.run_each(centre, tried)[0])
        gradient = scores @ np.column_stack([speeds, shifts.reshape(count, -1)]) / count
        direction, state = optimiser.update(gradient.astype(np.float32), state)
        step = -rate * np.asarray(direction)
        played = _hastened(centre, trials.at, step[:1])[0]
        centre = trials.falling(played + step[1:].reshape(centre.shape))
        path.append(centre)
    return np.asarray(np.mean(path[-max(runs // 4, 1) :], axis=0))


def _candidate_of(trials: TrialAnneals) -> np.ndarray:
    """Return the grid's own schedule and σ at the knots, as a candidate."""
    grid = trials.grid
    steps = np.round(trials.at * (grid.steps - 1)).astype(grid.typed_steps.dtype)
    temperatures = np.asarray(grid.schedule(steps, grid.typed_steps), float)
    temperatures = np.maximum(temperatures, 1e-4 * temperatures.max() or 1e-30)
    sigma2 = grid.sigma2 if grid.curve is None else np.asarray(grid.curve(temperatures))
    both = [np.log(temperatures), np.broadcast_to(np.log(sigma2) / 2, temperatures.shape)]
    return trials.falling(np.array(both[: trials.rows]))


def _mean(values: np.ndarray) -> Estimate:
    with np.errstate(invalid="ignore"):
        return Estimate(values.mean(), np.sqrt(values.var(axis=1, ddof=1).mean() / values.size))


def _check(grid: Grid) -> None:
    if is_traced(grid):
        raise TypeError("tune_schedule needs the host loop: call it outside jit, vmap and grad")
    if grid.shape[-3:-1] != (1, 1):
        raise ValueError(
            "tune_schedule takes a grid with one d and one sigma2: tune each d in turn"
        )
    if grid.cooperation is not None:
        raise ValueError("tune_schedule needs independent chains: leave out cooperation")
    if grid.chains < 2 or math.prod(grid.shape) < _FEWEST_CHAINS:
        raise ValueError(
            f"tune_schedule compares chains, so it needs at least {_FEWEST_CHAINS} in all and 2 "
            f"for each instance, got chains={grid.chains}"
        )


def tune_schedule(
    grid: Grid,
    statistic: Any = "best_energy",
    *,
    maximize: bool | None = None,
    knots: int = 8,
    runs: int = 27,
    progress: bool | None = None,
) -> Grid:
    """Learn the temperature and σ² at each step that give the best anneal of the grid's length.

    The grid's own schedule and σ² are a first guess, which may be wrong by orders of magnitude.
    At the end both it and the learnt schedule run on fresh seeds, and there is a warning unless
    the gain is clear. If the problem has instances, one schedule is learnt for all of them.

    Args:
        grid: A grid with one d and one σ² or `Curve`. More chains give a better schedule.
        statistic: The number of each chain whose mean is to be improved, as for `jaxsa.expected`.
        maximize: Whether more is better. By default that is so only for "success".
        knots: The number of temperatures, and of variances, to learn.
        runs: The whole cost, as a number of sweeps of the grid.
        progress: Whether to report on stderr; by default, once it has taken a second.

    Returns:
        The grid with `jaxsa.schedules.knots` as its schedule and, unless σ² does not apply, a
        `Curve` as its σ². If that did worse than the guess, the grid keeps its own. Its `tuning`
        prints the evidence and the lines for a sweep file, and `jaxsa.plots.schedule` draws it.
    """
    function = read_statistic(statistic, grid)
    _check(grid)
    maximize = statistic == "success" if maximize is None else checks.flag("maximize", maximize)
    count = checks.integer("knots", knots, low=2)
    runs = checks.integer("runs", runs, low=_FEWEST_RUNS)
    progress = None if progress is None else checks.flag("progress", progress)
    sign = -1.0 if maximize else 1.0
    total = runs * math.prod(grid.shape) * grid.steps
    with grid.precision(), contextlib.closing(Progress(grid.problem.name, total, progress)) as bar:
        bar.compiling()
        trials = TrialAnneals(grid, lambda result: sign * function(result), count, bar)
        guess = _candidate_of(trials)
        of_guess = trials.run(grid)[0]
        found, of_found = _coarse_search(trials, _first_ends(trials, guess))
        # The guess is refined unless the coarse search has clearly beaten it.
        (old, old_error), (new, new_error) = _mean(of_guess), _mean(of_found)
        is_guess_better = old < new + min(old_error, new_error)
        start = trials.falling(guess if is_guess_better else found)
        learnt = trials.grid_of(_fine_search(trials, start, runs - trials.runs - 2))
        of_guess, _ = trials.run(grid)
        of_learnt, last = trials.run(learnt)
    before, after = _mean(sign * of_guess), _mean(sign * of_learnt)
    name = statistic if isinstance(statistic, str) else "statistic"
    tuning = ScheduleTuning(name, maximize, before, after, grid, learnt, total)
    checks.warn(tuning.notes + notes.warnings_of(last), stacklevel=3)
    return assign((grid if tuning.gain.value < 0 else learnt).replace(), tuning=tuning)
