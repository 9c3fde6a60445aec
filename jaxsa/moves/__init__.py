"""How a step proposes new values for the d sites it has drawn."""

from jaxsa.moves._adaptive import adaptive, adaptive_weights
from jaxsa.moves._combinators import mixture, weighted
from jaxsa.moves._custom import custom, joint
from jaxsa.moves._move import Move
from jaxsa.moves._swap import swap
from jaxsa.moves._walks import cauchy, gaussian, laplace, uniform

__all__ = [
    "Move",
    "adaptive",
    "adaptive_weights",
    "cauchy",
    "custom",
    "gaussian",
    "joint",
    "laplace",
    "mixture",
    "swap",
    "uniform",
    "weighted",
]
