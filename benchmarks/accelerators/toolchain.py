"""Compile for a GPU or a TPU that is not there, and count what the program would do.

The compilers come with `jax[cuda13]` and `libtpu`. libtpu looks for a cloud metadata server, so
nothing here runs unless the process is in a network namespace of its own (`unshare -n`).
"""

import contextlib
import math
import os
import re
import socket
import sys
import tempfile
from typing import NamedTuple
from unittest import mock

import numpy as np

SETTINGS = {
    "JAX_PLATFORMS": "cpu",
    "MOSAIC_GPU_DUMP_PTX": "1",
    "MOSAIC_GPU_DUMP_PTXAS": "1",
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}
# By compute capability: a card, its multiprocessors, their clock in GHz and its bandwidth in GB/s,
# from NVIDIA's data sheets.
CARDS = {
    "8.0": ("A100", 108, 1.41, 2039),
    "8.6": ("RTX A6000", 84, 1.8, 768),
    "8.9": ("RTX 4090", 128, 2.52, 1008),
    "9.0": ("H100", 132, 1.98, 3352),
    "10.0": ("B200", 148, 1.965, 7672),
    "12.0": ("RTX 5090", 170, 2.41, 1792),
}
_TARGET = """
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 1536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: {shared}
  shared_memory_per_core: {per_core} core_count: {cores} fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  memory_bandwidth: {bandwidth} l2_cache_size: 6291456 clock_rate_ghz: {clock}
  device_memory_size: 25769803776 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability {{ major: {major} minor: {minor} feature_extension: {features} }}
}}
platform_name: "CUDA" device_description_str: "NVIDIA {name}"
"""


def isolated():
    """Whether this process has no network interface but loopback."""
    return {name for _, name in socket.if_nameindex()} <= {"lo"}


def prepare():
    """Call this before JAX starts."""
    if not isolated():
        raise RuntimeError("the GPU and TPU compilers must run under `unshare -n`")
    os.environ.update(SETTINGS)


def _topology(target):
    from jax.experimental import topologies

    from jaxsa._gpu.cards import SHARED_KILOBYTES

    prepare()
    if target == "tpu":
        return topologies.get_topology_desc("v5e:2x2", platform="tpu")
    (name, cores, clock, bandwidth), (major, minor) = CARDS[target], target.split(".")
    shared = 1024 * SHARED_KILOBYTES[target]
    features = "ACCELERATED_FEATURES" if int(major) >= 9 else "NONE"
    sizes = {"shared": shared, "per_core": shared + 1024, "bandwidth": bandwidth * 10**9}
    card = {"name": name, "cores": cores, "clock": clock, "major": major, "minor": minor}
    text = _TARGET.format(**sizes, **card, features=features)
    return topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x2")


@contextlib.contextmanager
def _printed():
    """A list that receives what the compiler writes to standard output."""
    found = []
    sys.stdout.flush()
    with tempfile.TemporaryFile("w+") as file:
        saved = os.dup(1)
        os.dup2(file.fileno(), 1)
        try:
            yield found
        finally:
            os.dup2(saved, 1)
            os.close(saved)
            file.seek(0)
            found.append(file.read())


@contextlib.contextmanager
def as_if_on(target):
    """jaxsa and Mosaic plan for this card, as they would if it were JAX's first device."""
    if target == "tpu":
        yield
        return
    own = tuple(map(int, target.split(".")))
    with (
        mock.patch("jaxsa._gpu.cards.architecture", lambda device=None: target),
        mock.patch("jax.experimental.mosaic.gpu.utils._infer_arch", lambda: own),
    ):
        yield


def devices_of(target):
    return _topology(target).devices


def compile_for(target, function, *args):
    """The compiled program's text, and ptxas's report on any Mosaic kernels that are new.

    Mosaic keeps its first target for the life of the process, so each card needs its own.
    """
    import jax

    sharding = jax.NamedSharding(jax.sharding.Mesh(devices_of(target)[:1], ("one",)), jax.P())
    jitted = jax.jit(lambda *args: function(*args), in_shardings=sharding, out_shardings=sharding)
    with _printed() as report:
        text = jitted.lower(*args).compile().as_text()
    return text, report[0]


class Counts(NamedTuple):
    launches: float
    written: float  # Bytes of device memory.
    cycles: float  # As the TPU compiler estimates them. It has no estimate for some gathers.


_FREE = "parameter tuple get-tuple-element bitcast constant opt-barrier add-dependency".split()  # noqa: SIM905
_LINE = re.compile(r"^\s*(ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w\-]+)\((.*?)\)(.*)", re.M)


def _bytes(shapes):
    found = re.findall(r"(pred|[a-z]+\d+)\[([\d,]*)\]", shapes)
    return sum(
        (1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8)
        * math.prod(int(size) for size in sizes.split(",") if size)
        for kind, sizes in found
    )


class Program:
    """The text of a program that XLA has compiled."""

    def __init__(self, text):
        text = re.sub(r"\]\{[^}]*\}", "]", text)  # Layouts.
        parts = re.findall(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S)
        self.bodies = {name: _LINE.findall(body) for _, name, body in parts}
        self.entry = next(name for entry, name, _ in parts if entry)

    def _written(self, body, name=None):
        """By an operation of a body, or its root. A write in place counts for what it replaces."""
        lines = {line[1]: line for line in self.bodies[body]}
        _, _, shapes, kind, operands, rest = lines.get(name) or next(
            v for v in lines.values() if v[0]
        )
        operands = re.findall(r"%([\w.\-]+)", operands)
        if kind in ("fusion", "fusion-start", "async-start"):
            return self._written(re.search(r"calls=%([\w.\-]+)", rest)[1])
        if kind in ("tuple", "bitcast"):
            return sum(self._written(body, operand) for operand in operands)
        if kind in ("dynamic-update-slice", "scatter"):
            return _bytes(lines[operands[2 if kind == "scatter" else 1]][2])
        return _bytes(shapes) // (2 if kind == "copy-start" else 1)

    def _trips(self, rest, blocks):
        """How often a loop turns, and whether the runtime knows that without asking the device."""
        if known := re.search(r'known_trip_count":\{"n":"(\d+)', rest):
            return int(known[1]), True
        if blocks is not None:
            return blocks, False
        condition = self.bodies[re.search(r"condition=%([\w.\-]+)", rest)[1]]
        (limit,) = (int(line[4]) for line in condition if line[3] == "constant")
        return limit, False

    def counts(self, body, blocks=None):
        """Of one run of a body, whose loop of unknown length turns `blocks` times.

        Every branch of a choice counts.
        """
        total = np.zeros(3)
        for _, name, _, kind, _, rest in self.bodies[body]:
            if kind in ("while", "conditional", "call"):
                times, known = self._trips(rest, blocks) if kind == "while" else (1, False)
                called = set(re.findall(r"%([\w.\-]+)", rest.split("metadata=")[0]))
                called -= set(re.findall(r"condition=%([\w.\-]+)", rest) if known else ())
                inner = None if kind == "while" and not known else blocks
                total += times * sum(self.counts(one, inner) for one in called & self.bodies.keys())
            elif kind not in _FREE and not kind.endswith("-done"):
                cycles = sum(map(int, re.findall(r'estimated_cycles":"(\d+)', rest)))
                total += 1, self._written(body, name), cycles
        return total

    def per_proposal(self, grid):
        """Launches a step and bytes a proposal, all told, for a sweep of one kernel."""
        from jaxsa._engine.choice import kernel_for

        blocks = math.ceil(grid.steps / kernel_for(grid, grid.d[0]).block)
        launches, *rest = self.counts(self.entry, blocks) / grid.steps
        return Counts(launches, *np.divide(rest, math.prod(grid.shape)))


def registers_and_spills(report):
    """The most registers, and the bytes spilled, of the kernels in ptxas's report."""
    spills = re.findall(r"(\d+) bytes (?:spill|stack)", report)
    return max(map(int, re.findall(r"Used (\d+) registers", report))), sum(map(int, spills))


@contextlib.contextmanager
def launches():
    """A list that receives the tiles, and the bytes of shared memory, of each fused kernel."""
    from jax.experimental.pallas import mosaic_gpu as plgpu

    found, kernel = [], plgpu.kernel

    def noting(*arguments, grid, scratch_types, **options):
        size = sum(math.prod(one.shape) * np.dtype(one.dtype).itemsize for one in scratch_types)
        found.append((grid[0], size))
        return kernel(*arguments, grid=grid, scratch_types=scratch_types, **options)

    with mock.patch.object(plgpu, "kernel", noting):
        yield found


def resident_warps(report, tiles, shared_bytes):
    """The fewest warps on any multiprocessor of an RTX A6000, when tiles are dealt out evenly.

    One holds 65,536 registers, 1,536 threads and 100 kB of shared memory, of which each tile also
    loses 1 kB to the runtime. Mosaic's own use of it is taken at the 4 kB that jaxsa reserves.
    """
    registers = 8 * math.ceil(registers_and_spills(report)[0] / 8)
    fit = min(65536 // (128 * registers), 1536 // 128, 100 * 1024 // (shared_bytes + 5 * 1024))
    return 4 * min(fit, tiles // CARDS["8.6"][1])


def barriers(report):
    """The barriers of a whole tile, and those of one warp, in all the code of the kernel."""
    kinds = r"\b(?:bar|barrier)(?:\.cta)?\.(?:sync|red)", r"\bbar\.warp\.sync"
    return tuple(len(re.findall(kind, report)) for kind in kinds)
