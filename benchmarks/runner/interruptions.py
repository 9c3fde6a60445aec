"""Kill ``jaxsa sweep`` at random moments, and time how soon it obeys Ctrl-C and SIGTERM.

The command saves after every chunk, so that many kills land in a save. What each kill leaves is
resumed here and compared, bit for bit, with an unbroken run. The exit status is 1 if any differs.
"""

import argparse
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxsa
from jaxsa._cli import sweep_file

SWEEP = """
problem = {name = "lennard_jones", n = 8}
grid = {sigma2 = [0.01, 0.1], chains = 37, steps = 40_000, trace_every = 777}
schedule = {name = "geometric", start = 0.5, end = 0.05}
move = {name = "adaptive_weights", move = {name = "adaptive", per_site = true}}
run = {checkpoint_seconds = 0, chunk = 1001}
"""


def interrupt(file, number, delay):
    """Signal the command a while after its first save. Gives its status and seconds to end."""
    output = file.with_suffix(".nc")
    output.unlink(missing_ok=True)
    cache = {"JAX_COMPILATION_CACHE_DIR": str(file.parent / "cache")}
    cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    command = [sys.executable, "-m", "jaxsa", "sweep", "--quiet", file]
    with subprocess.Popen(command, env=cache | os.environ, stdout=subprocess.DEVNULL) as process:
        while not output.exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(delay)
        began = time.perf_counter()
        process.send_signal(number)
        return process.wait(), time.perf_counter() - began


def main(folder, kills, signals):
    file = folder / "sweep.toml"
    file.write_text(SWEEP)
    grid, generator = sweep_file.read(file).grid, random.Random(0)
    unbroken = jaxsa.sweep(grid, progress=False).to_xarray()

    def trial(number):
        status, seconds = interrupt(file, number, generator.uniform(0, 3))
        copy = shutil.copy(file.with_suffix(".nc"), folder / "copy.nc")
        stopped = jaxsa.load(copy)
        same = jaxsa.sweep(grid, checkpoint=copy, progress=False).to_xarray().identical(unbroken)
        killed = number == signal.SIGKILL
        expected = (-number, "running") if killed else (128 + number, "interrupted")
        print(
            f"{number.name} at step {stopped.steps}: ended in {seconds:.2f} s, same result: {same}",
            flush=True,
        )
        return same and (status, stopped.status) == expected

    survived = sum(trial(signal.SIGKILL) for _ in range(kills))
    obeyed = [trial(number) for number in [signal.SIGINT, signal.SIGTERM] * signals]
    print(f"{survived} of {kills} kills resumed to the unbroken result")
    return survived == kills and all(obeyed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--signals", type=int, default=2, help="trials of each")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(0 if main(Path(folder), options.kills, options.signals) else 1)
