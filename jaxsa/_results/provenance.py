"""The fingerprint of a run: what is stored to identify its functions.

A function cannot be stored, so it is known in three ways. Under the same versions of the libraries,
a digest of its traced code and data sees any change. Under other versions the code may trace
differently, so its values at fixed points are compared too. And the stored chains must have the
energies that the function gives their states now.
"""

import contextlib
import functools
import json
import platform
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsa._core.cache import bounded_jit
from jaxsa._core.space import Space
from jaxsa._core.streams import fused_key
from jaxsa._core.tree import evolve, to_host
from jaxsa._engine import admission, start
from jaxsa._engine.grid import Grid
from jaxsa._kernels.state import Model
from jaxsa._results.data import ResultData
from jaxsa._results.notes import notes_of
from jaxsa._results.settings import kernels_of, plain, settings_of, versions
from jaxsa._tracing.traced import digest_of
from jaxsa._tracing.user_function import is_x64
from jaxsa.moves._move import Selection
from jaxsa.problems._graph import Graph
from jaxsa.problems._structure import Terms
from jaxsa.problems._tabled import Tabled
from jaxsa.schedules._schedules import sample

R = TypeVar("R", bound=ResultData)
PROBES = 16  # States at which the energy is recorded, and at which stored chains are checked.


# `start.first_states` for any number of origins along one axis, in NumPy. A sweep passes its own
# compiled program, so that a checkpoint compiles nothing.
Evaluate = Callable[[start.Origins], tuple[Any, Any, Any]]


def plain_evaluation(admitted: admission.Admitted) -> Evaluate:
    """An `Evaluate` that needs no running sweep. It takes the states one after another."""
    model = to_host(start.model_for_starts(admitted.grid))

    def evaluate(origins: start.Origins) -> Any:
        tiles = jax.tree.map(lambda leaf: leaf[:, None], origins)
        states = to_host(bounded_jit(start.first_states)(model, tiles))
        return jax.tree.map(lambda leaf: leaf[:, 0], states)

    return evaluate


def energies_at(evaluate: Evaluate, states: np.ndarray, instance: Any = None) -> np.ndarray:
    keys, given = np.zeros((len(states), 2), np.uint32), np.ones(len(states), bool)
    return np.asarray(evaluate(start.Origins(keys, states, given, instance))[2])


def _with_fixed_samples(space: Space, rows: np.ndarray) -> np.ndarray:
    """Arbitrary values at the discrete sites. Unlike NumPy's random ones, they never change."""
    rows = np.array(rows)
    for domain, sites in space.discrete_parts:
        codes = np.outer(np.arange(1, domain.size + 1) ** 2, 7919 * np.arange(1, len(rows) + 1))
        codes = codes.T % 1_000_003
        values = domain.low + domain.stride * (codes % domain.count)
        rows[:, sites, 0] = np.argsort(codes, kind="stable") if domain.is_permutation else values
    return rows


def _probe_states(grid: Grid, evaluate: Evaluate) -> np.ndarray:
    """Points scattered about the starts, at several distances."""
    i = np.arange(PROBES)[:, None]
    blank = np.zeros((PROBES, *grid.problem.space.rows), grid.dtype)
    keys = np.repeat(i, 2, axis=1).astype(np.uint32)
    x = starts = evaluate(start.Origins(keys, blank, np.zeros(PROBES, bool)))[0]
    # This pattern is arbitrary, but stored fingerprints depend on it, so it must not change.
    pattern = ((np.arange(x[0].size) % 97 + 1) * (7 * i + 3) % 101 / 50 - 1) * 0.25 ** (i % 4)
    with np.errstate(all="ignore"):
        x = (x + (1 + abs(x)) * pattern.reshape(x.shape)).astype(grid.dtype)
    x[0] = starts[0] if grid.problem.space.domains else x[0]
    x[1:] = _with_fixed_samples(grid.problem.space, x[1:])
    box = to_host(grid.box)
    return np.asarray(x if box is None else np.clip(x, box.low, box.high))


def _own_proposals(admitted: admission.Admitted) -> np.ndarray:
    """The first few numbers that each of the user's moves proposes from a fixed state and key.

    The check of their traces has compiled them already. The settings identify a built-in move.
    """
    space, dtype = admitted.grid.problem.space, admitted.grid.dtype
    state = np.linspace(1, 2, space.size, dtype=dtype).reshape(1, *space.rows)
    state = _with_fixed_samples(space, state)
    values = []
    for user in admitted.context.checked("move"):
        (inputs,) = user.examples(state)
        with jax.ensure_compile_time_eval():  # As in that check, or JAX would compile again.
            proposal = user.compiled(jax.tree.map(lambda leaf: leaf[0], inputs))
        values += [*proposal[:-1][:32], proposal[-1]]
    return np.array(values, dtype)


def _observed_at(admitted: admission.Admitted, rows: np.ndarray) -> np.ndarray:
    """The first few numbers of each observable at one state."""
    state = admitted.grid.problem.space.from_rows(rows)
    with jax.ensure_compile_time_eval():
        own = [user.compiled((state,))[:PROBES] for user in admitted.context.checked("observable")]
    return np.concatenate(own)[: PROBES**2]


def earlier_proposal(admitted: admission.Admitted) -> Any:
    """What the first two releases stored as a fingerprint's "proposal"."""
    dtype, model = admitted.grid.dtype, to_host(start.model_of(admitted.grid))
    return plain(bounded_jit(_probe_proposal, 1)(dtype, model), dtype)


def _probe_proposal(dtype: str, model: Model) -> Any:
    """Return the start of the move's proposal for a fixed key, and its log Hastings ratio."""
    space, move = model.problem.space, model.move
    noise = move.draw_noise(fused_key(jnp.zeros(2, jnp.uint32)), (1, *space.rows), dtype)
    ones, everywhere = jnp.ones(space.rows, dtype), jnp.ones(space.sites, bool)
    selection = Selection(ones, jnp.ones((), dtype), mask=everywhere)
    memory = jax.tree.map(jnp.asarray, move.init_memory(space, dtype))
    first = jax.tree.map(lambda leaf: leaf[0], noise)
    new, log_ratio = move.make_proposal(memory, first, selection)
    return jnp.append(new.ravel()[:32], log_ratio)


def _bytecode(code: Any) -> str:
    if isinstance(code, frozenset):
        return repr(sorted(map(repr, code)))
    if not isinstance(code, types.CodeType):
        return repr(code)
    return repr((code.co_code, code.co_names, [_bytecode(part) for part in code.co_consts]))


@functools.cache
def _software_digest() -> str:
    """A digest of the software that turns a function into traced code, jaxsa's own included."""
    sources = b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
    software = versions()["jax"], versions()["jaxlib"], platform.python_version_tuple()[:2]
    return digest_of(repr(software), sources.decode())


def _code_digests(admitted: admission.Admitted) -> dict[str, str]:
    """Digests of the functions. A NumPy energy has no trace, so its bytecode stands in."""
    energy, context = admitted.source.problem.energy, admitted.context
    kind = type(energy).__name__ if isinstance(energy, Terms) else ""
    if isinstance(energy, Tabled):
        kind = digest_of(kind, *jax.tree.leaves(admitted.source.problem.given_energy.contents))
    if isinstance(energy, Graph):
        kind = digest_of(kind, energy.edges.digest, *jax.tree.leaves(energy.data))
    if admitted.source.problem.on_host:
        kind = _bytecode(getattr(energy.function, "__code__", None))  # type: ignore[attr-defined]
    return {
        "energy or start": digest_of(kind, context.digest("energy", "start")),
        "move": context.digest("move"),
        "schedule": context.digest("schedule"),
        **({"observables": context.digest("observable")} if admitted.source.observe else {}),
    }


def fingerprint(admitted: admission.Admitted, evaluate: Evaluate | None = None) -> dict[str, Any]:
    """Identify the grid's functions by digests of their code and their values at fixed points."""
    grid = admitted.grid
    evaluate = evaluate or plain_evaluation(admitted)
    states = _probe_states(grid, evaluate)
    values = {"energies": energies_at(evaluate, states), "own_proposals": _own_proposals(admitted)}
    if grid.observe:
        values["observables"] = _observed_at(admitted, states[0])
    values = plain(values, grid.dtype)
    return {"tracer": _software_digest(), "code": _code_digests(admitted), **values}


def temperature_history(admitted: admission.Admitted, steps: int) -> list[Any]:
    """The temperature at points across the first `steps` steps."""
    grid = admitted.grid
    history: list[Any] = plain(sample(grid.held_schedule, steps, grid.steps)[1], grid.dtype)
    return history[: steps and None]


def labelled(result: R, admitted: admission.Admitted) -> R:
    """Attach to a result the user's own grid, and the digests that its functions had in the run."""
    record = {"code": _code_digests(admitted), "x64": is_x64(), "doubts": admitted.doubts}
    record |= {"remarks": admitted.remarks, "kernels": kernels_of(admitted.grid)}
    return evolve(result, grid=admitted.source, record=json.dumps(record))


def record_of(result: ResultData, known: Any = None) -> dict[str, Any]:
    """Return the metadata that a file stores beside the arrays.

    `known` is the admitted grid and its fingerprint, if the caller has them already.
    """
    run = json.loads(result.record)
    if result.grid is None:
        return dict(run)
    record = {"settings": settings_of(result), "versions": versions(), "notes": notes_of(result)}
    with jax.enable_x64(run["x64"]):
        admitted, now = known or (None, {"code": {}})
        with contextlib.suppress(Exception):  # An edit may have broken the function since.
            if admitted is None:
                admitted = admission.traced(result.grid)
                now = fingerprint(admitted)
        # Values of a function that has been edited since the run would be another function's.
        same = {name for name, digest in run["code"].items() if now["code"].get(name) == digest}
        temperatures = None
        if admitted is not None and "schedule" in same:
            temperatures = temperature_history(admitted, result.steps)
    stored = {
        "tracer": _software_digest(),
        "code": run["code"],
        "energies": now["energies"] if "energy or start" in same else None,
        "own_proposals": now["own_proposals"] if "move" in same else None,
        **({"observables": now["observables"]} if "observables" in same else {}),
    }
    return {**record, "fingerprint": stored, "temperatures": temperatures}
