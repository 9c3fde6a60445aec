"""Put off compiling a method until the search has shown that it needs it."""

from collections.abc import Callable
from typing import Generic, TypeVar

from jaxsa._minimize.context import SearchContext

T = TypeVar("T")

FEW = 64  # Up to so many coordinates, the methods that compile nothing are quick.
# These are heuristics, in multiples of the least work. An easy search is over before the first.
_BEGINS, _JOINS = 3.5, 4.5


class Deferred(Generic[T]):
    """`build` starts the compiling, and the other methods work meanwhile.

    The work done decides both moments, and not the clock, so the seed still fixes the search.
    """

    def __init__(
        self, context: SearchContext, build: Callable[[SearchContext], T], *, at_once: bool
    ) -> None:
        self._context, self._build, self._built = context, build, list[T]()
        least = 0 if at_once else context.least_work
        self._begins, self._meanwhile = _BEGINS * least, (_JOINS - _BEGINS) * least

    def get(self) -> T | None:
        """None until its turn has come."""
        work = self._context.budget.unconverged
        if not self._built and work >= self._begins:
            self._built, self._begins = [self._build(self._context)], work
        return self._built[0] if work >= self._begins + self._meanwhile else None
