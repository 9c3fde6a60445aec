"""The threads that share one chain, and the arrays that they compute.

A small array is computed eagerly, in the registers of every thread of the team. A large one is
never stored. It is a function from an index to a value, called wherever that value is needed.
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
# A divided sum with at most this many iterations is unrolled, which lets it share intermediate
# values with other sums.
_MOST_UNROLLED = 6
_MOST_COMPILED = 20_000  # The limit on the operations in the compiled code of one step.
# The limit on the operations that a thread executes in one step. Without the fused kernel, a step
# takes several launches of a few microseconds each. In that time a thread executes about this many
# operations, at a few cycles each.
_MOST_EXECUTED = 20_000


@dataclasses.dataclass(frozen=True, eq=False)
class Lazy:
    """An array, as a function from an index to a NumPy scalar or a vector of per-thread values."""

    shape: tuple[int, ...]
    at: Callable[[At], Any]

    def vectors(self) -> list[Array]:
        if math.prod(self.shape) > SMALL:
            raise Unsupported(f"an array of shape {self.shape} is too large for a thread to hold")
        return [vector(self.at(at)) for at in np.ndindex(*self.shape)]


def flat(at: Sequence[Any], shape: Sequence[int]) -> Any:
    """Return the position in C order. Constant indices are summed while tracing, at no cost."""
    terms = [(i, math.prod(shape[k + 1 :])) for k, i in enumerate(at) if shape[k] > 1]
    fixed = sum(i * stride for i, stride in terms if isinstance(i, int))
    own = [i if stride == 1 else i * stride for i, stride in terms if not isinstance(i, int)]
    return plus(sum(own[1:], own[0]), fixed) if own else fixed


def plus(a: Any, b: Any) -> Any:
    """Add two indices. Adding zero returns the same object, since `Team` caches by identity."""
    if isinstance(a, int) and not a:
        return b
    if isinstance(b, int) and not b:
        return a
    return a + b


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
    """Make an array from values that are already computed, given in C order."""

    def at(at: At) -> Any:
        if isinstance(position := flat(at, shape), int):
            return values[position]
        return arithmetic.select(position, *map(vector, values))

    return Lazy(tuple(shape), at)


class Team:
    """The `size` neighbouring threads of a warp that work on one chain.

    Except inside a loop that is divided among them, all members hold the same values.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        threads = memory.thread_numbers()
        self.member = lax.rem(threads, vector(np.int32(size)))
        self.number = lax.div(threads, vector(np.int32(size)))  # The team's index within the tile.
        # A cache of computed values for each enclosing loop.
        self._known: list[dict[Any, Any]] = [{}]
        self._is_divided = False
        self._turns = 1
        self._compiled = 0
        self._executed = 0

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
            # Keep the index alive, so that Python cannot reuse the ids in the key.
            self._known[-1][key] = value, at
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
        """Run `lax.fori_loop`. `turns` is the expected number of iterations, to estimate work."""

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
        """Return this thread's index in iteration `turn` of a divided loop, and a mask.

        The index is clamped below `length`, and the mask is false where that changed it. The mask
        is None if every thread's index is known to be in range.
        """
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
        """Reduce ``term(at)`` over all indices below `lengths`, with the longest axis outermost."""
        if not lengths:
            return vector(term(()))
        axis = int(np.argmax(lengths))
        length = lengths[axis]
        rest = [*lengths[:axis], *lengths[axis + 1 :]]
        combine = arithmetic.REDUCTIONS[name]
        neutral = vector(arithmetic.neutral(name, dtype))

        def inner(i: Any) -> Array:
            return self.reduce(name, rest, lambda at: term((*at[:axis], i, *at[axis:])), dtype)

        if length <= SMALL:
            return functools.reduce(combine, map(inner, range(length))) if length else neutral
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
        """Synchronise the team, so that its reads and writes of shared memory happen in order."""
        if self.size > 1:
            memory.wait_for_warp()
