"""A function that is called as it is: point by point, by workers, or vectorized."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsa._core.space import Space, as_state
from jaxsa._minimize import blas
from jaxsa._minimize.evaluate.objective import Function, Request
from jaxsa._minimize.evaluate.precision import Precision
from jaxsa._minimize.evaluate.processes import Processes
from jaxsa._minimize.evaluate.worker import Call, Failure
from jaxsa.problems._host import OfElements, WithGradient, as_energy, describe_value, state_of


class Calling(NamedTuple):
    """How the user wants the function called.

    Attributes:
        workers: A number of processes, or a function like `map`.
        jac: A function for the gradient; True if the function returns it too; False to take
            differences; or None to use whatever is available.
    """

    workers: int | Callable[..., Iterable[Any]] = 1
    vectorized: bool = False
    jac: Callable[..., Any] | bool | None = None

    @property
    def is_plain(self) -> bool:
        return self.workers == 1 and not self.vectorized


class UncompiledFunction(Function):
    """A lone point is always evaluated in this process. `close` ends any workers.

    Attributes:
        elements: The symbol of each atom, if the function is an ASE calculator.
    """

    def __init__(self, call: Call, space: Space, calling: Calling, precision: Precision) -> None:
        self._call = call
        self._space = space
        self.calling = calling
        self._precision = precision
        self._errors = np.geterr()  # The user's own setting, which the search changes.
        self._processes: Processes | None = None
        self.elements = call.function.elements if isinstance(call.function, OfElements) else ()
        has_forces = calling.jac is None and isinstance(call.function, WithGradient)
        self.has_gradient = bool(calling.jac) or has_forces

    def close(self) -> None:
        if self._processes is not None:
            self._processes.close()

    def values(self, call: Request) -> None:
        is_lazy = not (self.calling.vectorized or callable(self.calling.workers))
        with np.errstate(**self._errors), blas.released():
            first = self._choose_precision(call) if not self._precision.is_chosen else []
            with jax.enable_x64(self._precision.x64):
                rest = call.points[len(first) :]
                outputs = itertools.chain(first, self._outputs(rest, call.forgiving))
                for x in call.points:
                    if is_lazy and call.values and call.is_late():
                        break
                    call.values.append(math.nan)  # The call counts even if it raises.
                    output = next(outputs)
                    call.values[-1] = self._energy(output, call.failures)
                    if call.gradients is not None and math.isfinite(call.values[-1]):
                        call.gradients.append(self._gradient(x, output))

    def _choose_precision(self, call: Request) -> list[Any]:
        """Evaluate the first point, and return its output unless it must be done in float64."""
        with jax.enable_x64(False):
            first = list(self._outputs(call.points[:1], call.forgiving))
        self._precision.choose(self._call.__call__, self._argument(call.points[:1]), first)
        return [] if self._precision.x64 else first

    def _argument(self, points: np.ndarray) -> Any:
        return state_of(self._space, points if self.calling.vectorized else points[0])

    def _energy(self, output: Any, failures: list[str]) -> float:
        if isinstance(output, Failure):
            failures += [output.message] if output.message else []
            return math.nan
        if self.calling.jac is True:
            return as_energy(_pair(output)[0])
        if isinstance(output, tuple) and len(output) == 2:
            raise ValueError(
                "the energy must return one real number, but it returned a tuple of 2 items: "
                "give jac=True if they are the value and the gradient"
            )
        return as_energy(output)

    def _gradient(self, x: np.ndarray, output: Any) -> np.ndarray:
        jac, function = self.calling.jac, self._call.function
        if isinstance(function, WithGradient) and not jac:
            return np.ravel(function.gradient(x))
        given = jac(self._argument(x[None]), *self._call.args) if callable(jac) else output[1]
        leaves, tree = jax.tree.flatten(as_state("the gradient", given))
        gradient = np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)
        if tree != self._space.tree or len(gradient) != len(x):
            raise ValueError(
                f"the gradient must have the form of x, with {len(x)} numbers, but it was "
                f"{describe_value(given)}"
            )
        return gradient

    def _outputs(self, points: np.ndarray, forgiving: bool) -> Iterator[Any]:
        call = self._call._replace(forgiving=forgiving)
        workers = self.calling.workers
        states = (state_of(self._space, x) for x in points)
        if self.calling.vectorized and len(points):
            yield from self._one_each(call(self._argument(points)), len(points))
        elif workers == 1 or len(points) <= 1:
            yield from map(call.__call__, states)
        elif not callable(workers):
            self._processes = self._processes or Processes(workers, self._call)
            yield from self._processes.map(list(states), forgiving=forgiving)
        elif len(outputs := list(workers(call, list(states)))) == len(points):
            yield from outputs
        else:
            raise ValueError(
                f"workers must act like map, but it gave {len(outputs)} values for {len(points)} "
                "points"
            )

    def _one_each(self, output: Any, count: int) -> list[Any]:
        """Split the output of a vectorized call. A gradient is only ever wanted for one point."""
        if isinstance(output, Failure):
            return [output] * count
        values, gradient = _pair(output) if self.calling.jac is True else (output, None)
        with contextlib.suppress(ValueError, TypeError):
            if np.size(values) == count and not np.iscomplexobj(values):
                flat: Any = np.ravel(np.ma.filled(np.ma.asarray(values, float), np.nan))
                return [one if gradient is None else (one, gradient) for one in flat]
        raise ValueError(
            f"with vectorized=True the function gets {count} points along the last axis of x, and "
            f"must return a real number for each, but it returned {describe_value(values)}"
        )


def _pair(output: Any) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise ValueError(
            "with jac=True the function must return its value and its gradient, but it returned "
            f"{describe_value(output)}"
        )
    return output[0], output[1]
