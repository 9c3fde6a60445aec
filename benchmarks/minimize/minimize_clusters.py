"""How soon `minimize` finds record structures, with its defaults and from random starts.

The searches run one by one, on all cores, and their seconds include compiling unless they are
called warm. With --one-core, and always beside the peers, one runs on each core.

    sizes       Lennard-Jones 2 to 150, given the record
    hard        the sizes whose record is not icosahedral, with several seeds each
    stopping    38, 55 and 75 atoms, not given the record
    landscapes  metals, alloys, Morse clusters and model proteins, from the tables in --data
    peers       beside anneal.cluster_search and pele's basin-hopping
"""

import argparse
import math
import statistics
import time
from pathlib import Path

from benchmarks.common import describe, header, on_every_core, row
from benchmarks.minimize import cluster_peers, landscapes

TOLERANCE = 1e-4  # Some records are given to four places.
LIMIT = 60


def search(problem, record, seed, *, cold=True, told=True):
    """The seconds, and how far above the record it ended."""
    import jax

    import jaxsa
    from jaxsa._runner import devices

    if cold:
        jax.clear_caches()
        devices._programs.cache_clear()
    options = {"target": record + TOLERANCE, "time_limit": LIMIT} if told else {}
    began = time.perf_counter()
    result = jaxsa.minimize(problem, seed=seed, progress=False, **options)
    return time.perf_counter() - began, result.fun - record


def cluster(job):
    import jaxsa

    n, seed, mode = job
    problem = jaxsa.problems.lennard_jones(n)
    if mode == "warm":
        jaxsa.minimize(problem, maxfun=20_000, seed=10**6, progress=False)
    return search(problem, problem.minimum, seed, cold=mode != "warm", told=mode != "untold")


def landscape(job):
    return search(landscapes.problem_of(*job), float(job[1]["energy"]), 0)


def peer(job):
    from jaxsa.problems._lennard_jones_minima import MINIMA

    n, seed, name = job
    took = getattr(cluster_peers, f"with_{name}")(n, MINIMA[n] + TOLERANCE, seed, LIMIT)
    return min(took, LIMIT), 0 if took < math.inf else math.inf


def report(run, title, task, jobs, name=str):
    outcomes = list(run(task, jobs))
    misses = [
        f"{name(job)} by {gap:.2g}"
        for job, (_, gap) in zip(jobs, outcomes, strict=True)
        if not gap <= 1.01 * TOLERANCE
    ]
    seconds = [took for took, _ in outcomes]
    found = f"{len(jobs) - len(misses)} of {len(jobs)}"
    row(title, found, f"{statistics.median(seconds):.1f}", f"{max(seconds):.0f}", "; ".join(misses))


def seeds(n, count, mode):
    return [(n, seed, mode) for seed in range(count)]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "tables", nargs="+", choices=["sizes", "hard", "stopping", "landscapes", "peers"]
    )
    parser.add_argument("--data", type=Path, help="a folder of the tables that landscapes.py lists")
    parser.add_argument("--energies", nargs="+", type=float, help="only the rows with these")
    parser.add_argument("--seeds", type=int, default=5, help="for each hard size")
    parser.add_argument("--one-core", action="store_true")
    options = parser.parse_args()
    if "landscapes" in options.tables and options.data is None:
        parser.error("landscapes needs --data")
    describe("scipy")
    header("Search", "Found", "Median seconds", "Longest", "Missed")
    run = on_every_core if options.one_core else map
    if "landscapes" in options.tables:
        rows = list(landscapes.rows(options.data))
        if options.energies:
            rows = [job for job in rows if float(job[1]["energy"]) in options.energies]
        for title in "clusters", "proteins":
            own = [job for job in rows if ("sequence" in job[1]) == (title == "proteins")]
            if own:
                report(run, title, landscape, own, lambda job: f"{job[0]} {list(job[1].values())}")
    if "sizes" in options.tables:
        report(run, "2 to 150 atoms", cluster, [(n, 0, "cold") for n in range(150, 1, -1)])
    if "hard" in options.tables:
        for n in 38, 75, 76, 77, 98, 102, 103, 104:
            report(run, f"{n} atoms", cluster, seeds(n, options.seeds, "cold"))
        report(run, "38 atoms, warm", cluster, seeds(38, 4 * options.seeds, "warm"))
    if "stopping" in options.tables:
        for n, count in (38, 10), (55, 10), (75, 5):
            report(run, f"{n} atoms, not told", cluster, seeds(n, count, "untold"))
    if "peers" in options.tables:
        for n, count in (38, 12), (75, 6), (98, 6):
            for name in "cold", "warm", "anneal", "pele":
                task = cluster if name in ("cold", "warm") else peer
                report(on_every_core, f"{n} atoms, {name}", task, seeds(n, count, name))


if __name__ == "__main__":
    main()
