"""The interface through which the scheduler runs a method."""

import abc

from jaxsa._minimize.context import Point, SearchContext
from jaxsa._minimize.methods.local import LocalSearch
from jaxsa._minimize.scales import Scales


class Method(abc.ABC):
    """A global method that takes turns with others. It is built once for each search.

    Every evaluation must go through `context.objective`, which counts it, keeps the best point
    and raises `Stop` when the search must end. `local` is the local search that all share.

    Attributes:
        share: The method's part of the work, relative to the others. The values are heuristics.
        restarts: True if the method searches thoroughly from scratch, so that finding the same
            minimum again confirms it.
        least_runs: The search does not converge before the method has run this many times.
    """

    share: float
    restarts = False
    least_runs = 0

    def __init__(self, context: SearchContext, local: LocalSearch) -> None:
        self.context, self.local = context, local

    @staticmethod
    def suits(context: SearchContext, local: LocalSearch) -> bool:
        """Whether to build it at all. Random points never meet an equality."""
        return not context.objective.constraints.has_equalities

    @abc.abstractmethod
    def run(self, runs: int, scales: Scales) -> Point | None:
        """Run once, after `runs` earlier runs, and return the lowest point of this run.

        None means that the budget is too small for this method, which then gets no more work.
        """

    def is_ready(self, scales: Scales) -> bool:
        """Whether it should get turns, given what the search has seen so far."""
        return True

    @property
    def is_promising(self) -> bool:
        """Whether it should have the larger share of a method that leads."""
        return False

    def is_sure(self, scales: Scales) -> bool:
        """Whether it has seen enough to say that there is one minimum only."""
        return False

    def finish(self, scales: Scales) -> None:  # noqa: B027
        """Refine the best point once the search has converged. Most methods do nothing here."""


def start_spread(runs: int) -> float:
    """How many units from x0 a run starts on an open side: near and ever further, in turn."""
    return 2.0 ** min(runs, 20) if runs % 2 else 1.0
