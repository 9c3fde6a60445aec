"""Acceptance and jump distance at a constant temperature, as differentiable functions."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsa import moves, schedules
from jaxsa._core import checks, derivatives
from jaxsa._core.cache import bounded_jit
from jaxsa._core.tree import evolve, is_traced
from jaxsa._engine import choice, plan, scores, start, watching, whole
from jaxsa._engine.admission import admit
from jaxsa._engine.advance import ERA, Span, advance
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Chain, Model, totals
from jaxsa._results.data import invalid_chains
from jaxsa._results.notes import doubts, drifts
from jaxsa._runner import memory
from jaxsa.moves._walks import Walk
from jaxsa.problems._problem import Problem

_SIGMA2, _TEMPERATURE, _SCALE = ".sigma2", ".schedule.temperature", ".move.scale"
# The statistic, the final chains, and their energies at the end of the burn-in.
_Measured = tuple[Array, tuple[Chain, Array]]
_ADVICE = (
    "Equilibrium statistics have derivatives in sigma2, the temperature, the scales and weights of "
    "a move, and the parameters of jaxsa.moves.parametric; jaxsa.theory.predict is differentiable "
    "in everything."
)


def _settle_and_measure(grid: Grid, model: Model, burn_in: int) -> tuple[Chain, Array]:
    """Return the chains, with sums over the measured steps, and their energies after burn-in."""
    (group,) = plan.plan(choice.unfused(grid), plan.ONE_CORE, in_waves=False)
    positions = plan.tiled(group.chains, group.tile)
    model = jax.tree.map(jnp.asarray, model)
    cells = start.cells_of(grid, positions)

    def phase(chains: Chain, span: Span) -> tuple[Chain, Array]:
        if isinstance(model.move, scores.Scored):
            chains = scores.restarted(chains)
        sums = jax.tree.map(jnp.zeros_like, (chains.recent, chains.total, chains.rounding))
        chains = evolve(chains, recent=sums[0], total=sums[1], rounding=sums[2])
        return advance(group.program, 1, (model, span), (cells, chains))[0], chains.energy

    spans = Span.between(0, burn_in, None), Span.between(burn_in, burn_in + grid.steps, None)
    tiles = whole.take(whole.begin(grid, model), positions)
    tiles, energies = lax.scan(phase, tiles, jax.tree.map(lambda *both: np.array(both), *spans))
    measured: tuple[Chain, Array] = whole.untiled((tiles, energies[1]), grid.chains)
    return measured


def _average(grid: Grid, chains: Chain, before: Array, per_chain: Array) -> Array:
    """Average over the chains, except any still stuck at a non-finite energy after burn-in."""
    counts = jnp.isfinite(before).reshape(-1, *[1] * (per_chain.ndim - 1))
    mean = jnp.where(counts, per_chain, 0).sum(axis=0) / counts.sum()
    return jnp.where(invalid_chains(grid, chains).any(), jnp.nan, mean).astype(grid.dtype)


def _value(statistic: str, grid: Grid, chains: Chain, before: Array) -> _Measured:
    tally = totals(chains)
    total = tally.accepted if statistic == "acceptance" else tally.jump
    return _average(grid, chains, before, total / grid.steps), (chains, before)


@functools.partial(bounded_jit, static=2)
def _measure(statistic: str, burn_in: int, grid: Grid) -> _Measured:
    return _value(statistic, grid, *_settle_and_measure(grid, start.model_of(grid), burn_in))


@functools.partial(bounded_jit, static=3)
def _measure_with_slopes(
    statistic: str, burn_in: int, paths: tuple[str, ...], grid: Grid
) -> tuple[_Measured, dict[str, Any], dict[str, Array]]:
    """Measure a statistic, and its derivatives with respect to the leaves of `grid` at `paths`.

    The third result has each chain's summed score for each differentiated parameter of the move.
    """
    # The scores of a plain walk's scales are summed separately for each site, so that a step
    # updates only the sums of the sites that it moves.
    moving = tuple(path for path in watching.of_move(paths) if path != _SCALE)
    grid = watching.for_derivatives(grid, moving)
    model = start.model_of(grid)
    watcher = scores.Scored(
        model.move,
        moving,
        grid.doubts_ties,
        in_sigma=_SIGMA2 in paths or _SCALE in paths,
        in_temperature=_TEMPERATURE in paths,
        per_coordinate=_SCALE in paths and model.move.scale.ndim > 0,  # type: ignore[attr-defined]
        statistic=statistic,
    )
    chains, before = _settle_and_measure(grid, evolve(model, move=watcher), burn_in)
    average = functools.partial(_average, grid, chains, before)
    by_chain = scores.sums_of(chains.memory)
    # Average the sums over the chains, and treat the result as a batch of one chain.
    sums = {name: average(total)[None] for name, total in by_chain.items()}
    in_log_sigma = scores.covariance(sums, statistic, "score")[0]
    slopes = {_SIGMA2: in_log_sigma / (2 * grid.sigma2)}
    if watcher.per_coordinate:
        in_log_sigma = scores.site_covariance(sums["sites"][0], statistic)[0] / grid.steps
    if isinstance(grid.move, Walk):
        slopes[_SCALE] = in_log_sigma / grid.move.scale
    if watcher.in_temperature:
        direct = sums[f"{statistic}*warming"] / grid.steps
        total = (direct + scores.covariance(sums, statistic, "energy"))[0]
        slopes[_TEMPERATURE] = total / grid.schedule(0) ** 2
    for path in moving:
        mean = sums[f"{statistic}*one"][0] / grid.steps
        slopes[path] = (sums[f"{statistic}*{path}"][0] - mean * sums[f"one*{path}"][0]) / grid.steps
    measured = _value(statistic, grid, evolve(chains, memory=chains.memory["move"]), before)
    return measured, slopes, {path: by_chain[f"one*{path}"] for path in moving}


def _jvp_rule(statistic: str, burn_in: int, grid: Grid, tangents: derivatives.Tangents) -> Any:
    # The public function saw only tracers, so it could not check these. Here they are concrete,
    # unless the call is also under `jit` or `vmap`.
    checks.positive("sigma2", grid.sigma2)
    checks.positive("temperature", grid.schedule(0), or_zero=True)
    grid = derivatives.first_order(grid)
    (value, evidence), slopes, by_chain = _measure_with_slopes(
        statistic, burn_in, tuple(tangents), grid
    )
    slopes = watching.checked_slopes(grid, slopes)
    watching.check_density(by_chain)
    change = sum(jnp.sum(slopes[path] * tangent) for path, tangent in tangents.items())
    _warn(grid, burn_in, *evidence)
    unused = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), evidence)
    return (value, evidence), (jnp.asarray(change, value.dtype), unused)


def _warn(grid: Grid, burn_in: int, chains: Chain, before: Array) -> None:
    if is_traced((grid, chains)):
        return
    notes = doubts(grid, chains)
    with np.errstate(invalid="ignore"):
        if drifts(np.asarray(chains.energy) - np.asarray(before)):
            notes.append(
                f"The mean energy was still changing after burn_in={burn_in} steps, so this is not "
                "an equilibrium figure: raise burn_in, or give starts from equilibrium."
            )
    checks.warn(notes, stacklevel=5)


def _statistic(
    statistic: str, problem: Problem, temperature: Any, burn_in: int, scale: Any, **options: Any
) -> Array:
    owner = f"jaxsa.{statistic}"
    checks.no_unknown(owner, options, (*_POSITIONAL, "burn_in", "scale", *_GRID_OPTIONS))
    if scale is not None and options.get("move") is not None:
        raise ValueError("scale is short for move=jaxsa.moves.gaussian(scale): give only one")
    if scale is not None:
        options["move"] = moves.gaussian(scale)
    grid = Grid(problem, schedule=schedules.constant(temperature), **options)
    if grid.shape[-3:-1] != (1, 1) or grid.curve is not None:
        raise ValueError(f"{owner} takes one d and one sigma2: use jax.vmap, or jaxsa.sweep")
    burn_in = checks.integer("burn_in", burn_in, low=0, high=ERA // 2)
    checks.integer("steps", grid.steps, high=ERA // 2)
    memory.check_fits(grid)
    admitted = admit(grid)
    grid = evolve(admitted.grid, move=admitted.grid.move.fitted(problem.space, grid.dtype))
    value, evidence = derivatives.differentiable(
        functools.partial(_measure, statistic, burn_in),
        functools.partial(_jvp_rule, statistic, burn_in),
        rf"\.sigma2|\.schedule\.temperature|{watching.MOVE_NUMBERS}",
        _ADVICE,
    )(grid)
    admitted.check_best(evidence[0])
    checks.warn(admitted.doubts, stacklevel=4)
    _warn(grid, burn_in, *evidence)
    return value  # type: ignore[no-any-return]


_POSITIONAL = ("sigma2", "d", "chains", "steps", "seed")
_GRID_OPTIONS = (
    "move",
    "order",
    "starts",
    "variance",
    "dtype",
    "kernel",
    "platform",
    "unroll",
    "generator",
)


def acceptance(
    problem: Problem,
    sigma2: Any,
    d: int = 1,
    temperature: Any = 1.0,
    chains: int = 256,
    steps: int = 2000,
    seed: Any = 0,
    *,
    burn_in: int = 1000,
    scale: Any = None,
    **options: Any,
) -> Array:
    """Measure the share of proposals accepted at equilibrium, also under `grad`, `jit` and `vmap`.

    Each chain discards `burn_in` steps and then averages over `steps`. It has derivatives in
    `sigma2`, `temperature`, every scale and weight of the move, and the parameters of
    `jaxsa.moves.parametric`. They are unbiased at equilibrium, at walls and jumps of the energy
    too, and their memory does not grow with the steps. Any other derivative is an error.
    There is a warning if the energy is still drifting, except under `jit` or `vmap`.

    Args:
        problem: The problem to sample.
        sigma2: One proposal variance, as for `Grid`.
        d: The number of sites that a step moves.
        temperature: The constant temperature.
        chains: The number of chains to average over.
        steps: The steps of each chain that are measured.
        seed: The seed of the random numbers, as for `Grid`.
        burn_in: The steps of each chain that are discarded first.
        scale: A factor on the Gaussian increment of each coordinate.
        **options: `Grid`'s move, order, starts, variance, dtype, kernel, platform, unroll and
            generator.

    Returns:
        The mean over chains, as a scalar array.

    >>> import jaxsa
    >>> spring = jaxsa.Problem(lambda x: x**2 / 2, x0=0.0)
    >>> value, slope = jax.value_and_grad(lambda s: jaxsa.acceptance(spring, s))(4.0)
    >>> round(float(value), 2), round(float(slope), 2)  # 1/2 and −1/8π
    (0.5, -0.04)
    """
    given = dict(zip(_POSITIONAL, (sigma2, d, chains, steps, seed), strict=True))
    return _statistic("acceptance", problem, temperature, burn_in, scale, **given, **options)


def jump_distance(
    problem: Problem,
    sigma2: Any,
    d: int = 1,
    temperature: Any = 1.0,
    chains: int = 256,
    steps: int = 2000,
    seed: Any = 0,
    *,
    burn_in: int = 1000,
    scale: Any = None,
    **options: Any,
) -> Array:
    """Measure the expected squared distance that one step moves at equilibrium.

    A rejected step counts as zero. The arguments, derivatives and warnings are those of
    `jaxsa.acceptance`.
    """
    given = dict(zip(_POSITIONAL, (sigma2, d, chains, steps, seed), strict=True))
    return _statistic("jump_distance", problem, temperature, burn_in, scale, **given, **options)
