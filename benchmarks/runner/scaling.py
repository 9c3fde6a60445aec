"""Cores, start-up and compile time, memory, chain counts and the cost of checkpoints.

Each measurement runs in a new process, so that its cores, caches and peak memory are its own.
"""

import argparse
import functools
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import describe, header, in_new_process, peak_megabytes, pin, row, seconds


def atoms(**options):
    import jaxsa

    schedule = jaxsa.schedules.geometric(2.0, 0.2)
    return jaxsa.Grid(jaxsa.problems.lennard_jones(39), schedule=schedule, **options)


def timed(grid, **options):
    import jaxsa

    return seconds(lambda: jaxsa.sweep(grid, progress=False, **options).energy)


def on_cores(cores):
    pin(cores)
    timed(atoms(chains=1024, steps=256))
    return [timed(atoms(chains=1024, steps=30_000))]


def cold_grid(_):
    grid = atoms(d=[1, 2, 3, 4, 8, 16, 32, 39], sigma2=[0.005, 0.01, 0.1], steps=1)
    return [timed(grid) - timed(grid)]


def with_steps(steps):
    timed(atoms(chains=4096, steps=steps))
    return [peak_megabytes()]


def with_chains(chains):
    import jaxsa

    grid = jaxsa.Grid(jaxsa.problems.rosenbrock(30), chains=chains, steps=512)
    timed(grid.replace(steps=1))
    return [timed(grid), peak_megabytes()]


def with_checkpoint(_):
    """The seconds of a run, and those of them in which the checkpoint held it up."""
    from jaxsa._files import checkpoint
    from jaxsa._runner.loop import Loop

    pauses = []

    def clocked(function):
        def call(*arguments):
            began = time.perf_counter()
            value = function(*arguments)
            pauses.append(time.perf_counter() - began)
            return value

        return call

    # Two long runs differ by more than 2% from noise alone, so the pauses are timed directly.
    checkpoint.Checkpoint.__init__ = clocked(checkpoint.Checkpoint.__init__)
    Loop._save_or_warn, Loop._conclude = clocked(Loop._save_or_warn), clocked(Loop._conclude)
    with tempfile.TemporaryDirectory() as folder:
        grid = atoms(chains=4096, steps=10**9)
        return [timed(grid, checkpoint=Path(folder) / "run.nc", time_limit=70), *pauses]


def measure(function, argument=0):
    return in_new_process("scaling", "--child", function.__name__, argument)


def cores():
    ratios = [measure(on_cores, 1)[0] / measure(on_cores, 2)[0] for _ in range(3)]
    row("The speed of two cores over one", f"{statistics.median(ratios):.2f}×")


def starting():
    """From before Python starts until it has printed a result and ended."""

    def median(code):
        call = functools.partial(subprocess.run, [sys.executable, "-c", code], check=True)
        return statistics.median(
            seconds(lambda: call(capture_output=True).stdout) for _ in range(5)
        )

    small = "jaxsa.Grid(jaxsa.problems.lennard_jones(13), chains=64, steps=1000)"
    code = f"import jaxsa; print(jaxsa.sweep({small}))"
    whole, bare = median(code), median("import jax")
    row("A new process, to a printed result of 64 chains of 13 atoms", f"{whole:.1f} s")
    row("Of that, Python and importing JAX", f"{bare:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        cache = f"import jax; jax.config.update('jax_compilation_cache_dir', {folder!r})"
        row("The same process with JAX's cache of programs", f"{median(f'{cache}; {code}'):.1f} s")


def compiling():
    row("Compiling 8 values of d by 3 of σ², on 39 atoms", f"{measure(cold_grid)[0]:.1f} s")


def memory():
    for steps in 1000, 100_000:
        row(f"4,096 chains of 39 atoms, {steps:,} steps", f"{measure(with_steps, steps)[0]:.0f} MB")


def chains():
    for count in 10**4, 10**6:
        took, peak = measure(with_chains, count)
        row(f"{count:,} chains of Rosenbrock 30, 512 steps", f"{took:.1f} s and {peak:,.0f} MB")


def checkpoints():
    total, opening, save, *_, closing = measure(with_checkpoint)
    row(
        "A checkpoint of 4,096 chains of 39 atoms",
        f"{save:.2f} s a save, {save / 60:.1%} of the "
        f"interval; {opening:.1f} s to open and {closing:.2f} s to close a run of {total:.0f} s",
    )


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (cores, starting, compiling, memory, chains, checkpoints)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(*globals()[options.child[0]](int(options.child[1])))
        sys.exit()
    describe()
    header("", "Measured")
    for name in options.parts or parts:
        parts[name]()
        sys.stdout.flush()
