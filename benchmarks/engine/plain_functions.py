"""What a plain function gains from the search for its terms, and what that search costs.

Nanoseconds per proposal on one core, for 256 chains in float32 at d = 1, measured as in `sizes`.
"""

import argparse
import runpy
import warnings

from benchmarks.engine.sizes import costs, rough_cost  # It pins the core, so it comes before JAX.

# isort: split
import jax.numpy as jnp
import numpy as np

import jaxsa
from benchmarks.common import describe, figure, header, interleaved, row, seconds
from benchmarks.engine import textbook
from jaxsa import problems
from jaxsa._engine import admission
from jaxsa._engine.choice import kernel_name
from jaxsa.problems._discovery import analyse

RANDOM = np.random.default_rng(0)
IMAGE = RANDOM.normal(size=(64, 64)).astype("float32")
ENDS = np.array([RANDOM.choice(500, 2, replace=False) for _ in range(1500)]).T
LENGTHS = RANDOM.uniform(1, 2, 1500).astype("float32")
CUBE = 1.1 * np.indices((6, 5, 5)).reshape(3, -1).T
OPTIONS = {"sigma2": 0.005, "schedule": 0.2}
ORDERS = "random", "cyclic"


def xy_model(t):
    return -(jnp.cos(t - jnp.roll(t, 1, 0)) + jnp.cos(t - jnp.roll(t, 1, 1))).sum()


def denoising(u):
    edges = abs(jnp.diff(u, axis=0)).sum() + abs(jnp.diff(u, axis=1)).sum()
    return ((u - IMAGE) ** 2).sum() + edges


def springs(x):
    return ((jnp.linalg.norm(x[ENDS[0]] - x[ENDS[1]], axis=1) - LENGTHS) ** 2).sum()


def link(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def pair(squared):
    inverse6 = squared**-3
    return 4 * inverse6 * (inverse6 - 1)


def listed_atoms(x):
    i, j = np.triu_indices(len(x), 1)
    return pair(((x[i] - x[j]) ** 2).sum(axis=1)).sum()


def masked_atoms(x):
    upper = np.triu(np.ones((len(x), len(x)), bool), 1)
    squared = ((x[:, None] - x[None]) ** 2).sum(axis=-1)
    return jnp.where(upper, pair(jnp.where(upper, squared, 1)), 0).sum()


def functions():
    """Each with its start, its site size, and the same energy from a builder if one fits."""
    atoms, valley = problems.pairwise(pair, 150, x0=CUBE, bounds=None), np.zeros(2000)
    return {
        "XY model, 32 by 32": (xy_model, np.zeros((32, 32)), 1, None),
        "Denoising, 64 by 64": (denoising, IMAGE, 1, None),
        "500 points on springs": (springs, RANDOM.normal(size=(500, 2)), 2, None),
        "Rosenbrock 2,000": (
            lambda x: link(x[:-1], x[1:]).sum(),
            valley,
            1,
            problems.chained(link, 2000, x0=valley),
        ),
        "150 atoms, listed": (listed_atoms, CUBE, 3, atoms),
        "150 atoms, masked": (masked_atoms, CUBE, 3, atoms),
    }


def steps(peer):
    """`peer(energy, x0, site_size)` gives a `change` to compare with, where no builder fits."""
    header("Nanoseconds for a proposal", "Full energy", "Terms found", "In order", "Its builder")
    for name, (energy, x0, size, built) in functions().items():
        plain = jaxsa.Problem(energy, x0, site_size=size)
        forms = {"found": plain} | ({"builder": built} if built else {})
        if peer and not built:
            forms["peer"] = plain.replace(change=peer(energy, jnp.asarray(x0, "float32"), size))
        table = {
            f"{form}, {order}": {"problem": problem, "order": order, **OPTIONS}
            for form, problem in forms.items()
            for order in ORDERS[: 1 if form == "builder" else 2]
        }
        found = costs(table, repeats=3) | {
            "full energy": rough_cost(plain, kernel="indexed", **OPTIONS)
        }
        columns = "full energy", "found, random", "found, cyclic", "builder, random"
        row(name, *(figure(found[key]) if key in found else "" for key in columns))
        for key in (key for key in found if key.startswith("peer")):
            row(f"The same, by the {key}", "", figure(found[key]), "", "")


def beside_numba(count=2**17, chains=256):
    """Whole calls, after a check that both sample the same thing."""
    from benchmarks.engine.experts import xy_with_numba

    problem = jaxsa.Problem(xy_model, np.zeros((32, 32)))
    calls = {}
    for order in ORDERS:
        grid = jaxsa.Grid(problem, steps=count, chains=chains, order=order, **OPTIONS)
        loop = xy_with_numba(32, count, OPTIONS["sigma2"] ** 0.5, OPTIONS["schedule"], order)
        calls["jaxsa", order] = lambda grid=grid: jaxsa.sweep(grid, progress=False).acceptance
        calls["numba", order] = lambda loop=loop: loop(chains)[1]
        np.testing.assert_allclose(
            *(calls[who, order]().mean() for who in ("jaxsa", "numba")), 2e-3
        )
    print("XY model, whole calls")
    for (who, order), time in interleaved(calls, 3)[1].items():
        print(f"  {f'{who}, {order}':18}{time * 1e9 / count / chains:10,.1f}", flush=True)


def hub():
    """A ring of 2,000 sites, and the same with one site joined to all the others."""
    ring = np.stack([np.arange(2000), (np.arange(2000) + 1) % 2000], axis=1)
    graphs = {"ring": ring, "with a hub": np.concatenate([ring, ring[2:-1] * [0, 1]])}
    table = {
        f"{name}, {order}": {
            "problem": problems.graph(lambda a, b: (a - b) ** 2, edges, 2000, x0=np.zeros(2000)),
            "order": order,
        }
        for name, edges in graphs.items()
        for order in ORDERS
    }
    for name, cost in costs(table).items():
        print(f"  {name:20}{cost:8,.1f}", flush=True)


def textbook_energies():
    fast = 0
    for make in textbook.ENERGIES:
        problem = jaxsa.Problem(**make())
        kernel = kernel_name(admission.admit(jaxsa.Grid(problem)).grid, 1)
        fast += kernel == "local"
        print(f"  {make.__name__:28}{kernel}", flush=True)
    print(f"{fast} of {len(textbook.ENERGIES)} have the fast path.")


def analysis():
    """Seconds, for a function that has been traced already."""
    lattices = [("XY bonds", xy_model, np.zeros((n, n)), 1, 2 * n * n) for n in (71, 224, 707)]
    clusters = [
        ("pairs", masked_atoms, RANDOM.normal(size=(n, 3)), 3, n * (n - 1) // 2)
        for n in (142, 448, 1000, 5000)
    ]
    for name, energy, x0, size, terms in [*lattices, *clusters]:
        grid = admission.traced(jaxsa.Grid(jaxsa.Problem(energy, x0, site_size=size))).grid
        found = []

        def run(grid=grid, found=found):
            found.append(analyse(grid.problem.energy, grid.problem.space, grid.dtype))

        time = np.median([seconds(run) for _ in range(3)])
        print(f"  {terms:12,} {name:10}{time:8.3f} s  {found[0].obstacle or ''}", flush=True)


def main():
    parts = {"steps": None, "numba": beside_numba, "textbook": textbook_energies}
    parts |= {"hub": hub, "analysis": analysis}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument(
        "--peer",
        metavar="FILE",
        help="a script whose change_of(energy, x0, site_size) is timed too",
    )
    options = parser.parse_args()
    parts["steps"] = lambda: steps(options.peer and runpy.run_path(options.peer)["change_of"])
    warnings.simplefilter("ignore", jaxsa.SweepWarning)
    describe()
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
