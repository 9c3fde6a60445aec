"""What the methods for a general function have in common."""

from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.search import Method

# The minimum work for each unit of patience: a fixed part, and a part for each coordinate. It lets
# CMA-ES finish a run on a smooth function.
_LEAST_WORK, _LEAST_WORK_EACH = 200, 500
# A method that must be compiled joins after `_JOINS` times the minimum work, or sooner if the work
# so far has taken about as long as compiling will. It also waits for `_RUGGED` distinct minima.
_JOINS = 4
_COMPILING_WORK = 50_000
_RUGGED = 3
_DOUBLINGS = 20  # Starts go no further from x0 than about a million units.


class GeneralMethod(Method):
    """It evaluates only through `context.objective` and `descent`, which may raise `Stop`."""

    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        self.context = descent.context
        self.least_work = _LEAST_WORK + _LEAST_WORK_EACH * descent.context.region.size

    def is_worth_compiling(self) -> bool:
        """Whether this method was asked for, or the search has proved to be hard."""
        state = self.context.state
        is_long = state.work >= min(_JOINS * self.least_work, _COMPILING_WORK)
        return bool(self.least_runs) or (is_long and len(state.minima.points) >= _RUGGED)


def start_spread(runs: int) -> float:
    """Return how many units from x0 a run starts along an unbounded coordinate.

    Even runs start near x0, and odd runs start ever further away.
    """
    return 2.0 ** min(runs, _DOUBLINGS) if runs % 2 else 1.0
