"""The formula that elements of one kind share, with the coordinates and constants of each."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsa._terms.costs import cost_of
from jaxsa._terms.elements import CONSTANT, COORDINATE, LONG_SUM, SUM, Kind, Origin, ScalarOperation
from jaxsa._terms.obstacle import OWN_CHANGE, Obstacle

_MOST_STEPS = 1000  # The most operations in one term.
_DEEPEST = 200  # The longest chain of dependent operations, which `formula_of` follows recursively.
_EVEN = ("abs", "cos", "cosh", "square")
_ODD = ("asin", "asinh", "atan", "atanh", "erf", "round", "sign", "sin", "sinh", "tan", "tanh")


class Column(NamedTuple):
    """The values that one constant of a formula takes, with an entry for each term."""

    values: np.ndarray  # If the origin is unknown, these are indices into `pool`.
    origin: Origin
    pool: Any = None

    def taking(self, terms: Any) -> "Column":
        return self._replace(values=self.values[terms])

    def at(self, terms: Any) -> Any:
        return self.values[terms] if self.pool is None else self.pool[self.values[terms]]

    @property
    def is_uniform(self) -> bool:
        return bool((self.values == self.values[0]).all())


class Step(NamedTuple):
    """One operation of a formula, whose `inputs` are the indices of earlier steps.

    For a coordinate or a constant, the only input is its index among the coordinates or constants.
    """

    operation: ScalarOperation
    inputs: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function of some coordinates and constants, whose value is that of its last step."""

    steps: tuple[Step, ...]

    def __call__(self, coordinates: Sequence[Any], constants: Sequence[Any]) -> Any:
        values: list[Any] = []
        for operation, inputs in self.steps:
            if operation.name in (COORDINATE, CONSTANT):
                given = coordinates if operation.name == COORDINATE else constants
                values.append(jnp.asarray(given[inputs[0]], operation.dtype))
            else:
                values.append(operation.run(*(values[k] for k in inputs)))
        return values[-1]

    @property
    def cost(self) -> float:
        return sum(cost_of(step.operation.name) for step in self.steps)

    def cost_of_one_site(self, slots: Sequence[int]) -> float:
        """The cost of the steps that depend on only one site, given each coordinate's site."""
        sites: list[set[int]] = []
        for operation, inputs in self.steps:
            if operation.name in (COORDINATE, CONSTANT):
                sites.append({slots[inputs[0]]} if operation.name == COORDINATE else set())
            else:
                sites.append(set().union(*(sites[k] for k in inputs)))
        alone = (step for step, own in zip(self.steps, sites, strict=True) if len(own) == 1)
        return sum(cost_of(step.operation.name) for step in alone)

    def is_same_for(self, first: Sequence[Hashable], second: Sequence[Hashable]) -> bool:
        """Whether two ways of naming the coordinates are sure to give the same value.

        Each step is put in a normal form, as a sign times a numbered expression, by the rules that
        sums and products commute, and that functions are even or odd.
        """
        numbers: dict[Hashable, int] = {}

        def value(names: Sequence[Hashable]) -> tuple[int, int]:
            forms: list[tuple[int, int]] = []
            for operation, inputs in self.steps:
                form: Hashable
                if operation.name in (COORDINATE, CONSTANT):
                    sign = 1
                    form = operation, names[inputs[0]] if operation.name == COORDINATE else inputs
                else:
                    sign, form = _normal_form(operation, [forms[k] for k in inputs])
                forms.append((numbers.setdefault(form, len(numbers)), sign))
            return forms[-1]

        return value(first) == value(second)


def _normal_form(operation: ScalarOperation, inputs: list[tuple[int, int]]) -> tuple[int, Hashable]:
    """The sign and the expression of a step, whose inputs are each an expression and a sign."""
    name = operation.name
    expressions = tuple(expression for expression, _ in inputs)
    sign = int(np.prod([own for _, own in inputs]))
    if name in ("eq", "ne"):
        return 1, (operation, tuple(sorted(inputs)))
    if operation.dtype.kind not in "fi":
        return 1, (operation, tuple(inputs))
    if name in ("add", "sub", SUM):
        last = inputs[-1][0], -inputs[-1][1] if name == "sub" else inputs[-1][1]
        summands = sorted([*inputs[:-1], last])
        return summands[0][1], (SUM, tuple((one, own * summands[0][1]) for one, own in summands))
    if name == "mul":
        return sign, (operation, tuple(sorted(expressions)))
    if name in _EVEN or (name == "integer_pow" and dict(operation.params)["y"] % 2 == 0):  # type: ignore[operator]
        return 1, (operation, expressions)
    if name in (*_ODD, "div", "integer_pow", "neg"):
        return sign, (operation, expressions)
    return 1, (operation, tuple(inputs))


def formula_of(kind: Kind, rows: np.ndarray) -> tuple[Formula, list[np.ndarray], list[Column]]:
    """The formula of some elements, and for each of them the coordinates and the constants."""
    steps: list[Step] = []
    coordinates: list[np.ndarray] = []
    columns: list[Column] = []
    seen: dict[tuple[Kind, bytes], int] = {}

    def visit(own: Kind, rows: np.ndarray, depth: int) -> int:
        if (key := (own, rows.tobytes())) in seen:
            return seen[key]
        if own.name == LONG_SUM or len(steps) > _MOST_STEPS or depth > _DEEPEST:
            reason = f"`{kind.name}` makes a term that is too large to be worth evaluating alone"
            raise Obstacle(reason, OWN_CHANGE, kind.operation.locate())
        if own.name == COORDINATE:
            inputs = [len(coordinates)]
            coordinates.append(rows)
        elif own.name == CONSTANT:
            inputs = [len(columns)]
            if own.is_known:
                columns.append(Column(own.table[rows], own.origin))
            else:
                columns.append(Column(rows, own.origin, own.table))
        else:
            inputs = []
            for k, operand in enumerate(own.operands):
                inputs.append(visit(operand, own.table[rows, k], depth + 1))
        seen[key] = len(steps)
        steps.append(Step(own.operation, tuple(inputs)))
        return seen[key]

    visit(kind, rows.astype(np.int32), 0)
    return Formula(tuple(steps)), coordinates, columns
