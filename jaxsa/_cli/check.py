"""`jaxsa check`: every kernel against exact answers and against each other, on this device."""

import argparse
import platform
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxsa
from jaxsa._cli import commands
from jaxsa._gpu import cards
from jaxsa._gpu.staging import Unsupported
from jaxsa._results.settings import versions
from jaxsa._runner.kernel_choice import LEAST_AGREEMENT, Disagreement, agreement
from jaxsa._tuning.cost import seconds_per_proposal

KERNELS = {
    "reference": {"kernel": "reference"},
    "wide": {"kernel": "wide"},
    "indexed": {"kernel": "indexed"},
    "local": {"kernel": "local"},
    "local, cyclic": {"kernel": "local", "order": "cyclic"},
    "fused": {"kernel": "fused", "platform": "gpu"},
    "fused, cyclic": {"kernel": "fused", "platform": "gpu", "order": "cyclic"},
}
_SITES, _CHAINS, _STEPS = 32, 1024, 1024
_MOST_ERRORS = 5  # Standard errors. A correct kernel exceeds that once in 1.7 million tries.
_ATOMS = 39

Row = tuple[str, bool]  # What was measured, and whether it is right.


def _acceptance(stiffness: float, coordinates: int = 1) -> float:
    """Of a unit Gaussian step on a site that a spring holds at T = 1: E 2Φ(−|δ|·√stiffness / 2)."""
    from scipy import stats

    lengths = stats.chi(coordinates)
    return float(lengths.expect(lambda length: 2 * stats.norm.cdf(-length * stiffness**0.5 / 2)))


def _springs() -> Iterator[tuple[str, jaxsa.Grid, float, float]]:
    """Grids that start at equilibrium, with their exact mean energy and acceptance."""
    n, build = _SITES, jaxsa.problems
    normal = np.random.default_rng(0).normal(size=(_CHAINS, n, 3))

    def grid(builder: Any, term: Any, starts: np.ndarray) -> jaxsa.Grid:
        problem = builder(term, n, x0=starts[0], bounds=None)
        return jaxsa.Grid(problem, starts=starts, sigma2=1.0, chains=_CHAINS, steps=_STEPS)

    free, linked = normal[..., 0], normal[..., 0].cumsum(axis=1)
    yield "separable", grid(build.separable, lambda x: x**2 / 2, free), n / 2, _acceptance(1)
    along = ((n - 2) * _acceptance(2) + 2 * _acceptance(1)) / n
    yield "chained", grid(build.chained, lambda a, b: (a - b) ** 2 / 2, linked), (n - 1) / 2, along
    pairs = grid(build.pairwise, lambda r2: r2 / (2 * n), normal)
    yield "pairwise", pairs, 3 * (n - 1) / 2, _acceptance((n - 1) / n, 3)


def _against_exact(grid: jaxsa.Grid, **exact: float) -> Row:
    result, parts, right = jaxsa.sweep(grid, progress=False), [], True
    for name, value in exact.items():
        own = np.asarray(getattr(result, name), float).ravel()
        z = (own.mean() - value) / own.std(ddof=1) * len(own) ** 0.5
        parts.append(f"{name} {own.mean():.4g} for {value:.4g} (z = {z:+.1f})")
        right &= bool(abs(z) < _MOST_ERRORS)
    return ", ".join(parts), right


def _cluster() -> jaxsa.Grid:
    lattice = 1.1 * (np.indices((4, 4, 3)).reshape(3, -1).T[:_ATOMS] - 1.5)
    problem = jaxsa.problems.lennard_jones(_ATOMS, x0=lattice)
    chains = _CHAINS if jax.default_backend() == "cpu" else 4 * _CHAINS
    return jaxsa.Grid(problem, schedule=0.3, chains=chains, steps=256)


def _on_cluster(grid: jaxsa.Grid) -> Row:
    """Its energies against NumPy's, its chains against a kernel with the same draws, its speed."""
    result = jaxsa.sweep(grid, progress=False)
    x, (i, j) = np.asarray(result.best_x, float), np.triu_indices(_ATOMS, 1)
    squared = ((x[..., i, :] - x[..., j, :]) ** 2).sum(axis=-1)
    error = abs(result.best_energy / (4 * (squared**-6 - squared**-3)).sum(axis=-1) - 1).max()
    parts, right = [f"energies within {error:.0e}"], bool(error < 1e-4)
    if grid.kernel in ("fused", "indexed"):
        local = jaxsa.sweep(grid.replace(kernel="local"), progress=False)
        share = agreement(result.chain_states, local.chain_states)
        parts.append(f"{share:.1%} of chains as local")
        right &= share >= LEAST_AGREEMENT
    return ", ".join([f"{1e9 * seconds_per_proposal(grid):,.1f} ns a proposal", *parts]), right


def _on_every_kernel(
    title: str, grid: jaxsa.Grid, measure: Callable[..., Row], **exact: float
) -> int:
    """Print a line for each kernel, and return how many are wrong."""
    print(f"\n{title}", flush=True)
    wrong = 0
    for name, options in KERNELS.items():
        try:
            text, right = measure(grid.replace(**options), **exact)
            verdict = "ok" if right else "WRONG"
        except Unsupported as error:
            text, verdict = error.reason, "WRONG" if isinstance(error, Disagreement) else "not run"
        except Exception as error:
            text, verdict = (
                f"{type(error).__name__}: {' '.join(str(error).split())[:300]}",
                "FAILED",
            )
        print(f"  {name:15}{verdict:9}{text}", flush=True)
        wrong += verdict.isupper()
    return wrong


def check(options: argparse.Namespace) -> int:
    """Test and time every kernel on this machine, and print a report."""
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    print(f"{platform.platform()}; {jax.numpy.result_type(float)}")
    commands.devices(options)
    if (capability := cards.architecture()) is not None:
        runtime = " ".join(jax.devices()[0].client.platform_version.split())
        print(f"compute capability {capability}; {runtime}")
    wrong = 0
    with warnings.catch_warnings(action="ignore", category=jaxsa.SweepWarning):
        for name, grid, energy, acceptance in _springs():
            exact = {"energy": energy, "acceptance": acceptance}
            wrong += _on_every_kernel(f"Exact means, {name} springs", grid, _against_exact, **exact)
        grid = _cluster()
        title = f"{grid.chains:,} chains of {_ATOMS} Lennard-Jones atoms, d = 1"
        wrong += _on_every_kernel(title, grid, _on_cluster)
    print(
        f"\nChecks that failed: {wrong}. Please report this." if wrong else "\nAll checks passed."
    )
    return int(wrong > 0)
