"""What a study waits for the compiler, and what instances cost beside chains of one problem.

study      three sizes, three schedules and two moves, each with four cells, from a cold start
instances  2,000 instances of 8 chains beside 16,000 chains, and ten times the instances
"""

import argparse
import functools
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import describe, interleaved
from benchmarks.minimize import many_fits


def cluster_study(steps):
    import jaxsa
    from jaxsa import moves, schedules

    def make_grid(n, schedule, move):
        options = {"d": [1, 2], "sigma2": [0.01, 0.04], "chains": 128, "steps": steps}
        return jaxsa.Grid(jaxsa.problems.lennard_jones(n), schedule=schedule, move=move, **options)

    coolings = {
        "geometric": schedules.geometric(0.5, 0.02),
        "linear": schedules.linear(0.5, 0.02),
        "logarithmic": schedules.logarithmic(2.0),
    }
    steppers = {"gaussian": moves.gaussian(), "cauchy": moves.cauchy()}
    return jaxsa.Study(make_grid, n=[7, 13, 19], schedule=coolings, move=steppers)


def study(options):
    import jaxsa

    def timed(name, **given):
        began = time.perf_counter()
        results = jaxsa.sweep(cluster_study(options.steps), progress=False, **given)
        took = time.perf_counter() - began
        idle = 1 - results.seconds / took
        print(f"{name:24}{took:6.1f} s, of which {idle:.0%} with no steps running", flush=True)
        return results

    timed("cold")
    with tempfile.TemporaryDirectory() as folder:
        results = timed("warm, with a checkpoint", checkpoint=Path(folder) / "study.nc")
    began = time.perf_counter()
    quenched = jaxsa.quench(results, progress=False)
    print(f"{'quench':24}{time.perf_counter() - began:6.1f} s")
    hits = [jaxsa.diagnostics.success(one, 1e-4).value.sum() * 128 for one in (results, quenched)]
    print(f"Successes of 9,216: {hits[0]:,.0f} as annealed, and {hits[1]:,.0f} quenched")


def instances(options):
    import jax.numpy as jnp

    import jaxsa

    def glass(x, couplings):
        rolled = jnp.stack([jnp.roll(x, 1, axis) for axis in (0, 1)])
        return -(couplings * jnp.cos(x[None] - rolled)).sum()

    fits = many_fits.instances(20_000)[1]
    couplings = np.random.default_rng(0).normal(size=(20_000, 2, 8, 8))
    squares = functools.partial(many_fits.squares, jnp)
    cases = {
        "a fit, on the full energy": (squares, {"bounds": many_fits.BOUNDS}, fits, 1000),
        "an XY glass, on the fast path": (glass, {"x0": np.zeros((8, 8))}, couplings, 4000),
    }
    for name, (energy, where, data, steps) in cases.items():
        sizes = {"one": (data[0], 16_000), "many": (jaxsa.each(data[:2000]), 8)}
        sizes["tenfold"] = jaxsa.each(data), 8
        grids = {
            size: jaxsa.Grid(jaxsa.Problem(energy, args=(own,), **where), chains=k, steps=steps)
            for size, (own, k) in sizes.items()
        }
        calls = {k: functools.partial(jaxsa.sweep, one, progress=False) for k, one in grids.items()}
        took = interleaved(calls, options.repeats)[1]
        print(
            f"{name}: {took['one']:.2f} s for one problem; 2,000 instances take "
            f"{took['many'] / took['one']:.2f} times that, and 20,000 take "
            f"{took['tenfold'] / took['many']:.1f} times as long as 2,000",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tables", nargs="+", choices=["study", "instances"])
    parser.add_argument("--steps", type=int, default=30_000, help="of each chain in the study")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    describe()
    for table in options.tables:
        {"study": study, "instances": instances}[table](options)


if __name__ == "__main__":
    main()
