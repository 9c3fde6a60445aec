"""`sweep` as a pure function, with the two derivatives that it has."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsa._core import checks, derivatives
from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import evolve
from jaxsa._engine import choice, scores, start, whole
from jaxsa._engine.grid import Grid
from jaxsa._result import Result
from jaxsa._results.data import by_sigma2, invalid_chains
from jaxsa._runner.summary import summarize

_INPUT_ADVICE = (
    "A sweep has derivatives in sigma2 alone. jaxsa.acceptance and jaxsa.jump_distance also have "
    "them in the temperature and the move, and jaxsa.expected has those of a whole anneal."
)
_OUTPUT_ADVICE = (
    "jaxsa has no correct derivative of result{}: of a sweep, only .acceptance and .jump_distance "
    "have one, so use jaxsa.expected for the rest. (In forward mode this is raised even for "
    "an output that you do not use, unless the function is under jax.jit; jax.grad needs neither.)"
)


def outputs(grid: Grid, chains: Any, records: Any) -> Result:
    """The result, without the fields that are only copied from the grid."""
    result = summarize(grid, chains, records, grid.steps, "finished")
    return evolve(result, grid=None, sigma2=None, minimum=None)


@bounded_jit
def run(grid: Grid) -> Result:
    model = start.model_of(grid)
    return outputs(grid, *whole.run(grid, model, whole.begin(grid, model), 0, grid.steps))


@bounded_jit
def _run_with_slopes(grid: Grid) -> tuple[Result, dict[str, Any]]:
    model = start.model_of(grid)
    model = evolve(model, move=scores.Scored(model.move, doubts_ties=grid.doubts_ties))
    chains, records = whole.run(grid, model, whole.begin(grid, model), 0, grid.steps)
    sums = jax.tree.map(lambda leaf: leaf.reshape(grid.shape), scores.sums_of(chains.memory))
    per_sigma2 = (0.5 / by_sigma2(grid, grid.sigma2)).astype(grid.dtype)
    per_sigma2 = jnp.where(invalid_chains(grid, chains), jnp.nan, per_sigma2)
    slopes = {
        name: scores.covariance(sums, name, "score") * per_sigma2 for name in scores.STATISTICS
    }
    return outputs(grid, evolve(chains, memory=chains.memory["move"]), records), slopes


def check_differentiable(grid: Grid) -> None:
    if grid.cooperation is not None:
        raise NotImplementedError(
            "derivatives need independent chains: differentiate a grid without cooperation"
        )
    checks.positive("sigma2", grid.sigma2)  # Outside `jit` and `vmap` it is known by now.


def _jvp_rule(grid: Grid, tangents: derivatives.Tangents) -> tuple[Result, Result]:
    check_differentiable(grid)
    result, slopes = _run_with_slopes(choice.unfused(derivatives.first_order(grid)))
    change = tangents[".sigma2"].astype(grid.dtype)

    def tangent(path: Any, leaf: Any) -> Any:
        name = jax.tree_util.keystr(path)
        if name[1:] in slopes:
            return slopes[name[1:]] * by_sigma2(grid, change)
        return derivatives.unknown_tangent(leaf, change, _OUTPUT_ADVICE.format(name))

    return result, jax.tree.map_with_path(tangent, result)


_differentiable_run = derivatives.differentiable(run, _jvp_rule, r"\.sigma2", _INPUT_ADVICE)


def run_traced(grid: Grid) -> Result:
    result: Result = _differentiable_run(grid)
    return evolve(result, sigma2=grid.sigma2, minimum=grid.problem.minimum)
