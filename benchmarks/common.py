"""What the benchmarks share: pinning to cores, timing, and describing the machine."""

import importlib.metadata
import multiprocessing
import os
import platform
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2"}  # By their flags in /proc/cpuinfo, widest first.


def pin(cores):
    """Keep this process on so many cores. Call it before JAX starts."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    else:
        print("This system cannot pin cores: the figures are for all of them.", file=sys.stderr)


def seconds(call):
    import jax

    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def interleaved(calls, repeats):
    """The seconds of each call's first run, and the median of the runs that follow, in turns."""
    first = {name: seconds(call) for name, call in calls.items()}
    rounds = [{name: seconds(call) for name, call in calls.items()} for _ in range(repeats)]
    return first, {name: statistics.median(one[name] for one in rounds) for name in calls}


def in_new_process(name, *arguments):
    """Run the named benchmark in a new process, and return the numbers that it prints."""
    command = [sys.executable, "-m", "benchmarks", name, *map(str, arguments)]
    root = Path(__file__).parents[1]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, cwd=root)
    return [float(word) for word in done.stdout.split()]


def _take_a_core(cores):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def on_every_core(task, jobs):
    """`task(job)` in order, from one process pinned to each core, so every solver gets one core."""
    context = multiprocessing.get_context("spawn")
    own = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count())
    cores = context.Queue()
    for core in own:
        cores.put(core)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(len(own), context, _take_a_core, (cores,)) as pool:
        yield from pool.map(task, jobs)


def peak_megabytes():
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def row(*cells):
    """Print one row of a Markdown table."""
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*names):
    """Begin a Markdown table. `python -m benchmarks report` copies such tables into the docs."""
    print()
    row(*names)
    row(*["---"] * len(names))


def figure(value):
    """A time or a ratio, to no more digits than a shared machine can measure."""
    return f"{value:.1f}" if value < 9.95 else f"{float(f'{value:.3g}'):,.0f}"


def describe(*packages):
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = [f"{name} {importlib.metadata.version(name)}" for name in ("jax", *packages)]
    cpu = names[0] if names else platform.processor()
    vectors = [name for flag, name in VECTORS.items() if any(flag in line for line in lines)]
    cpu = " with ".join([cpu, *vectors[:1]])
    print(f"{cpu}; Python {platform.python_version()}; {', '.join(versions)}\n", flush=True)
