"""The two interfaces of evaluation: the function itself, and the objective that methods see."""

import abc
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsa._minimize.state import Point


class Function(abc.ABC):
    """The user's function, compiled or called as it is. It knows nothing about the search.

    Attributes:
        has_gradient: Whether it can give its own gradient, so that no differences are needed.
        value_work, gradient_work: The work that one value counts for, without and with a gradient.
    """

    has_gradient: bool
    value_work = 1.0
    gradient_work = 1.0

    @abc.abstractmethod
    def values(self, call: "Request") -> None:
        """Evaluate the points in order, and append each value to `call.values` at once."""


class Request(NamedTuple):
    """Points for a `Function`, and the lists that it fills. They survive an exception.

    Attributes:
        forgiving: Whether an exception only means that the function is undefined there.
        is_late: If this returns True between two points, the rest are left out.
        gradients: None, unless the gradient of the one point is wanted.
        failures: The messages of any calculations that failed.
    """

    points: np.ndarray
    forgiving: bool
    is_late: Callable[[], Any]
    values: list[float]
    gradients: list[np.ndarray] | None
    failures: list[str]


class Role(enum.Enum):
    """Why a point is evaluated, which decides what is checked and what is recorded."""

    CANDIDATE = enum.auto()  # It is evaluated only if it is feasible, and may become the best.
    DESCENT = enum.auto()  # A descent has checked the constraints. It may become the best.
    PROBE = enum.auto()  # It may be infeasible, and so never becomes the best.
    SAMPLE = enum.auto()  # It is feasible, but one value is too little to make it the best.


class Values(NamedTuple):
    """`energies` are +inf where undefined or infeasible. `violations` are 0 where feasible."""

    energies: np.ndarray
    violations: np.ndarray
    gradient: np.ndarray | None = None

    @property
    def order(self) -> np.ndarray:
        """The indices from best to worst. A feasible point beats every infeasible one."""
        return np.lexsort((self.energies, self.violations))


class Objective(abc.ABC):
    """What methods evaluate: the `Evaluator`, or a wrapper around it. Any call may raise `Stop`."""

    @abc.abstractmethod
    def evaluate(
        self, points: np.ndarray, role: Role = Role.CANDIDATE, *, gradient: bool = False
    ) -> Values:
        """Evaluate the rows of `points`. With `gradient` there must be only one."""

    def energies(self, points: np.ndarray, role: Role = Role.CANDIDATE) -> np.ndarray:
        return self.evaluate(points, role).energies

    def adjusted(self, x: np.ndarray) -> np.ndarray:
        """The nearest point to x that the function may be given, such as x rounded."""
        return x

    def assess(self, found: Point) -> Point:
        """Take a second look at the outcome of a run, in case its energy was only luck."""
        return found


class ObjectiveWrapper(Objective):
    """An objective that passes everything on to another, unless a subclass says otherwise."""

    def __init__(self, inner: Objective) -> None:
        self.inner = inner

    def adjusted(self, x: np.ndarray) -> np.ndarray:
        return self.inner.adjusted(x)

    def assess(self, found: Point) -> Point:
        return self.inner.assess(found)
