"""Read and check the options of a grid, one at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core import checks
from jaxsa._core.each import marked, unmarked
from jaxsa._core.tree import is_key, is_traced
from jaxsa._tracing.context import TraceContext
from jaxsa.moves._by_domain import ALL_ACTIONS, for_space
from jaxsa.moves._move import Move, check_move
from jaxsa.problems._box import Box
from jaxsa.problems._discovery import discover
from jaxsa.problems._problem import Problem
from jaxsa.schedules._curve import Curve

TRACES = ("energy", "best_energy", "acceptance", "x")


def read_d(d: Any, problem: Problem) -> int:
    whole = checks.integer("d", d)
    if whole > problem.sites:
        raise ValueError(
            f"d counts the sites that move, and {problem.name} has {problem.sites} "
            f"(of size {problem.site_size}), got d={whole}"
        )
    if whole > (movable := len(problem.space.movable)):
        raise ValueError(f"d={whole}, but only {movable} of the sites are not frozen")
    return whole


def read_move(move: Any, problem: Problem) -> Move:
    move = None if move is None else check_move("move", move)
    actions = _usual_actions(problem) if problem.space.is_permutation else ALL_ACTIONS
    return for_space(move, problem.space, actions)


def _usual_actions(problem: Problem) -> tuple[str, ...]:
    """A tour keeps most of its links when a stretch moves. Other terms can follow only a swap."""
    structure = problem.structure
    if structure is None and not problem.on_host and not problem.has_tracers:
        dtype = "float64" if problem.outgrows_float32 else jnp.result_type(float).name
        with jax.enable_x64(dtype == "float64"):
            energy: Any = problem.example.traced_by(TraceContext(problem.space.rows, dtype)).energy
            unknown = tuple(map(is_traced, jax.tree.leaves(energy)))
            structure = discover(energy, problem.space, dtype, unknown).structure
    if structure is None or structure.running_sums:
        return ALL_ACTIONS
    return ("reverse", "shift") if structure.follows_stretches else ("swap",)


def read_sigma2(sigma2: Any, dtype: str) -> Any:
    if isinstance(sigma2, Curve):
        sigma2 = sigma2.sigma2[-1]
    values = checks.positive("sigma2", checks.axis("sigma2", sigma2))
    if values.ndim != 1:
        raise ValueError(f"sigma2 must be a number or a list of numbers, got shape {values.shape}")
    limits = np.finfo(dtype)
    if not is_traced(values) and not limits.tiny <= values.min() <= values.max() <= limits.max:
        raise ValueError(
            f"sigma2={sigma2} is beyond the range of {dtype}: rescale the problem, or for float64 "
            f"{checks.FLOAT64_ADVICE}"
        )
    return values


def read_seed(seed: Any) -> Any:
    if is_key(seed):
        raise TypeError("seed must be a whole number, not a key: try jax.random.bits(key)")
    if not is_traced(seed):
        return np.uint32(checks.integer("seed", seed, low=0, high=2**32 - 1))
    if seed.shape != () or not jnp.issubdtype(seed.dtype, jnp.integer):
        raise TypeError(f"seed must be one whole number, got {seed.aval}")
    return seed.astype(jnp.uint32)


def read_dtype(dtype: Any, problem: Problem) -> str:
    """A run switches float64 on by itself, if whole-number energies would round without it."""
    widest = "float64" if problem.outgrows_float32 else jnp.result_type(float).name
    if dtype is None:
        return widest
    name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    if checks.one_of("dtype", name, ("float32", "float64")) == "float64" != widest:
        raise ValueError(f"float64 is switched off in JAX: {checks.FLOAT64_ADVICE}")
    return name


def read_platform(platform: str | None) -> str:
    if platform is None:
        return {"cpu": "cpu", "tpu": "tpu"}.get(jax.default_backend(), "gpu")
    return checks.one_of("platform", platform, ("cpu", "gpu", "tpu"))


def read_box(problem: Problem, dtype: str, *, folds: bool) -> Box | None:
    """`folds` is whether the move stays reversible when folded into a periodic cell."""
    lattice = problem.lattice if folds and problem.periodic is not None else None
    if problem.low is None and lattice is None:
        return None
    low, high = (-np.inf, np.inf) if problem.low is None else (problem.low, problem.high)
    box = Box.of(low, high, problem.boundary, dtype)
    return box if lattice is None else box.with_lattice(lattice, problem.site_size)


def read_trace(every: Any, names: Any, steps: int, observables: list[str]) -> dict[str, Any]:
    if every is None:
        if names is not None:
            raise ValueError(f"trace={names!r} names what to record: also give trace_every=<steps>")
        return {"trace_every": None, "trace": ()}
    given = TRACES[:3] if names is None else checks.axis("trace", names)
    known = [*TRACES, *observables]
    wanted = {checks.one_of("trace", name, known) for name in given}
    return {
        "trace_every": checks.integer("trace_every", every, high=min(steps, 2**30 - 1)),
        "trace": tuple(name for name in known if name in wanted),
    }


def read_starts(starts: Any, problem: Problem, shape: tuple[int, ...]) -> Any:
    """Return rows with all of the grid's axes, of length 1 where the starts are shared."""
    if by_instance := marked(starts):
        starts = unmarked(starts, by_instance)
    rows = problem.space.read_state("starts", starts)
    given = sizes = rows.shape[:-2]
    if problem.instances and len(given) == 2:
        sizes = given[0], 1, 1, given[1]
    elif len(given) in (1, 3) and not by_instance:
        sizes = (1,) * (len(shape) - len(given)) + given
    fits = len(sizes) == len(shape) and sizes[-1] == shape[-1]
    if not fits or any(own not in (1, size) for own, size in zip(sizes, shape, strict=True)):
        more = f", or either after an axis of {shape[0]} instances" if problem.instances else ""
        raise ValueError(
            f"starts needs leading axes (chain,) = {shape[-1:]} or (d, sigma2, chain) = "
            f"{shape[-3:]}{more}, got {given}; one start for all chains is the problem's x0"
        )
    rows = rows.reshape(*sizes, *problem.space.rows)
    problem.check_start("starts", rows)
    return rows
