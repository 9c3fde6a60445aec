"""`problems.graph`: its changes, its colours, its exact law, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import moves, problems
from jaxsa._core.edges import PIECE, Edges, colours_of
from jaxsa._engine import plan
from tests.stored import pause
from tests.support import arrays, assert_agrees, assert_disagrees, assert_identical
from tests.terms.support import largest_error

slow, unoptimized = pytest.mark.slow, pytest.mark.unoptimized

N = 160
RANDOM = np.random.default_rng(0)
# Site 0 is a hub with more terms than one piece holds. Edges repeat, some are loops, and the last
# sites have none.
STAR = np.stack([np.zeros(N - 5, int), np.arange(N - 5)], axis=1)
EDGES = np.concatenate([RANDOM.integers(N - 5, size=(220, 2)), STAR, STAR[3:9], [[7, 7]]])
STIFFNESS = RANDOM.uniform(0.2, 1, len(EDGES)) / np.where(EDGES[:, 0] == 0, 10, 1)


def _lopsided(*inputs):
    """No two of its sites can change places, and it is not zero for a loop."""
    *ends, (weight, shift) = inputs
    return weight * jnp.sin(sum((k + 1) * end for k, end in enumerate(ends)) + shift).sum()


@pytest.mark.parametrize(
    ("k", "size", "d"),
    [
        (2, 1, 1),
        *(pytest.param(*case, marks=slow) for case in [(2, 2, 3), (1, 1, 2), (3, 1, 1), (4, 2, 5)]),
    ],
)
@unoptimized
def test_the_change_is_the_difference_of_the_energies(k, size, d, float64):
    edges = np.concatenate([EDGES, np.roll(EDGES, 1, 0)], axis=1)[:, :k]
    data = STIFFNESS, np.arange(len(edges)) / 7
    x0 = np.random.default_rng(1).normal(size=(N, size) if size > 1 else N)
    problem = problems.graph(_lopsided, edges, N, data, site_size=size, x0=x0)
    assert len(problem.energy.edges.incidence.pieces) > 1
    angles = np.einsum("ek...,k->e...", x0[edges], np.arange(1, k + 1)).T + data[1]
    assert problem(x0) == pytest.approx((STIFFNESS * np.sin(angles)).sum(), rel=1e-12)
    assert largest_error(problem.structure, problem, d) < 1e-13


def test_a_hub_does_not_widen_the_table_of_the_other_sites():
    ring = np.stack([np.arange(5000), (np.arange(5000) + 1) % 5000], axis=1)
    with_hub = Edges(np.concatenate([ring, ring[2:-1] * [0, 1]]), 5000).incidence
    assert with_hub.table.shape[1] == 3
    assert len(with_hub.pieces) == -(-(4999 - 3) // PIECE)


def test_no_edge_joins_two_sites_of_one_colour():
    triples = RANDOM.integers(N, size=(50, 3))
    colours = colours_of((Edges(EDGES, N), Edges(triples, N)))
    for a, b in EDGES.T, triples.T[:2], triples.T[1:], triples.T[::2]:
        assert (colours[a] != colours[b])[a != b].all()
    board = np.arange(36).reshape(6, 6)
    bonds = [np.stack([board, np.roll(board, 1, axis)], -1).reshape(-1, 2) for axis in (0, 1)]
    chessboard = np.indices((6, 6)).sum(0).ravel() % 2
    np.testing.assert_array_equal(colours_of((Edges(np.concatenate(bonds), 36),)), chessboard)


def _bond(a, b, stiffness, pull):
    return stiffness * ((a - b) ** 2 + pull * (a**2 + b**2)) / 2


def _field_as_written(x, pull):
    a, b = x[EDGES[:, 0]], x[EDGES[:, 1]]
    return (STIFFNESS * (a - b) ** 2).sum() / 2 + pull * STIFFNESS @ (a**2 + b**2) / 2


def field(form="graph", **options):
    """A Gaussian field on the irregular graph."""
    options |= {"args": (0.5,), "x0": np.zeros(N)}
    if form == "plain":
        return jaxsa.Problem(_field_as_written, **options)
    return problems.graph(_bond, EDGES, N, STIFFNESS, **options)


def _covariance(temperature):
    """Of the sites that have an edge."""
    precision, (a, b) = np.zeros((N, N)), EDGES.T
    for i, j, factor in (a, a, 1.5), (b, b, 1.5), (a, b, -1), (b, a, -1):
        np.add.at(precision, (i, j), factor * STIFFNESS)
    return temperature * np.linalg.inv(precision[: N - 5, : N - 5])


def _in_waves(grid):
    return plan.plan(jaxsa._engine.admission.admit(grid).grid)[0].program.waves is not None


@slow
@pytest.mark.parametrize(
    ("form", "order", "d"),
    [
        ("graph", "random", 1),
        ("graph", "random", 3),
        ("graph", "cyclic", 3),
        ("plain", "cyclic", 1),
    ],
)
def test_a_gaussian_field_on_an_irregular_graph_has_its_exact_law(form, order, d):
    grid = jaxsa.Grid(
        field(form), d=d, sigma2=2, schedule=0.7, chains=1024, steps=120 * N, order=order
    ).replace(kernel="local")
    assert _in_waves(grid) == (d == 1 and order == "cyclic")
    covariance, (a, b) = _covariance(0.7), EDGES.T
    weaker = grid.replace(problem=grid.problem.replace(args=(0.3,)))
    for result, check in (
        (jaxsa.sweep(grid), assert_agrees),
        (jaxsa.sweep(weaker), assert_disagrees),
    ):
        x = result.x[0, 0]
        check((x[:, a] * x[:, b]).sum(1), covariance[a, b].sum())
        check(x[:, :-5].T ** 2, np.diag(covariance))
        assert_agrees(result.energy, (N - 5) * 0.7 / 2)
    assert_disagrees(jaxsa.sweep(grid.replace(schedule=0.72)).energy, (N - 5) * 0.7 / 2)


FEATURES = {
    "waves": ({"bounds": (-1, 1), "boundary": "reflect", "frozen": [3, 90]}, {"order": "cyclic"}),
    "swaps": (
        {"species": np.arange(N) % 2, "bounds": (-2, 2), "frozen": [1]},
        {"d": 3, "move": moves.mixture([moves.adaptive(moves.cauchy()), moves.swap()])},
    ),
}


@slow
@pytest.mark.parametrize("name", FEATURES)
@unoptimized
def test_a_graph_takes_the_steps_of_the_full_energy(name, float64, monkeypatch, tmp_path):
    of_problem, of_grid = FEATURES[name]
    grid = jaxsa.Grid(
        field(**of_problem), sigma2=1, chains=32, steps=700, kernel="local", **of_grid
    )
    assert _in_waves(grid) == (name == "waves")
    fast = jaxsa.sweep(grid)
    pause(grid, 333, checkpoint=tmp_path / "run.nc")
    assert_identical(jaxsa.sweep(grid, checkpoint=tmp_path / "run.nc"), fast)
    other = problems.graph(_bond, EDGES[::-1], N, STIFFNESS, args=(0.5,), x0=np.zeros(N))
    with pytest.raises(ValueError, match="energy"):
        jaxsa.sweep(grid.replace(problem=other.replace(**of_problem)), resume=fast)
    full = jaxsa.sweep(grid.replace(kernel="indexed"))
    for quantity in "x", "energy", "acceptance", "jump_distance":
        np.testing.assert_allclose(arrays(fast)[quantity], arrays(full)[quantity], 1e-9, 1e-12)
    assert not fast.x[..., list(grid.problem.frozen)].any()


@slow
@unoptimized
def test_waves_of_eight_sites_a_step_keep_the_steps_apart_in_lanes():
    """A sum over the sites of a step was once taken over the whole wave."""
    problem = problems.separable(lambda x: x**2 / 2, 256, x0=np.zeros(256))
    grid = jaxsa.Grid(problem, d=8, sigma2=0.5, schedule=1.0, chains=32, steps=512, order="cyclic")
    assert _in_waves(grid)
    waves, full = jaxsa.sweep(grid), jaxsa.sweep(grid.replace(kernel="indexed"))
    assert abs(waves.acceptance - full.acceptance).mean() < 1e-3


@pytest.mark.parametrize(
    ("edges", "data", "error", "message"),
    [
        ([[0, 3]], None, ValueError, r"edge 0 is \[0, 3\], but the 3 sites"),
        ([[0, 1], [-1, 2]], None, ValueError, "edge 1 is"),
        ([[0, 1], [0, 1, 2]], None, ValueError, "same number of sites"),
        ([0, 1], None, ValueError, r"shape \(m, k\)"),
        ([], None, ValueError, r"shape \(m, k\)"),
        ([[0, 0.5]], None, ValueError, "whole site numbers"),
        (np.zeros((2, 40), int), None, ValueError, "transpose it"),
        ([[0, 1]], [1, 2], ValueError, "a row for each of the 1 edges"),
        ([[0, 1]], ["stiff"], TypeError, "must hold numbers"),
        ([[0, 1]], np.ma.masked_all(1), ValueError, "masked"),
        ([[0, 1]], [2**40], ValueError, "too large"),
    ],
)
def test_bad_input(edges, data, error, message):
    with pytest.raises(error, match=message):
        problems.graph(lambda a, b, *_: a * b, edges, 3, data, x0=np.zeros(3))


@unoptimized
def test_edges_may_be_any_iterable_but_not_a_tracer():
    listed = problems.graph(jnp.multiply, zip([0, 1], [1, 2], strict=True), 3, x0=np.zeros(3))
    assert listed([1, 2, 3]) == 8
    with pytest.raises(TypeError, match="compiled in"):
        jax.jit(lambda edges: problems.graph(jnp.multiply, edges, 3, x0=np.zeros(3)))(EDGES)
