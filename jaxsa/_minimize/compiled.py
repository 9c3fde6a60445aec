"""This module traces the user's function in float64, and checks the trace against it."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np
from jax.errors import JAXTypeError

from jaxsa._core.tree import evolve
from jaxsa._minimize.budget import Budget
from jaxsa._tracing import mismatch
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.door import Door, pass_through
from jaxsa._tracing.user_function import is_x64
from jaxsa.problems import _trial_states
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import Terms

LEAST_LOCAL = 64  # With this many sites, the local kernel is worth losing whole-state moves.
LEAST_BUDGET = 128  # A smaller budget cannot pay for the checks, so the function is not compiled.
_SINGLE = "The energy does not run in float64, so it was evaluated in float32."


class NotCompiled(Exception):
    """The function must be called as it is. Its text, if any, says how its trace differs."""


@dataclasses.dataclass
class CompiledFunction:
    """`problem` holds the traces, and `door` the functions beside them."""

    source: Problem
    problem: Problem
    door: Door
    notes: list[str]

    @classmethod
    def of(cls, source: Problem, args: Any, budget: Budget) -> "CompiledFunction":
        """Raises `NotCompiled` if it cannot be traced, or if its trace is another function."""
        try:
            with jax.enable_x64(True):
                source = evolve(source, packed_args=Arguments.of(args))
        except (TypeError, ValueError):  # Such as a dict whose keys JAX cannot sort.
            raise NotCompiled from None

        def traced(x64: bool) -> tuple[Door, CompiledFunction]:
            d = [1] if source.sites >= LEAST_LOCAL else []
            door = Door(source.space.rows, np.float64 if x64 else np.float32, d=d)
            with jax.enable_x64(x64):
                return door, cls(source, source.traced_by(door), door, [] if x64 else [_SINGLE])

        def widest() -> tuple[Door, CompiledFunction]:
            try:
                return traced(True)
            except Exception as error:  # If tracing is not its cause, the first call raises it.
                if "float32" in str(error) and not isinstance(error.__cause__, JAXTypeError):
                    with contextlib.suppress(Exception):
                        return traced(False)
                raise NotCompiled from None

        def states(compiled: CompiledFunction) -> Any:
            return _trial_states.near_starts(source, None, np.inf, compiled.door)

        # If JAX's caches hold a part of the function in float32, bring that up to date first. They
        # would serve its rounded arrays to the trace in float64, and its old values to the user.
        with contextlib.suppress(Exception):
            if not is_x64() and (door := traced(False)[0]).cached:
                pass_through(lambda: traced(False), states)[0].charge(budget, 0)
                if any(user.loops_for_long for user in door.functions):
                    jax.clear_caches()  # The check cannot afford to switch `jax.jit` off for it.
        compiled, found = pass_through(widest, states)
        compiled.charge(budget, 0)
        compiled.refuse(found)
        return compiled

    @property
    def reserve(self) -> int:
        """The number of evaluations to hold back for `settle`."""
        return int(self._whole is not None)

    def settle(self, budget: Budget, unit: np.ndarray, *, checks: bool) -> None:
        """Replace the best energy by the function's own, and if the budget allows, check there."""
        if not np.isfinite(budget.energy):
            return
        rows, spent = self.source.space.rows, self.door.evaluations
        states = _trial_states.around(self.source, budget.x.reshape(rows), unit.reshape(rows))
        agrees, found = False, None
        if (user := self._whole) is not None:
            inputs = (self.source.space.from_rows(budget.x.reshape(rows)),)
            if (own := user.itself(inputs, numpy=True, jit=True)) is not None:
                agrees = mismatch.is_close(own[0], budget.energy, user.eps)
                budget.correct(float(own[0]))
            if user.cached:  # That call can leave an array in JAX's cache, in float64.
                user.retraced(x64=user.x64)
        if checks and not agrees:
            found = self.door.compare([states.astype(self.door.dtype)], roles=("energy",))
        self.charge(budget, spent)
        self.refuse(found)

    @property
    def _whole(self) -> Any:
        """The user's function, unless it is built in or is one term of a sum."""
        whole = not isinstance(self.source.energy, Terms)
        return next(iter(self.door.checked("energy")), None) if whole else None

    def charge(self, budget: Budget, before: int) -> None:
        """The checks count as evaluations, but not as work of the search. A term is neither."""
        if self._whole is not None:
            budget.spend(self.door.evaluations - before, weight=0)

    def refuse(self, found: mismatch.Mismatch | None) -> None:
        if found is not None and found.error is not None:
            raise found.error
        if found is not None and not found.rounding:
            raise NotCompiled(found.text)
