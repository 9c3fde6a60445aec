"""Each way of writing a sum of terms is found, goes to the right builder, and gives the change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.signal import convolve2d
from jax.scipy.special import log_ndtr

from tests.terms.support import discovery_of, largest_error

pytestmark = [pytest.mark.unoptimized, pytest.mark.usefixtures("float64")]

N = 40
RANDOM = np.random.default_rng(0)
LINE, SQUARE = RANDOM.uniform(1, 2, N), RANDOM.uniform(1, 2, (7, 6))
POINTS = 1.5 * np.indices((4, 5, 2)).reshape(3, -1).T.astype(float)
ENDS = RANDOM.integers(N, size=(2, 90))  # With loops and repeats.
LENGTHS, DENSE = RANDOM.uniform(1, 2, 90), RANDOM.normal(size=(N, N))
SPARSE = DENSE * (RANDOM.random((N, N)) < 0.05)
UPPER, EYE = np.triu_indices(N, 1), np.eye(N)


def squared_distances(x):
    return ((x[:, None] - x[None]) ** 2).sum(-1)


def well(squared):
    return 4 * (squared**-6 - squared**-3)


def masked_matrix(x):
    return jnp.triu(well(squared_distances(x) + EYE), 1).sum()


def nearest_images(x):
    apart = x[:, None] - x[None]
    apart -= 8 * jnp.round(apart / 8)
    r = jnp.fill_diagonal(jnp.linalg.norm(apart, axis=-1), jnp.inf, inplace=False)
    return 0.5 * jnp.sum(r**-12.0) - 0.5 * jnp.sum(r**-6.0)


def polymer(x):
    bonds = jnp.diff(x, axis=0)
    lengths = jnp.sqrt(jnp.einsum("ij,ij->i", bonds, bonds))
    bends = (bonds[1:] * bonds[:-1]).sum(1) / (lengths[1:] * lengths[:-1])
    twists = (jnp.cross(bonds[:-2], bonds[1:-1]) * bonds[2:]).sum(1)
    i, j = np.triu_indices(N, 3)
    return (
        ((lengths - 1) ** 2).sum()
        - bends.sum()
        + twists.mean()
        + well(((x[i] - x[j]) ** 2).sum(1)).sum()
    )


def ackley(x):
    return -20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2))) - jnp.exp(jnp.cos(6 * x).mean()) + 20


def python_loop(x):
    energy = 0.0
    for i in range(N - 1):
        energy += LINE[i] * (x[i + 1] - x[i] ** 2) ** 2
    return energy


def compiled_loop(x):
    a, b = jnp.asarray(ENDS)
    return lax.fori_loop(0, 90, lambda k, total: total + jnp.cos(x[a[k]] - 2 * x[b[k]]), 0.0)


def mapped_helpers(x):
    pair = jax.jit(lambda a, b: jax.nn.softplus(1 - jnp.dot(a, b) / 9))
    return jnp.mean(jax.vmap(jax.vmap(pair, (None, 0)), (0, None))(x, x))


def five_points(u):
    u = jnp.pad(u, 1)
    laplacian = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * u[1:-1, 1:-1]
    return jnp.vdot(laplacian, laplacian)


def neighbour_sum(s):
    return -(s * sum(jnp.roll(s, k, axis) for k in (1, -1) for axis in (0, 1))).sum() / 2


def flows(x):
    return (jnp.zeros(N).at[ENDS[0, :30]].add(x[:30]).at[ENDS[1, :30]].subtract(x[:30]) ** 2).sum()


def case(name, energy, x0, *builders, **options):
    return pytest.param(energy, x0, options, set(builders), id=name)


def slow(*args, **options):
    return case(*args, **options)._replace(marks=[pytest.mark.slow])


S, C, P, G = "Separable", "Chained", "AllPairs", "Graph"
CASES = [
    case("weights", lambda x: (LINE * x**4 - jnp.sin(x)).mean(), LINE, S),
    case("slices", lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), LINE, C),
    case("roll", lambda t: -sum(jnp.cos(t - jnp.roll(t, 1, a)).sum() for a in (0, 1)), SQUARE, G),
    case("masked matrix", masked_matrix, POINTS, P, site_size=3),
    case("function of sums", ackley, LINE, S),
    case("sparse form", lambda x, a: x @ a @ x, LINE, G, args=(SPARSE,)),
    slow("dense form", lambda x: jnp.einsum("i,ij,j", x, DENSE, x) / 2 - LINE @ x, LINE, S, P),
    slow("shifted form", lambda x: (x - LINE) @ DENSE @ (x - LINE), LINE, S, P),
    slow("diff", lambda u: ((u - SQUARE) ** 2).sum() + abs(jnp.diff(u)).sum(), SQUARE, S, C),
    slow("pad", five_points, SQUARE, G),
    slow("reflect", lambda x: (jnp.diff(jnp.pad(x, 2, "reflect"), 2) ** 2).sum(), LINE, G),
    slow("fixed ends", lambda x: (jnp.diff(x, prepend=0.0, append=1.0) ** 2).sum(), LINE, S, C),
    slow("stack", lambda u: jnp.linalg.norm(jnp.stack(jnp.gradient(u)), axis=0).sum(), SQUARE, G),
    slow("neighbour sum", neighbour_sum, SQUARE, G),
    slow("convolve", lambda x: (jnp.convolve(x, LINE[:3], "same") ** 4).sum(), LINE, G),
    slow("blur", lambda u: (convolve2d(u, SQUARE[:2, :3], "valid") ** 2).sum(), SQUARE, G),
    slow("scatter", flows, LINE, G),
    slow(
        "indices in args",
        lambda x, a, b, rest: ((jnp.sqrt(((x[a] - x[b]) ** 2).sum(1) + 1) - rest) ** 2).sum(),
        POINTS,
        S,
        G,
        args=(*ENDS, LENGTHS),
        site_size=3,
    ),
    slow(
        "coordinates apart",
        lambda x: ((x[ENDS[0]] - x[ENDS[1]]) ** 4).sum(),
        POINTS,
        S,
        G,
        site_size=3,
    ),
    slow("triu_indices", lambda x: well(squared_distances(x)[UPPER]).sum(), POINTS, P, site_size=3),
    slow("nearest images", nearest_images, POINTS, P, site_size=3),
    slow("flat particles", lambda x: masked_matrix(x.reshape(N, 3)), POINTS.ravel(), P),
    slow("particles by axis", lambda x: masked_matrix(x.T), POINTS.T, P),
    slow(
        "charges",
        lambda x: (LINE[UPPER[0]] / squared_distances(x)[UPPER]).sum(),
        POINTS,
        P,
        site_size=3,
    ),
    slow("lopsided pairs", lambda x: jnp.tanh(x[:, None] - 2 * x[None]).sum(), LINE, S, P),
    slow("adjacency", lambda t: ((SPARSE != 0) * jnp.cos(t[:, None] - t[None])).sum(), LINE, G),
    slow("polymer", polymer, POINTS, P, G, site_size=3),
    slow("helpers", mapped_helpers, POINTS, S, P, site_size=3),
    slow("python loop", python_loop, LINE, C),
    slow("compiled loop", compiled_loop, LINE, S, G),
    slow("penalty", lambda w, k: w @ SPARSE @ w + k * (w.sum() - 1) ** 2, LINE, S, G, args=(3.0,)),
    slow("ratio", lambda w: (LINE @ w - 1) / jnp.sqrt(w @ (DENSE @ DENSE.T) @ w), LINE, S, P),
    slow("product", lambda x: (x**2).sum() / 40 - jnp.prod(1.5 * jnp.cos(2 * x)), LINE / 4, S),
    slow("hard wall", lambda x: jnp.where(jnp.any(x > LINE + 0.2), jnp.inf, x.sum()), LINE, S),
    slow("table", lambda x: jnp.interp(x[1:] * x[:-1], np.sort(LINE) ** 2, LINE).sum(), LINE, C),
    slow("cases", lambda x: jnp.piecewise(x, [x < 1.3, x > 1.6], [jnp.sin, 4, abs]).sum(), LINE, S),
    slow("short cumsum", lambda x: jnp.sin(jnp.cumsum(x, 1)).sum(), POINTS, S, site_size=3),
    slow(
        "special", lambda x: (jnp.polyval(LINE[:3], x) + log_ndtr(x) * jnp.log2(x)).sum(), LINE, S
    ),
    slow("hub", lambda x: (jnp.exp(x[0]) * (x[1:] - LINE[1:]) ** 2).sum(), LINE, G),
    slow("dict", lambda p: ((p["b"][1:] - p["a"][:-1]) ** 2).sum(), {"b": LINE, "a": LINE}, G),
    slow("cond", lambda x: lax.cond(x[0] > x[1], jnp.sin, jnp.cos, x[2]) + x.sum(), LINE, S, G),
]


@pytest.mark.parametrize(("energy", "x0", "options", "builders"), CASES)
def test_the_terms_give_the_change(energy, x0, options, builders):
    with jax.numpy_rank_promotion("allow"):
        found, problem = discovery_of(energy, x0, **options)
        assert found.obstacle is None
        parts = [part for own in (found.structure.parts, *found.structure.sums) for part in own]
        assert {type(part).__name__ for part in parts} == builders
        assert largest_error(found.structure, problem, d=1) < 1e-12
        assert largest_error(found.structure, problem, d=4) < 1e-12


@pytest.mark.parametrize(
    "share", [lambda x: jnp.mean(x > 0, dtype=float), lambda x: 0.01 * jnp.sum(x > 0)]
)
def test_a_threshold_on_a_scaled_count_is_exact_where_the_two_are_equal(share):
    """A running sum of hundredths would pass 0.25 with the 25th."""
    found, problem = discovery_of(lambda x: x.sum() + 9 * (share(x) > 0.25), -np.ones(100))

    def step(carry, site):
        rows, cache = carry
        change, cache = found.structure.cached_change(cache, rows, site, rows[site], -rows[site])
        return (rows.at[site].multiply(-1), cache), change

    rows = jnp.asarray(problem.start_rows)
    sites = jnp.arange(40, dtype="int32")[:, None]
    (_, cache), changes = lax.scan(step, (rows, found.structure.cache(rows)), sites)
    assert cache["sums"][0].tolist() == [40]
    np.testing.assert_array_equal(changes, 2 + 9 * (np.arange(40) == 25))


def test_the_comparison_sees_one_wrong_term():
    found, _ = discovery_of(lambda x: (jnp.diff(x[:-1]) ** 2).sum(), LINE)
    _, whole = discovery_of(lambda x: (jnp.diff(x) ** 2).sum(), LINE)
    assert largest_error(found.structure, whole, d=1) > 1e-4


@pytest.mark.parametrize(
    ("energy", "cause"),
    [
        (lambda x: (jnp.sort(x) * LINE).sum(), "through `sort`"),
        (lambda x: (jnp.cumsum(x) ** 2).sum(), "through `cumsum`"),
        (lambda x: abs(jnp.fft.fft(x)).sum(), "through `fft`"),
        (lambda x: x.max(), "`max` over 40 numbers"),
        (lambda x: x[x.astype(int)].sum(), "depend on the state"),
        (lambda x: ((DENSE @ x - LINE) ** 2).sum(), "at most 8 real sums"),
        (lambda x: x.at[np.array([0, 0])].set(x[1:3]).sum(), "sets one element twice"),
        (lambda x: (x[:, None, None, None, None] + jnp.zeros((N,) * 5)).sum(), "over 33,554,432"),
        (lambda x: lax.fori_loop(0, 10**6, lambda _, e: e / 2 + x[0], 0.0), "over 20,000"),
    ],
)
def test_what_is_not_understood_is_named(energy, cause):
    found, _ = discovery_of(energy, LINE)
    assert found.structure is None
    assert cause in found.obstacle.reason
    assert found.obstacle.advice
    if "33,554,432" not in cause:
        assert "test_idioms.py, line" in found.obstacle.where
        assert "lambda x:" in found.obstacle.where


def test_a_term_of_weight_zero_is_kept_if_it_can_be_undefined():
    weights = np.arange(N) % 2
    found, problem = discovery_of(lambda x: (weights * jnp.log(x)).sum(), LINE)
    rows, site = jnp.asarray(problem.start_rows), jnp.array([0], "int32")
    assert np.isnan(found.structure.change(rows, site, rows[site], -rows[site]))
