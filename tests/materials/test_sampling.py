"""Swaps, frozen atoms, periodic boxes and running densities sample the exact laws."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxsa
from jaxsa import cooperation, moves, problems, schedules
from jaxsa._cpu.lanes import batching
from jaxsa._engine.admission import traced
from jaxsa.moves import _swap
from jaxsa.problems import _embedded
from tests.materials.systems import KINDS, SKEWED, alloy, by_hand, mixed, points, well
from tests.stored import pause
from tests.support import assert_agrees, assert_disagrees, assert_identical, kernels, springs

slow = pytest.mark.slow
three_kernels = pytest.mark.parametrize("kernel", ["reference", "local", "wide"])
SITES, LABELS = points(6), [0, 0, 0, 2, 2, 5]


def _mean_over_orderings(temperature, movable=range(6)):
    energies = []
    for order in set(itertools.permutations(LABELS)):
        if all(order[i] == LABELS[i] for i in range(6) if i not in movable):
            energies.append(by_hand(SITES, mixed, kinds=order))
    weights = special.softmax(-np.array(energies) / temperature)
    return weights @ energies


def _swapped(frozen=None, **options):
    problem = problems.pairwise(mixed, 6, species=LABELS, x0=SITES, frozen=frozen)
    defaults = {"move": moves.swap(), "schedule": 0.4, "chains": 2048, "steps": 300}
    return jaxsa.sweep(jaxsa.Grid(problem, **defaults | options))


@slow
@kernels()
def test_swaps_against_every_ordering_of_an_alloy(kernel):
    result = _swapped(**kernel)
    assert_agrees(result.energy, _mean_over_orderings(0.4))
    assert_disagrees(result.energy, _mean_over_orderings(0.6))
    places = np.sort(np.float32(SITES), axis=0)
    assert (np.sort(result.x, axis=-2) == places).all()


@slow
def test_a_swap_with_a_wrong_hastings_term_fails(monkeypatch):
    right = _swap.Swap.make_proposal

    def biased(*arguments):
        new, log_ratio = right(*arguments)
        return new, log_ratio + 1

    monkeypatch.setattr(_swap.Swap, "make_proposal", biased)
    assert_disagrees(_swapped(chains=2080).energy, _mean_over_orderings(0.4))


@slow
@pytest.mark.parametrize("kernel", ["local", "wide"])
def test_frozen_atoms_are_not_swapped_whatever_d_is(kernel):
    result = _swapped(frozen=[0, 3], d=[1, 4], kernel=kernel)
    assert (result.x[..., [0, 3], :] == np.float32(SITES[[0, 3]])).all()
    assert_agrees(result.energy, _mean_over_orderings(0.4, [1, 2, 4, 5]))


def _held(x, i):
    return jnp.array([1.0, 1, 9, 9, 3])[i] * x**2 / 2


@slow
@three_kernels
def test_a_mixture_of_steps_and_swaps_keeps_each_site_at_its_own_variance(kernel):
    problem = problems.separable(_held, 5, indexed=True, x0=np.zeros(5), species=[0, 0, 1, 1, 2])
    move = moves.mixture([moves.gaussian(), moves.swap()])
    grid = jaxsa.Grid(problem, d=[1, 3], sigma2=1, move=move, chains=2048, steps=600, kernel=kernel)
    result = jaxsa.sweep(grid)
    assert_agrees(np.moveaxis(result.x**2, 2, 3), 1 / np.array([1, 1, 9, 9, 3]))
    np.testing.assert_allclose(
        result.best_energy, (result.best_x**2 @ [1, 1, 9, 9, 3]) / 2, rtol=1e-4
    )


@slow
@pytest.mark.unoptimized
def test_an_adaptive_step_learns_nothing_from_swaps():
    move = moves.adaptive(moves.mixture([moves.gaussian(), moves.swap()]))
    problem = springs(4, x0=np.zeros(4), species=[0, 0, 1, 1])  # Every swap is accepted.
    result = jaxsa.sweep(jaxsa.Grid(problem, sigma2=1, move=move, chains=64, steps=4000))
    assert result.acceptance.mean() == pytest.approx((1 + 0.44) / 2, abs=0.02)


def test_a_swap_that_cannot_work_is_refused():
    faults = {
        "give the problem species": (problems.lennard_jones(4), {}),
        "is of species 'Cu'": (problems.gupta("Cu3Au", x0=3 * points(4), frozen=[3]), {}),
        "draws its own": (problems.lennard_jones(4, species="A2B2"), {"order": "cyclic"}),
        "the same bounds": (springs(2, bounds=[(0, 1), (0, 2)], species=[0, 1]), {}),
    }
    for message, (problem, options) in faults.items():
        with pytest.raises(ValueError, match=message):
            jaxsa.Grid(problem, move=moves.swap(), **options)


def _link(a, b):
    return (a - b) ** 2 / 2


@slow
@three_kernels
@pytest.mark.parametrize("order", ["random", "cyclic"])
def test_a_chain_between_frozen_sites_is_a_brownian_bridge(order, kernel):
    problem = problems.chained(_link, 7, x0=[0, 0, 0, 0, 4, 4, 4], frozen=[0, 4, -1])
    options = {
        "order": order,
        "sigma2": 2,
        "chains": 2048,
        "steps": 500,
        "d": 3 - (order == "random"),
    }
    result = jaxsa.sweep(jaxsa.Grid(problem, **options, kernel=kernel))
    for states in result.x, result.best_x:
        assert (states[..., [0, 4, 6]] == [0, 4, 4]).all()
    free = np.moveaxis(result.x[..., [1, 2, 3, 5]] - [1, 2, 3, 4], 2, 3)
    assert_agrees(free**2, np.array([3 / 4, 1, 3 / 4, 1 / 2]))
    np.testing.assert_allclose(
        result.best_energy, (np.diff(result.best_x) ** 2).sum(-1) / 2, rtol=1e-4
    )


@slow
def test_frozen_sites_cost_no_steps():
    problem = problems.separable(lambda x: 0 * x, 50, x0=np.zeros(50), frozen=range(2, 50))
    grid = jaxsa.Grid(problem, sigma2=1, chains=256, steps=50, move=moves.adaptive_weights())
    result = jaxsa.sweep(grid)
    assert_agrees(result.jump_distance, 1)
    assert not result.x[..., 2:].any() and not result.adapted["weights"][..., 2:].any()


@slow
@three_kernels
def test_a_pair_in_a_skewed_box(kernel):
    def shell(power):
        return integrate.quad(
            lambda r: 4 * np.pi * r**2 * well(r**2) ** power * np.exp(-well(r**2) / 0.5), 0.2, 1.7
        )[0]

    exact = shell(1) / (shell(0) + np.linalg.det(SKEWED) - 4 / 3 * np.pi * 1.7**3)
    problem = problems.pairwise(well, 2, periodic=SKEWED, cutoff=1.7)
    grid = jaxsa.Grid(problem, sigma2=1, schedule=0.5, chains=8192, steps=200, kernel=kernel)
    result = jaxsa.sweep(grid)
    assert_agrees(result.energy, exact)
    assert (abs(result.x @ np.linalg.inv(SKEWED) - 0.5) <= 0.50001).all()
    assert_disagrees(jaxsa.sweep(grid.replace(schedule=0.6)).energy, exact)
    if kernel == "local":  # One kernel is enough to show that walls would give another mean.
        open_ = problems.pairwise(well, 2, cutoff=1.7, bounds=(0, np.linalg.det(SKEWED) ** (1 / 3)))
        assert_disagrees(jaxsa.sweep(grid.replace(problem=open_)).energy, exact)


@slow
@pytest.mark.unoptimized
def test_an_adaptive_step_stops_growing_at_the_size_of_the_box():
    gas = problems.pairwise(well, 2, periodic=30, cutoff=1.5)
    result = jaxsa.sweep(jaxsa.Grid(gas, sigma2=1, move=moves.adaptive(), chains=32, steps=4000))
    assert np.sqrt(result.adapted["sigma2_factor"]).max() < 100
    assert result.jump_distance.max() < 3 * 15**2


@slow
@pytest.mark.parametrize(
    ("kernel", "n", "chains", "density", "sigma2", "published", "error"),
    [
        ("local", 500, 32, 0.86, 0.005, -6.0305, 0.0024),
        ("binned", 1500, 8, 0.86, 0.005, -6.0305, 0.0024),  # 500 atoms would all be in one bin.
        ("binned", 500, 32, 0.009, 100, -0.093973, 0.00013),
    ],
)
def test_nists_lennard_jones_fluid(kernel, n, chains, density, sigma2, published, error):
    """From NIST's Standard Reference Simulation Website: 500 atoms, cut at 3σ, at T = 0.85."""
    side, across, steps = (n / density) ** (1 / 3), int(np.ceil(n ** (1 / 3))), 1600 * n
    tail = 8 / 9 * np.pi * density * (3.0**-9 - 3 * 3.0**-3)
    places = np.random.default_rng(0).permutation(np.indices([across] * 3).reshape(3, -1).T)
    fluid = problems.lennard_jones(n, periodic=side, cutoff=3, x0=side / across * places[:n])
    options = {"order": "cyclic", "chains": chains, "trace": "energy", "trace_every": 8 * n}
    schedule = schedules.join([schedules.geometric(2, 0.85), 0.85], steps=[steps // 8])
    grid = jaxsa.Grid(
        fluid, sigma2=sigma2, schedule=schedule, steps=steps, kernel=kernel, **options
    )
    energy = jaxsa.sweep(grid).trace.energy[0, 0]
    means = energy[:, energy.shape[1] // 4 :].mean(axis=1, dtype=float) / n + tail
    own = means.std(ddof=1) / np.sqrt(len(means))
    print(f"{means.mean():.6f} ± {own:.6f}")
    assert abs(means.mean() - published) < 3 * np.hypot(own, error) < abs(tail) / 3


def _angle_and_length(x):
    return -2 * jnp.cos(x["angle"] - 3) + 3 * x["length"]


@slow
@pytest.mark.parametrize("kernel", ["indexed", "reference"])
def test_an_angle_wraps_beside_a_length_that_does_not(kernel):
    bounds = {"length": (0, 1), "angle": (-np.pi, np.pi)}
    rules = {"length": "reject", "angle": "wrap"}
    problem = jaxsa.Problem(
        _angle_and_length, {"length": 0.5, "angle": 3.0}, bounds, boundary=rules
    )
    grid = jaxsa.Grid(problem, sigma2=0.05, chains=4096, steps=1500, kernel=kernel)
    x = jaxsa.sweep(grid).x
    assert_agrees(np.sin(x["angle"] - 3), 0)
    assert_agrees(x["length"], 1 / 3 - 1 / np.expm1(3))
    wrong_period = problem.replace(bounds={**bounds, "angle": (-2, np.pi)})
    assert_disagrees(np.sin(jaxsa.sweep(grid.replace(problem=wrong_period)).x["angle"] - 3), 0)
    if kernel == "indexed":  # One kernel is enough to show that a wall would give another mean.
        walled = grid.replace(problem=problem.replace(boundary="reject"), steps=150)
        assert_disagrees(np.sin(jaxsa.sweep(walled).x["angle"] - 3), 0)


@slow
@pytest.mark.parametrize(("d", "chains"), [(1, 64), (3, 16)])
@pytest.mark.unoptimized
def test_running_densities_take_the_steps_of_full_sums(d, chains):
    move = moves.mixture([moves.gaussian(), moves.swap()])
    problem = alloy(x0=points(), periodic=SKEWED, cutoff=1.7, frozen=[3])
    grid = jaxsa.Grid(problem, d=d, move=move, schedule=0.1, chains=chains, steps=300)
    ours, theirs = (jaxsa.sweep(grid.replace(kernel=name)) for name in ("local", "indexed"))
    assert 0.05 < theirs.acceptance.mean() < 0.9
    assert (abs(ours.x - theirs.x) < 1e-3).all(axis=(-2, -1)).mean() > 0.8


def _worst_density(vmap):
    """Its relative error, as atom 1 lands on atom 0, leaves it, and all but atom 4 fly far off."""
    metal = traced(jaxsa.Grid(problems.sutton_chen(5))).grid.problem.energy
    start = np.float32([points(5, seed, 0.7) for seed in range(32)])
    path = np.float32([[0.02], [0.7], [50], [-50], [90], [-90]])  # From atom 0.

    def walk(rows):
        def step(state, move):
            (rows, cache), (site, offset) = state, move
            new = rows[:1] + offset[None]
            cache = metal.cached_change(cache, rows, site, rows[site], new)[1]
            rows = rows.at[site].set(new)
            return (rows, cache), abs(cache["density"] / metal.densities(rows) - 1).max()

        sites = np.int32([[1], [1], [1], [2], [3], [0]])
        return jax.lax.scan(step, (rows, metal.cache(rows)), (sites, path))[1]

    return jax.jit(vmap(walk, (0,), 0))(start).max()


@pytest.mark.parametrize("vmap", [batching.vmap, pytest.param(jax.vmap, marks=slow)])
def test_no_decision_rests_on_a_drifted_density(vmap):
    assert _worst_density(vmap) < 1e-5


@slow
def test_without_mending_one_would(monkeypatch):
    monkeypatch.setattr(_embedded, "_LEAST_SHARE", 0)
    assert _worst_density(jax.vmap) > 0.1


@slow
def test_a_metal_pair_has_its_exact_energy():
    dimer = problems.gupta("CuAu", x0=[[0, 0, 0], [0, 0, 2.4]], frozen=[0], bounds=None)
    r = np.linspace(1.5, 5, 4000)
    energy = 2 * 0.1539 * np.exp(-11.05 * (r / 2.556 - 1)) - 2 * 1.5605 * np.exp(
        -3.0475 * (r / 2.556 - 1)
    )
    result = jaxsa.sweep(jaxsa.Grid(dimer, sigma2=0.03, schedule=0.08, chains=4096, steps=300))
    assert_agrees(result.energy, special.softmax(2 * np.log(r) - energy / 0.08) @ energy)
    assert_disagrees(result.energy, special.softmax(2 * np.log(r) - energy / 0.1) @ energy)


@slow
@pytest.mark.unoptimized
def test_atoms_that_coincide_part_with_a_warning():
    start = points(5, spacing=0.7)
    start[1] = start[0]
    grid = jaxsa.Grid(problems.sutton_chen(5, x0=start), schedule=30, chains=32, steps=300)
    with pytest.warns(jaxsa.SweepWarning, match="32 of 32 chains started .* 0 never left"):
        result = jaxsa.sweep(grid)
    np.testing.assert_allclose(
        result.energy[0, 0], jax.jit(jax.vmap(grid.problem))(result.x[0, 0]), rtol=1e-4
    )
    assert result.energy.max() < -2000


@slow
@pytest.mark.unoptimized
def test_an_alloy_continues_from_its_checkpoint_and_no_other(tmp_path):
    problem = alloy(x0=points(), periodic=SKEWED, cutoff=1.7, frozen=[3])
    move = moves.mixture([moves.adaptive(), moves.swap()])
    ladder = cooperation.replica_exchange([1, 2], every=128)
    grid = jaxsa.Grid(problem, move=move, cooperation=ladder, chains=32, steps=300)
    pause(grid, 150, checkpoint=(path := tmp_path / "run.nc"))
    others = {
        "species": problem.replace(species=KINDS[::-1]),
        "frozen": problem.replace(frozen=[2]),
        "cell": problem.replace(periodic=1.001 * SKEWED),
        "cutoff": alloy(x0=points(), periodic=SKEWED, cutoff=1.69, frozen=[3]),
    }
    for name, other in others.items():
        with pytest.raises(ValueError, match=f"problem.{name} was"):
            jaxsa.sweep(grid.replace(problem=other), checkpoint=path)
    assert_identical(jaxsa.sweep(grid, checkpoint=path), jaxsa.sweep(grid))


@slow
@pytest.mark.unoptimized
def test_every_entry_point_takes_a_periodic_alloy_with_frozen_atoms():
    problem = alloy(x0=points(), periodic=SKEWED, cutoff=1.7, frozen=[0, 3])
    init, step = jaxsa.kernel(problem, move=moves.mixture([moves.gaussian(), moves.swap()]))
    keys = jax.random.split(jax.random.key(0), 200)
    state, info = jax.lax.scan(lambda s, key: step(key, s, 0.01, 0.3), init(problem.x0), keys)
    assert info.accepted.any() and (state.x[0] == np.float32(points()[0])).all()
    assert float(state.energy) == pytest.approx(
        by_hand(state.x, mixed, SKEWED, 1.7, KINDS, True), rel=1e-4
    )

    def accepted(sigma2):
        return jaxsa.sweep(
            jaxsa.Grid(problem, sigma2=sigma2, chains=32, steps=500)
        ).acceptance.mean()

    assert jax.grad(accepted)(0.01) < 0
    best = jaxsa.minimize(problem, maxfun=5000)
    assert (best.x[[0, 3]] == points()[[0, 3]]).all() and best.fun < state.energy
    assert best.fun == pytest.approx(by_hand(best.x, mixed, SKEWED, 1.7, KINDS, True), rel=1e-6)


@slow
@pytest.mark.filterwarnings("ignore::jaxsa.SweepWarning")
@pytest.mark.unoptimized
def test_tuning_leaves_frozen_sites_out():
    problem = springs(3, x0=[0, 0, 50], frozen=[2])
    tuning = jaxsa.tune(problem, temperature=1.0)
    assert tuning.d in (1, 2) and 2 < tuning.sigma2 < 12
    predicted = jaxsa.theory.predict(problem, [0, 0, 50], sigma2=3).acceptance
    assert predicted.item() == pytest.approx(0.5, abs=1e-3)
