"""What a small search costs: its whole time in a new process, and the gain from two workers.

Each new process imports what it needs, and solves one function with the defaults. SciPy's
`dual_annealing` gets the NumPy function. The times are medians over interleaved runs.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np

from benchmarks.common import describe, header, row

FUNCTIONS = {
    "Rastrigin 2": ("xp.sum(x * x + 10 - 10 * xp.cos(2 * xp.pi * x))", 2),
    "Rastrigin 5": ("xp.sum(x * x + 10 - 10 * xp.cos(2 * xp.pi * x))", 5),
    "Ackley 3": (
        "20 + xp.e - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(x * x)))"
        " - xp.exp(xp.mean(xp.cos(2 * xp.pi * x)))",
        3,
    ),
    "Rosenbrock 4": ("xp.sum(100 * xp.square(x[1:] - x[:-1] ** 2) + xp.square(1 - x[:-1]))", 4),
}
CALLS = {
    "SciPy": ("numpy", "from scipy.optimize import dual_annealing as solve"),
    "NumPy": ("numpy", "from jaxsa import minimize as solve"),
    "JAX": ("jax.numpy", "from jaxsa import minimize as solve"),
}


def whole_time(call, formula, n, seed, environment):
    code = f"import {call[0]} as xp\n{call[1]}\n"
    code += f"assert solve(lambda x: {formula}, bounds=[(-4, 6)] * {n}, seed={seed}).fun < 1e-6"
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=environment, stderr=subprocess.DEVNULL
    )
    return time.perf_counter() - began


def costly(x):
    """It keeps a core busy for 10 ms."""
    end = time.thread_time() + 0.01
    while time.thread_time() < end:
        pass
    return np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x))


def with_workers(workers, n):
    import jaxsa

    began, energy = time.perf_counter(), jaxsa.numpy_energy(costly)
    found = jaxsa.minimize(
        energy, bounds=[(-4, 6)] * n, maxfun=1500, workers=workers, progress=False
    )
    return time.perf_counter() - began, found.x.tolist()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", choices=["start", "workers"])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    describe("scipy")
    header("Seconds", "`dual_annealing`", "jaxsa, NumPy", "jaxsa, JAX")
    with tempfile.TemporaryDirectory() as folder:  # As when installed, all code has its bytecode.
        environment = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        for name, function in FUNCTIONS.items() if "start" in options.tables else ():
            if not os.listdir(folder):
                whole_time(CALLS["JAX"], *function, 0, environment)
            rounds = [
                [whole_time(call, *function, seed, environment) for call in CALLS.values()]
                for seed in range(options.repeats)
            ]
            theirs, *ours = map(statistics.median, zip(*rounds, strict=True))
            row(name, *(f"{one:.2f}" for one in (theirs, *ours)))
    for n in (3, 10) if "workers" in options.tables else ():
        import scipy.optimize  # noqa: F401  So that neither run pays for it.

        (one, alone), (two, shared) = (with_workers(workers, n) for workers in (1, 2))
        same = "the same" if alone == shared else "ANOTHER"
        print(
            f"{n} coordinates: {one:.1f} s, and {two:.1f} s with two workers,",
            f"{one / two:.2f}×; {same} answer",
        )


if __name__ == "__main__":
    main()
