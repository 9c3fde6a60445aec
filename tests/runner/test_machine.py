"""Limits of the machine, as containers and schedulers set them."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa._runner import machine
from jaxsa._runner.devices import Devices
from jaxsa._runner.workers import Workers
from tests.support import ROOT, finish, python


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Lays out control groups, on a host of 64 cores."""

    def lay_out(membership, files):
        for name, text in {"self": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    return lay_out


SLURM = "slurm/uid_1/job_7"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            f"9:cpuset:/other\n4:memory:/{SLURM}/step_0\n0::/system.slice",
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                f"memory/{SLURM}/memory.limit_in_bytes": 10**9,
                f"memory/{SLURM}/step_0/memory.limit_in_bytes": 2**63 - 4096,
            },
        ),
        (
            f"0::/{SLURM}/step_0",
            {f"{SLURM}/memory.max": 10**9, f"{SLURM}/step_0/memory.max": "max"},
        ),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 10**9}),
    ],
)
def test_a_job_is_held_to_its_own_memory(groups, membership, files):
    groups(membership, files)
    with pytest.raises(ValueError, match="the machine has 1 GB"):
        jaxsa.sweep(jaxsa.Grid(jaxsa.problems.rastrigin(1000), chains=20_000))


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, 3),
        (
            "3:cpu,cpuacct:/a",
            {"cpu,cpuacct/a/cpu.cfs_quota_us": 50, "cpu,cpuacct/a/cpu.cfs_period_us": 100},
            1,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100}, 64),
    ],
)
def test_pools_are_sized_by_the_quota(groups, membership, files, cores):
    groups(membership, files)
    assert Workers(Devices(1)).threads == cores


def test_minimize_refuses_a_cluster_too_large_to_hold_with_its_size(groups, compilations):
    groups("0::/", {"memory.max": 16 * 10**9})
    with pytest.raises(ValueError, match=r"lennard_jones\(200000\) needs 160 GB"):
        jaxsa.minimize(jaxsa.problems.lennard_jones(200_000))
    assert not compilations


@pytest.mark.slow
def test_a_sweep_of_such_a_cluster_holds_no_array_of_all_pairs():
    grid = jaxsa.Grid(jaxsa.problems.lennard_jones(200_000), chains=1)
    assert jax.jit(jaxsa.sweep).lower(grid).compile().memory_analysis().temp_size_in_bytes < 10**8


@pytest.mark.slow
def test_an_energy_that_makes_large_arrays_is_refused(groups):
    groups("0::/", {"memory.max": 10**7})
    problem = jaxsa.Problem(lambda x: jnp.sort(jnp.outer(x, x), axis=None)[7], np.ones(200))
    with pytest.raises(ValueError, match=r"needs .* MB of memory.* arrays that the energy makes"):
        jaxsa.sweep(jaxsa.Grid(problem, chains=128))


@pytest.mark.slow
def test_a_numpy_energy_stays_on_the_cpu_beside_an_accelerator():
    """The second of two CPU devices stands for the accelerator."""
    code = """
        import jax, numpy as np, jaxsa
        from jaxsa._runner.devices import Devices
        cpu, accelerator = jax.devices()
        jax.local_devices = lambda *, backend=None: [cpu if backend == "cpu" else accelerator]
        jax.devices, jax.default_backend = lambda: [accelerator], lambda: "tpu"
        used, trace = set(), Devices.trace
        Devices.trace = lambda self, *args: used.update(self.listed) or trace(self, *args)
        problem = jaxsa.Problem(jaxsa.numpy_energy(lambda x: abs(x[0] - 2)), bounds=[(0, 5)])
        print(jaxsa.minimize(problem, maxfun=3000).x[0].round(6))
        print(jaxsa.sweep(jaxsa.Grid(problem, chains=1, steps=5)).steps, used == {cpu})
    """
    process = python(code, env={"JAX_NUM_CPU_DEVICES": "2"})
    assert finish(process).split() == ["2.0", "5", "True"]


def test_the_slurm_advice_keeps_srun():
    """`sbatch --signal` reaches job steps, and not a command that the batch shell runs itself."""
    text = " ".join((ROOT / "docs" / "hardware.md").read_text("utf-8").split())
    assert "srun jaxsa sweep" in text and "keep `srun`" in text
