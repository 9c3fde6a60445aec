"""Built-in problems, and the builders that give your own the same speed."""

from jaxsa.problems._builders import chained, pairwise, separable
from jaxsa.problems._clusters import lennard_jones, morse
from jaxsa.problems._functions import (
    ackley,
    griewank,
    hyperellipsoid,
    rastrigin,
    rosenbrock,
    schwefel,
)

__all__ = [
    "ackley",
    "chained",
    "griewank",
    "hyperellipsoid",
    "lennard_jones",
    "morse",
    "pairwise",
    "rastrigin",
    "rosenbrock",
    "schwefel",
    "separable",
]
