"""Small chains whose every path is counted, in NumPy, and derivatives by central differences."""

import numpy as np

from jaxsa._core.metropolis import TIE_RATE


def transitions(proposal, energies, temperature, doubts_ties=False):
    """The matrix of a Metropolis-Hastings step, and the part of it that is accepted proposals."""
    with np.errstate(all="ignore"):
        ratio = proposal.T / proposal * np.exp((energies[:, None] - energies[None]) / temperature)
        chance = np.minimum(1, np.nan_to_num(ratio))
        if doubts_ties:
            chance = np.minimum(chance, np.nan_to_num(np.sqrt(ratio)) * np.exp(-TIE_RATE))
    accepted = proposal * chance
    return accepted + np.diag(1 - accepted.sum(axis=1)), accepted


def final_law(first, energies, proposals, temperatures, doubts_ties=False):
    law = np.eye(len(energies))[first]
    for proposal, temperature in zip(proposals, temperatures, strict=True):
        law = law @ transitions(proposal, energies, temperature, doubts_ties)[0]
    return law


def gradient(function, point, step=1e-3):
    point = np.asarray(point, float)
    shifts = step * np.eye(len(point))
    return np.array([function(point + one) - function(point - one) for one in shifts]) / (2 * step)


def assert_matches(estimate, exact):
    """Each derivative agrees, and the test has the power to refuse a twin that is 25% off."""
    value, error = (np.ravel(one) for one in estimate)
    assert (abs(value - exact) < 5 * error).all(), (value, exact, error)
    assert (abs(value - 1.25 * exact) > 5 * error).any(), (value, exact, error)
    assert (abs(value) > 5 * error).all(), (value, error)
