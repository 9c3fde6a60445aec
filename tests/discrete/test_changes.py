"""Cheap energy changes equal the differences of energies, and plain functions get them too."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import domains, moves, problems
from jaxsa._core.cuts import Cuts
from jaxsa._minimize.discrete.near import Near
from jaxsa.problems._permutations import Tour
from tests.discrete.enumeration import kernel_of, numbers, sample
from tests.support import assert_agrees, combinations

slow = pytest.mark.slow
N = 40
WHOLE = np.round(20 * abs(numbers(N, N)))
SPARSE = np.triu(np.round(numbers(N, N, seed=1)) * (numbers(N, N, seed=2) > 1), 1)
POINTS = numbers(N, 2)
EDGES = np.argwhere(SPARSE)


def every_cut(n):
    ends = itertools.combinations_with_replacement(range(n + 1), 4)
    return Cuts(*np.array([(*one, turns) for one in ends for turns in (0, 1)], np.int32).T)


def by_slices(x, begin, middle, last, end, turns):
    parts = x[:begin], x[last:end], x[middle:last][:: -1 if turns else 1], x[begin:middle], x[end:]
    return np.concatenate(parts)


@slow
@pytest.mark.parametrize("n", [2, 6])
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("depot", [0, 1])
def test_every_rearrangement_of_a_tour(n, symmetric, depot):
    distances = WHOLE[: n + depot, : n + depot].copy()
    distances[:n, :n] += symmetric * distances[:n, :n].T
    tour, x, cuts = Tour.of(distances, n), np.random.default_rng(0).permutation(n), every_cut(n)

    def length(x):
        stops = np.append(x, [n] * depot).astype(int)
        return distances[stops, np.roll(stops, -1)].sum()

    @jax.jit
    @jax.vmap
    def computed(cuts):
        rows, cuts = jnp.asarray(x[:, None], float), cuts._replace(turns=cuts.turns > 0)
        return tour.rearranged(tour.cache(rows), rows, cuts), jnp.asarray(x)[cuts.sources(n)]

    changes, states = computed(cuts)
    expected = [by_slices(x, *one) for one in zip(*cuts, strict=True)]
    np.testing.assert_array_equal(states, expected)
    np.testing.assert_array_equal(changes, [length(one) - length(x) for one in expected])


@slow
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_move_of_minimize_makes_valid_cuts(symmetric):
    near = Near.of(Tour.of(WHOLE + symmetric * WHOLE.T, N))
    cache = near.cache(jnp.asarray(np.random.default_rng(0).permutation(N)[:, None], float))
    noise = near.draw_noise(jax.random.key(0), (50 * N, 1, 1), float)
    cuts = jax.vmap(near.cuts, (0, 0, None))(noise, jnp.arange(50 * N) % N, cache)
    assert (np.diff([0 * cuts.begin, *cuts[:4], 0 * cuts.end + N], axis=0) >= 0).all()
    assert 0.3 < (cuts.end > cuts.begin).mean() < 1


def table(array):
    return jnp.asarray(array)


def legs(x):
    return jnp.linalg.norm(table(POINTS)[x] - table(POINTS)[jnp.roll(x, 1)], axis=1).sum()


def from_a_depot(x):
    return table(WHOLE)[x[:-1], x[1:]].sum() + table(WHOLE[0])[x[0]] + table(WHOLE[1])[x[-1]]


SPINS, ORDER = domains.spins(N), domains.permutation(N)
PLAIN = {
    "a quadratic form of spins": (lambda s: s @ SPARSE @ s + WHOLE[0] @ s / 8, SPINS, "`ising`"),
    "a cut": (lambda s: -(s[EDGES[:, 0]] != s[EDGES[:, 1]]).sum(), SPINS, "`ising`"),
    "integer bits": (lambda x: x @ SPARSE.astype(int) @ x - x.sum(), domains.bits(N), "`ising`"),
    "three spins": (lambda s: (s * jnp.roll(s, 1) * jnp.roll(s, 2)).sum(), SPINS, "3 sites"),
    "a knapsack": (
        lambda x: jnp.maximum(WHOLE[0] @ x - 200, 0) - WHOLE[1] @ x / 10,
        domains.bits(N),
        "outer function",
    ),
    "a colouring": (
        lambda x: (x[EDGES[:, 0]] == x[EDGES[:, 1]]).sum(),
        domains.choices(N, 3),
        "`graph`",
    ),
    "a table of costs": (
        lambda x: table(WHOLE / 8)[jnp.arange(N), x].sum(),
        domains.choices(N, 7),
        "`separable`",
    ),
    "a tour": (lambda x: table(WHOLE)[x, jnp.roll(x, -1)].sum(), ORDER, "closed tour"),
    "a tour with its last link apart": (
        lambda x: table(WHOLE)[x[:-1], x[1:]].sum() + table(WHOLE)[x[-1], x[0]],
        ORDER,
        "closed tour",
    ),
    "a tour of points": (legs, ORDER, "closed tour"),
    "a path from a depot": (from_a_depot, ORDER, "A path"),
    "links of growing weight": (
        lambda x: table(WHOLE)[x[:-1], x[1:]] @ jnp.arange(N - 1) / N,
        ORDER,
        "`chained`",
    ),
    "rows and then columns": (lambda x: (SPARSE * table(WHOLE)[x][:, x]).sum() / 8, ORDER, "terms"),
    "both at once": (
        lambda x: (WHOLE.T * table(WHOLE)[x[:, None], x[None]]).sum() / 99,
        ORDER,
        "pairs",
    ),
}


@slow
@combinations(name=PLAIN, order=["random", "cyclic"])
def test_a_plain_function_runs_on_its_terms_as_on_its_full_energy(name, order):
    energy, domain, found = PLAIN[name]
    problem = jaxsa.Problem(energy, domain=domain)
    assert found in jaxsa.explain(jaxsa.Grid(problem, kernel="local", order=order))
    temperature = 10.0 if domain is ORDER and energy is not legs else 1.5
    fast, full = (
        sample(problem, temperature, 256, 4000, order=order, kernel=kernel, seed=seed)
        for seed, kernel in enumerate(["local", "wide"])
    )
    assert_agrees((fast.energy - full.energy).ravel(), 0)


@slow
def test_a_tour_gets_its_fast_path_and_its_moves_unasked():
    grid = jaxsa.Grid(jaxsa.Problem(PLAIN["a tour"][0], domain=ORDER))
    assert [move.action for move in grid.move.parts] == ["reverse", "shift"]
    assert "The local kernel" in jaxsa.explain(grid)


@slow
def test_other_terms_of_a_permutation_follow_only_swaps():
    grid = jaxsa.Grid(jaxsa.Problem(PLAIN["both at once"][0], domain=ORDER))
    assert "The local kernel" in jaxsa.explain(grid)
    assert "can follow jaxsa.moves.swap()" in jaxsa.explain(grid.replace(move=moves.reverse()))
    with pytest.raises(ValueError, match="whole stretch"):
        jaxsa.sweep(grid.replace(move=moves.reverse(), kernel="local"))


@slow
@combinations(kind=["spins", "frozen spins", "tour", "assignment"], chains=[40, 1])
def test_the_best_state_is_the_lowest_visited(kind, chains):
    problem = {
        "spins": lambda: problems.ising(SPARSE, WHOLE[0] % 3),
        "frozen spins": lambda: problems.ising(SPARSE, x0=np.ones(N), frozen=[0, 7]),
        "tour": lambda: problems.travelling_salesman(WHOLE / 4),
        "assignment": lambda: problems.quadratic_assignment(SPARSE, WHOLE / 4),
    }[kind]()
    options = {"chains": chains, "steps": 1500, "order": "cyclic"}
    plain, traced = sample(problem, 3.0, **options), sample(problem, 3.0, trace_every=1, **options)
    assert kernel_of(plain) == "local"
    np.testing.assert_array_equal(plain.x, traced.x)
    np.testing.assert_array_equal(plain.best_energy, traced.trace.energy.min(axis=-1))
    assert (plain.best_energy < plain.energy).any()


@slow
def test_a_builders_term_gets_integers():
    potts = problems.graph(
        lambda a, b: table(WHOLE / 8)[a, b], EDGES, N, domain=domains.choices(N, 4)
    )
    result = sample(potts, chains=32)
    x = result.x[0, 0]
    own = (WHOLE / 8)[x[:, EDGES[:, 0]], x[:, EDGES[:, 1]]].sum(axis=1)
    assert kernel_of(result) == "local"
    np.testing.assert_array_equal(result.energy[0, 0], own)
    assert potts(x[0]) == own[0]


@slow
@pytest.mark.parametrize("domain", [domains.choices(N, N), ORDER])
def test_a_users_change_gets_integers_and_is_checked(domain):
    def energy(x):
        return table(WHOLE)[jnp.arange(N), x].sum()

    def change(x, sites, new):
        return (table(WHOLE)[sites, new] - table(WHOLE)[sites, x[sites]]).sum()

    problem = jaxsa.Problem(energy, domain=domain, change=change)
    fast, full = sample(problem, 5.0, 256, 3000), sample(problem, 5.0, 256, 3000, kernel="wide")
    assert kernel_of(fast) == "local"
    assert_agrees((fast.energy - full.energy).ravel(), 0)
    with pytest.raises(ValueError, match="change disagrees"):
        jaxsa.Grid(problem.replace(change=lambda *given: change(*given) / 2))


BIG = np.round(WHOLE * 2**20 + numbers(N, N, seed=5) * 100).astype(np.int64)


@slow
@pytest.mark.parametrize("kind", ["ising", "qubo", "tour", "assignment", "plain", "numpy"])
def test_whole_numbers_stay_exact_beyond_float32(kind):
    upper, flows = np.triu(BIG, 1), SPARSE.astype(np.int64)
    problem, energy = {
        "ising": lambda: (problems.ising(upper), lambda s: s @ upper @ s),
        "qubo": lambda: (problems.qubo(-BIG), lambda x: -x @ BIG @ x),
        "tour": lambda: (problems.travelling_salesman(BIG), lambda x: BIG[x, np.roll(x, -1)].sum()),
        "assignment": lambda: (
            problems.quadratic_assignment(flows, BIG),
            lambda x: (flows * BIG[x][:, x]).sum(),
        ),
        "plain": lambda: (jaxsa.Problem(lambda s: s @ upper @ s, domain=SPINS),) * 2,
        "numpy": lambda: (
            jaxsa.Problem(jaxsa.numpy_energy(lambda x: BIG[x, np.roll(x, -1)].sum()), domain=ORDER),
            lambda x: BIG[x, np.roll(x, -1)].sum(),
        ),
    }[kind]()
    energy = (lambda s: s @ upper @ s) if kind == "plain" else energy
    result = sample(problem, 1e6, 8, 200)
    exact = [int(energy(x)) for x in result.best_x[0, 0]]
    assert any(int(np.float32(one)) != one for one in exact)
    assert result.best_energy[0, 0].tolist() == exact
    assert problem(result.best_x[0, 0, 0]) == exact[0]
    assert jnp.zeros(()).dtype == np.float32


@slow
def test_small_changes_beside_a_large_whole_number_decide_exactly():
    problem = jaxsa.Problem(lambda x: 2**30 + x.sum(), domain=domains.bits(4))
    assert_agrees(sample(problem, steps=100).x[0, 0].T, 1 / (1 + np.e))
    with pytest.warns(jaxsa.SweepWarning, match="round away in float32"):
        rounded = sample(problem, steps=100, dtype="float32")
    assert_agrees(rounded.x[0, 0].T, 0.5)
    with pytest.warns(jaxsa.SweepWarning, match="here it cannot"):
        jax.jit(jaxsa.sweep)(jaxsa.Grid(problem, chains=2, steps=10))
