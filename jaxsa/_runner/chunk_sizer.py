"""How many steps to put in a chunk. This affects a sweep's responsiveness, never its results."""

import math
import weakref
from collections.abc import Iterable
from typing import Any

_CALL_SECONDS = 0.25  # A compiled call cannot be interrupted, so none should take longer.
_CHUNK_SECONDS = 0.5  # The host reports progress and calls the callback about this often.
_FIRST_FLOPS, _FIRST_STEPS = 2**32, 256  # These cap the first chunk, before anything is timed.


# Operation counts are cached, since XLA's cost analysis would add milliseconds to a warm call.
_counted: "weakref.WeakKeyDictionary[Any, float]" = weakref.WeakKeyDictionary()


def _operations(program: Any) -> float:
    if program not in _counted:
        _counted[program] = (program.cost_analysis() or {}).get("flops", math.inf)
    return _counted[program]


class ChunkSizer:
    def __init__(self, block: int) -> None:
        self._block = block
        self._steps = 1.0
        self._shortest = math.inf

    def guess(self, programs: Iterable[Any]) -> None:
        """Size the first chunk cautiously, from XLA's count of operations in one loop turn."""
        flops = max(map(_operations, programs))
        self._steps = min(max(_FIRST_FLOPS / max(flops, 1), 1), _FIRST_STEPS)

    def stop_after(self, step: int) -> int:
        """Return the step at which the chunk ends, on a boundary between blocks if possible.

        A block that is split between two chunks has its random numbers drawn twice.
        """
        stop = step + max(int(self._steps), 1)
        edge = stop - stop % self._block
        return edge if edge > step else stop

    def learn(self, steps: int, calls: list[float], threads: int) -> None:
        """Adjust to the seconds that the calls of a chunk of `steps` took."""
        # Each call has a fixed overhead. If that is large, shorter chunks only slow the run down.
        self._shortest = min(self._shortest, max(calls))
        allowed = steps * max(_CALL_SECONDS, 2 * self._shortest) / max(calls)
        wanted = min(allowed, max(steps * _CHUNK_SECONDS * threads / sum(calls), 2 * self._block))
        # A chunk cut short for some other reason overstates the cost of a step.
        self._steps = max(wanted, self._steps) if wanted > 2 * steps else wanted
