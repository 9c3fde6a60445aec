"""Temperature as a function of the step.

Steps count from 0. `geometric`, `linear` and `knots` stretch over the run, so they take its length
as a second argument. A grid also takes a plain number, or any JAX function of the step.

>>> import jaxsa
>>> round(float(jaxsa.schedules.geometric(2.0, 0.5)(50, steps=101)), 3)
1.0
"""

from jaxsa.schedules._knots import knots
from jaxsa.schedules._schedules import (
    Schedule,
    constant,
    exponential,
    geometric,
    join,
    linear,
    logarithmic,
)

__all__ = [
    "Schedule",
    "constant",
    "exponential",
    "geometric",
    "join",
    "knots",
    "linear",
    "logarithmic",
]
