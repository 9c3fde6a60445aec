"""Sites in order: the order itself, the exact laws, and waves against single steps."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import moves, problems
from jaxsa._engine import plan
from jaxsa._engine.advance import ERA
from jaxsa._kernels.cycle import Cycle
from jaxsa._runner.devices import Devices
from jaxsa._runner.run import Run
from jaxsa._runner.starts import fresh_chains
from jaxsa._runner.workers import Workers
from tests.stored import pause
from tests.support import (
    KERNELS,
    arrays,
    assert_agrees,
    assert_disagrees,
    assert_identical,
    combinations,
    kernels,
    lennard_jones_energy,
    normal_starts,
    spring_acceptance,
    springs,
)


def slow_but(*quick):
    return lambda cases: [
        pytest.param(one, marks=[pytest.mark.slow] * (one not in quick), id=str(one))
        for one in cases
    ]


def cyclic(problem, **options):
    return jaxsa.Grid(problem, order="cyclic", **options)


def in_waves(grid):
    return [group.program.waves is not None for group in plan.plan(grid)]


def _nothing(a, b):
    return 0 * a


def _count(key, value, variance):
    return value + 1, 0.0


def visits(order, d, begin, end):
    return np.bincount(
        np.array(order)[np.arange(begin * d, end * d) % len(order)], minlength=len(order)
    )


@pytest.mark.slow
@kernels()
@pytest.mark.unoptimized
def test_the_order_is_as_documented(kernel):
    flat = {
        (0, 1, 2, 3, 4, 5, 6): springs(7, 0.0, x0=np.zeros(7)),
        (0, 2, 4, 6, 1, 3, 5): problems.chained(_nothing, 7, x0=np.zeros(7)),
    }
    for order, problem in flat.items():
        options = {"move": moves.custom(_count), "trace_every": 1, "trace": "x", **kernel}
        result = jaxsa.sweep(cyclic(problem, d=3, chains=2, steps=300, **options))
        expected = [visits(order, 3, 0, step) for step in range(1, 301)]
        np.testing.assert_array_equal(result.trace.x[0, 0], [expected] * 2)


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 4])
@pytest.mark.unoptimized
def test_the_order_carries_on_past_two_to_the_32(d):
    begin, end, n = 4 * ERA - 1024, 4 * ERA + 301, 33  # Fresh chains begin a block.
    grid = cyclic(
        springs(n, 0.0, x0=np.zeros(n)), d=d, chains=2, steps=end, move=moves.custom(_count)
    )
    workers = Workers(Devices(1))
    run = Run(
        grid := jaxsa._engine.admission.traced(grid).grid,
        workers,
        (fresh_chains(grid, workers), {}, begin),
    )
    run.compile()
    while run.step < end:
        run.advance(run.next_stop(None), lambda proposals: None)
    np.testing.assert_array_equal(
        run.result("finished").x[0, 0, 0], visits(range(n), d, begin, end)
    )


@pytest.mark.parametrize("n", [7, 2**16, 2**16 + 1, 2**31 - 1])
def test_positions_do_not_overflow(n):
    assert jax.jit(Cycle(n, False).times)(n - 2, 2**31 - 5) == (n - 2) * (2**31 - 5) % n


def _coupled(a, b):
    return (a**2 + b**2 + a * b) / 2


@pytest.mark.slow
@combinations(name=KERNELS, n=[6, 7])
def test_mean_energy_is_half_k_t_on_every_kernel(name, n):
    kernel = KERNELS[name]
    problem = problems.chained(_coupled, n, x0=np.zeros(n))
    grid = cyclic(problem, d=[1, 4], sigma2=1, schedule=0.7, chains=2048, steps=300, **kernel)
    assert_agrees(jaxsa.sweep(grid).energy, n * 0.7 / 2)
    assert_disagrees(jaxsa.sweep(grid.replace(schedule=0.8)).energy, n * 0.7 / 2)


@pytest.mark.slow
@pytest.mark.parametrize("case", slow_but((33, 1))([(33, 1), (34, 1), (64, 2), (301, 1)]))
def test_waves_sample_the_law_of_a_chain_with_its_correlations(case):
    n, d = case
    problem = problems.chained(_coupled, n, x0=np.zeros(n))
    grid = cyclic(problem, d=d, sigma2=2, schedule=0.7, chains=1024, steps=150 * n)
    assert in_waves(grid) == [True]
    covariance = 0.7 * np.linalg.inv(jax.jit(jax.hessian(problem))(np.zeros(n)))
    right, too_warm = jaxsa.sweep(grid), jaxsa.sweep(grid.replace(schedule=0.9))
    for result, check in (right, assert_agrees), (too_warm, assert_disagrees):
        x = result.x[0, 0]
        check(result.energy, n * 0.7 / 2)
        check((x[:, 1:] * x[:, :-1]).sum(1), np.trace(covariance, 1))
    assert_agrees(right.x[0, 0].T[[0, -1]] ** 2, covariance[0, 0])


@pytest.mark.slow
def test_waves_accept_as_a_spring_does_and_have_its_derivative():
    grid = cyclic(springs(40), sigma2=4.0, steps=4000, starts=normal_starts(256, 40))
    assert in_waves(grid) == [True]
    plain = jaxsa.sweep(grid).acceptance
    assert_agrees(plain, spring_acceptance(4.0))
    assert_disagrees(plain, spring_acceptance(4.2))
    value, slope = jax.value_and_grad(
        lambda s: jaxsa.sweep(grid.replace(sigma2=s)).acceptance.mean()
    )(4.0)
    assert value == pytest.approx(plain.mean(), abs=1e-4)
    assert slope == pytest.approx(-1 / (8 * math.pi), rel=0.02)
    options = {"order": "cyclic", "starts": normal_starts(256, 40)}
    slope = jax.grad(lambda s: jaxsa.acceptance(grid.problem, s, **options))(4.0)
    assert slope == pytest.approx(-1 / (8 * math.pi), rel=0.02)
    assert jaxsa.tune(grid.problem, 1, target=0.5, chains=256, **options).sigma2 == pytest.approx(
        4, rel=0.05
    )


def _bead(a, b, i):
    return (1 + i % 3) * (jnp.sum((a - b) ** 2) - 1) ** 2


LADDER = jaxsa.cooperation.replica_exchange([1, 2], every=32)
MIXTURE = moves.mixture([moves.gaussian(np.linspace(1, 2, 41)), moves.cauchy()])
WAVES = {
    "plain": lambda: cyclic(problems.rosenbrock(41), chains=32),
    "long": lambda: cyclic(problems.rosenbrock(600), chains=32),
    "few chains": lambda: cyclic(problems.hyperellipsoid(48), d=[1, 3], chains=3),
    "bounds": lambda: cyclic(problems.rastrigin(41, boundary="reflect"), move=MIXTURE, chains=32),
    "pins": lambda: cyclic(springs(20, bounds=[(0, 0), (-1, 1)] * 10), sigma2=1, chains=4),
    "beads": lambda: cyclic(
        problems.chained(_bead, 35, site_size=2, indexed=True, bounds=(-2, 2)), chains=4
    ),
    "trace": lambda: cyclic(
        problems.rosenbrock(41), trace_every=70, trace=["x", "energy", "acceptance"], chains=32
    ),
    "teams": lambda: cyclic(problems.rosenbrock(41), cooperation=LADDER, chains=4),
    "curve": lambda: cyclic(
        problems.rosenbrock(41), sigma2=jaxsa.Curve([0.1, 1], [0.01, 0.1]), chains=4
    ),
    "undefined": lambda: cyclic(problems.separable(jnp.sqrt, 20, x0=np.full(20, 0.1)), chains=4),
    "accelerator": lambda: cyclic(
        problems.rosenbrock(41), platform="gpu", trace_every=300, chains=4
    ),
}


def _wave_cases():
    """Only the long chain runs for long enough to gain from the optimiser."""
    for name in WAVES:
        marks = [pytest.mark.unoptimized(name != "long")] + [pytest.mark.slow] * (name != "plain")
        yield pytest.param(name, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(_wave_cases()))
def test_waves_take_the_steps_of_the_local_kernel_however_they_are_paused(
    name, float64, monkeypatch
):
    grid = WAVES[name]().replace(steps=2500, schedule=jaxsa.schedules.geometric(0.1, 1))
    assert all(in_waves(grid))
    found = jaxsa.sweep(grid)
    for options in {"chunk": 37, "threads": 1}, {"chunk": 512}:
        assert_identical(jaxsa.sweep(grid, **options), found)
    monkeypatch.setattr(plan, "waves_of", lambda grid, kernel: None)
    one_by_one = jaxsa.sweep(grid)
    own, other = arrays(found), arrays(one_by_one)
    for values in own, other:
        del values["best_x"], values["best_energy"]
        values["trace"] = values["trace"] and (
            values["trace"].energy,
            values["trace"].x,
            values["trace"].acceptance,
        )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), own, other)
    np.testing.assert_allclose(
        jax.jit(jax.vmap(grid.problem))(found.best_x[0, 0]), found.best_energy[0, 0], 1e-9
    )
    assert (one_by_one.best_energy - 1e-9 <= found.best_energy).all()
    assert (found.best_energy <= found.energy).all()


@pytest.mark.slow
@pytest.mark.unoptimized
def test_waves_look_for_the_best_state_at_the_end_of_every_cycle(float64):
    grid = cyclic(problems.chained(_coupled, 32, x0=np.ones(32)), sigma2=1, chains=32, steps=2048)
    every = jaxsa.sweep(grid.replace(trace_every=1, trace=["energy", "x"])).trace.energy
    np.testing.assert_allclose(jaxsa.sweep(grid).best_energy, every[..., 31::32].min(-1), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("case", slow_but((1, 32))([(1, 32), (3, 32), (3, 4)]))
@pytest.mark.unoptimized
def test_atoms_in_order_follow_the_indexed_kernel_and_keep_their_best_state(case, float64):
    d, chains = case
    starts = np.indices((2, 2, 4)).reshape(3, -1).T * 1.1 - 1.5
    options = {
        "d": d,
        "chains": chains,
        "steps": 2500,
        "schedule": jaxsa.schedules.geometric(0.05, 0.6),
    }
    grid = cyclic(problems.lennard_jones(16, x0=starts, bounds=None), kernel="local", **options)
    found, expected = jaxsa.sweep(grid), jaxsa.sweep(grid.replace(kernel="indexed"))
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, 1e-9), arrays(found), arrays(expected)
    )
    np.testing.assert_allclose(found.best_energy, lennard_jones_energy(found.best_x), 1e-9)
    assert (found.best_energy < found.energy - 0.1).mean() > 0.5
    assert_identical(jaxsa.sweep(grid, chunk=333), found)


@pytest.mark.slow
@pytest.mark.parametrize("undefined", [jnp.nan, jnp.inf, -jnp.inf])
@pytest.mark.unoptimized
def test_chains_leave_an_undefined_energy_and_never_enter_it(undefined):
    problem = problems.separable(
        lambda x, below: jnp.where(x < 0, below, x), 16, args=(undefined,), x0=np.full(16, 0.1)
    )
    grid = cyclic(problem, sigma2=1, chains=4, steps=1000)
    with pytest.warns(jaxsa.SweepWarning, match="4 of 4 chains started .* 0 never left"):
        escaped = jaxsa.sweep(grid.replace(starts=np.full((4, 16), -0.1)))
    for result in jaxsa.sweep(grid), escaped:
        assert (
            (result.x >= 0).all()
            and (result.nonfinite > 0).all()
            and (result.best_energy > 0).all()
        )


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_checkpoint_in_the_middle_of_a_wave_continues_and_keeps_its_order(tmp_path):
    grid, path = cyclic(problems.rosenbrock(41), d=[1, 2], chains=4, steps=900), tmp_path / "run.nc"
    pause(grid, 333, checkpoint=path)
    with pytest.raises(ValueError, match='order was "cyclic" and is "random"'):
        jaxsa.sweep(grid.replace(order="random"), checkpoint=path)
    assert_identical(jaxsa.sweep(grid, checkpoint=path), jaxsa.sweep(grid))


@pytest.mark.unoptimized
def test_a_single_chain_goes_in_order():
    init, step = jaxsa.kernel(springs(3, 0.0), 2, order="cyclic", move=moves.custom(_count))
    state = init(np.zeros(3))
    for k in range(1, 5):
        state = step(jax.random.key(k), state, 1.0, 1.0)[0]
        assert state.x.tolist() == visits(range(3), 2, 0, k).tolist()


def test_bad_input():
    with pytest.raises(ValueError, match="did you mean 'cyclic'"):
        jaxsa.Grid(springs(2), order="cycle")
    for move in moves.weighted([1, 2]), moves.adaptive(moves.adaptive_weights()):
        with pytest.raises(ValueError, match="draws sites by weight"):
            cyclic(springs(2), move=move)
