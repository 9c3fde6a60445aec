"""Checks that the arguments of a problem, each of which is valid, also agree with each other."""

from typing import Any

import numpy as np

from jaxsa.problems._pairwise import Pairwise


def check_start_is_possible(problem: Any) -> None:
    if problem.start_rows is not None:
        problem.check_start("x0", problem.start_rows)
    elif problem.draw_start is None and not problem.space.is_discrete:
        closed = np.isfinite(problem.low) & np.isfinite(problem.high)
        for i in np.flatnonzero(~(closed | problem.space.discrete_sites[:, None]))[:1]:
            raise ValueError(
                f"a random start needs a finite box, but {problem.space.label(i)} is unbounded: "
                "give x0, or finite bounds"
            )


def check_wrapping(problem: Any) -> None:
    """Refuse to wrap particles at bounds whose width is not the period of their lattice.

    Wrapping moves a particle, but does not give its pairs any periodic images.
    """
    wraps = np.equal(problem.boundary, "wrap") & np.ones(problem.space.size, bool)
    if not isinstance(problem.energy, Pairwise) or problem.lattice is None or not wraps.any():
        return
    width = np.inf if problem.low is None else problem.high - problem.low
    repeats = np.isinf(width) | np.isclose(width, problem.lattice.extent, rtol=1e-6, atol=0)
    if (wraps.reshape(problem.space.rows) & ~repeats).any():
        raise ValueError(
            'boundary="wrap" has another period than the box: leave out bounds and boundary, '
            "since periodic=... folds the particles into the box by itself"
        )
