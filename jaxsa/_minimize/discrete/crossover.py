"""Combine the good regions of several states of a sparse Ising model.

On a lattice, each chain gets some regions right and others wrong. The sites at which two states
differ fall into clusters that share no coupling, so each cluster can be taken from either state.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxsa.problems._ising import Ising

# With more neighbours than this on average, the differences nearly always form one cluster.
_MOST_NEIGHBOURS = 12


def crossed(ising: Ising, x: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, float]:
    """Return `x` with every cluster of the others that lowers its energy, and the change."""
    i, j = ising.graph.edges.sites.T
    couplings = ising.graph.data[0]
    n = ising.n
    total = 0.0
    for other in others if 2 * len(i) <= _MOST_NEIGHBOURS * n else ():
        step = other - x
        inside = (step[i] != 0) & (step[j] != 0)
        links = coo_array((np.ones(inside.sum()), (i[inside], j[inside])), (n, n))
        cluster = connected_components(links, directed=False)[1]
        of_edges = couplings * (other[i] * other[j] - x[i] * x[j])
        changes = np.bincount(cluster, ising.fields * step, n)
        changes += np.bincount(cluster[np.where(step[i] != 0, i, j)], of_edges, n)
        x = np.where(changes[cluster] < 0, other, x)
        total += changes[changes < 0].sum()
    return x, total
