"""How near `minimize` comes to the best-known values of Gset, Biq Mac, TSPLIB and QAPLIB files.

Each folder holds instances, and a file best_known.csv with the columns name and best. The search
gets a time limit, which includes compiling, and is told nothing else.
"""

import argparse
import csv
import time
from pathlib import Path

from benchmarks.common import describe


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    import jax

    import jaxsa

    describe()
    print("| Instance | Sites | Best known | Found | Gap, % | Seconds | Stopped by |")
    for folder in options.folders:
        for row in csv.DictReader((folder / "best_known.csv").read_text("utf-8").splitlines()):
            (path,) = (one for one in folder.iterdir() if one.stem == row["name"])
            jax.clear_caches()
            began, problem = time.perf_counter(), jaxsa.problems.read(path)
            found = jaxsa.minimize(
                problem, time_limit=options.seconds, seed=options.seed, progress=False
            )
            seconds, best = time.perf_counter() - began, int(row["best"])
            assert found.fun == problem(found.x)
            gap = 100 * (found.fun / best + (1 if found.fun < 0 else -1))
            cells = path.stem, problem.sites, best, f"{abs(found.fun):.0f}", f"{gap:.3f}"
            print(
                "|", " | ".join(map(str, cells)), f"| {seconds:.0f} | {found.reason} |", flush=True
            )


if __name__ == "__main__":
    main()
