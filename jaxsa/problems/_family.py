"""The parts of a problem that differ from one instance to the next."""

from typing import Any

import numpy as np

from jaxsa._core import checks
from jaxsa._core.each import Each, count_instances, marked, unmarked
from jaxsa._core.space import Space
from jaxsa._core.tree import is_traced, node
from jaxsa._tracing.arguments import Arguments


@node
class InstanceFields:
    """The values that vary by instance. Each overrides the `Problem` field of its name, if set."""

    energy: Any
    packed_args: Arguments | None
    start_rows: Each | None
    minimum: Each | None


def family_of(
    energy: Any, args: Arguments, x0: Any, minimum: Any, space: Space
) -> InstanceFields | None:
    """Collect the arguments of a problem that hold an `Each`. Return None if none does."""
    if (count := count_instances((energy, args, x0, minimum))) is None:
        return None
    rows = None
    if marked(x0):
        rows = space.read_state("x0", unmarked(x0, marked(x0)))
    if isinstance(minimum, Each):
        minimum = Each(checks.floats("minimum", minimum.values))
        if minimum.values.shape != (count,):
            raise ValueError(f"minimum needs one number for each instance, got {minimum!r}")
        if not is_traced(minimum) and np.isinf(minimum.values).any():
            raise ValueError("minimum must be finite, or NaN for an instance where it is unknown")
    return InstanceFields(
        energy if marked(energy) else None,
        args if marked(args) else None,
        None if rows is None else Each(rows),
        minimum if isinstance(minimum, Each) else None,
    )


def refuse_shared(**options: Any) -> None:
    for name, value in options.items():
        if marked(value):
            raise TypeError(
                f"{name} is shared by all instances, so it cannot be each(...): only args, x0, "
                "minimum and the data of a graph can"
            )
