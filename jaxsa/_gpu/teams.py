"""The threads that share one chain, and the arrays that they compute.

A small array is worked out at once, in the registers of every thread of the team. A large one is
never stored. It is a function from an index to a number, called wherever that number is needed.
The team divides a long sum, so that each thread calls that function for a few indices.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

from jaxsa._gpu import arithmetic, memory
from jaxsa._gpu.arithmetic import THREADS, vector
from jaxsa._gpu.staging import SMALL, Unsupported

At = tuple[Any, ...]  # Each index is an int, or a vector with one for each thread.
_MOST_UNROLLED = 6  # Turns of a loop. Unrolled ones share what they compute with other sums.
_MOST_COMPILED = 20_000  # Operations in the code of a step.
# A step on XLA's path is several launches of a few microseconds each. In that time a thread gets
# through about so many operations, at a few cycles each.
_MOST_EXECUTED = 20_000


@dataclasses.dataclass(frozen=True, eq=False)
class Lazy:
    """An array, as a function from an index to a NumPy scalar or to a vector of the threads."""

    shape: tuple[int, ...]
    at: Callable[[At], Any]

    def vectors(self) -> list[Array]:
        if math.prod(self.shape) > SMALL:
            raise Unsupported(f"an array of shape {self.shape} is too large for a thread to hold")
        return [vector(self.at(at)) for at in np.ndindex(*self.shape)]


def flat(at: Sequence[Any], shape: Sequence[int]) -> Any:
    """The position in C order. Constants are added up first, to cost a thread nothing."""
    terms = [(i, math.prod(shape[k + 1 :])) for k, i in enumerate(at) if shape[k] > 1]
    fixed = sum(i * stride for i, stride in terms if isinstance(i, int))
    own = [i if stride == 1 else i * stride for i, stride in terms if not isinstance(i, int)]
    return plus(sum(own[1:], own[0]), fixed) if own else fixed


def plus(a: Any, b: Any) -> Any:
    """The sum of two indices. Adding zero leaves the same object, by which results are found."""
    return b if isinstance(a, int) and not a else a if isinstance(b, int) and not b else a + b


def unflat(position: Any, shape: Sequence[int]) -> At:
    if isinstance(position, int):
        return tuple(map(int, np.unravel_index(position, shape)))
    at: list[Any] = []
    for k, size in reversed(list(enumerate(shape))):
        if size == 1 or math.prod(shape[:k]) == 1:
            at.append(0 if size == 1 else position)
        else:
            at.append(lax.rem(position, vector(np.int32(size))))
            position = lax.div(position, vector(np.int32(size)))
    return tuple(at[::-1])


def clamped(index: Any, highest: int) -> Any:
    if isinstance(index, int | np.generic) or not highest:
        return int(np.clip(index, 0, highest)) if highest else 0
    low, high = (vector(index.dtype.type(limit)) for limit in (0, highest))
    return arithmetic.convert(lax.min(lax.max(index, low), high), np.int32)


def held(shape: Sequence[int], values: Sequence[Any]) -> Lazy:
    """An array of numbers that are at hand, in C order."""

    def at(at: At) -> Any:
        if isinstance(position := flat(at, shape), int):
            return values[position]
        return arithmetic.select(position, *map(vector, values))

    return Lazy(tuple(shape), at)


class Team:
    """So many neighbouring threads of a warp. Outside a divided loop, all hold the same numbers."""

    def __init__(self, size: int) -> None:
        self.size, threads = size, memory.thread_numbers()
        self.member = lax.rem(threads, vector(np.int32(size)))
        self.number = lax.div(threads, vector(np.int32(size)))  # Among the teams of the tile.
        self._known: list[dict[Any, Any]] = [{}]  # For each enclosing loop, what it has computed.
        self._is_divided = False
        self._turns, self._compiled, self._executed = 1, 0, 0

    def array(self, shape: Sequence[int], compute: Callable[[At], Any], cost: int = 1) -> Lazy:
        if math.prod(shape) > SMALL:
            return self.lazy(shape, compute, cost)
        self._charge(cost * math.prod(shape))
        return held(shape, [compute(at) for at in np.ndindex(*shape)])

    def lazy(self, shape: Sequence[int], compute: Callable[[At], Any], cost: int = 1) -> Lazy:
        def at(at: At) -> Any:
            key = compute, *(i if isinstance(i, int) else ("vector", id(i)) for i in at)
            for known in self._known:
                if key in known:
                    return known[key][0]
            self._charge(cost)
            with self._dividing():  # The members may be asking for different entries.
                value = compute(at)
            self._known[-1][key] = value, at  # The index is kept, so that its id stays its own.
            return value

        return Lazy(tuple(shape), at)

    def _charge(self, operations: int) -> None:
        self._compiled += operations
        self._executed += operations * self._turns
        if self._compiled > _MOST_COMPILED or self._executed > _MOST_EXECUTED:
            raise Unsupported("a step is too much work for a few threads")

    @contextlib.contextmanager
    def _dividing(self) -> Iterator[None]:
        was, self._is_divided = self._is_divided, True
        yield
        self._is_divided = was

    def loop(
        self, begin: Any, end: Any, turn: Callable[[Array, Any], Any], first: Any, turns: int
    ) -> Any:
        """`lax.fori_loop`, which is expected to make so many `turns`."""

        def body(i: Array, state: Any) -> Any:
            outer, self._turns = self._turns, self._turns * turns
            self._known.append({})
            state = turn(i.astype(np.int32), state)
            self._known.pop()
            self._turns = outer
            return state

        begin, end = (np.int32(one) if isinstance(one, int) else one for one in (begin, end))
        return lax.fori_loop(begin, end, body, first)

    def share(self, length: int, turn: Any) -> tuple[Array, Any]:
        """This thread's index below `length` in one turn, and whether it counts, if it may not."""
        is_unrolled = isinstance(turn, int)
        for known in self._known if is_unrolled else ():
            if (length, turn) in known:
                return known[length, turn]  # type: ignore[no-any-return]
        index, counts = self.member + turn * self.size, None
        if length % self.size and not (is_unrolled and (turn + 1) * self.size <= length):
            index, counts = lax.min(index, vector(np.int32(length - 1))), index < length
        if is_unrolled:
            self._known[-1][length, turn] = index, counts
        return index, counts

    def turns(self, length: int) -> int:
        return -(-length // self.size)

    def reduce(
        self, name: str, lengths: Sequence[int], term: Callable[[At], Any], dtype: Any
    ) -> Array:
        """Combine ``term(at)`` over all indices below `lengths`, the longest on the outside."""
        if not lengths:
            return vector(term(()))
        axis = int(np.argmax(lengths))
        length, rest = lengths[axis], [*lengths[:axis], *lengths[axis + 1 :]]
        combine, neutral = arithmetic.REDUCTIONS[name], vector(arithmetic.neutral(name, dtype))

        def inner(i: Any) -> Array:
            return self.reduce(name, rest, lambda at: term((*at[:axis], i, *at[axis:])), dtype)

        if length <= SMALL:
            return functools.reduce(combine, map(inner, range(length)), *[neutral] * (not length))
        if self._is_divided or self.size == 1:
            return self._fold(
                combine, lambda i: inner(lax.broadcast(i, (THREADS,))), neutral, length
            )

        def own(turn: Any) -> Array:
            index, counts = self.share(length, turn)
            with self._dividing():
                value = inner(index)
            return value if counts is None else lax.select(counts, value, neutral)

        if (turns := self.turns(length)) <= _MOST_UNROLLED:
            total = functools.reduce(combine, map(own, range(turns)))
        else:
            total = self._fold(combine, own, neutral, turns)
        # All members must get the very same bits. This first exchange changes nothing, but it keeps
        # the compiler from fusing a thread's last product into the sum of two threads' totals.
        total = memory.exchanged(total, 0)
        for bit in range(self.size.bit_length() - 1):
            total = combine(total, memory.exchanged(total, 1 << bit))
        return total

    def _fold(
        self, combine: Any, term: Callable[[Array], Array], first: Array, turns: int
    ) -> Array:
        folded: Array = self.loop(0, turns, lambda i, total: combine(total, term(i)), first, turns)
        return folded

    def wait(self) -> None:
        """Order the team's reads and writes of the memory that it shares."""
        if self.size > 1:
            memory.wait_for_warp()
