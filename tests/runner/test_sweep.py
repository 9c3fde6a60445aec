"""The call itself: tracing, compiling, threads, progress and Ctrl-C."""

import os
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa._engine.choice import kernel_name
from tests.support import arrays, assert_identical, finish, python, springs


def mixed_grid(**options):
    """Its cells run on two kernels, in an order that is not theirs."""
    defaults = {"d": [12, 1], "sigma2": [0.01, 0.1], "chains": 9, "steps": 300, "trace_every": 100}
    schedule = jaxsa.schedules.geometric(2, 0.2)
    return jaxsa.Grid(jaxsa.problems.rosenbrock(12), schedule=schedule, **defaults | options)


@pytest.mark.slow
def test_a_jitted_sweep_is_the_plain_sweep():
    grid = mixed_grid()
    plain, jitted = jaxsa.sweep(grid), jax.jit(jaxsa.sweep)(grid)
    assert plain.x.shape == (2, 2, 9, 12)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-5), arrays(plain), arrays(jitted)
    )
    assert repr(jitted).splitlines()[0] == repr(plain).splitlines()[0]
    assert plain.acceptance[1].mean() > plain.acceptance[0].mean()
    assert len(np.unique(plain.energy)) == 36


@pytest.mark.slow
def test_a_sweep_maps_over_seeds_and_closes_over_its_grid():
    grid = jaxsa.Grid(springs(), chains=8, steps=100)
    mapped = jax.jit(jax.vmap(lambda seed: jaxsa.sweep(grid.replace(seed=seed)).x))(np.arange(2))
    np.testing.assert_allclose(mapped[1], jaxsa.sweep(grid.replace(seed=1)).x, rtol=1e-5)
    assert not np.allclose(mapped[0], mapped[1])
    assert jax.eval_shape(lambda: jaxsa.sweep(grid)).x.shape == (1, 1, 8, 1)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_new_numbers_never_recompile(compilations):
    def energy(x, centre):
        return jnp.sum((x - centre) ** 2)

    def run(k):
        problem = jaxsa.Problem(
            energy, [0, k], bounds=(-50, 50 + k), args=(np.array([k, -k], float),)
        )
        schedule = jaxsa.schedules.geometric(1 + k, 1e-4)
        grid = jaxsa.Grid(
            problem, sigma2=0.1 + k / 100, schedule=schedule, chains=4, steps=2000 + k, seed=k
        )
        np.testing.assert_allclose(jaxsa.sweep(grid).best_x[0, 0], [[k, -k]] * 4, atol=0.1)

    run(0)
    assert compilations
    before = len(compilations), len(jax.live_arrays())
    for k in range(1, 20):
        run(k)
    assert len(compilations) == before[0]
    assert len(jax.live_arrays()) <= before[1] + 20


@pytest.mark.slow
def test_compiled_memory_does_not_grow_with_steps():
    def jaxpr(steps):
        grid = jaxsa.Grid(springs(100), chains=4096, steps=steps)
        return re.findall(r"[a-z]\d+\[[\d,]*\]", str(jax.make_jaxpr(jaxsa.sweep)(grid)))

    assert jaxpr(10**5) == jaxpr(10**9)


def test_kernels_are_chosen_by_structure_size_and_platform():
    def names(problem, **options):
        return [kernel_name(jaxsa.Grid(problem, **options), d) for d in (1, 3, 20, 39)]

    assert names(jaxsa.problems.lennard_jones(39)) == ["local", "local", "wide", "wide"]
    assert names(jaxsa.problems.ackley(39)) == ["indexed", "indexed", "wide", "wide"]
    assert names(jaxsa.problems.lennard_jones(39), platform="tpu") == ["wide"] * 4


def test_progress_writes_plain_lines_to_a_file_and_changes_nothing(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # It would mean a notebook.
    quiet = jaxsa.sweep(mixed_grid(), progress=False)
    assert capsys.readouterr() == ("", "")
    assert_identical(jaxsa.sweep(mixed_grid(), progress=True), quiet)
    out, log = capsys.readouterr()
    assert not out
    assert "\r" not in log
    assert log.splitlines()[-1].startswith("rosenbrock(12): 100% of 10,800 proposals")


def test_progress_is_a_bar_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    jaxsa.sweep(mixed_grid(), progress=True)
    assert "\rrosenbrock(12):" in capsys.readouterr().err


@pytest.mark.slow
def test_ctrl_c_hands_back_the_work_so_far(ctrl_c):
    grid = jaxsa.Grid(springs(), chains=8, steps=2**31 - 1)
    jaxsa.sweep(grid.replace(steps=1))
    ctrl_c(after=1.0)
    with pytest.raises(KeyboardInterrupt, match=r"\.result") as caught:
        jaxsa.sweep(grid)
    partial = caught.value.result
    assert partial.status == "interrupted"
    assert "Stopped early (interrupted)" in repr(partial)
    assert_identical(partial, jaxsa.sweep(grid.replace(steps=partial.steps)))


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cannot choose cores here")
def test_one_core_gives_the_result_of_all():
    code = """
        import hashlib, os, sys
        if sys.argv[1] == "one":
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        import jaxsa
        for problem in jaxsa.problems.lennard_jones(40), jaxsa.problems.ackley(3000):
            grid = jaxsa.Grid(problem, d=[1, 40], chains=300, steps=300)
            result = jaxsa.sweep(grid)
            for array in result.x, result.best_x, result.best_energy, result.jump_distance:
                print(hashlib.sha256(array.tobytes()).hexdigest())
    """
    assert finish(python(code, "one")) == finish(python(code, "all"))


@pytest.mark.slow
def test_importing_is_light_and_changes_no_setting():
    code = """
        import sys, jax
        before = dict(jax.config.values)
        from jaxsa import *
        print(before == dict(jax.config.values))
        print({"matplotlib", "xarray", "optax"} & set(sys.modules))
        print(jax._src.xla_bridge.backends_are_initialized())
    """
    assert finish(python(code)).split() == ["True", "set()", "False"]


@pytest.mark.slow
def test_a_small_search_leaves_the_engine_unloaded_and_a_name_can_be_first_used_under_jit():
    code = """
        import sys, jax, jaxsa, numpy as np
        print(jaxsa.minimize(lambda x: np.cosh(x).sum(), bounds=[(-1, 2)]).fun)
        print({"jaxsa._engine", "optax"} & set(sys.modules))
        def rate(sigma2):
            problem = jaxsa.problems.rastrigin(2)
            return jaxsa.sweep(jaxsa.Grid(problem, sigma2=sigma2, steps=8, chains=2)).best_energy
        with jax.checking_leaks():
            print(jax.jit(rate)(1.0).size)
    """
    assert finish(python(code)).split() == ["1.0", "set()", "2"]


OFFSET = 0.0


def _offset():
    return OFFSET


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_changed_global_is_not_ignored_and_args_may_hold_a_key(monkeypatch):
    def energy(x, key):
        return jnp.sum(x**2) + _offset() + 0 * jax.random.normal(key)

    grid = jaxsa.Grid(jaxsa.Problem(energy, [0], args=(jax.random.key(0),)), chains=1, steps=5)
    assert jaxsa.sweep(grid).best_energy == 0
    monkeypatch.setitem(globals(), "OFFSET", 100.0)
    result = jaxsa.sweep(grid)
    assert result.best_energy == 100
    assert result.settings["problem"]["args"] == [[0, 0]]
