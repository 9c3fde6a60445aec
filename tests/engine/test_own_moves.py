"""A user's own `change` and joint move are tried before a run, as the grid will use them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import i0, i1

import jaxsa
from jaxsa import moves
from jaxsa._engine.admission import admit
from tests.support import assert_agrees

slow = pytest.mark.slow
CITIES = np.stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)], axis=1)


def tour_length(x):
    route = jnp.asarray(CITIES)[x.astype(int)]
    return jnp.linalg.norm(route - jnp.roll(route, 1, axis=0), axis=1).sum()


TOUR = jaxsa.Problem(tour_length, [0, 4, 2, 6, 1, 5, 3, 7])


def _stretch(key, rows):
    i, j = jnp.sort(jax.random.choice(key, len(rows), (2,), replace=False))
    k = jnp.arange(len(rows))
    return i, j, k, (k >= i) & (k <= j)


def reverse(key, rows, mask, variance):
    i, j, k, inside = _stretch(key, rows)
    return rows[jnp.where(inside, i + j - k, k)], 0.0


def trade_with_the_next(key, rows, mask, variance):
    i = jnp.argmax(mask)
    pair = jnp.stack([i, (i + 1) % len(rows)])
    return rows.at[pair].set(rows[pair[::-1]]), 0.0


def at_a_fixed_total(key, rows, mask, variance):
    noise = jax.random.normal(key, rows.shape)
    return rows + noise - noise.mean(), 0.0


def pivot(key, rows, mask, variance):
    i, _, k, _ = _stretch(key, rows)
    return jnp.where((k > i)[:, None], 2 * rows[i][None] - rows, rows), 0.0


def log_walk_of_all(key, rows, mask, variance):
    step = jax.random.normal(key, rows.shape)
    return rows * jnp.exp(step), step.sum()


@slow
@pytest.mark.parametrize(
    ("propose", "message"),
    [
        (reverse, "breaks a sum"),
        (trade_with_the_next, "breaks a sum"),
        (at_a_fixed_total, "breaks a sum"),
        (pivot, "chooses its own sites"),
        (log_walk_of_all, "Hastings term"),
    ],
)
@pytest.mark.unoptimized
def test_a_joint_move_that_the_mask_would_spoil_is_refused(propose, message):
    with pytest.raises(ValueError, match=f"outside its mask at d=1.*{message}.*d = n = 8"):
        jaxsa.sweep(jaxsa.Grid(TOUR, move=moves.joint(propose)))


@slow
@pytest.mark.unoptimized
def test_it_is_refused_at_every_entry_point_and_inside_other_moves():
    move = moves.joint(reverse)
    for run in (
        lambda: jaxsa.sweep(
            jaxsa.Grid(TOUR, d=[8, 7], move=moves.mixture([moves.gaussian(), move]))
        ),
        lambda: jaxsa.sweep(jaxsa.Grid(TOUR.replace(frozen=[0]), d=7, move=move)),
        lambda: jaxsa.kernel(TOUR.replace(bounds=[(0, 0)] + [(0, 7)] * 7), 8, move=move),
        lambda: jax.jit(jaxsa.sweep)(jaxsa.Grid(TOUR, move=move)),
        lambda: jaxsa.kernel(TOUR, move=move),
        lambda: jaxsa.acceptance(TOUR, 0.1, move=move),
    ):
        with pytest.raises(ValueError, match="d = n = 8"):
            run()


@slow
@pytest.mark.unoptimized
def test_at_d_equal_to_n_reversals_find_the_shortest_tour():
    grid = jaxsa.Grid(TOUR, d=8, move=moves.joint(reverse), schedule=0.1, chains=8, steps=300)
    result = jaxsa.sweep(grid)
    assert (np.sort(result.x, axis=-1) == np.arange(8)).all()
    assert result.best[1] == pytest.approx(16 * np.sin(np.pi / 8), rel=1e-5)


def _noise_for_all(key, rows, mask, variance):
    return rows + jnp.sqrt(variance) * jax.random.normal(key, rows.shape), 0.0


def _scaled_together(key, rows, mask, variance):
    step = jax.random.normal(key)
    return rows * jnp.exp(step), mask.sum() * step


def _masked_reflection(key, rows, mask, variance):
    return jnp.where(mask[:, None], 2 * jnp.roll(rows, 1, axis=0) - rows, rows), 0.0


@slow
@pytest.mark.parametrize("propose", [_noise_for_all, _scaled_together, _masked_reflection])
@pytest.mark.unoptimized
def test_a_joint_move_may_leave_the_choice_of_sites_to_the_mask(propose):
    grid = jaxsa.Grid(TOUR, d=[1, 3], move=moves.joint(propose))
    assert admit(grid).doubts == []


@slow
@pytest.mark.unoptimized
def test_a_joint_move_that_may_be_spoilt_gets_a_warning():
    def flip_a_stretch(key, rows, mask, variance):
        return jnp.where(_stretch(key, rows)[3][:, None], -rows, rows), 0.0

    with pytest.warns(jaxsa.SweepWarning, match="outside its mask.*d = n = 8"):
        jaxsa.kernel(TOUR, move=moves.joint(flip_a_stretch))


def ring(x, wrong):
    return -jnp.sum(jnp.cos(x - jnp.roll(x, 1)))


def ring_change(x, sites, new, wrong):
    """It takes the wrong neighbour at the site `wrong`."""
    i, n = sites[0], len(x)
    around = x[jnp.stack([i - 1, jnp.where(i == wrong, i + 2, i + 1) % n])]
    return jnp.sum(jnp.cos(x[i] - around) - jnp.cos(new[0] - around))


def ring_problem(wrong, **options):
    start = np.zeros(1024)
    return jaxsa.Problem(ring, start, args=(wrong,), change=ring_change, **options)


@pytest.mark.parametrize("sigma2", [0.01, 1.0])
@pytest.mark.parametrize("site", [0, 511, 700, 1023])
@pytest.mark.unoptimized
def test_a_change_that_is_wrong_at_any_one_site_is_refused(site, sigma2):
    with pytest.raises(ValueError, match=rf"change disagrees .* sites \[{site}\]"):
        jaxsa.Grid(ring_problem(site), sigma2=sigma2)


@slow
def test_the_right_change_gives_that_bond_its_exact_mean():
    grid = jaxsa.Grid(ring_problem(-1), sigma2=1.0, schedule=0.3, chains=256, steps=40_000)
    x = jaxsa.sweep(grid).x[0, 0]
    assert_agrees(np.cos(x[:, 511] - x[:, 512]), i1(1 / 0.3) / i0(1 / 0.3))


@slow
@pytest.mark.unoptimized
def test_sites_that_never_move_need_no_right_change():
    weights = np.arange(1024) != 511
    for problem, move in (
        (ring_problem(511, frozen=[511]), None),
        (ring_problem(511), moves.weighted(1.0 * weights)),
    ):
        assert admit(jaxsa.Grid(problem, move=move)).doubts == []


COUPLINGS = np.triu(np.random.default_rng(0).normal(size=(6, 6)), 1)
COUPLINGS += COUPLINGS.T


def spin_glass(s, couplings):
    return -s @ jnp.asarray(COUPLINGS) @ s / 2


def flip_change(s, sites, new, couplings):
    return 2 * s[sites[0]] * (couplings[sites[0]] @ s)


FLIP = moves.custom(lambda key, value, variance: (-value, 0.0))


@slow
def test_a_change_is_tried_on_the_grids_own_move_and_starts():
    problem = jaxsa.Problem(spin_glass, np.zeros(6), args=(COUPLINGS,), change=flip_change)
    options = {"starts": np.ones((4096, 6)), "chains": 4096, "steps": 400, "schedule": 1.5}
    result = jaxsa.sweep(jaxsa.Grid(problem, move=FLIP, **options))
    states = 1 - 2.0 * np.indices([2] * 6).reshape(6, -1).T
    energies = -np.einsum("si,ij,sj->s", states, COUPLINGS, states) / 2
    assert_agrees(result.energy, np.average(energies, weights=np.exp(-energies / 1.5)))
    one_wrong = COUPLINGS + 0.1 * np.eye(6, k=5)
    with pytest.raises(ValueError, match=r"change disagrees .* sites \[0\]"):
        jaxsa.Grid(problem.replace(args=(one_wrong,)), move=FLIP, **options)


def _walled(x, fault):
    return jnp.sum(jnp.where(x < 0, jnp.inf, (x - 9) ** 2))


def _walled_change(x, sites, new, fault):
    """0 is right. 1 misses the wall, 2 is NaN at one site, and 3 is wrong far from the start."""
    change = jnp.sum((new - 9) ** 2 - (x[sites] - 9) ** 2)
    change = jnp.where((new < 0).any() & (fault != 1), jnp.inf, change)
    change = jnp.where((sites == 17).any() & (fault == 2), jnp.nan, change)
    return jnp.where((new > 8).any() & (fault == 3), change / 2, change)


def _walled_grid(fault, **options):
    problem = jaxsa.Problem(_walled, np.full(40, 0.2), args=(fault,), change=_walled_change)
    return jaxsa.Grid(problem, chains=4, schedule=0.1, **options)


@slow
@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.unoptimized
def test_changes_that_are_not_finite(d):
    assert admit(_walled_grid(0, d=d)).doubts == []
    for fault, message in (1, "to inf"), (2, r"17.* returned nan"):
        with pytest.raises(ValueError, match=f"change disagrees .*{message}"):
            _walled_grid(fault, d=d)


@slow
@pytest.mark.unoptimized
def test_a_change_that_is_wrong_only_elsewhere_gets_a_warning():
    with pytest.warns(jaxsa.SweepWarning, match="16 times as long, change disagrees"):
        jaxsa.kernel(_walled_grid(3).problem)
    with pytest.warns(jaxsa.SweepWarning, match="Near the best state, change disagrees"):
        result = jaxsa.sweep(_walled_grid(3, sigma2=4e-4, steps=100_000))
    assert any("change disagrees" in note for note in result.notes)


@slow
@pytest.mark.unoptimized
def test_a_change_is_tried_under_jit_and_grad_and_with_swaps():
    def change(x, sites, new, wrong):
        weights = jnp.arange(1.0, 13)
        return (
            jnp.sum(weights[sites] * (new**2 - x[sites] ** 2))
            + wrong * (abs(new - x[sites]) > 5).sum()
        )

    start, species = 10.0 * np.arange(12), [0, 1] * 6
    problem = functools.partial(
        jaxsa.Problem,
        lambda x, wrong: jnp.arange(1.0, 13) @ x**2,
        start,
        change=change,
        species=species,
    )
    move = moves.mixture([moves.gaussian(), moves.swap()])
    assert admit(jaxsa.Grid(problem(args=(0.0,)), move=move)).doubts == []
    wrong = problem(args=(1e3,))
    with pytest.raises(ValueError, match="change disagrees"):
        jax.jit(lambda seed: jaxsa.sweep(jaxsa.Grid(wrong, move=move, seed=seed)).energy)(0)
    with pytest.raises(ValueError, match="change disagrees"):
        jax.grad(lambda sigma2: jaxsa.acceptance(wrong, sigma2, move=move))(1.0)
