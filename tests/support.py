"""Problems with exact answers, and ways to compare with them.

Compiling takes most of the suite's time, so tests share these functions and shapes where they can.
"""

import itertools
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxsa

ROOT = Path(__file__).parents[1]
KERNELS = {
    "reference": {"kernel": "reference"},
    "local": {"kernel": "local"},
    "indexed": {"kernel": "indexed"},
    "wide": {"kernel": "wide"},
    "accelerator": {"platform": "gpu", "unroll": 2},
}


def kernels(quick=KERNELS):
    """Runs a test on every kernel: on the `quick` ones in `make test`, and the rest as slow."""
    marks = {name: [] if name in quick else [pytest.mark.slow] for name in KERNELS}
    cases = [pytest.param(KERNELS[name], id=name, marks=marks[name]) for name in KERNELS]
    return pytest.mark.parametrize("kernel", cases)


def combinations(**axes):
    """Runs a test on every combination of the values."""
    return pytest.mark.parametrize(list(axes), list(itertools.product(*axes.values())))


def z_score(per_chain, exact):
    """How many standard errors the mean over the last axis lies from `exact`."""
    values = np.asarray(per_chain, np.float64)
    error = values.std(axis=-1, ddof=1) / np.sqrt(values.shape[-1])
    return (values.mean(axis=-1) - exact) / error


def assert_agrees(per_chain, exact):
    z = z_score(per_chain, exact)
    assert np.all(abs(z) < 5), f"{np.mean(per_chain, axis=-1)} against {exact}: z = {z}"


def assert_disagrees(per_chain, exact):
    """For negative controls: a wrong run must fail the test that the right one passes."""
    z = z_score(per_chain, exact)
    assert np.any(abs(z) > 5), f"the control passed: z = {z}"


def _spring(x, stiffness):
    return stiffness * x**2 / 2


def springs(n=1, stiffness=1.0, bounds=(-1e3, 1e3), **options):
    """Σ stiffness · x²/2."""
    return jaxsa.problems.separable(_spring, n, args=(stiffness,), bounds=bounds, **options)


def normal_starts(chains, n=1, temperature=1.0):
    """At equilibrium in `springs`."""
    return np.random.default_rng(0).normal(0, np.sqrt(temperature), (chains, n))


def spring_acceptance(sigma2, temperature=1.0):
    return 2 / np.pi * np.arctan(2 * np.sqrt(temperature / np.asarray(sigma2)))


def box_acceptance(sigma2):
    """Of f = 0 on [0, 1]."""
    sigma = np.sqrt(sigma2)
    return 2 * norm.cdf(1 / sigma) - 1 - 2 * sigma * (norm.pdf(0) - norm.pdf(1 / sigma))


def lennard_jones_energy(x):
    """In NumPy and float64, for any leading axes."""
    x = np.asarray(x, np.float64)
    i, j = np.triu_indices(x.shape[-2], 1)
    squared = ((x[..., i, :] - x[..., j, :]) ** 2).sum(-1)
    return (4 * (squared**-6 - squared**-3)).sum(-1)


def arrays(result):
    """Every array that a result reports."""
    names = "x energy best_x best_energy acceptance jump_distance nonfinite bad_start adapted trace"
    names += " origin exchange_rate observed target_step"
    return {name: getattr(result, name) for name in names.split()}


def assert_identical(a, b):
    assert a.steps == b.steps
    jax.tree.map(np.testing.assert_array_equal, arrays(a), arrays(b))


def python(code, *arguments, env=None, **options):
    """Start a new interpreter that can import the tests."""
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
        text=True,
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options},
    )


def finish(process, timeout=240):
    """Its output, once it has succeeded."""
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
