"""Real states at which to compare a problem's traced functions with the functions themselves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsa._core.tree import is_traced
from jaxsa._tracing import mismatch
from jaxsa._tracing.context import TraceContext, example_keys
from jaxsa.problems._box import Box
from jaxsa.problems._problem import Problem
from jaxsa.problems._starts import UniformStart


def around(problem: Problem, state: np.ndarray, step: Any) -> np.ndarray:
    """The state and its `nudged` neighbours, all in bounds. `step` is a typical move's length."""
    box = None if problem.low is None else Box.of(problem.low, problem.high, "reject", state.dtype)
    low, high = (-np.inf, np.inf) if box is None else (box.low, box.high)
    with np.errstate(over="ignore"):
        step = np.minimum(np.minimum(step, high - low), 1 + abs(state))
    states = mismatch.nudged(np.clip(state, low, high).astype(state.dtype), step, low, high)
    space = problem.space
    random = np.random.default_rng(0)
    states[:, space.discrete_sites] = state[space.discrete_sites]
    for near in states[1:] if space.is_discrete else ():  # Here the least nudge is a whole step.
        domain, sites = space.discrete_parts[random.integers(len(space.domains))]
        near[sites, 0] = domain.neighbour(state[sites, 0], random)
    return states


def near_starts(
    problem: Problem, starts: Any, step: Any, context: TraceContext
) -> Iterator[np.ndarray]:
    """Two states where chains begin, each with the states `around` it."""
    if is_traced((starts, problem.start_rows, problem.low)):
        return
    rows = problem.space.rows
    draw = problem.draw_start
    random = np.random.default_rng(0)
    states: Any
    if starts is not None:
        states = np.asarray(starts).reshape(-1, *rows)[[0, -1]]
    elif problem.start_rows is not None:  # A start such as all zeros can hide most of the function.
        step = np.minimum(step, 1 + abs(problem.start_rows))
        states = problem.start_rows + step * np.stack([np.zeros(rows), random.uniform(-1, 1, rows)])
        states[1:] = problem.space.with_samples(states[1:], random)
    elif isinstance(draw, UniformStart):
        states = draw.sample(random, 2)
    elif draw is None:
        states = random.random((2, *rows))
        if problem.low is not None:
            with np.errstate(invalid="ignore"):  # Discrete sites have no bounds.
                states = np.asarray(problem.low) * (1 - states) + np.asarray(problem.high) * states
        states = problem.space.with_samples(states, random)
    else:
        keys = example_keys(np.empty(2))
        states = [user.compiled((key,)) for user in context.checked("start") for key in keys]
    for state in states:
        with np.errstate(over="ignore"):
            state = np.asarray(state, context.dtype).reshape(rows)
        if np.isfinite(state).all():
            problem.space.check_domains("x0", state)
            yield around(problem, state, step)
