"""A record of every number that a function computes, and of the numbers that it came from.

Each such number is an element, and has an id. An array that depends on the state is held as an
array of ids, so an operation that only moves numbers about is just applied to the ids.

Elements that are computed by the same formula, from whatever coordinates and constants, are of one
kind. A kind holds its elements in a table, so the work is done on whole arrays. An id is the number
of a kind in its high bits, and the row of that kind's table in its low bits.
"""

import dataclasses
import enum
import functools
import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsa._terms import obstacle

Ids = np.ndarray
COORDINATE = "coordinate"
CONSTANT = "constant"
SUM = "sum"
LONG_SUM = "long sum"
SHORT = 32  # A reduction over at most this many numbers can be part of one term.
_ROW_BITS = 32

# From finite inputs these give finite outputs, so a term made of them vanishes if its weight does.
_KEEP_FINITE = {
    *"""
    abs add add_any and atan atan2 ceil clamp convert_element_type cos eq erf floor ge gt le
    logistic lt max min mul ne neg not or round select_n sign sin square sub sum tanh
    """.split()  # noqa: SIM905
}


class Origin(enum.IntEnum):
    """Where a constant came from. One that is made of several has the highest of their origins."""

    COMPILED = 0  # It is written in the function, so it may be compiled in.
    PASSED = 1  # It is from `args` or a large array, so a new value should not compile again.
    UNKNOWN = 2  # It is a tracer, or stands in for one, so nothing may depend on its value.


class Constant(NamedTuple):
    """An array that does not depend on the state."""

    value: Any
    origin: Origin = Origin.COMPILED


Value = Ids | Constant


def is_known(value: Value) -> bool:
    """Whether it is a constant whose numbers the analysis may rely on."""
    return isinstance(value, Constant) and value.origin != Origin.UNKNOWN


@dataclasses.dataclass(frozen=True)
class ScalarOperation:
    """A function of scalars. Operations that compare equal compute the same function."""

    name: str
    dtype: Any  # The type of its output.
    params: tuple[tuple[str, Hashable], ...] = ()
    run: Any = dataclasses.field(default=None, compare=False)
    locate: Callable[[], str] = dataclasses.field(default=str, compare=False)  # Its source line.

    @property
    def keeps_finite(self) -> bool:
        if self.name == "integer_pow":
            return dict(self.params)["y"] >= 0  # type: ignore[operator]
        return self.name in _KEEP_FINITE


def folding(name: str, combine: Callable[[Any, Any], Any], dtype: Any) -> ScalarOperation:
    """An operation that combines any number of inputs, from the left."""
    return ScalarOperation(name, np.dtype(dtype), (), lambda *all_: functools.reduce(combine, all_))


def conversion(dtype: Any) -> ScalarOperation:
    return ScalarOperation("convert_element_type", np.dtype(dtype), (), lambda a: a.astype(dtype))


@dataclasses.dataclass(eq=False)
class Kind:
    """Elements that share a formula.

    The table of a constant holds values. That of an operation holds, for each element, the row of
    each operand in its own kind. A long sum has operands of any kinds, whose ids are in `summands`.
    """

    number: int  # Higher than that of any of its operands.
    operation: ScalarOperation
    operands: tuple["Kind", ...] = ()
    varies: bool = True  # Whether it depends on the state.
    finite: bool = True  # Whether it is sure to be finite at every finite state.
    origin: Origin = Origin.COMPILED  # Only meaningful for a constant.
    # For long sums, the ids of all summands. Each row of the table then holds the offset of one sum
    # in this array, and its length.
    summands: Any = None
    count: int = 0
    _chunks: list[Any] = dataclasses.field(default_factory=list)

    @property
    def name(self) -> str:
        return self.operation.name

    @property
    def dtype(self) -> Any:
        return self.operation.dtype

    @property
    def is_known(self) -> bool:
        return self.name == CONSTANT and self.origin != Origin.UNKNOWN

    @property
    def table(self) -> Any:
        if len(self._chunks) > 1:
            in_numpy = all(isinstance(chunk, np.ndarray) for chunk in self._chunks)
            self._chunks = [(np if in_numpy else jnp).concatenate(self._chunks)]
        return self._chunks[0]

    def extend(self, rows: Any) -> Ids:
        self._chunks.append(rows)
        self.count += len(rows)
        return self.ids(np.arange(self.count - len(rows), self.count))

    def ids(self, rows: np.ndarray) -> Ids:
        return np.asarray(rows + np.int64(self.number << _ROW_BITS))


class Elements:
    """All kinds of element of one function."""

    def __init__(self) -> None:
        self.kinds: list[Kind] = []
        self._by_formula: dict[Hashable, Kind] = {}
        self._numbers = 0

    def spend(self, numbers: int) -> None:
        """Count `numbers` more elements of work, and raise an `Obstacle` beyond the limit."""
        self._numbers += numbers
        if self._numbers > obstacle.MOST_NUMBERS:
            raise obstacle.too_many_numbers()

    def _new_kind(self, operation: ScalarOperation, **fields: Any) -> Kind:
        self.kinds.append(Kind(len(self.kinds), operation, **fields))
        return self.kinds[-1]

    def _kind(self, operation: ScalarOperation, **fields: Any) -> Kind:
        key = operation, *fields.values()
        if key not in self._by_formula:
            self._by_formula[key] = self._new_kind(operation, **fields)
        return self._by_formula[key]

    def coordinates(self, count: int, dtype: Any) -> Ids:
        """Create `count` new inputs, in rows 0, 1, 2, ... of a new kind, and return their ids."""
        return self._new_kind(ScalarOperation(COORDINATE, np.dtype(dtype))).extend(np.arange(count))

    def ids(self, value: Value) -> Ids:
        """Return the ids of an array. A constant is recorded first, without broadcast copies."""
        if not isinstance(value, Constant):
            return value
        array = value.value
        finite = False
        if value.origin != Origin.UNKNOWN:
            array = np.asarray(array[tuple(slice(None if step else 1) for step in array.strides)])
            finite = bool(np.isfinite(array).all())
        operation = ScalarOperation(CONSTANT, np.dtype(array.dtype))
        kind = self._kind(operation, varies=False, finite=finite, origin=value.origin)
        return np.broadcast_to(kind.extend(array.ravel()).reshape(array.shape), value.value.shape)

    def by_kind(self, ids: Ids) -> Iterator[tuple[Kind, Any, np.ndarray]]:
        """For each kind among `ids`, yield it, an index that selects its ids, and their rows."""
        for (kind,), chosen in self._by_kinds([ids]):
            yield kind, chosen, ids[chosen].astype(np.int32)

    def _by_kinds(self, columns: Sequence[Ids]) -> Iterator[tuple[tuple[Kind, ...], Any]]:
        numbers = [column >> _ROW_BITS for column in columns]
        for chosen in equal_rows(numbers):
            yield tuple(self.kinds[column[chosen][0]] for column in numbers), chosen

    def apply(self, operation: ScalarOperation, *inputs: Value) -> Ids:
        """The ids of an operation on each element of the inputs, which are broadcast."""
        arrays = np.broadcast_arrays(*map(self.ids, inputs))
        self.spend(arrays[0].size)
        columns = [array.ravel() for array in arrays]
        outputs = np.empty(arrays[0].size, np.int64)
        for operands, chosen in self._by_kinds(columns):
            varies = any(one.varies for one in operands)
            finite = operation.keeps_finite and all(one.finite for one in operands)
            kind = self._kind(operation, operands=operands, varies=varies, finite=finite)
            rows = np.stack([column[chosen].astype(np.int32) for column in columns], axis=1)
            outputs[chosen] = kind.extend(rows)
        return outputs.reshape(arrays[0].shape)

    def product(self, a: Value, b: Value, dtype: Any) -> Ids:
        return self.apply(folding("mul", operator.mul, dtype), a, b)

    def sums(self, summands: Ids, counts: np.ndarray, dtype: Any) -> Ids:
        """The sums of consecutive stretches of `summands`, which have these lengths."""
        begins = np.cumsum(counts) - counts
        outputs = np.empty(len(counts), np.int64)
        if (long := counts > SHORT).any():
            kinds = np.flatnonzero(np.bincount(summands >> _ROW_BITS))
            finite = all(self.kinds[number].finite for number in kinds)
            operation = ScalarOperation(LONG_SUM, np.dtype(dtype))
            kind = self._new_kind(operation, finite=finite, summands=summands)
            outputs[long] = kind.extend(np.stack([begins, counts], axis=1)[long])
        if not long.all():
            outputs[~long] = self._short_sums(summands, begins[~long], counts[~long], dtype)
        return outputs

    def _short_sums(self, summands: Ids, begins: Any, counts: np.ndarray, dtype: Any) -> Ids:
        """Record sums that are short enough to be single operations.

        Each length would make a kind of its own. So if there are more than two lengths, and all
        summands are finite and of one kind, the sums are padded to one length with zero weights.
        """
        add = folding(SUM, operator.add, dtype)
        outputs = np.empty(len(counts), np.int64)
        lengths = np.unique(counts)
        kinds = [kind for kind, _, _ in self.by_kind(summands)]
        if len(lengths) > 2 and len(kinds) == 1 and kinds[0].finite:
            places = np.minimum(np.arange(lengths[-1])[:, None], np.maximum(counts - 1, 0)) + begins
            counted = Constant((np.arange(lengths[-1])[:, None] < counts).astype(dtype))
            return self.apply(
                add, *self.product(counted, summands.take(places, mode="clip"), dtype)
            )
        for length in lengths:
            chosen = counts == length
            columns = [summands[begins[chosen] + k] for k in range(length)]
            columns = columns or [self.ids(Constant(np.zeros((), dtype)))]
            outputs[chosen] = self.apply(add, *columns) if length > 1 else columns[0]
        return outputs


def summands_of(kind: Kind, rows: np.ndarray) -> tuple[Ids, np.ndarray]:
    """The summands of some long sums, one sum after another, and how many each has."""
    begins, counts = kind.table[rows].T
    places = np.arange(counts.sum()) + np.repeat(begins - (np.cumsum(counts) - counts), counts)
    return kind.summands[places], counts


def equal_rows(columns: Sequence[np.ndarray]) -> list[Any]:
    """Group the equal rows of some integer columns, and return an index for each group."""
    if not len(columns[0]):
        return []
    mixed = [column for column in columns if len(column) > 1 and (column != column[0]).any()]
    if not mixed:
        return [slice(None)]
    order = np.lexsort(mixed)
    changes = np.any([np.diff(column[order]) != 0 for column in mixed], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1)
