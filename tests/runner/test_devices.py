"""The chains do not depend on devices, processes or waves."""

import os
import shutil
import subprocess
import sys

import pytest

import jaxsa
from jaxsa._engine import plan
from jaxsa._runner.devices import Devices
from jaxsa._runner.run import Run
from tests.stored import stored_grid
from tests.support import ROOT, assert_identical, finish, python


def uneven_grid():
    """Two kernels, and a count of chains that nothing divides."""
    move = jaxsa.moves.adaptive(per_site=True)
    return stored_grid(problem=jaxsa.problems.lennard_jones(9), d=[1, 5], chains=101, move=move)


def weighted_grid():
    """Two tiles whose sites are drawn by weight. That is slow to compile, so it has one kernel."""
    return stored_grid(chains=9)


@pytest.mark.slow
def test_one_two_and_eight_devices_and_a_checkpoint_that_moves_between_them(tmp_path):
    code = """
        import sys, jax, jaxsa
        from tests.stored import pause
        from tests.runner.test_devices import uneven_grid, weighted_grid
        assert jax.device_count() == 8
        folder, grid = sys.argv[1], uneven_grid()
        for count in 1, 2, None:
            jaxsa.sweep(grid, devices=count).save(f"{folder}/{count}.nc")
        pause(grid, 150, checkpoint=f"{folder}/moved.nc")
        pause(grid, 333, checkpoint=f"{folder}/moved.nc", devices=2)
        jaxsa.sweep(weighted_grid(), devices=2).save(f"{folder}/weighted.nc")
    """
    finish(python(code, tmp_path, env={"JAX_NUM_CPU_DEVICES": "8", "JAX_PLATFORMS": "cpu"}))
    expected = jaxsa.sweep(uneven_grid())
    for count in 1, 2, None:
        assert_identical(jaxsa.load(tmp_path / f"{count}.nc"), expected)
    assert_identical(jaxsa.sweep(uneven_grid(), checkpoint=tmp_path / "moved.nc"), expected)
    assert_identical(jaxsa.load(tmp_path / "weighted.nc"), jaxsa.sweep(weighted_grid()))


def _loopback_only(*command):
    """Inside a new network namespace that has only loopback, and localhost for its host name."""
    script = 'ip link set lo up && hostname localhost && exec "$@"'
    return ["unshare", "--map-root-user", "--net", "--uts", "sh", "-c", script, "sh", *command]


SWEEP = """
problem = {name = "lennard_jones", n = 9}
schedule = {name = "geometric", start = 0.5, end = 0.05}
move = {name = "adaptive", per_site = true}
run = {checkpoint_seconds = 0, chunk = 200}
[grid]
d = [1, 5]
sigma2 = [0.01, 0.1]
chains = 101
steps = 600
seed = 7
trace_every = 100
trace = ["energy", "best_energy", "acceptance", "x"]
"""
TWO_PROCESSES = """
for i in 0 1; do
    "$0" -m jaxsa sweep "$1" --coordinator 127.0.0.1:29517 --processes 2 --process $i >"$1.$i" &
    eval "pid$i=$!"
done
wait $pid0 && wait $pid1
"""


@pytest.mark.slow
def test_two_processes_continue_the_checkpoint_of_one(tmp_path):
    if not shutil.which("unshare") or subprocess.run(_loopback_only("true")).returncode:
        pytest.skip("cannot make a loopback-only network namespace (needs unshare, ip, hostname)")
    grid, file = uneven_grid(), tmp_path / "run.toml"
    file.write_text(SWEEP)
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "PYTHONPATH": str(ROOT)}
    environment = {
        name: value for name, value in environment.items() if "proxy" not in name.lower()
    }
    command = _loopback_only("timeout", "200", "sh", "-c", TWO_PROCESSES, sys.executable, file)
    for paused_at in None, 77:
        file.with_suffix(".nc").unlink(missing_ok=True)
        if paused_at:
            jaxsa.sweep(grid, checkpoint=file.with_suffix(".nc"), chunk=paused_at, callback=bool)
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert_identical(jaxsa.load(file.with_suffix(".nc")), jaxsa.sweep(grid))
    assert ["Saved" in (tmp_path / f"run.toml.{i}").read_text() for i in (0, 1)] == [True, False]


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_grid_larger_than_the_device_runs_in_waves(monkeypatch):
    grid = stored_grid(platform="gpu", chains=50)
    assert [group.tile for group in plan.plan(grid)] == [100]
    assert [group.tile for group in plan.plan(grid, plan.DeviceLimits(8, 1e9))] == [13]
    roomy = jaxsa.sweep(grid)

    held, advance = [], Run.advance

    def watched(run, *arguments):
        advance(run, *arguments)
        held.append([type(chains.x).__module__ for chains in run._now[1]])

    monkeypatch.setattr(Devices, "memory", lambda devices: 1e5)
    monkeypatch.setattr(Run, "advance", watched)
    in_waves = jaxsa.sweep(grid)
    assert held[-1] == ["numpy"] * 100
    assert (in_waves.acceptance == roomy.acceptance).mean() > 0.9  # Other tiles round otherwise.
    assert in_waves.best_energy.mean() == pytest.approx(roomy.best_energy.mean(), rel=0.01)


def test_a_result_too_large_for_the_host_is_refused_with_its_size():
    with pytest.raises(ValueError, match=r"needs \d+ TB of memory.*fewer chains"):
        jaxsa.sweep(jaxsa.Grid(jaxsa.problems.rosenbrock(5000), chains=10**9))
