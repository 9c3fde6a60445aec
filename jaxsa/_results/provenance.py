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
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsa._core.cache import bounded_jit
from jaxsa._core.streams import fused_key
from jaxsa._core.tree import evolve, to_host
from jaxsa._engine import admission, start
from jaxsa._kernels.state import Model
from jaxsa._results.data import ResultData
from jaxsa._results.notes import notes_of
from jaxsa._results.settings import plain, settings_of, versions
from jaxsa._tracing.traced import digest_of
from jaxsa._tracing.user_function import is_x64
from jaxsa.moves._move import Selection
from jaxsa.problems._structure import Terms
from jaxsa.schedules._schedules import sample

R = TypeVar("R", bound=ResultData)
PROBES = 16  # States at which the energy is recorded, and at which stored chains are checked.


def _probe_states(dtype: str, model: Model) -> Array:
    """Points scattered about the starts, at several distances."""

    def one(i: Array) -> Array:
        x = model.problem.first_state(jnp.full(2, i, jnp.uint32), model.box).astype(dtype)
        # This pattern is arbitrary, but stored fingerprints depend on it, so it must not change.
        pattern = ((jnp.arange(x.size) % 97 + 1) * (7 * i + 3) % 101 / 50 - 1).reshape(x.shape)
        x += ((1 + abs(x)) * pattern * 0.25 ** (i % 4)).astype(dtype)
        return x if model.box is None else jnp.clip(x, model.box.low, model.box.high)

    return jnp.asarray(jax.lax.map(one, jnp.arange(PROBES)))


@bounded_jit
def energies_at(model: Model, states: Array) -> Array:
    return jnp.asarray(jax.lax.map(model.problem.energy_of_rows, states))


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
    energy, door = admitted.source.problem.energy, admitted.door
    kind = type(energy).__name__ if isinstance(energy, Terms) else ""
    if admitted.source.problem.on_host:
        kind = _bytecode(getattr(energy.function, "__code__", None))  # type: ignore[attr-defined]
    return {
        "energy or start": digest_of(kind, door.digest("energy", "start")),
        "move": door.digest("move"),
        "schedule": door.digest("schedule"),
    }


def fingerprint(admitted: admission.Admitted) -> dict[str, Any]:
    """Identify the grid's functions by digests of their code and their values at fixed points."""
    dtype, model = admitted.grid.dtype, to_host(start.model_of(admitted.grid))
    energies = energies_at(model, bounded_jit(_probe_states, 1)(dtype, model))
    values = {"energies": energies, "proposal": bounded_jit(_probe_proposal, 1)(dtype, model)}
    return {"tracer": _software_digest(), "code": _code_digests(admitted), **plain(values, dtype)}


def temperature_history(admitted: admission.Admitted, steps: int) -> list[Any]:
    """The temperature at points across the first `steps` steps."""
    grid = admitted.grid
    history: list[Any] = plain(sample(grid.held_schedule, steps, grid.steps)[1], grid.dtype)
    return history[: steps and None]


def labelled(result: R, admitted: admission.Admitted) -> R:
    """Attach to a result the user's own grid, and the digests that its functions had in the run."""
    record = {"code": _code_digests(admitted), "x64": is_x64(), "doubts": admitted.doubts}
    record["remarks"] = admitted.remarks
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
        "proposal": now["proposal"] if "move" in same else None,
    }
    return {**record, "fingerprint": stored, "temperatures": temperatures}
