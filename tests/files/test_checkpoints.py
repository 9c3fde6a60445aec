"""Stopping, continuing, and not losing work."""

import errno
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import schedules
from jaxsa._engine.admission import traced
from jaxsa._files import atomic
from jaxsa._results import provenance
from tests import stored_functions
from tests.stored import pause, stored_grid
from tests.support import ROOT, arrays, assert_identical, finish, python, springs

fcntl = pytest.importorskip("fcntl")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


@pytest.mark.slow
def test_any_number_of_pauses_gives_the_unbroken_run(path):
    handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)

    def stop(result):
        assert handlers == (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM))
        return True

    for step in 1, 99, 256, 300, 555:
        assert jaxsa.sweep(stored_grid(), checkpoint=path, chunk=step, callback=stop).steps == step
        assert jaxsa.load(path).status == "callback"
    assert_identical(jaxsa.sweep(stored_grid(), checkpoint=path), jaxsa.sweep(stored_grid()))
    written = path.stat().st_ino, path.stat().st_mtime_ns
    assert_identical(jaxsa.sweep(stored_grid(), checkpoint=path), jaxsa.load(path))
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == written


def steady(steps):
    return stored_grid(schedule=0.3, steps=steps, trace_every=100)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_finished_result_continues():
    assert_identical(
        jaxsa.sweep(steady(300), resume=jaxsa.sweep(steady(150))), jaxsa.sweep(steady(300))
    )
    with pytest.raises(ValueError, match="has taken 300 steps, and the grid has only 150"):
        jaxsa.sweep(steady(150), resume=jaxsa.sweep(steady(300)))


@pytest.mark.slow
def test_fifty_steps_and_fifty_more_in_a_new_process(path):
    code = """
        import sys, jaxsa
        grid = jaxsa.Grid(jaxsa.problems.rastrigin(3), chains=4, steps=int(sys.argv[2]))
        jaxsa.sweep(grid, checkpoint=sys.argv[1])
    """
    for steps in 50, 100:
        finish(python(code, path, steps))
    grid = jaxsa.Grid(jaxsa.problems.rastrigin(3), chains=4, steps=100)
    assert_identical(jaxsa.load(path), jaxsa.sweep(grid))


@pytest.mark.slow
@pytest.mark.unoptimized
def test_an_anneal_continues_under_a_joined_schedule():
    first = jaxsa.sweep(stored_grid())
    longer = stored_grid(
        steps=900, schedule=schedules.join([first.grid.schedule, 0.0], steps=[600])
    )
    continued = jaxsa.sweep(longer, resume=first)
    np.testing.assert_array_equal(continued.trace.energy[..., :6], first.trace.energy)
    assert (continued.energy < first.energy).all()


@pytest.mark.slow
def test_four_ways_to_end_have_four_statuses(path):
    grid, stop = stored_grid(), threading.Event()
    seen = []
    whole = jaxsa.sweep(
        grid, chunk=100, callback=lambda result: seen.append((result.steps, result.status))
    )
    assert seen == [(step, "running") for step in range(100, 601, 100)]
    assert whole.status == "finished"

    lowest = whole.trace.best_energy.min(axis=(0, 1, 2))
    reached = jaxsa.sweep(grid, chunk=100, target=lowest[2], checkpoint=path)
    assert (reached.status, reached.steps) == ("target", 100 * (np.argmax(lowest <= lowest[2]) + 1))
    assert reached.best[1] <= lowest[2]
    assert jaxsa.sweep(grid, chunk=100, target=lowest[2], checkpoint=path).steps == reached.steps

    late = jaxsa.sweep(stored_grid(steps=10**7), time_limit=0.5)
    assert late.status == "time_limit"
    assert 0 < late.steps < 10**7
    stopped = jaxsa.sweep(grid, chunk=200, callback=lambda result: stop.set(), stop=stop)
    assert (stopped.status, stopped.steps) == ("interrupted", 200)


@pytest.mark.slow
@pytest.mark.parametrize("error", [KeyboardInterrupt, LookupError])
def test_an_exception_arrives_after_the_work_is_saved(path, error):
    def fail(result):
        raise error

    with pytest.raises(error):
        jaxsa.sweep(stored_grid(), checkpoint=path, chunk=123, callback=fail)
    assert jaxsa.load(path).steps == 123


def test_a_run_that_fails_before_its_first_step_leaves_no_file_in_the_way(path, monkeypatch):
    monkeypatch.setattr("jaxsa._runner.run.Run.compile", lambda run: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jaxsa.sweep(stored_grid(), checkpoint=path)
    assert not path.exists()


def _softer(squared):
    return 3.99 * (squared**-6 - squared**-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 8}, "seed was 7 and is 8"),
        ({"sigma2": [0.01, 0.2]}, r"sigma2 was \[0.01, 0.1\]"),
        ({"steps": 700}, "other temperatures"),
        ({"schedule": schedules.geometric(0.5, 0.06)}, "schedule.end was 0.05"),
        ({"variance": "per_coordinate"}, "variance was"),
        ({"kernel": "wide"}, "kernels was"),
        ({"trace_every": 50}, "trace_every was"),
        ({"problem": jaxsa.problems.pairwise(_softer, 4)}, "code of the energy"),
    ],
)
def test_a_checkpoint_of_another_grid_is_refused_and_untouched(path, changes, message):
    pause(stored_grid(), 300, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"untouched.*another grid.*{message}"):
        jaxsa.sweep(stored_grid(**changes), checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_under_other_versions_the_energy_is_known_by_its_values(path):
    pause(stored_grid(), 300, checkpoint=path)
    with h5py.File(path, "r+") as file:
        file.attrs["fingerprint"] = json.dumps(
            {**json.loads(file.attrs["fingerprint"]), "tracer": "older", "code": {}}
        )
    with pytest.raises(ValueError, match="the energy gives other values"):
        jaxsa.sweep(stored_grid(problem=jaxsa.problems.pairwise(_softer, 4)), checkpoint=path)
    assert jaxsa.sweep(stored_grid(), checkpoint=path).status == "finished"


@pytest.mark.slow
@pytest.mark.unoptimized
def test_the_fingerprint_sees_changes_far_from_any_probe():
    def known(wall=900.0, data=1.0, drift=0.0):
        table = np.ones(5000)
        table[1234] = data

        def energy(x):
            return jnp.sum(jnp.where(x > wall, jnp.asarray(table)[x.astype(int)], x**2))

        move = jaxsa.moves.custom(lambda key, value, variance: (value + drift, 0.0))
        return provenance.fingerprint(traced(jaxsa.Grid(jaxsa.Problem(energy, [0]), move=move)))

    same = known()
    assert known() == same
    for changes in {"wall": 901.0}, {"data": 2.0}, {"drift": 1.0}:
        assert known(**changes)["code"] != same["code"]
    assert known(drift=1.0)["own_proposals"] != same["own_proposals"]


def test_the_software_digest_covers_the_whole_package(monkeypatch):
    digest, read = provenance._software_digest.__wrapped__, Path.read_bytes
    before = digest()
    monkeypatch.setattr(Path, "read_bytes", lambda f: read(f) + b"#" * ("_tracing" in f.parts))
    assert digest() != before


@pytest.mark.slow
@pytest.mark.unoptimized
def test_the_fingerprint_of_a_numpy_energy_covers_its_code_and_its_values():
    def known(energy):
        grid = jaxsa.Grid(jaxsa.Problem(jaxsa.numpy_energy(energy), [1]))
        return provenance.fingerprint(traced(grid))

    def scaled(factor):
        return lambda x: factor * x[0]

    assert known(scaled(1)) == known(scaled(1))
    assert known(scaled(1))["energies"] != known(scaled(2))["energies"]
    assert known(lambda x: min(x[0], 900))["code"] != known(lambda x: min(x[0], 901))["code"]


STIFFNESS = 1.0


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_changed_global_of_a_numpy_energy_is_seen_beside_a_large_offset(path, monkeypatch):
    names = np.array(["Ar", "Kr"])
    energy = jaxsa.numpy_energy(lambda x, names: -1e4 + STIFFNESS * np.sum(x**2))
    grid = jaxsa.Grid(jaxsa.Problem(energy, [0], args=(names,)), chains=1, steps=5)
    assert jaxsa.sweep(grid, checkpoint=path).settings["problem"]["args"] == [["Ar", "Kr"]]
    monkeypatch.setitem(globals(), "STIFFNESS", 1.5)
    with pytest.raises(ValueError, match="the energy gives other values"):
        jaxsa.sweep(grid, checkpoint=path)


@pytest.mark.slow
def test_a_full_disk_keeps_the_last_good_file_and_the_work(path, monkeypatch):
    pause(stored_grid(), 100, checkpoint=path)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with (
        pytest.warns(jaxsa.SweepWarning, match="no checkpoint at step"),
        pytest.raises(jaxsa.UnsavedError, match="No space left") as caught,
    ):
        jaxsa.sweep(stored_grid(), checkpoint=path, checkpoint_seconds=0, chunk=200)
    assert path.read_bytes() == before
    assert not list(path.parent.glob("*partial"))
    assert_identical(caught.value.result, jaxsa.sweep(stored_grid()))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name != "fit"))
        for name in stored_functions.GRIDS
    ],
)
@pytest.mark.unoptimized
def test_a_released_checkpoint_of_a_users_function_continues_to_its_result(name, path, recwarn):
    path.write_bytes(stored_functions.fixture(name, "checkpoint").read_bytes())
    assert jaxsa.load(path).steps == stored_functions.PAUSED
    continued = jaxsa.sweep(stored_functions.GRIDS[name](), checkpoint=path)
    stored = jaxsa.load(stored_functions.fixture(name, "result"))
    np.testing.assert_array_equal(continued.acceptance, stored.acceptance)
    jax.tree.map(  # Other machines round otherwise.
        lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-4), arrays(continued), arrays(stored)
    )
    assert ["container" in str(one.message) for one in recwarn] == [True] * (name == "long-bonds")


@pytest.mark.unoptimized
def test_a_released_checkpoint_refuses_edited_data(path, monkeypatch):
    path.write_bytes(stored_functions.fixture("fit", "checkpoint").read_bytes())
    monkeypatch.setattr(stored_functions, "SIGNAL", 1.01 * stored_functions.SIGNAL)
    with pytest.raises(ValueError, match="the energy gives other values"):
        jaxsa.sweep(stored_functions.GRIDS["fit"](), checkpoint=path)


@pytest.mark.unoptimized
def test_chains_of_one_function_under_the_fingerprint_of_another_are_refused(path):
    """The first release could write such a file after an edit in a notebook."""
    path.write_bytes(stored_functions.fixture("fit", "checkpoint").read_bytes())
    with h5py.File(path, "r+") as file:
        file["resume/energy"][...] += 99
    with pytest.raises(ValueError, match="other values at its states than those stored"):
        jaxsa.sweep(stored_functions.GRIDS["fit"](), checkpoint=path)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_without_flock_the_lock_of_a_killed_run_is_named(path, monkeypatch, code):
    def flock(descriptor, operation):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    with monkeypatch.context() as other_node:
        other_node.setattr("socket.gethostname", lambda: "node-7")
        with atomic.sole_writer(path):
            left = {file: file.read_bytes() for file in path.parent.iterdir()}
    for file, content in left.items():  # As a kill leaves them.
        file.write_bytes(content)
    with pytest.raises(BlockingIOError, match=r"safe to remove .* no job, on any node") as caught:
        atomic.sole_writer(path).__enter__()
    (named,) = (file for file in left if str(file) in str(caught.value))
    named.unlink()
    with atomic.sole_writer(path) as resolved:
        assert resolved == path.resolve()


def test_a_rename_waits_for_a_reader_as_on_windows(path, monkeypatch):
    refusals, rename = [PermissionError(errno.EACCES, "Access is denied")] * 3, os.replace

    def replace(*paths):
        if refusals:
            raise refusals.pop()
        rename(*paths)

    monkeypatch.setattr(os, "replace", replace)
    atomic.write(path, b"new")
    assert (path.read_bytes(), refusals) == (b"new", [])
    monkeypatch.setattr(atomic, "_WAITS", [0])
    refusals += [PermissionError(errno.EACCES, "Access is denied")] * 2
    with pytest.raises(PermissionError, match="untouched"):
        atomic.write(path, b"newer")
    assert path.read_bytes() == b"new"


def test_on_macos_the_drive_is_flushed_before_the_rename(path, monkeypatch):
    flushed = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda file, order: flushed.append((order, path.exists())))
    atomic.write(path, b"data")
    assert flushed == [(51, False), (51, True)]


@pytest.mark.slow
def test_a_second_writer_is_kept_out_while_readers_are_not(path):
    read = []

    def intrude(result):
        for write in result.save, lambda path: jaxsa.sweep(stored_grid(), checkpoint=path):
            with pytest.raises(BlockingIOError, match="another run is writing"):
                write(path)
        read.append(jaxsa.load(path).steps if path.exists() else 0)

    jaxsa.sweep(stored_grid(), checkpoint=path, checkpoint_seconds=0, chunk=300, callback=intrude)
    assert read[0] < 300 <= read[1] < 600
    assert jaxsa.load(path).status == "finished"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"checkpoint": "no/such/folder/run.nc"}, "folder does not exist"),
        ({"checkpoint": "."}, "is a folder"),
        ({"checkpoint": True}, "name of a file"),
        ({"checkpoint_seconds": 5}, "also give checkpoint"),
        ({"resume": "run.nc"}, "jaxsa.load"),
        ({"target": np.nan}, "one finite energy"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"callback": 3}, "a function"),
        ({"chunk": 0}, "chunk must be"),
        ({"devices": 99}, "devices must be between 1 and"),
        ({"devices": "gpu"}, "jax.devices"),
        ({"checkpont": "run.nc"}, "checkpont"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError, OSError), match=message):
        jaxsa.sweep(jaxsa.Grid(springs()), **options)


def test_host_options_are_refused_under_jit():
    with pytest.raises(TypeError, match="target needs the host loop"):
        jax.jit(lambda grid: jaxsa.sweep(grid, target=0))(jaxsa.Grid(springs()))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_kill_9_then_resume():
    command = [sys.executable, "-m", "benchmarks", "interruptions", "--kills=3", "--signals=1"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "3 of 3 kills" in done.stdout
