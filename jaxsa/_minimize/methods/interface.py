"""The interface through which the scheduler runs a method."""

import abc

from jaxsa._minimize.context import Point, SearchContext
from jaxsa._minimize.methods.lbfgs import LBFGS
from jaxsa._minimize.scales import Scales


class Method(abc.ABC):
    """A global method that takes turns with others. It is built once for each search.

    Every evaluation must go through `context.objective`, which counts it, keeps the best point
    and raises `Stop` when the search must end. `lbfgs` is the local method that all share.

    Attributes:
        share: The method's part of the work, relative to the others. The values are heuristics.
        restarts: True if the method searches thoroughly from scratch, so that finding the same
            minimum again confirms it.
        least_runs: The search does not converge before the method has run this many times.
    """

    share: float
    restarts = False
    least_runs = 0

    def __init__(self, context: SearchContext, lbfgs: LBFGS) -> None:
        self.context, self.lbfgs = context, lbfgs

    @abc.abstractmethod
    def run(self, runs: int, scales: Scales) -> Point | None:
        """Run once, after `runs` earlier runs, and return the lowest point of this run.

        None means that the budget is too small for this method, which then gets no more work.
        """

    def is_ready(self, scales: Scales) -> bool:
        """Whether it should get turns, given what the search has seen so far."""
        return True

    def finish(self, scales: Scales) -> None:  # noqa: B027
        """Refine the best point once the search has converged. Most methods do nothing here."""


def start_spread(runs: int) -> float:
    """How many units from x0 a run starts on an open side: near and ever further, in turn."""
    return 2.0 ** min(runs, 20) if runs % 2 else 1.0
