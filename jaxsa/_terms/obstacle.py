"""What keeps the terms of a function from being found, and the limits of the search for them."""

import dataclasses

# Past these sizes the search gives up, so that it never takes more than a few seconds.
MOST_NUMBERS = 2**25  # The total size of the function's intermediate arrays.
MOST_OPERATIONS = 20_000  # Counted with the loops unrolled.

OWN_CHANGE = "give the problem a `change` of your own"
BUILDERS = "build the problem with jaxsa.problems.graph, pairwise or embedded_atom"


@dataclasses.dataclass
class Obstacle(Exception):
    """Why the terms of a function were not found, so that each step evaluates it in full.

    Attributes:
        reason: It completes "The terms were not found, because ...".
        advice: It completes "For the fast path, ...".
        where: The file and line of the operation that is in the way, if there is one.
    """

    reason: str
    advice: str = ""
    where: str = ""

    def __str__(self) -> str:
        where = f" ({self.where})" if self.where else ""
        return self.reason + where + (f". For the fast path, {self.advice}" if self.advice else "")


def too_many_numbers() -> Obstacle:
    reason = f"it computes over {MOST_NUMBERS:,} numbers, which is the most that jaxsa analyses"
    return Obstacle(reason, BUILDERS)


def too_many_operations() -> Obstacle:
    reason = (
        f"with its loops written out it has over {MOST_OPERATIONS:,} operations, which is the most "
        "that jaxsa analyses"
    )
    return Obstacle(reason, "replace the loops with operations on whole arrays")
