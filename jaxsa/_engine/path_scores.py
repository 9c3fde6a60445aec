"""The score of a whole chain: the derivative of the log probability of all that it did.

For any statistic f of a chain, ∂E[f]/∂θ = Cov(f, S), where S is that score. A step adds to S the
score of its proposal, and that of its decision. If it is accepted with the probability a, then the
decision's score is ∂log a/∂θ if it was accepted, and −a/(1 − a) times that if it was not.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxsa._core import derivatives
from jaxsa._core.space import Space
from jaxsa._core.tree import evolve, node, static
from jaxsa._cpu.lanes.marks import stored
from jaxsa._engine.watching import Watching
from jaxsa._kernels.state import Model, Slopes
from jaxsa.moves._move import Outcome, Selection

SIGMA, SCHEDULE = "log_sigma", "schedule"


@node
class ScheduleSlopes:
    """How log T and log σ at each step depend on some numbers of the schedule and the curve."""

    paths: tuple[str, ...] = static()

    def numbers(self, model: Model) -> tuple[Array, Any]:
        """The numbers as one vector, and the function that gives them their shapes again."""
        return ravel_pytree(derivatives.leaves_at(_of_time(model), self.paths))

    def __call__(self, model: Model, steps: Array, dtype: Any) -> Slopes:
        numbers, unravel = self.numbers(model)

        def at(numbers: Array) -> tuple[Slopes, Slopes]:
            own = derivatives.with_leaves(_of_time(model), unravel(numbers))
            temperatures = own.schedule(steps, own.steps)
            values = Slopes(temperatures, own.stretches(temperatures))
            return values, values

        def of_logarithm(slopes: Array, values: Array) -> Array:
            """Gives NaN at T = 0, where no step goes uphill to show the effect of a higher T."""
            ratios = jnp.where(values[:, None] > 0, slopes / values[:, None], jnp.nan)
            return jnp.where(slopes == 0, 0, ratios).astype(dtype)

        return jax.tree.map(of_logarithm, *jax.jacfwd(at, has_aux=True)(numbers))  # type: ignore[no-any-return]


def _of_time(model: Model) -> Model:
    return Model(None, None, None, model.schedule, model.curve, model.steps)  # type: ignore[arg-type]


@node
class PathScored(Watching):
    """A move that sums its scores in each `moving` parameter, in log σ and in the schedule."""

    in_sigma: bool = static(default=False)
    schedule_numbers: int = static(default=0)
    slopes: Slopes | None = None  # Those of the present step, which the engine supplies.

    def init_memory(self, space: Space, dtype: Any) -> Any:
        scores = self.zeros(dtype)
        if self.in_sigma:
            scores[SIGMA] = np.zeros((), dtype)
        if self.schedule_numbers:
            scores[SCHEDULE] = np.zeros(self.schedule_numbers, dtype)
        return {**super().init_memory(space, dtype), "scores": scores}

    def at(self, slopes: Slopes | None) -> "PathScored":
        return evolve(self, slopes=slopes)

    def scores(self, noise: Any, selection: Selection, outcome: Outcome) -> dict[str, Array]:
        """What one step adds to each score."""
        log_chance, power = self.log_chance(outcome)
        of_exponent = power * jnp.where(outcome.accepted, 1, -1 / jnp.expm1(-log_chance))
        of_exponent = jnp.where(power > 0, of_exponent, 0)
        scores = self.gradient(noise, selection, of_exponent)
        if self.in_sigma:
            scores[SIGMA] = self.score_of_sigma(noise, selection).sum()
        if self.slopes is not None:
            warming = jnp.where(power > 0, of_exponent * outcome.change / outcome.temperature, 0)
            scores[SCHEDULE] = stored(warming) * self.slopes.heat
            if self.slopes.sigma is not None:
                scores[SCHEDULE] += stored(scores[SIGMA]) * self.slopes.sigma
        return {name: one.astype(log_chance.dtype) for name, one in scores.items()}

    def update_memory(self, memory: Any, noise: Any, selection: Selection, outcome: Outcome) -> Any:
        scores = jax.tree.map(jnp.add, memory["scores"], self.scores(noise, selection, outcome))
        return {**super().update_memory(memory, noise, selection, outcome), "scores": scores}
