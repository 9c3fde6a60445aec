"""What the methods for a general function have in common."""

from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.search import Method

# The minimum work for each unit of patience: a fixed part, and a part for each coordinate. It lets
# CMA-ES finish a run on a smooth function.
_LEAST_WORK, _LEAST_WORK_EACH = 200, 500
_DOUBLINGS = 20  # Starts go no further from x0 than about a million units.


class GeneralMethod(Method):
    """It evaluates only through `context.objective` and `descent`, which may raise `Stop`."""

    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        self.context = descent.context
        self.least_work = _LEAST_WORK + _LEAST_WORK_EACH * descent.context.region.size


def start_spread(runs: int) -> float:
    """How many units from x0 a run starts on an open side: near and ever further, in turn."""
    return 2.0 ** min(runs, _DOUBLINGS) if runs % 2 else 1.0
