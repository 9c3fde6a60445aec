"""How a step proposes new values for the d sites it has drawn."""

from jaxsa.moves._adaptive import adaptive, adaptive_weights
from jaxsa.moves._combinators import mixture, weighted
from jaxsa.moves._custom import custom, joint
from jaxsa.moves._flip import flip
from jaxsa.moves._move import Move
from jaxsa.moves._parametric import parametric
from jaxsa.moves._permuting import reverse, shift
from jaxsa.moves._swap import swap
from jaxsa.moves._walks import cauchy, gaussian, laplace, uniform
from jaxsa.moves._whole import Proposal, whole

__all__ = [
    "Move",
    "Proposal",
    "adaptive",
    "adaptive_weights",
    "cauchy",
    "custom",
    "flip",
    "gaussian",
    "joint",
    "laplace",
    "mixture",
    "parametric",
    "reverse",
    "shift",
    "swap",
    "uniform",
    "weighted",
    "whole",
]
