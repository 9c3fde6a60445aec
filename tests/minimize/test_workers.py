"""Workers and vectorized calls: the same answer, the function's own errors, and nothing left."""

import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen
from threadpoolctl import threadpool_info, threadpool_limits

import jaxsa
from jaxsa._minimize import blas
from tests.minimize.test_calls import BOX, run
from tests.support import python

slow = pytest.mark.slow
SHIFT = 0


def ridges():
    """A function that no worker could import, for one point or for columns of them."""

    def energy(x):
        return sum((one - 1) * (one - 1) + 3 * abs((one - 0.5) % 1 - 0.5) for one in x)

    return energy


def blas_threads():
    return [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]


def outcome(result):
    return result.x.tolist(), result.fun, result.nfev, [one.fun for one in result.minima]


@pytest.fixture
def started(monkeypatch):
    """The processes that a test starts, all of which must have ended with it."""
    processes, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: processes.append(start(*a, **k)) or processes[-1]
    )
    yield processes
    assert processes and all(one.returncode is not None for one in processes)


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"maxfun": 1501},
        {"target": 0.3},
        {
            "maxfun": 1500,
            "constraints": NonlinearConstraint(sum, 4, 9),
            "integrality": [1, 0, 0],
        },
    ],
)
def test_the_answer_is_the_same_however_the_points_are_shared(options, started):
    alone = outcome(run(ridges(), **options))
    with ThreadPoolExecutor(2) as pool:
        for way in {"workers": 3}, {"workers": map}, {"workers": pool.map}, {"vectorized": True}:
            assert outcome(run(ridges(), **options, **way)) == alone
    assert len(started) == 3


@slow
def test_the_threads_of_blas_change_no_answer_and_the_function_keeps_them():
    def energy(x):
        seen.update(blas_threads())
        return rosen(x) + np.cos(9 * x).sum()

    outcomes = []
    for count in 1, 2:
        with threadpool_limits(count, "blas"):
            seen, before = set(), blas_threads()
            outcomes.append(outcome(run(energy, bounds=[(-3, 3)] * 8, maxfun=400)))
            assert seen == set(before) and blas_threads() == before
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize("call", range(1, 7))
def test_ctrl_c_while_the_threads_of_blas_change_leaves_them_right(call, monkeypatch):
    library, calls = blas._libraries()[0], itertools.count(1)

    def interrupted(count, usual=library.set_num_threads):
        usual(count)
        if next(calls) == call:
            raise KeyboardInterrupt

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        monkeypatch.setattr(library, "set_num_threads", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run(rosen, bounds=[(-3, 3)] * 2, maxfun=400)
        assert blas_threads() == before and not blas._holders


def test_workers_do_most_of_the_evaluations_and_may_print(tmp_path, started):
    log = tmp_path / "log"

    def energy(x):
        print("hello")
        with log.open("a") as file:
            file.write(f"{os.getpid()}\n")
        return float(x @ x)

    result = run(energy, maxfun=600, workers=2)
    pids = np.loadtxt(log)
    assert len(pids) == result.nfev
    assert np.isin(pids, [one.pid for one in started]).mean() > 0.7


@pytest.mark.parametrize("kind", ["plain", "with its own arguments", "crash"])
def test_a_failure_in_a_worker_reaches_the_user(kind, started):
    parent = os.getpid()

    class Mine(Exception):
        pass

    class Awkward(Exception):
        def __init__(self, a, b):
            super().__init__(f"{a} and {b}")

    def energy(x):
        if os.getpid() == parent:
            return 0.0
        if kind == "crash":
            os._exit(7)
        raise Mine("this and that") if kind == "plain" else Awkward("this", "that")

    message = "status 7" if kind == "crash" else "this and that"
    with pytest.raises(Mine if kind == "plain" else RuntimeError, match=message):
        run(energy, workers=2)


def shifted(x):
    return np.sum((x - SHIFT) ** 2)


@slow
def test_changed_data_reaches_the_workers_or_is_noticed(monkeypatch, started):
    monkeypatch.setattr(sys.modules[__name__], "SHIFT", 1)
    assert run(shifted, workers=2, maxfun=500).x == pytest.approx(1)
    monkeypatch.setattr(np, "euler_gamma", 1)
    with pytest.raises(ValueError, match="changed after import"):
        run(lambda x: shifted(x - np.euler_gamma), workers=2)


@slow
@pytest.mark.sampled
@pytest.mark.skipif(not os.path.exists("/proc/self/stat"), reason="it reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_workers_end_with_a_search_that_is_stopped(tmp_path, number):
    code = """
        import os, pathlib, signal, sys, time, jaxsa
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        folder = pathlib.Path(sys.argv[1])
        def energy(x):
            (folder / str(os.getpid())).touch()
            time.sleep(0.05)
            return x @ x
        jaxsa.minimize(jaxsa.numpy_energy(energy), bounds=[(-1, 1)] * 9, workers=2)
    """

    def running():
        stats = (f"/proc/{file.name}/stat" for file in tmp_path.iterdir())
        found = subprocess.run(["cat", *stats], capture_output=True, text=True, input="").stdout
        return [line for line in found.splitlines() if line.split()[2] != "Z"]

    process, deadline = python(code, tmp_path), time.monotonic() + 100
    while len(running()) < 3 and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(running()) == 3
    process.send_signal(number)
    process.communicate(timeout=60)
    while running() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not running()


def test_a_vectorized_function_gets_its_points_as_columns():
    shapes = set()

    def energy(x):
        shapes.add(x.shape)
        return np.sum((x - 1) ** 2, axis=(0, 1))

    result = run(
        energy, np.zeros((2, 5)), (-3, 3), vectorized=True, maxfun=1000, method="population"
    )
    assert result.x == pytest.approx(1) and {one[:2] for one in shapes} == {(2, 5)}
    assert max(one[2] for one in shapes) > 10


@slow
@pytest.mark.unoptimized
def test_a_vectorized_jax_function_is_compiled_in_float64():
    result = jaxsa.minimize(lambda x: jnp.sum((x - 0.1) ** 2, axis=0), bounds=BOX, vectorized=True)
    assert result.njev > 0 and result.x == pytest.approx(0.1, abs=1e-12)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (np.sum, {"workers": 0}, "workers must be at least 1"),
        (np.sum, {"workers": ThreadPoolExecutor()}, r"pool\.map"),
        (np.sum, {"workers": lambda f, points: [0.0]}, "must act like map"),
        (np.sum, {"workers": 2, "args": (threading.Lock(),)}, "must be copied to each worker"),
        (np.sum, {"vectorized": True}, "a real number for each"),
        (lambda x: x[0] + x[1].mean(), {"vectorized": True}, "keep the points apart"),
        (sum, {"vectorized": True, "constraints": NonlinearConstraint(np.sum, 0, 1)}, r"\(M, 24\)"),
    ],
)
def test_bad_input_names_its_cause(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(function, **options)
