"""Trace the user's function in float64, and check the trace against the function itself."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.errors import JAXTypeError

from jaxsa._core.tree import evolve
from jaxsa._minimize.state import Point
from jaxsa._tracing import mismatch
from jaxsa._tracing.arguments import Arguments
from jaxsa._tracing.context import TraceContext, pass_through
from jaxsa._tracing.user_function import UserFunction, is_x64
from jaxsa.problems import _trial_states
from jaxsa.problems._problem import Problem
from jaxsa.problems._structure import Terms

# From this many sites on, one-site steps on a fast path beat moves of the whole state.
MANY_SITES = 64
CHECK_COST = 32  # A check of the trace at one point takes at most about this many evaluations.


class NotCompiled(Exception):
    """The function must be called as it is. `text`, if any, says how its trace differs from it."""

    def __init__(self, text: str = "", evaluations: int = 0) -> None:
        self.text = text
        self.evaluations = evaluations


class CheckedTrace:
    """`problem` holds the traces of the functions in `source`, which agree with them so far.

    Raises:
        NotCompiled: If the function cannot be traced, or if its trace is another function.
    """

    def __init__(self, source: Problem, args: Any) -> None:
        try:
            with jax.enable_x64(True):
                self._source = evolve(source, packed_args=Arguments.of(args))
        except (TypeError, ValueError):  # Such as a dict whose keys JAX cannot sort.
            raise NotCompiled from None
        self._spent = 0
        # If JAX's caches hold a part of the function in float32, bring that up to date first.
        # Otherwise the float64 trace would get rounded arrays from the caches, and the user would
        # get outdated values.
        with contextlib.suppress(Exception):
            if not is_x64() and (context := self._trace(x64=False)[0]).cached:
                pass_through(lambda: self._trace(x64=False), self._first_states)
                self._spent = self.evaluations
                if any(user.loops_for_long for user in context.functions):
                    jax.clear_caches()  # The check cannot afford to switch `jax.jit` off for it.
        self.problem, found = pass_through(self._trace_in_float64, self._first_states)
        self._refuse(found)

    def _trace(self, *, x64: bool) -> tuple[TraceContext, Problem]:
        d = [1] if self._source.sites >= MANY_SITES else []
        self._context = TraceContext(
            self._source.space.rows, np.float64 if x64 else np.float32, d=d
        )
        with jax.enable_x64(x64):
            return self._context, self._source.traced_by(self._context)

    def _trace_in_float64(self) -> tuple[TraceContext, Problem]:
        try:
            return self._trace(x64=True)
        except Exception as error:  # If tracing is not its cause, the first call raises it again.
            if "float32" in str(error) and not isinstance(error.__cause__, JAXTypeError):
                with contextlib.suppress(Exception):
                    return self._trace(x64=False)
            raise NotCompiled from None

    def _first_states(self, problem: Problem) -> Any:
        return _trial_states.near_starts(self._source, None, np.inf, self._context)

    @property
    def is_float32(self) -> bool:
        return bool(self._context.dtype == np.float32)

    @property
    def own_function(self) -> UserFunction | None:
        """The user's function, unless it is built in or is one term of a sum."""
        is_whole = not isinstance(self._source.energy, Terms)
        return next(iter(self._context.checked("energy")), None) if is_whole else None

    @property
    def evaluations(self) -> int:
        """How often the checks have evaluated the energy. A single term does not count."""
        return 0 if self.own_function is None else self._spent + self._context.evaluations

    def own_energy(self, best: Point, unit: np.ndarray, *, may_check: bool) -> float:
        """Return the function's own value at the best point. If it differs, check the trace."""
        space = self._source.space
        energy = best.energy
        agrees = False
        rows = best.x.reshape(space.rows)
        if (user := self.own_function) is not None:
            if (own := user.itself((space.from_rows(rows),), numpy=True, jit=True)) is not None:
                energy = float(own[0])
                agrees = mismatch.is_close(energy, best.energy, user.eps)
            if user.cached:  # That call can leave an array in JAX's cache, in float64.
                user.retraced(x64=user.x64)
        if may_check and not agrees:
            states = _trial_states.around(self._source, rows, unit.reshape(space.rows))
            self._refuse(
                self._context.compare([states.astype(self._context.dtype)], roles=("energy",))
            )
        return energy

    def _refuse(self, found: mismatch.Mismatch | None) -> None:
        if found is not None and found.error is not None:
            raise found.error
        if found is not None and not found.rounding:
            raise NotCompiled(found.text, self.evaluations)
