"""`jaxsa.kernel`: one chain as two pure functions, on the code that `sweep` runs."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsa._core import checks, derivatives
from jaxsa._core.tree import evolve, node, static
from jaxsa._engine import admission, choice, fast_path, start
from jaxsa._engine.grid import Grid
from jaxsa._kernels.indexed import Indexed, Local
from jaxsa._kernels.kernel import Carry
from jaxsa._kernels.spins import SpinsInOrder
from jaxsa._kernels.state import Cell, Tally
from jaxsa.problems._problem import Problem

_no_derivative = derivatives.forbidding(
    "a derivative through Metropolis steps ignores their decisions, so it is biased: use "
    "jaxsa.acceptance or jaxsa.jump_distance, or jax.lax.stop_gradient"
)


@node
class State:
    """One chain between steps. `x` is where it is, and `energy` is the energy there."""

    x: Any
    memory: Any  # What an adaptive move has learnt.
    phase: Any  # The number of its steps, modulo the number of sites that can move.
    known_energy: Any  # None on the fast path, where a running sum would drift.
    sound: Any  # False once a step has been given an invalid σ² or T as a tracer.
    evaluate: Callable[[Any], Any] = static()

    @property
    def energy(self) -> Any:
        """On the fast path this is a full evaluation, which is made only if you read it."""
        known = self.evaluate(self.x) if self.known_energy is None else self.known_energy
        return jnp.where(self.sound, known, jnp.nan)


class Info(NamedTuple):
    """What became of one proposal."""

    accepted: Any
    jump_distance: Any  # The squared distance moved: zero unless accepted.
    nonfinite: Any  # Whether it was rejected for a NaN or infinite energy.


def kernel(problem: Problem, d: int = 1, **options: Any) -> tuple[Any, Any]:
    """The pure `init` and `step` of one chain, for your own `jit`, `vmap` and `lax.scan`.

    ``init(x)`` returns a state, with `.x` and `.energy`. ``step(key, state, sigma2, temperature)``
    makes one proposal. It returns the next state, and an info with `.accepted`, `.jump_distance`
    and `.nonfinite`. If a traced `sigma2` or `temperature` is invalid, the energy becomes NaN.
    Neither function has a derivative. Discrete sites ignore `sigma2`, which must still be positive.

    The problem's functions are traced now, so call `kernel` again after you edit one.

    Args:
        problem: What to sample or anneal. Its bounds and its fast path are used.
        d: How many sites a step moves.
        **options: `Grid`'s move, order, variance, dtype, kernel and platform.

    >>> import jaxsa
    >>> init, step = jaxsa.kernel(jaxsa.problems.rosenbrock(2))
    >>> keys = jax.random.split(jax.random.key(0), 1000)
    >>> state, info = jax.lax.scan(lambda s, key: step(key, s, 0.01, 0.0), init([-1, 0]), keys)
    >>> bool(state.energy < 101), info.accepted.shape
    (True, (1000,))
    """
    checks.no_unknown(
        "jaxsa.kernel", options, ("move", "order", "variance", "dtype", "kernel", "platform")
    )
    given = Grid(problem, d=checks.integer("d", d), **options)
    admitted = admission.admit(given, tickets=False, finds=("terms",))
    checks.warn(admitted.doubts)
    grid = admitted.grid
    space = problem.space
    d = grid.d[0]
    if grid.kernel == "auto" and grid.problem.found and grid.problem.found.running_sums:
        grid = fast_path.with_structure(grid, None)  # A state has no place to keep those sums.
    model = start.model_of(grid)
    chosen = choice.kernel_for(choice.unfused(grid), d)
    if isinstance(chosen, SpinsInOrder):  # Its state takes another form for a whole block.
        chosen = Local(1, d, cycle=chosen.cycle)
    chosen = dataclasses.replace(chosen, block=1)
    d = grid.sites_drawn(d)

    def evaluate(x: Any) -> Any:
        one = jnp.vectorize(model.problem.energy_of_rows, signature="(n,k)->()")
        return one(jnp.asarray(space.to_rows(x), grid.dtype if space.domains else None))

    def init(x: Any) -> State:
        rows = space.read_state("x", x)
        if rows.shape != space.rows:
            raise ValueError(f"init takes one state, got {rows.shape[:-2]} of them: use jax.vmap")
        problem.check_start("x", rows)
        rows = jnp.asarray(rows, grid.dtype)
        x = space.from_rows(rows if model.box is None else model.box.admit(rows))
        memory = jax.tree.map(jnp.asarray, model.move.init_memory(space, grid.dtype))
        energy = None if isinstance(chosen, Local) else evaluate(x)
        return State(x, memory, jnp.int32(0), energy, jnp.asarray(True), evaluate)

    @jax.jit
    def advance(key: Any, state: State, sigma2: Any, temperature: Any) -> tuple[State, Info]:
        x = space.to_rows(state.x).astype(grid.dtype)
        zero = jnp.zeros((), grid.dtype)
        index = jnp.int32(0)
        cell = Cell(jnp.int32(d), jnp.sqrt(sigma2 / (d if grid.variance == "budget" else 1)))
        energy = zero if state.known_energy is None else state.known_energy
        lead = index if isinstance(chosen, Indexed) else x  # Nothing reads the lowest state.
        carry = Carry(x, energy, lead, zero, zero, Tally(zero, zero, zero, zero), state.memory)
        draws = chosen.draw(model, cell, carry, jax.random.bits(key, (2,), jnp.uint32))
        draw = jax.tree.map(lambda rows: rows[0], draws)
        if chosen.cycle is not None:
            draw = evolve(draw, subset=chosen.in_turn(cell, chosen.turns(state.phase[None])[0]))
        carry = chosen.step(model, cell, carry, draw, temperature, index)[0]
        x, tally = _no_derivative((carry.x, carry.recent))
        sound = state.sound & (sigma2 > 0) & (temperature >= 0) & jnp.isfinite(sigma2 + temperature)
        phase = (state.phase + 1) % len(space.movable)
        known = None if state.known_energy is None else carry.energy
        state = evolve(state, x=space.from_rows(x), known_energy=known, sound=sound)
        info = Info(tally.accepted > 0, jnp.where(sound, tally.jump, jnp.nan), tally.nonfinite > 0)
        return evolve(state, memory=model.move.close_block(carry.memory), phase=phase), info

    def step(key: Any, state: State, sigma2: Any, temperature: Any) -> tuple[State, Info]:
        given = (
            checks.scalar("sigma2", sigma2),
            checks.scalar("temperature", temperature, or_zero=True),
        )
        state, info = advance(key, state, *(one.astype(grid.dtype) for one in given))
        return evolve(state, x=space.in_order(state.x)), info

    return init, step
