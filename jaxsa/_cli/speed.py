"""`jaxsa speed`: each kind of problem on this machine's CPU, and on its accelerator."""

import argparse
import warnings
from typing import Any

import jax

import jaxsa
from jaxsa._cli.check import describe_machine
from jaxsa._core import checks
from jaxsa._engine import choice
from jaxsa._engine.admission import admit
from jaxsa._gpu.staging import Unsupported
from jaxsa._runner import specimens
from jaxsa._tuning.cost import seconds_per_proposal


def _nanoseconds(grid: jaxsa.Grid, device: Any, unable: list[str]) -> str:
    try:
        return f"{1e9 * seconds_per_proposal(grid, devices=[device]):.3g}"
    except Unsupported as error:
        unable.append(f"The fused kernel did not run {grid.problem.name}, because {error.reason}.")
        return "not run"


def speed(options: argparse.Namespace) -> int:
    """Time each kind of problem on the CPU and on any accelerator, and print a table."""
    chains = checks.integer("--chains", options.chains)
    describe_machine(options)
    cpu = jax.devices("cpu")[0]
    device = jax.local_devices()[0]
    unable = list[str]()
    others = {"gpu": ["XLA's kernel", "Fused"], "tpu": ["XLA's kernel"]}.get(device.platform, [])
    print(f"\nNanoseconds for each proposal, with {chains:,} chains at d = 1, on one device\n")
    print(f"| {' | '.join(['Problem', 'CPU, all cores', *others])} |")
    print("| --- " * (2 + len(others)) + "|")
    with warnings.catch_warnings(action="ignore", category=jaxsa.SweepWarning):
        for name in specimens.NAMES:
            grid = specimens.specimen(name, chains, steps=1024)
            cells = [name, _nanoseconds(grid.replace(platform="cpu"), cpu, unable)]
            if others:
                kernel = choice.kernel_name(admit(grid, instances=True).grid, 1)
                for one in (kernel, "fused")[: len(others)]:
                    cells.append(_nanoseconds(grid.replace(kernel=one), device, unable))
            print(f"| {' | '.join(cells)} |", flush=True)
    remarks = unable if others else [*unable, "No accelerator was found."]
    print("", *remarks, sep="\n")
    return 0
