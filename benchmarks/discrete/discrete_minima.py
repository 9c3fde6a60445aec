"""How near `minimize` comes to the best-known values of Gset, Biq Mac, TSPLIB and QAPLIB files.

Each folder holds instances, and a file best_known.csv with the columns name and best. The search
gets a time limit, which includes compiling, and is told nothing else.
"""

import argparse
import csv
import statistics
import time
from pathlib import Path

from benchmarks.common import describe, header, row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    import jax

    import jaxsa

    describe()
    header("Set", "At the best-known value", "The others, and their gaps", "Median seconds")
    for folder in options.folders:
        reached, missed, times = [], [], []
        for entry in csv.DictReader((folder / "best_known.csv").read_text("utf-8").splitlines()):
            (path,) = (one for one in folder.iterdir() if one.stem == entry["name"])
            jax.clear_caches()
            began, problem = time.perf_counter(), jaxsa.problems.read(path)
            found = jaxsa.minimize(
                problem, time_limit=options.seconds, seed=options.seed, progress=False
            )
            times.append(time.perf_counter() - began)
            assert found.fun == problem(found.x)
            if gap := found.fun / int(entry["best"]) + (1 if found.fun < 0 else -1):
                missed.append(f"{path.stem} {gap:.3%}")
            else:
                reached.append(path.stem)
        row(folder.name, ", ".join(reached), ", ".join(missed), f"{statistics.median(times):.0f}")


if __name__ == "__main__":
    main()
