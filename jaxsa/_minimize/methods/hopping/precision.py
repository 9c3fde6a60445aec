"""Find out by trial whether an energy of particles can descend in float32."""

from collections.abc import Callable

import numpy as np

from jaxsa._minimize.context import Point, SearchContext

# These are heuristics.
_SHAKE, _NUDGE = 0.3, 0.015  # In bonds.
_FEW, _ANY = 4, 2**20  # Iterations.

# From a start, the most iterations and whether to use float32, to the end and its iterations.
Relax = Callable[[np.ndarray, int, bool], tuple[Point, int]]


def float32_serves(
    context: SearchContext, relax: Relax, minimum: np.ndarray, bond: float, slack: float
) -> bool:
    """Whether descents from around a minimum go alike in both precisions.

    A few steps from a rough shake show any overflow, as in SI units. A whole descent from close by
    shows whether too many digits are lost. Energies within `slack` are equal.
    """
    shifts = bond * context.random.uniform(-1, 1, len(minimum))
    far, near = (context.region.inside(minimum + size * shifts) for size in (_SHAKE, _NUDGE))
    # A descent in float32 spends its last iteration on the energy in float64.
    (precise, _), (rough, _) = relax(far, _FEW, False), relax(far, _FEW + 1, True)
    if not abs(rough.x - precise.x).max() < _NUDGE * bond:
        return False
    (precise, fewer), (rough, more) = relax(near, _ANY, False), relax(near, _ANY, True)
    return bool(rough.energy < precise.energy + slack and more < 1.5 * fewer + 5)
