"""`jaxsa check`: every kernel against exact answers and against each other, on this device."""

import argparse
import functools
import platform
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsa
from jaxsa._cli import commands
from jaxsa._engine import choice
from jaxsa._engine.admission import admit
from jaxsa._gpu import cards
from jaxsa._gpu.staging import Unsupported
from jaxsa._results.settings import versions
from jaxsa._runner import first_use, specimens
from jaxsa._runner.fused_trial import LEAST_AGREEMENT, Fault, agreement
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
# The tolerance, in standard errors. A correct kernel exceeds it once in 1.7 million tries.
_MOST_ERRORS = 5
_ATOMS = 39

Row = tuple[str, bool]  # What was measured, and whether it is right.


def _acceptance(stiffness: float, coordinates: int = 1) -> float:
    """Return the exact acceptance of a unit Gaussian step δ for a site on a spring at T = 1.

    It is the mean of 2Φ(−‖δ‖·√stiffness / 2).
    """
    from scipy import stats

    lengths = stats.chi(coordinates)
    return float(lengths.expect(lambda length: 2 * stats.norm.cdf(-length * stiffness**0.5 / 2)))


def _springs() -> Iterator[tuple[str, jaxsa.Grid, float, float]]:
    """Grids that start at equilibrium, with their exact mean energy and acceptance."""
    n = _SITES
    build = jaxsa.problems
    normal = np.random.default_rng(0).normal(size=(_CHAINS, n, 3))

    def grid(builder: Any, term: Any, starts: np.ndarray) -> jaxsa.Grid:
        problem = builder(term, n, x0=starts[0], bounds=None)
        return jaxsa.Grid(problem, starts=starts, sigma2=1.0, chains=_CHAINS, steps=_STEPS)

    free = normal[..., 0]
    linked = normal[..., 0].cumsum(axis=1)
    yield "separable", grid(build.separable, lambda x: x**2 / 2, free), n / 2, _acceptance(1)
    along = ((n - 2) * _acceptance(2) + 2 * _acceptance(1)) / n
    yield "chained", grid(build.chained, lambda a, b: (a - b) ** 2 / 2, linked), (n - 1) / 2, along
    pairs = grid(build.pairwise, lambda r2: r2 / (2 * n), normal)
    yield "pairwise", pairs, 3 * (n - 1) / 2, _acceptance((n - 1) / n, 3)


def _against_exact(grid: jaxsa.Grid, **exact: float) -> Row:
    result = jaxsa.sweep(grid, progress=False)
    parts = []
    right = True
    for name, value in exact.items():
        own = np.asarray(getattr(result, name), float).ravel()
        z = (own.mean() - value) / own.std(ddof=1) * len(own) ** 0.5
        parts.append(f"{name} {own.mean():.4g} for {value:.4g} (z = {z:+.1f})")
        right &= bool(abs(z) < _MOST_ERRORS)
    return ", ".join(parts), right


def _cluster() -> jaxsa.Grid:
    chains = _CHAINS if jax.default_backend() == "cpu" else 4 * _CHAINS
    return specimens.specimen(f"{_ATOMS} atoms", chains, steps=256)


def _on_cluster(grid: jaxsa.Grid) -> Row:
    """Time a kernel on the cluster, and check its energies against NumPy's.

    A kernel that takes the same random numbers as the local kernel is also compared with that.
    """
    result = jaxsa.sweep(grid, progress=False)
    x = np.asarray(result.best_x, float)
    i, j = np.triu_indices(_ATOMS, 1)
    squared = ((x[..., i, :] - x[..., j, :]) ** 2).sum(axis=-1)
    error = abs(result.best_energy / (4 * (squared**-6 - squared**-3)).sum(axis=-1) - 1).max()
    parts = [f"energies within {error:.0e}"]
    right = bool(error < 1e-4)
    if grid.kernel in ("fused", "indexed"):
        local = jaxsa.sweep(grid.replace(kernel="local"), progress=False)
        share = agreement(result.chain_states, local.chain_states)
        parts.append(f"{share:.1%} of chains as local")
        right &= share >= LEAST_AGREEMENT
    return ", ".join([f"{1e9 * seconds_per_proposal(grid):,.1f} ns a proposal", *parts]), right


def _follows(grid: jaxsa.Grid, kernel: str, other: str) -> Row:
    """Compare two kernels that take the same random numbers."""
    grid = grid.replace(platform="gpu") if kernel == "fused" else grid
    both = [jaxsa.sweep(grid.replace(kernel=one), progress=False) for one in (kernel, other)]
    share = agreement(*(result.chain_states for result in both))
    return f"{share:.1%} of chains as {other}", share >= LEAST_AGREEMENT


def _of_each_kind(name: str) -> dict[str, Callable[[], Row]]:
    grid = specimens.specimen(name, _CHAINS // 4, steps=64)
    twin = choice.twin_of_fused(admit(grid, instances=True).grid)
    rows = (
        {"local": functools.partial(_follows, grid, "local", "indexed")} if twin == "local" else {}
    )
    return {**rows, "fused": functools.partial(_follows, grid, "fused", twin)}


def _near(value: Any, exact: float, tolerance: float) -> Row:
    return f"{float(value):.4g} for {exact:.4g}", bool(abs(value - exact) < tolerance)


def _derivatives() -> dict[str, Callable[[], Row]]:
    """Check derivatives on a spring, whose acceptance is 2/π · atan(2/σ) and mean energy T/2."""
    spring = jaxsa.Problem(lambda x: x**2 / 2, x0=0.0)

    def of_acceptance() -> Row:
        slope = jax.grad(lambda sigma2: jaxsa.acceptance(spring, sigma2))(4.0)
        return _near(slope, -1 / (8 * np.pi), 0.002)

    def at_temperature(temperature: Any) -> jaxsa.Grid:
        return jaxsa.Grid(spring, sigma2=4.0, schedule=temperature, chains=2**16, steps=32)

    def of_expected() -> Row:
        slope, error = jaxsa.expected_gradient(at_temperature, 1.0, "energy")
        return _near(slope, 0.5, _MOST_ERRORS * error)

    def lowest(centre: Any) -> Any:
        def rugged(x: Any) -> Any:
            return jnp.sum((x - 3 * centre) ** 2 - jnp.cos(9 * (x - 3 * centre)))

        return jaxsa.argmin(rugged, [(0, 5)], key=jax.random.key(0))[0]

    def of_argmin() -> Row:
        value, slope = jax.jit(jax.value_and_grad(lowest))(1.0)
        (first, is_right), (second, is_also_right) = _near(value, 3, 1e-3), _near(slope, 3, 1e-3)
        return f"the point {first}, its slope {second}", is_right and is_also_right

    return {"acceptance": of_acceptance, "expected": of_expected, "argmin": of_argmin}


def _should_fuse() -> bool:
    return cards.architecture() in cards.SHARED_KILOBYTES and jax.__version_info__ >= (0, 12)


def _first_trial() -> Row:
    outcome, detail = first_use.try_afresh(jax.local_devices()[0])
    return f"{outcome} {detail}".strip(), outcome == "passed"


def _report(title: str, rows: dict[str, Callable[[], Row]]) -> int:
    """Print a line for each row, and return how many are wrong."""
    print(f"\n{title}", flush=True)
    wrong = 0
    for name, measure in rows.items():
        try:
            text, right = measure()
            verdict = "ok" if right else "WRONG"
        except Unsupported as error:
            is_fault = isinstance(error, Fault) or _should_fuse()
            text = error.reason
            verdict = "FAILED" if is_fault else "not run"
        except Exception as error:
            verdict = "FAILED"
            text = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        print(f"  {name:15}{verdict:9}{text}", flush=True)
        wrong += verdict.isupper()
    return wrong


def _on_every_kernel(
    grid: jaxsa.Grid, measure: Callable[..., Row], **exact: float
) -> dict[str, Callable[[], Row]]:
    grids = {name: grid.replace(**options) for name, options in KERNELS.items()}
    return {name: functools.partial(measure, one, **exact) for name, one in grids.items()}


def _sections() -> Iterator[tuple[str, dict[str, Callable[[], Row]]]]:
    if _should_fuse():
        yield "The first trial, in a process of its own", {"fused": _first_trial}
    for name, grid, energy, acceptance in _springs():
        exact = {"energy": energy, "acceptance": acceptance}
        yield f"Exact means, {name} springs", _on_every_kernel(grid, _against_exact, **exact)
    grid = _cluster()
    yield (
        f"{grid.chains:,} chains of {_ATOMS} Lennard-Jones atoms",
        _on_every_kernel(grid, _on_cluster),
    )
    for name in specimens.NAMES[1:]:
        yield f"Chain by chain: {name}", _of_each_kind(name)
    yield "Derivatives against exact ones", _derivatives()


def describe_machine(options: argparse.Namespace) -> None:
    print(", ".join(f"{name} {version}" for name, version in versions().items()))
    print(f"{platform.platform()}; {jnp.result_type(float)}")
    commands.devices(options)
    if (capability := cards.architecture()) is not None:
        runtime = " ".join(jax.devices()[0].client.platform_version.split())
        print(f"compute capability {capability}; {runtime}")


def check(options: argparse.Namespace) -> int:
    """Test every kernel on this machine, and print a report."""
    describe_machine(options)
    with warnings.catch_warnings(action="ignore", category=jaxsa.SweepWarning):
        wrong = sum(_report(*section) for section in _sections())
    print(
        f"\nChecks that failed: {wrong}. Please report this." if wrong else "\nAll checks passed."
    )
    return int(wrong > 0)
