"""How many steps to put in a chunk. This sets how soon a sweep answers, never its numbers."""

import math
from collections.abc import Iterable
from typing import Any

_CALL_SECONDS = 0.25  # A compiled call cannot be interrupted, so none should take longer.
_CHUNK_SECONDS = 0.5


class ChunkSizer:
    def __init__(self, block: int) -> None:
        self._block = block
        self._steps = 1.0
        self._shortest = math.inf

    def guess(self, programs: Iterable[Any]) -> None:
        """A cautious first chunk, from XLA's count of operations in one turn of every loop."""
        flops = max((one.cost_analysis() or {}).get("flops", math.inf) for one in programs)
        self._steps = min(max(2**32 / max(flops, 1), 1), 256)

    def stop_after(self, step: int) -> int:
        """On a block's edge if one is in reach, since a cut block is drawn twice."""
        stop = step + max(int(self._steps), 1)
        edge = stop - stop % self._block
        return edge if edge > step else stop

    def learn(self, steps: int, calls: list[float], threads: int) -> None:
        """Adjust to the seconds that the calls of a chunk of `steps` took."""
        # A call has a cost of its own. Where that is long, ever shorter chunks would only crawl.
        self._shortest = min(self._shortest, max(calls))
        allowed = steps * max(_CALL_SECONDS, 2 * self._shortest) / max(calls)
        wanted = min(allowed, max(steps * _CHUNK_SECONDS * threads / sum(calls), 2 * self._block))
        # A chunk cut short for some other reason overstates the cost of a step.
        self._steps = max(wanted, self._steps) if wanted > 2 * steps else wanted
