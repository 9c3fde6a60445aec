"""`minimize` for many instances: rounds of independent searches, until each instance is settled."""

import contextlib
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsa._core.each import pick
from jaxsa._minimize.batched.polish import Polished, RowMap, traced_in_float64
from jaxsa._minimize.batched.search import MOST_STEPS, Budget, search
from jaxsa._minimize.state import SAME_PLACE, Limits, Stop
from jaxsa._runner.devices import Devices
from jaxsa._runner.progress import Progress
from jaxsa._runner.workers import Workers
from jaxsa.problems._problem import Problem

# In the first two rounds, a chain takes 16 steps for each coordinate, and at least 64.
_FIRST_VISITS, _LEAST_STEPS = 16, 64
# An instance has converged once at least this many of its latest rounds, which are the longest,
# have all ended at its best point. Twice as many are needed if they match only its energy, as the
# symmetric solutions of a fit would.
_AGREEING = 2
# An instance whose rounds disagree goes on until it has done the work of this many first rounds,
# multiplied by the patience.
_LEAST_LENGTH = 128
_MOST_ROUNDS = 16  # The most rounds for an instance if there is no budget and no time limit.
_HOPELESS = 4  # An instance is given up if this many rounds have found no finite energy.
_SAME_ENERGY = 1e-9  # The relative tolerance within which two minima are equally low.
# In a wide box, nearby points may lie in different wells. So they count as one minimum only if
# their energies agree to this relative tolerance, or if the points almost coincide, as those of an
# exact fit do.
_NEARBY_ENERGY_TOLERANCE = 1e-4


def budget_after(rounds: Any, chains: int, size: int) -> Budget:
    """Return the budget of the next round, which is as long as all the earlier rounds together."""
    first_steps = max(_FIRST_VISITS * size, _LEAST_STEPS)
    steps = first_steps * 2.0 ** np.clip(rounds - 1, 0, math.log2(MOST_STEPS))
    return Budget(chains, np.minimum(steps, MOST_STEPS).astype(np.int64))


class InstanceTally:
    """What has been found and spent so far, with a row for each instance.

    Attributes:
        reason: Why the instance has stopped, or "" while it goes on.
    """

    def __init__(self, count: int, width: np.ndarray, chains: int) -> None:
        self.x = np.full((count, len(width)), np.nan)
        self.fun = np.full(count, np.inf)
        self.nfev = np.zeros(count, np.int64)
        self.nit = np.zeros(count, np.int64)
        self.reason = np.full(count, "", object)
        self._width = width
        self._chains = chains
        self._same_point = np.zeros(count, int)  # How many rounds in a row have ended at the best.
        self._same_energy = np.zeros(count, int)
        self._gained = np.zeros(count, int)  # The number of rounds at the last gain.
        self._varied = np.zeros(count, bool)

    def next_budget(self, at: np.ndarray) -> Budget:
        return budget_after(self.nit[at], self._chains, len(self._width))

    def add(self, at: np.ndarray, found: Polished) -> None:
        """Take one round's outcome for the instances `at`."""
        x, energy, best = np.asarray(found.x), np.asarray(found.energy), self.fun[at]
        apart = (abs(x - self.x[at]) / np.where(self._width > 0, self._width, 1)).max(axis=1)
        is_near = (apart <= SAME_PLACE) & np.isclose(
            energy, best, rtol=_NEARBY_ENERGY_TOLERANCE, atol=0
        )
        is_near |= apart <= SAME_PLACE**2
        is_level = is_near | np.isclose(energy, best, rtol=_SAME_ENERGY, atol=0)
        is_lower = energy < best
        is_gain = is_lower & ~is_level
        self.nfev[at] += self.next_budget(at).annealing + found.evaluations
        self.nit[at] += 1
        self._varied[at] |= found.varied
        self._same_point[at] = np.where(is_near, self._same_point[at] + 1, is_lower) * found.done
        self._same_energy[at] = np.where(is_level, self._same_energy[at] + 1, is_gain) * found.done
        self._gained[at[is_gain]] = self.nit[at[is_gain]]
        self.x[at[is_lower]], self.fun[at[is_lower]] = x[is_lower], energy[is_lower]

    def settle(self, at: np.ndarray, limits: Limits, patience: float) -> None:
        """Stop those of the instances `at` that need no further round, or cannot afford one."""
        nit = self.nit[at]
        fun = self.fun[at]
        agreeing = max(patience - 1, _AGREEING)
        # Work is measured in multiples of the first round.
        work = 2.0 ** (nit - 1)
        gained = 2.0 ** (self._gained[at] - 1)
        is_over = work >= np.maximum(_LEAST_LENGTH * patience, (1 + patience) * gained)
        is_over |= (self._same_point[at] >= agreeing) | (self._same_energy[at] >= 2 * agreeing)
        is_capped = (nit >= _MOST_ROUNDS) & (limits.maxfun == limits.deadline == math.inf)
        cost = self.next_budget(at).most_evaluations(len(self._width))
        reasons = {
            "target": fun <= limits.target,
            "undefined": (fun == math.inf) & (nit >= _HOPELESS),
            "flat": is_over & ~self._varied[at],
            "converged": is_over,
            "maxfun": (self.nfev[at] + cost > limits.maxfun) | is_capped,
        }
        self.reason[at] = np.select(list(reasons.values()), list(reasons), "")


@functools.cache
def _round_with(chains: int) -> Any:
    """Return the function for one round. It is cached so that its compiled program is reused."""

    def one_round(family: Problem, row: tuple[Array, ...]) -> Polished:
        instance, guess, key, steps = row
        problem = pick(family, instance)
        low, high = jnp.ravel(problem.low), jnp.ravel(problem.high)

        def energy(x: Array) -> Array:
            return problem.energy_of_rows(x.reshape(problem.space.rows))

        return search(
            energy, low, high, guess, jax.random.wrap_key_data(key), Budget(chains, steps)
        )

    return one_round


def minimize_all(
    problem: Problem,
    limits: Limits,
    patience: float,
    chains: int,
    random: np.random.Generator,
    progress: bool | None,
    devices: Any,
) -> InstanceTally:
    """Search all the instances together, and return what was found for each.

    Raises:
        NotCompiled: If the function cannot run in a compiled loop.
    """
    assert problem.instances is not None and problem.family is not None
    count = problem.instances
    size = problem.space.size
    traced = traced_in_float64(problem)
    own = problem.family.start_rows
    guesses = np.full((count, size), np.nan)
    if own is not None or problem.start_rows is not None:
        guesses[:] = np.reshape(problem.start_rows if own is None else own.values, (-1, size))
    tally = InstanceTally(count, np.ravel(problem.high - problem.low), chains)
    report = Progress(problem.name, count, progress, unit="instances")

    def tick() -> None:
        if reason := limits.urgent_reason():
            raise Stop(reason)

    def rows_of(at: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the inputs of the next round for the instances `at`.

        Keys are drawn for every instance, so that they do not depend on when the others stop.
        """
        keys = random.integers(2**32, size=(count, 2), dtype=np.uint32)
        guess = np.where(tally.nit[at, None] > 0, np.nan, guesses[at])
        return at.astype(np.int32), guess, keys[at], tally.next_budget(at).steps.astype(np.int32)

    with jax.enable_x64(True), contextlib.ExitStack() as stack:
        stack.callback(report.close)
        workers = stack.enter_context(contextlib.closing(Workers(Devices(devices), tick=tick)))
        try:
            rounds = RowMap(workers, _round_with(chains), traced, rows_of(np.arange(count)))
            report.running(0)
            while len(pending := np.flatnonzero(tally.reason == "")):
                for positions, found in rounds.each_batch(rows_of(pending)):
                    at = pending[positions]
                    tally.add(at, found)
                    tally.settle(at, limits, patience)
                    report.add(int((tally.reason[at] != "").sum()))
        except (Stop, KeyboardInterrupt) as stop:
            tally.reason[tally.reason == ""] = getattr(stop, "reason", "interrupted")
    return tally
