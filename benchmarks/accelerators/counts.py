"""Launches, bytes and registers of the programs for a GPU and a TPU, and a roofline model.

Nothing is timed: the counts are read from what the compilers produce. Run it under `unshare -n`,
with `pip install ".[compilers]"`. Sweeps have 4096 chains and 16,384 steps, at d = 1.
"""

import argparse

from benchmarks.accelerators import toolchain

LAUNCH_SECONDS = 4e-6  # An assumption: a launch takes a few microseconds.
OPERATIONS_PER_TERM = 25  # About what ptxas is given for one Lennard-Jones pair.
CHAINS = 4096
KERNELS = {
    "fused": {"kernel": "fused"},
    "fused, cyclic": {"kernel": "fused", "order": "cyclic"},
    "local": {"kernel": "local"},
    "local, cyclic": {"kernel": "local", "order": "cyclic"},
    "indexed": {"kernel": "indexed"},
    "wide": {"kernel": "wide"},
}


def measure(target, problem, **options):
    import jaxsa

    platform = "tpu" if target == "tpu" else "gpu"
    grid = jaxsa.Grid(problem, chains=CHAINS, steps=16384, platform=platform, **options)
    with toolchain.as_if_on(target):
        text, report = toolchain.compile_for(target, jaxsa.sweep, grid)
    return toolchain.Program(text).per_proposal(grid), report


def roofline(target, counts, terms):
    """Nanoseconds a proposal for launches, for memory (read as often as written), and for terms."""
    _, cores, clock, bandwidth = toolchain.CARDS[target]
    lanes = cores * (64 if target == "8.0" else 128)
    launches = 1e9 * counts.launches * LAUNCH_SECONDS / CHAINS
    return launches, 2 * counts.written / bandwidth, terms * OPERATIONS_PER_TERM / lanes / clock


def largest(capability, chains):
    """The most float32 coordinates of which a tile holds so many chains."""
    from jaxsa._gpu import cards, staging

    def fits(count):
        try:
            return cards.chains_per_tile([(count, 4)], capability) >= chains
        except staging.Unsupported:
            return False

    return max(filter(fits, range(1, 4096)))


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    toolchain.prepare()
    from jaxsa import problems

    atoms, valley = problems.lennard_jones(39), problems.rosenbrock(200)
    for problem, touched, whole in (atoms, 76, 741), (valley, 4, 199):
        print(f"{problem.name}, {toolchain.CARDS['8.6'][0]}: launches, bytes, and the model's ns")
        for name, options in KERNELS.items():
            counts, report = measure("8.6", problem, **options)
            model = roofline("8.6", counts, whole if name in ("indexed", "wide") else touched)
            used = (
                "{} registers, {} spilled".format(*toolchain.registers_and_spills(report))
                if report
                else ""
            )
            print(
                f"  {name:15}{counts.launches:7.2f}{counts.written:8.0f}",
                *(f"{ns:8.3f}" for ns in model),
                used,
                flush=True,
            )
        print(f"{problem.name}, TPU v5e: the compiler's estimate of cycles a proposal")
        for name in "local", "local, cyclic", "wide":
            print(
                f"  {name:15}{measure('tpu', problem, **KERNELS[name])[0].cycles:7.1f}", flush=True
            )
    print("Coordinates that fit, with 128 and with 32 chains in a tile")
    for capability, (name, *_) in toolchain.CARDS.items():
        print(f"  {capability:5}{name:11}{largest(capability, 128):6}{largest(capability, 32):6}")


if __name__ == "__main__":
    main()
