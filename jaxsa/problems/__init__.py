"""Built-in problems, and the builders that give your own the same speed."""

from jaxsa.problems._ase import from_atoms
from jaxsa.problems._builders import chained, embedded_atom, graph, pairwise, separable
from jaxsa.problems._clusters import lennard_jones, morse
from jaxsa.problems._discrete import (
    ising,
    quadratic_assignment,
    qubo,
    read,
    travelling_salesman,
)
from jaxsa.problems._functions import (
    ackley,
    griewank,
    hyperellipsoid,
    rastrigin,
    rosenbrock,
    schwefel,
)
from jaxsa.problems._metals import gupta, sutton_chen

__all__ = [
    "ackley",
    "chained",
    "embedded_atom",
    "from_atoms",
    "graph",
    "griewank",
    "gupta",
    "hyperellipsoid",
    "ising",
    "lennard_jones",
    "morse",
    "pairwise",
    "quadratic_assignment",
    "qubo",
    "rastrigin",
    "read",
    "rosenbrock",
    "schwefel",
    "separable",
    "sutton_chen",
    "travelling_salesman",
]
