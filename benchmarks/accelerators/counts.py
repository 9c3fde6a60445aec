"""Launches, bytes and registers of the programs for a GPU and a TPU, and a roofline model.

Nothing is timed: the counts are read from what the compilers produce. Run it under `unshare -n`,
with `pip install ".[compilers]"`. Sweeps have 4096 chains and 16,384 steps, at d = 1.
"""

import argparse

from benchmarks.accelerators import toolchain
from benchmarks.common import header, row

LAUNCH_SECONDS = 4e-6  # An assumption: a launch takes a few microseconds.
CHAINS, STEPS, CARD = 4096, 16384, "8.6"


def measure(target, name, **options):
    """The counts of a kind of problem, ptxas's report, and any fused kernel's launch."""
    from jaxsa._engine.admission import admit
    from jaxsa._runner.specimens import specimen
    from jaxsa._runner.transformed import run_traced

    platform = "tpu" if target == "tpu" else "gpu"
    grid = admit(
        specimen(name, CHAINS, steps=STEPS, platform=platform, **options), instances=True
    ).grid
    with toolchain.as_if_on(target), toolchain.launches() as launches:
        text, report = toolchain.compile_for(target, run_traced, grid)
    return toolchain.Program(text).per_proposal(grid), report, launches


def floor(counts):
    """Nanoseconds a proposal, if only launches or only memory (read as written) limited it."""
    launches = 1e9 * counts.launches * LAUNCH_SECONDS / CHAINS
    return max(launches, 2 * counts.written / toolchain.CARDS[CARD][3])


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    toolchain.prepare()
    from jaxsa._runner.specimens import NAMES

    occupancy = []
    columns = "launches", "bytes", "model, ns"
    header("", *(f"{kernel}: {column}" for kernel in ("Fused", "XLA") for column in columns))
    for name in NAMES:
        counts, report, ((tiles, shared), *_) = measure(CARD, name, kernel="fused")
        both = counts, measure(CARD, name)[0]
        row(name, *(f"{one.launches:.3f} | {one.written:.0f} | {floor(one):.2f}" for one in both))
        warps = toolchain.resident_warps(report, tiles, shared)
        registers, spills = toolchain.registers_and_spills(report)
        occupancy.append((name, 128 * tiles // CHAINS, tiles, warps, registers, spills))
    header("", "Threads for a chain", "Tiles", "Resident warps", "Registers", "Spilled bytes")
    for cells in occupancy:
        row(*cells)
    header("Cycles on a TPU v5e", "Local", "Local, in order", "Wide")
    kernels = {"kernel": "local"}, {"kernel": "local", "order": "cyclic"}, {"kernel": "wide"}
    for name in NAMES[:2]:
        row(name, *(f"{measure('tpu', name, **one)[0].cycles:.1f}" for one in kernels))


if __name__ == "__main__":
    main()
