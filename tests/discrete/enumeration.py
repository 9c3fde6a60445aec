"""Small discrete problems, and their Boltzmann laws by enumeration."""

import itertools

import jax
import numpy as np
from scipy import stats

import jaxsa

LEVEL = 1e-7  # A right sampler fails a test of its law this seldom.


def all_states(domain):
    if domain.kind == "permutation":
        return np.array(list(itertools.permutations(range(domain.count))))
    values = [-1, 1] if domain.kind == "spins" else range(domain.count)
    return np.array(list(itertools.product(values, repeat=domain.size)))


def boltzmann(energies, temperature):
    weights = np.exp(-(energies - np.min(energies)) / temperature)
    return weights / weights.sum()


def p_value(samples, states, probabilities):
    """Of Pearson's test, with the rare states pooled. A sample that is no state raises KeyError."""
    places = {state: i for i, state in enumerate(map(tuple, states.tolist()))}
    rows = np.reshape(samples, (-1, states.shape[1])).tolist()
    counts = np.bincount([places[tuple(row)] for row in rows], minlength=len(states))
    expected = len(rows) * probabilities
    order = np.argsort(expected)
    rare = max(np.count_nonzero(expected < 10), np.searchsorted(np.cumsum(expected[order]), 10) + 1)
    pooled = (np.append(one[order][:rare].sum(), one[order][rare:]) for one in (counts, expected))
    return stats.chisquare(*pooled).pvalue


def assert_boltzmann(samples, states, energy, temperature):
    """`energy` is a NumPy function. The law at another temperature is the negative control."""
    energies = np.array([energy(state) for state in states], float)
    assert p_value(samples, states, boltzmann(energies, temperature)) > LEVEL
    assert p_value(samples, states, boltzmann(energies, 1.5 * temperature)) < LEVEL


def sample(problem, temperature=1.0, chains=4096, steps=600, **options):
    grid = jaxsa.Grid(problem, schedule=temperature, chains=chains, steps=steps, **options)
    return jaxsa.sweep(grid, progress=False)


def kernel_of(result):
    return result.settings["kernels"][0].partition("/")[0]


def numbers(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


J = np.triu(numbers(5, 5), 1) / 2
H = numbers(5, seed=1) / 2
D = abs(numbers(5, 5, seed=2)) * 1.5
SYMMETRIC = (D + D.T) / 2 * 1.5
FLOWS = numbers(5, 5, seed=3) / 3
COSTS = numbers(3, 3, 3, seed=4)


def ising_energy(s):
    return s @ J @ s + H @ s


def qubo_energy(x):
    return x @ (2 * J + np.diag(H) + J.T) @ x


def choice_energy(x):
    table = COSTS if isinstance(x, np.ndarray) else jax.numpy.asarray(COSTS)
    return table[0, x[0], x[1]] + table[1, x[1], x[2]] + table[2, x[2], x[0]]


def tour_energy(x, distances=D):
    if isinstance(x, np.ndarray):
        return distances[x, np.roll(x, -1)].sum()
    return jax.numpy.asarray(distances)[x, jax.numpy.roll(x, -1)].sum()


def assignment_energy(x, flows=FLOWS, distances=D):
    distances = distances if isinstance(x, np.ndarray) else jax.numpy.asarray(distances)
    return (flows * distances[x][:, x]).sum()
