"""What `minimize` finds, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult
from scipy.stats import special_ortho_group

import jaxsa
from jaxsa import problems
from tests.support import lennard_jones_energy

N = 6
BOX = [(-5, 5)] * N
SHIFT, TURN = np.linspace(-3, 3.5, N), special_ortho_group.rvs(N, random_state=1)


def ripples(x, shift=SHIFT, turn=TURN, units=1.0, height=10.0, factor=1.0, offset=0.0):
    """Rotated Rastrigin. With every number in `args`, its variants share their compilation."""
    z = turn @ (x / units - shift)
    return offset + factor * (z**2 + 2 * height * jnp.sin(np.pi * z) ** 2).sum()


def solve(bounds=BOX, x0=None, options=None, **changes):
    args = {"shift": SHIFT, "turn": TURN, "units": np.ones(N), "height": 10.0, "factor": 1.0}
    args = tuple({**args, "offset": 0.0, **changes}.values())
    return jaxsa.minimize(ripples, x0, bounds, args, **(options or {}))


def test_it_finds_a_rotated_minimum_to_float64_accuracy_and_stops_by_itself():
    result = solve(Bounds([-5] * N, [5] * N))
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status, result.reason) == (True, 0, "converged")
    assert result.x.dtype == np.float64 and type(result.fun) is float
    np.testing.assert_allclose(result.x, SHIFT, rtol=0, atol=1e-12)
    assert 0 <= result.fun < 1e-20 and 0 < result.njev < result.nfev
    assert jnp.result_type(float) == np.float32


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "offset"), [(1e-30, 0.0), (1e30, 0.0), (1.0, 1e9)])
def test_the_scale_and_offset_of_the_energy_do_not_matter(factor, offset):
    np.testing.assert_allclose(solve(factor=factor, offset=offset).x, SHIFT, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_a_power_of_two_on_the_energy_and_the_coordinates_changes_no_step():
    units, options = 2.0 ** np.linspace(-30, 30, N), {"maxfun": 30_000}
    plain = solve(options=options)
    scaled = solve(np.outer(units, [-5, 5]), options=options, units=units, factor=2.0**-40)
    assert (scaled.fun, scaled.nit, scaled.njev) == (plain.fun * 2.0**-40, plain.nit, plain.njev)
    np.testing.assert_array_equal(scaled.x, plain.x * units)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-1e12, None)])
def test_coordinates_in_unknown_units_need_no_bounds(bounds):
    units = np.geomspace(1e-9, 1e9, N)
    result = solve(bounds, np.zeros(N), units=units, height=0.0)
    np.testing.assert_allclose(result.x / units, SHIFT, atol=1e-8)


@pytest.mark.slow
def test_a_minimum_on_the_bounds_is_exact_and_a_pin_holds():
    bounds = [(1, 1), (-5, 5), (0, 5), (-5, 0), (-5, 5), (-5, 5)]
    result = solve(bounds, height=0.0, options={"maxfun": 5000})
    assert result.x[[0, 2, 3]].tolist() == [1, 0, 0]
    np.testing.assert_allclose(result.x[[1, 4, 5]], SHIFT[[1, 4, 5]], atol=1e-12)


@pytest.mark.slow
def test_the_seed_decides_everything():
    first, again, other = (solve(options={"seed": s, "maxfun": 20_000}) for s in (3, 3, 4))
    assert first.njev == again.njev != other.njev
    assert [one.x.tolist() for one in first.minima] == [one.x.tolist() for one in again.minima]


@pytest.mark.slow
def test_new_numbers_do_not_recompile(compilations):
    solve(options={"maxfun": 20_000})
    compilations.clear()
    result = solve([(-6, 6)] * N, shift=-SHIFT, height=0.0, options={"maxfun": 20_000, "seed": 1})
    np.testing.assert_allclose(result.x, -SHIFT, atol=1e-10)
    assert not compilations


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_change_inside_a_container_is_seen():
    settings = {}

    def energy(x):
        return ((x - settings["centre"]) ** 2).sum()

    for settings["centre"] in 1.0, 2.0:
        result = jaxsa.minimize(energy, bounds=[(-5, 5)], target=1e-20)
        assert result.x == pytest.approx([settings["centre"]])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["population", "exchange", "hopping"])
@pytest.mark.unoptimized
def test_all_four_minima_of_himmelblau(method):
    # At the default patience, about one seed in twenty lists only three.
    result = jaxsa.minimize(himmelblau, bounds=[(-5, 5)] * 2, method=method, patience=10)
    exact = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
    np.testing.assert_allclose(sorted(tuple(one.x) for one in result.minima), exact, atol=1e-6)
    assert result.minima[0].fun == result.fun
    assert len(jaxsa.minimize(himmelblau, bounds=[(-5, 5)] * 2, keep=2, maxfun=9999).minima) == 2


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def stairs(x):
    return (jnp.floor(abs(x - 1) * 8) ** 2).sum()


def nan_gradient(x):
    return ((x - 1) ** 2).sum() + jnp.sqrt(0 * x).sum()


def no_gradient(x):
    doubled = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, 2 * s[1]), (0, x - 1))
    return (doubled[1] ** 2).sum()


def kinks(x):
    return abs(TURN @ (x - 1)).max()


def only_float32(x):
    add = lambda total, value: (total + (value - 1) ** 2, None)  # noqa: E731
    return jax.lax.scan(add, jnp.float32(0), x)[0]


@pytest.mark.slow
@pytest.mark.parametrize("energy", [stairs, nan_gradient, no_gradient, kinks, only_float32])
@pytest.mark.unoptimized
def test_it_carries_on_without_a_useful_gradient(energy, capsys):
    result = jaxsa.minimize(energy, bounds=BOX, target=1e-10, progress=False)
    assert result.reason == "target" and result.x == pytest.approx(1, abs=1 / 8)
    assert ("float32" in result.message) == (energy is only_float32)
    assert not capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.unoptimized
def test_where_the_energy_is_undefined():
    result = jaxsa.minimize(lambda x: jnp.sqrt(x).sum(), [0.1, 0.1], maxfun=20_000)
    assert (result.x >= 0).all() and result.fun == pytest.approx(np.sqrt(result.x).sum())
    assert result.fun < 1e-4


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_dict_state_and_a_periodic_coordinate():
    def energy(x):
        return -jnp.cos(x["angle"] - 3.14) + ((x["place"] - 2) ** 2).sum()

    x0 = {"angle": -3.0, "place": np.zeros(2)}
    problem = jaxsa.Problem(
        energy, x0, {"angle": (-np.pi, np.pi), "place": (-9, 9)}, boundary="wrap"
    )
    result = jaxsa.minimize(problem, maxfun=300)
    assert result.x["angle"] == pytest.approx(3.14) and result.x["place"] == pytest.approx([2, 2])


@pytest.mark.slow
@pytest.mark.sampled
def test_many_sites_with_a_fast_path():
    result = jaxsa.minimize(problems.schwefel(100), patience=1)
    np.testing.assert_allclose(result.x, 420.968746, atol=1e-5)


def test_thirteen_atoms_form_the_icosahedron():
    result = jaxsa.minimize(problems.lennard_jones(13), patience=1)
    assert result.success and result.x.shape == (13, 3)
    # The icosahedron, and the same with one vertex moved onto a face.
    assert [one.fun for one in result.minima[:2]] == pytest.approx(
        [-44.326801, -41.471980], abs=1e-6
    )
    for one in result.minima:
        assert one.fun == pytest.approx(lennard_jones_energy(one.x), abs=1e-11)
    assert np.diff([one.fun for one in result.minima]).min() > 1e-7
    radii = np.sort(np.linalg.norm(result.x - result.x.mean(axis=0), axis=1))
    assert radii[0] < 1e-7 and np.ptp(radii[1:]) < 1e-7  # Nearer points have the same energy.


@pytest.mark.slow
def test_the_known_minimum_is_read_only_as_a_target():
    true, false = problems.lennard_jones(13), problems.lennard_jones(13, minimum=-40.0)
    a, b = (jaxsa.minimize(problem, maxfun=16_000) for problem in (true, false))
    assert (a.fun, a.nfev) == (b.fun, b.nfev)
    for seed in range(6):  # The target is as if rounded the other way.
        result = jaxsa.minimize(true, target=true.minimum - 5e-7, seed=seed)
        assert result.reason == "target" and result.message.startswith("Reached a minimum only")


@pytest.mark.slow
def test_the_double_funnel_of_38_atoms():
    assert jaxsa.minimize(problems.lennard_jones(38), target=-173.928427).reason == "target"


def argon(squared, depth, width):
    return 4 * depth * ((width**2 / squared) ** 6 - (width**2 / squared) ** 3)


@pytest.mark.slow
@pytest.mark.parametrize("boxed", [True, False])
def test_a_pair_potential_of_ones_own_in_si_units(boxed):
    depth, width = 1.65e-21, 3.4e-10
    x0 = np.random.default_rng(0).uniform(-width, width, (13, 3))
    start = {"bounds": (-2 * width, 2 * width)} if boxed else {"bounds": None, "x0": x0}
    problem = problems.pairwise(argon, 13, args=(depth, width), **start)
    assert jaxsa.minimize(problem, patience=1).fun / depth == pytest.approx(-44.326801, abs=1e-6)


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_pair_potential_with_no_slope_is_annealed():
    def square_well(squared):
        return jnp.where(squared < 1, 10.0, jnp.where(squared < 1.5, -1.0, 0.0))

    assert jaxsa.minimize(problems.pairwise(square_well, 4), target=-6).fun == -6


@pytest.mark.slow
def test_a_container_that_is_too_small_is_named():
    result = jaxsa.minimize(problems.lennard_jones(13, bounds=(-0.8, 0.8)), maxfun=16_000)
    assert "touches its bounds" in result.message and abs(result.x).max() <= 0.8


@pytest.mark.slow
@pytest.mark.unoptimized
def test_pinned_atoms_stay_while_the_others_gather():
    x0 = np.random.default_rng(0).uniform(-1, 1, (4, 3))
    x0[:2] = [0, 0, 0], [2 ** (1 / 6), 0, 0]
    bounds = np.tile([-2.0, 2.0], (4, 3, 1))
    bounds[:2] = x0[:2, :, None]
    result = jaxsa.minimize(problems.lennard_jones(4, x0=x0, bounds=bounds), patience=1)
    assert result.fun == pytest.approx(-6, abs=1e-10) and (result.x[:2] == x0[:2]).all()


@pytest.mark.slow
@pytest.mark.unoptimized
def test_a_problem_with_its_own_change():
    def change(x, sites, new):
        return ((new - 1) ** 2 - (x[sites] - 1) ** 2).sum()

    problem = jaxsa.Problem(lambda x: ((x - 1) ** 2).sum(), bounds=[(-5, 5)] * 64, change=change)
    assert jaxsa.minimize(problem, patience=1).x == pytest.approx(1, abs=1e-12)
