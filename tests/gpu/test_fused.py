"""The fused kernel, in Pallas's interpreter, follows the local kernel chain by chain."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import cooperation, moves, problems, schedules
from jaxsa._engine import choice
from jaxsa._engine.admission import admit
from jaxsa._gpu import arithmetic, cards, launch, memory, tile
from jaxsa._runner import first_use, fused_trial, specimens
from tests.gpu import terms
from tests.materials.systems import KINDS, SKEWED, mixed, points
from tests.stored import pause
from tests.support import (
    arrays,
    assert_agrees,
    assert_disagrees,
    assert_identical,
    finish,
    normal_starts,
    python,
    spring_acceptance,
    springs,
)

pytestmark = [
    pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="needs JAX 0.12"),
    pytest.mark.unoptimized,  # What XLA compiles here is the interpreter, which no user runs.
]
slow = pytest.mark.slow


@contextlib.contextmanager
def interpreted(**options):
    from jax.experimental.pallas import mosaic_gpu as plgpu

    with plgpu.force_gpu_interpret_mode(plgpu.InterpretGPUParams(**options)):
        yield


def fused(problem, **options):
    defaults = {"kernel": "fused", "platform": "gpu", "chains": 20, "steps": 24, "sigma2": 0.1}
    return jaxsa.Grid(problem, **defaults | options)


def atoms(n=5, **options):
    return problems.lennard_jones(
        n, x0=1.1 * np.indices((3, 3, 3)).reshape(3, -1).T[:n] - 1, **options
    )


def twin(grid):
    return grid.replace(kernel=choice.twin_of_fused(admit(grid, instances=True).grid))


def assert_follows(found, grid):
    expected = jaxsa.sweep(twin(grid))
    same = np.isclose(found.x, expected.x, atol=1e-4).reshape(*grid.shape, -1).all(-1)
    assert same.mean() >= 0.9
    assert 0.02 < expected.acceptance.mean() < 0.98

    def compare(own, other):
        where = same if np.shape(own)[: len(grid.shape)] == grid.shape else ...
        np.testing.assert_allclose(own[where], other[where], rtol=2e-4, atol=1e-4)

    jax.tree.map(compare, arrays(found), arrays(expected))


def _alloy(r2, i, j, depth, kinds):
    return depth[kinds[i], kinds[j]] * (r2**-2 - 2 / r2)


def _link(a, b, i):
    return (1 + i) * jnp.cos(a - b) + a**2


ALLOY = {"indexed": True, "args": (np.array([[1, 2.0], [2, 3]]), np.array([0, 1, 1, 0, 1]))}
WALLS = [(-1, 1), (0.5, 0.5), (-2, 0.3), (-1, 3), (0, 1), (-1, 1)]
FEATURES = {
    "cells and a schedule": lambda: fused(
        atoms(), d=[1, 2], sigma2=[0.01, 0.3], schedule=schedules.geometric(2, 0.1), chains=70
    ),
    "own pairs, in order": lambda: fused(
        problems.pairwise(_alloy, 5, boundary="reflect", **ALLOY),
        d=2,
        order="cyclic",
        move=moves.cauchy(),
    ),
    "own links, with walls": lambda: fused(
        problems.chained(_link, 6, indexed=True, bounds=WALLS, boundary="wrap"),
        d=3,
        move=moves.laplace(np.arange(1.0, 7)),
    ),
    "every operation": lambda: fused(terms.everything(), move=moves.uniform(), steps=12),
    "adaptive by site": lambda: fused(atoms(), d=2, move=moves.adaptive(per_site=True)),
    "a part-filled tile": lambda: fused(
        problems.rosenbrock(200), order="cyclic", move=moves.adaptive(until=9), chains=100
    ),
    "a mixture on weighted sites": lambda: fused(
        atoms(),
        move=moves.weighted([1, 0, 2, 3, 1], moves.mixture([moves.gaussian(), moves.cauchy()])),
    ),
    "a curve": lambda: fused(
        atoms(), sigma2=jaxsa.Curve([0.1, 2], [0.01, 0.2]), schedule=schedules.linear(2, 0.1)
    ),
    "a trace": lambda: fused(atoms(), trace_every=5, trace=["energy", "acceptance", "x"]),
    "a dense trace": lambda: fused(atoms(17), trace_every=1),
    "a ladder": lambda: fused(atoms(), cooperation=cooperation.replica_exchange([1, 3], every=4)),
    "a population": lambda: fused(
        atoms(), cooperation=cooperation.population(every=8), schedule=schedules.linear(2, 0.5)
    ),
    "a periodic mixture that swaps": lambda: fused(
        problems.pairwise(
            mixed, 8, x0=points(), species=KINDS, periodic=SKEWED, cutoff=1.7, frozen=[2]
        ),
        move=moves.mixture([moves.adaptive(), moves.swap()]),
    ),
    "a slab, in order": lambda: fused(
        atoms(periodic=[3, 3, None], frozen=[0], boundary=["reject", "reject", "reflect"]),
        order="cyclic",
    ),
    "images beyond the nearest": lambda: fused(atoms(periodic=[3, 3, 4], cutoff=1.9)),
    "per-site adaptation in a mixture": lambda: fused(
        springs(20, bounds=(-2, 2)),
        move=moves.mixture([moves.adaptive(per_site=True), moves.cauchy()]),
    ),
    "three atoms at once, in a team": lambda: fused(atoms(27), d=3, sigma2=0.01, steps=8),
    "a long sum in a loop": lambda: fused(problems.lennard_jones(200), chains=5, steps=8),
    "a graph with a hub, two sites at once": lambda: fused(
        terms.star(), d=2, steps=8, move=moves.weighted(1 + 300 * (np.arange(700) < 2))
    ),
    "pairs that were found": lambda: fused(terms.found_pairs(), d=2, steps=8),
    "a function of sums that lose their digits": lambda: fused(
        terms.of_sums(), sigma2=9.0, steps=12, move=moves.weighted(1 + 200 * np.eye(400)[0])
    ),
    "a metal that evaporates": lambda: fused(
        terms.evaporating(), sigma2=3.0, schedule=0.5, steps=12
    ),
    "dense couplings for each instance": lambda: fused(terms.glasses(), schedule=4.0, chains=7),
    "every operation on large arrays": lambda: fused(terms.of_large_arrays(), d=2, steps=8),
    "all sites of a full energy": lambda: fused(
        jaxsa.Problem(jnp.linalg.norm, np.ones(3)), d=3, sigma2=2.0
    ),
    "undefined energies": lambda: fused(problems.separable(jnp.sqrt, 3, bounds=(-0.2, 1))),
}


@slow
@pytest.mark.filterwarnings("ignore:.*started where the energy is NaN")
@pytest.mark.parametrize("name", FEATURES)
def test_it_follows_the_local_kernel(name):
    grid = FEATURES[name]()
    with interpreted():
        assert_follows(jaxsa.sweep(grid), grid)


@slow
@pytest.mark.parametrize("name", specimens.NAMES)
def test_each_kind_of_problem_follows_and_does_not_race(name, races):
    grid = specimens.specimen(name, 40, steps=8, kernel="fused", platform="gpu")
    found, has_raced = races(grid)
    assert not has_raced
    assert fused_trial.agreement(found.chain_states, jaxsa.sweep(twin(grid)).chain_states) >= 0.9
    assert 0.02 < found.acceptance.mean() < 0.98


@slow
@pytest.mark.parametrize("name", specimens.NAMES[2:])
def test_a_wrong_twin_of_each_kind_does_not(name, monkeypatch):
    """This twin decides as if the energy had changed the other way."""
    monkeypatch.setitem(
        arithmetic.RULES, "le", lambda a, b: -a <= b if a.dtype == np.float32 else a <= b
    )
    monkeypatch.setattr(fused_trial, "_CHAINS", 24)
    monkeypatch.setattr(fused_trial, "_STEPS", 12)
    with interpreted(), pytest.raises(fused_trial.Fault, match="of its chains matched"):
        fused_trial.try_specimen(name)


@slow
def test_a_team_that_leaves_out_a_member_does_not_follow(monkeypatch):
    exchanged = memory.exchanged
    monkeypatch.setattr(memory, "exchanged", lambda value, by: exchanged(value, min(by, 2)))
    grid = fused(atoms(27), sigma2=0.01, steps=12, chains=22)
    with interpreted(), pytest.raises(AssertionError, match=r">= 0\.9"):
        assert_follows(jaxsa.sweep(grid), grid)


@slow
@pytest.mark.parametrize("word", ["hub", "digits", "evaporates"])
def test_a_twin_that_skips_the_rare_work_does_not_follow(word, monkeypatch):
    monkeypatch.setattr(memory, "largest_in_warp", lambda counts: 0 * counts.max())
    grid = next(build for name, build in FEATURES.items() if word in name)().replace(chains=23)
    with interpreted(), pytest.raises(AssertionError):
        assert_follows(jaxsa.sweep(grid), grid)


@slow
def test_it_follows_in_float64_under_jit(request):
    # For every thread, since the interpreter has its own.
    jax.config.update("jax_enable_x64", True)
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", False))
    grid = fused(atoms())
    with interpreted():
        found = jax.jit(jaxsa.sweep)(grid)
    assert found.x.dtype == "float64"
    assert_follows(found, grid)


@pytest.fixture
def wrong_twin(monkeypatch):
    """A kernel that accepts too little."""
    monkeypatch.setitem(arithmetic.RULES, "le", lambda a, b: a <= b - abs(b) / 2)


@slow
def test_a_wrong_twin_does_not(wrong_twin):
    grid = fused(atoms(), chains=21)
    with interpreted(), pytest.raises(AssertionError, match=r">= 0\.9"):
        assert_follows(jaxsa.sweep(grid), grid)


def _acceptance(chains):
    grid = fused(springs(2), chains=chains, starts=normal_starts(chains, 2), sigma2=4.0)
    with interpreted():
        return jaxsa.sweep(grid).acceptance[0, 0]


@slow
def test_the_exact_acceptance():
    assert_agrees(_acceptance(250), spring_acceptance(4.0))


@slow
def test_the_wrong_twin_misses_it(wrong_twin):
    assert_disagrees(_acceptance(251), spring_acceptance(4.0))


@pytest.fixture
def races():
    """Runs a grid, and also returns whether Pallas saw a race. It raises at the first, too."""
    from jax._src.pallas.mosaic_gpu.interpret import gpu_callbacks

    def run(grid):
        with interpreted(detect_races=True):
            found = jaxsa.sweep(grid)
        return found, gpu_callbacks.get_races().races_found

    yield run
    gpu_callbacks.reset_gpu_interpret_mode_state()
    jax._src.dispatch.runtime_tokens.clear()  # They hold the error, and would raise it again.


@slow
def test_no_race_is_found(races):
    assert not races(fused(atoms(), chains=130, steps=3, move=moves.adaptive(per_site=True)))[1]


@slow
def test_tiles_that_wrote_to_one_place_would_race(races, monkeypatch):
    def output(self, k, *row):
        return self._interleaved(self._outputs[k].at[0, *row], self._outputs[k].dtype)

    monkeypatch.setattr(tile.Tile, "_output", output)
    with pytest.raises(jax.errors.JaxRuntimeError, match="RACE DETECTED"):
        races(fused(springs(2), chains=256, steps=3))


@slow
def test_pauses_and_checkpoints_change_nothing(tmp_path):
    grid, path = fused(atoms(), trace_every=5), tmp_path / "run.nc"
    with interpreted():
        whole = jaxsa.sweep(grid)
        half = pause(grid, 7, checkpoint=path)
        assert_identical(jaxsa.sweep(grid, checkpoint=path), whole)
    assert_follows(jaxsa.sweep(grid.replace(kernel="local"), resume=half), grid)


@slow
def test_two_devices():
    code = """
        import jaxsa
        from tests.gpu.test_fused import assert_follows, atoms, fused, interpreted
        grid = fused(atoms(), chains=9)
        with interpreted():
            assert_follows(jaxsa.sweep(grid, devices=2), grid)
    """
    finish(python(code, env={"JAX_NUM_CPU_DEVICES": "2"}))


@slow
def test_a_gradient_comes_from_the_local_kernel():
    def slope(kernel):
        return jax.grad(
            lambda s: jaxsa.sweep(fused(atoms(), sigma2=s, kernel=kernel)).acceptance.mean()
        )(0.1)

    assert slope("fused") == slope("local") != 0


@pytest.fixture
def card(monkeypatch):
    """Interpret the kernel, as if on a card that it is compiled for."""
    monkeypatch.setattr(cards, "architecture", lambda device=None: "8.6")
    monkeypatch.setattr(first_use, "verdict", lambda device: first_use.Verdict("passed"))
    fused_trial._passed.cache_clear()
    with interpreted():
        yield


@slow
def test_auto_takes_it_where_it_gains_and_a_resumed_run_keeps_its_kernels(card, monkeypatch):
    grid = fused(atoms(), kernel="auto", d=[1, 5], steps=8)
    half = pause(grid, 3)
    assert half.settings["kernels"] == ["fused/256", "wide/32"]
    assert any(
        "not used for d = 5, because a step of it moves at most 12" in note for note in half.notes
    )
    assert_identical(jaxsa.sweep(grid, resume=half), jaxsa.sweep(grid))
    for kernel in "wide", "local":  # As an earlier release chose, and as after a failed trial.
        older = pause(grid.replace(d=1, kernel=kernel), 3)
        resumed = jaxsa.sweep(grid.replace(d=1), resume=older)
        assert resumed.settings["kernels"] == older.settings["kernels"]
        assert_identical(resumed, jaxsa.sweep(older.grid))
    monkeypatch.setattr(cards, "architecture", lambda device=None: None)
    with pytest.raises(ValueError, match=r'needs an NVIDIA GPU: use kernel="local"'):
        jaxsa.sweep(grid, resume=half)


def assert_falls_back(grid, reason, warns=False):
    with pytest.warns(jaxsa.SweepWarning, match=reason) if warns else contextlib.nullcontext():
        found = jaxsa.sweep(grid.replace(kernel="auto"))
    assert any(reason in note for note in found.notes), found.notes
    assert_identical(found, jaxsa.sweep(twin(grid)))
    with pytest.raises(ValueError, match=reason):
        jaxsa.sweep(grid)


@slow
def test_a_kernel_that_fails_its_trial_is_not_used(card, wrong_twin):
    assert_falls_back(fused(springs(3), steps=9, sigma2=3.0), "matched the local kernel's", True)


def _custom(key, x, sigma):
    return x + sigma * jax.random.normal(key, x.shape), 0.0


OBSTACLES = {
    "no rule for the operation lgamma": lambda: fused(
        problems.separable(jax.lax.lgamma, 3, bounds=(1, 2))
    ),
    "shared memory has room for": lambda: fused(springs(7000)),
    "at most 12 coordinates": lambda: fused(springs(200), d=13),
    "random keys": lambda: fused(springs(3), move=moves.custom(_custom)),
    "cannot apply a function": lambda: fused(
        jaxsa.Problem(lambda x: x.at[1].apply(jnp.square).sum(), np.ones(3))
    ),
    "too much work": lambda: fused(jaxsa.Problem(terms.costly, np.zeros(12))),
}


@slow
@pytest.mark.sampled
@pytest.mark.parametrize("reason", OBSTACLES)
def test_what_it_cannot_run_falls_back_or_is_refused(reason, card):
    assert_falls_back(OBSTACLES[reason](), reason)


@slow
@pytest.mark.sampled
def test_a_fault_of_the_compiler_falls_back(card, monkeypatch):
    def fail(*arguments):
        raise RuntimeError("ptxas fatal")

    monkeypatch.setattr(launch, "_launch", fail)
    assert_falls_back(fused(springs(4), steps=9), "ptxas fatal", True)


@slow
@pytest.mark.sampled
def test_auto_takes_it_for_a_few_sites_of_a_short_chain_and_continues_a_full_energy(card):
    grid = fused(problems.rosenbrock(30), kernel="auto", d=2, steps=4)
    assert jaxsa.sweep(grid).settings["kernels"][0].startswith("fused")
    grid = fused(jaxsa.Problem(jnp.linalg.norm, np.ones(3)), kernel="auto", sigma2=2.0, steps=8)
    half = pause(grid, 3)
    assert half.settings["kernels"] == ["fused/256"]
    assert_identical(jaxsa.sweep(grid, resume=half), jaxsa.sweep(grid))
    assert_follows(jaxsa.sweep(grid.replace(kernel="indexed"), resume=half), grid)


@slow
def test_the_verdict_of_the_first_trial_decides(card, monkeypatch):
    grid = fused(springs(3), steps=4)
    monkeypatch.setattr(first_use, "verdict", lambda _: first_use.Verdict("failed", "Aborted"))
    assert_falls_back(grid, "its trial on this machine failed", True)
    monkeypatch.setattr(first_use, "verdict", lambda _: first_use.Verdict("not made", "busy"))
    with pytest.warns(jaxsa.SweepWarning, match="could not be made"):
        assert jaxsa.sweep(grid.replace(kernel="auto")).settings["kernels"] == ["local/256"]
    assert jaxsa.sweep(grid).settings["kernels"] == ["fused/256"]


@slow
@pytest.mark.sampled
def test_an_untested_jax_gets_it_only_when_asked(card, monkeypatch):
    monkeypatch.setattr(cards, "_TESTED_JAX", set())
    grid = fused(springs(3), steps=4)
    assert "untested on JAX" in jaxsa.sweep(grid.replace(kernel="auto")).notes[0]
    assert jaxsa.sweep(grid).settings["kernels"] == ["fused/256"]


@slow
@pytest.mark.sampled
def test_the_real_child_passes_in_the_interpreter_and_fails_with_no_gpu(monkeypatch):
    prelude = """
from jax.experimental.pallas import mosaic_gpu as plgpu
from jaxsa._runner import fused_trial, specimens
specimens.NAMES, fused_trial._CHAINS, fused_trial._STEPS = specimens.NAMES[1:2], 8, 4
"""
    child, device = first_use._CHILD, jax.devices()[0]
    monkeypatch.setattr(first_use, "_CHILD", prelude + child)
    assert first_use._in_child(device).outcome == "failed"
    prelude += "plgpu.set_gpu_interpret_mode(plgpu.InterpretGPUParams())"
    monkeypatch.setattr(first_use, "_CHILD", prelude + child)
    assert first_use._in_child(device) == ("passed", "")


def test_only_the_cards_that_run_must_be_alike(monkeypatch):
    first, second = (types.SimpleNamespace(process_index=0, own=one) for one in ("8.6", "7.5"))
    monkeypatch.setattr(cards, "architecture", lambda device=first: device.own)
    cards.check_toolchain([first])
    with pytest.raises(ValueError, match="not all of the kind of JAX's first"):
        cards.check_toolchain([first, second])


@pytest.mark.parametrize("capability", ["7.5", "8.7", "13.0"])
def test_an_untried_card_never_reaches_the_compiler(capability, monkeypatch):
    monkeypatch.setattr(cards, "architecture", lambda device=None: capability)
    monkeypatch.setattr(launch, "_launch", None)
    with pytest.raises(ValueError, match=f"and not for {capability}"):
        jax.jit(jaxsa.sweep).trace(fused(springs(3)))


def test_it_lowers_with_no_gpu_and_says_why_it_cannot_run():
    traced = jax.jit(jaxsa.sweep).trace(fused(springs(3)))
    assert "mosaic_gpu" in traced.lower(lowering_platforms=("cuda",)).as_text()
    with pytest.raises(NotImplementedError, match="needs an NVIDIA GPU"):
        traced.lower()
