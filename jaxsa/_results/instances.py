"""One instance of a result, as a result of its own."""

import json
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsa._core import checks
from jaxsa._core.tree import evolve, map_in_order
from jaxsa._results.data import ResultData
from jaxsa._results.notes import notes_of
from jaxsa._results.settings import settings_of, versions_of

R = TypeVar("R", bound=ResultData)
_ARRAYS = """
    x energy best_x best_energy acceptance jump_distance nonfinite bad_start adapted observed
    target_step
""".split()  # noqa: SIM905


def instance_of(result: R, index: int) -> R:
    """Extract one instance of a result.

    The new result has no grid, because a grid of that instance alone would draw different random
    numbers.
    """
    if (count := result.instances) is None:
        raise ValueError("this result has no instances: build its problem with jaxsa.each")
    index = checks.integer("index", index, low=-count, high=count - 1) % count

    def picked(tree: Any) -> Any:
        return map_in_order(lambda leaf: leaf[index], tree)

    trace = result.trace and evolve(
        picked(evolve(result.trace, temperature=None)), temperature=result.trace.temperature
    )
    settings = settings_of(result) | {"instance": index}
    record = {"settings": settings, "versions": versions_of(result), "notes": notes_of(result)}
    minimum = np.asarray(result.minimum)[index] if np.ndim(result.minimum) else result.minimum
    size = len(result.chain_states.energy) // count
    return evolve(
        result,
        **{name: picked(getattr(result, name)) for name in _ARRAYS},
        trace=trace,
        minimum=None if minimum is None or np.isnan(minimum) else float(minimum),
        grid=None,
        chain_states=jax.tree.map(lambda leaf: leaf[index * size :][:size], result.chain_states),
        record=json.dumps(record | {"fingerprint": None, "temperatures": None}),
        seconds_by_d=None if result.seconds_by_d is None else result.seconds_by_d / count,
    )
