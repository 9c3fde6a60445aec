"""A plain function gets its terms wherever it is used, and never a wrong number from them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import moves, problems
from jaxsa._engine import admission, choice
from jaxsa._terms import families
from jaxsa.problems import _discovery, _found
from tests.stored import pause
from tests.support import assert_agrees, assert_disagrees, assert_identical

slow, unoptimized = pytest.mark.slow, pytest.mark.unoptimized

N = 256
COUPLING = 1.0


def ring(x, stiffness):
    return (stiffness * x**2 / 2 - COUPLING * jnp.cos(x - jnp.roll(x, 1))).sum()


def ring_grid(stiffness=1.0, **options):
    problem = jaxsa.Problem(ring, np.zeros(N), args=(stiffness,))
    return jaxsa.Grid(problem, **{"sigma2": 1, "chains": 4, "steps": 600} | options)


def kernel_of(grid):
    return choice.kernel_name(admission.admit(grid).grid, grid.d[0])


def assert_same_steps(a, b):
    np.testing.assert_allclose(a.x, b.x, 1e-9, 1e-12)
    np.testing.assert_allclose(a.energy, b.energy, 1e-9)
    np.testing.assert_allclose(a.best_energy, b.best_energy, 1e-9)


@pytest.fixture
def analyses(monkeypatch):
    """A list that grows by one with each analysis."""
    calls, analyse = [], _discovery.analyse
    _discovery._remembered.cache_clear()
    monkeypatch.setattr(_discovery, "analyse", lambda *given: calls.append(1) or analyse(*given))
    yield calls
    _discovery._remembered.cache_clear()


@slow
@unoptimized
def test_the_terms_take_the_steps_of_the_full_energy_and_follow_every_edit(
    float64, analyses, compilations, monkeypatch
):
    def compare(grid):
        fast = jaxsa.sweep(grid)
        assert fast.settings["kernels"][0].startswith("local")
        assert_same_steps(fast, jaxsa.sweep(grid.replace(kernel="indexed")))

    compare(ring_grid())
    jaxsa.sweep(ring_grid(seed=1, sigma2=0.5))
    assert len(analyses) == 1
    compilations.clear()
    compare(ring_grid(3.0))
    assert not compilations
    monkeypatch.setitem(globals(), "COUPLING", -2.0)
    compare(ring_grid())


@slow
@unoptimized
def test_under_jit_and_vmap_with_traced_args(float64):
    grid = ring_grid()
    assert_same_steps(jax.jit(jaxsa.sweep)(grid), jaxsa.sweep(grid))

    def at(stiffness):
        return jaxsa.sweep(grid.replace(problem=grid.problem.replace(args=(stiffness,))))

    mapped = jax.jit(jax.vmap(at))(np.array([0.0, 3.0]))
    assert '"local/' in mapped.record
    for k, stiffness in enumerate([0.0, 3.0]):
        np.testing.assert_allclose(mapped.x[k], jaxsa.sweep(ring_grid(stiffness)).x, 1e-9, 1e-12)


@slow
@unoptimized
def test_the_derivative_of_the_acceptance_is_that_on_the_full_energy(float64):
    def measure(sigma2, kernel):
        options = {"chains": 8, "steps": 512, "burn_in": 4096, "kernel": kernel}
        return jaxsa.acceptance(ring_grid().problem, sigma2, temperature=0.5, **options)

    both = [jax.value_and_grad(measure)(1.0, kernel) for kernel in ("auto", "indexed")]
    np.testing.assert_allclose(*both, rtol=1e-8)


@slow
@unoptimized
def test_a_single_chain_and_minimize(analyses):
    init, step = jaxsa.kernel(ring_grid().problem)
    state = step(jax.random.key(0), init(np.zeros(N)), 0.01, 1.0)[0]
    assert state.known_energy is None
    assert state.energy == pytest.approx(ring(state.x, 1.0))
    analyses.clear()
    wells = jaxsa.minimize(
        lambda x: (x**2 - 10 * jnp.cos(2 * np.pi * x)).sum(),
        bounds=[(-5, 4)] * 64,
        method="population",
        maxfun=400_000,
        seed=0,
    )
    assert analyses
    assert wells.fun == pytest.approx(-640)
    assert wells.nfev <= 400_000


@slow
@pytest.mark.parametrize("began", ["indexed", "local"])
@unoptimized
def test_a_checkpoint_goes_on_with_the_kernel_and_the_order_that_it_began_with(began, tmp_path):
    grid, path = ring_grid(order="cyclic"), tmp_path / "run.nc"
    pause(grid.replace(kernel=began), 333, checkpoint=path)
    assert_identical(jaxsa.sweep(grid, checkpoint=path), jaxsa.sweep(grid.replace(kernel=began)))


@unoptimized
def test_terms_that_are_wrong_at_one_site_are_not_used(analyses, monkeypatch):
    merged = families.Family.merged
    monkeypatch.setattr(families.Family, "merged", lambda one: merged(one).taking(slice(1, None)))
    assert kernel_of(ring_grid()) == "indexed"
    assert "failed their check: moving sites [" in jaxsa.explain(ring_grid())
    with pytest.raises(ValueError, match=r'kernel="local" needs .* failed their check'):
        jaxsa.sweep(ring_grid(kernel="local"))


def _penalised(x):
    return (jnp.sqrt(1 + x**2) ** 2).sum() / 2 + 2 * x.sum() ** 2


@slow
def test_a_function_of_sums_has_its_exact_law():
    """The total has the variance 1 / (1/n + 4), in units of T."""
    problem = jaxsa.Problem(_penalised, np.zeros(32))
    grid = jaxsa.Grid(problem, d=2, sigma2=1, schedule=0.5, chains=2048, steps=8000, kernel="local")
    assert admission.admit(grid).grid.problem.found.sums
    for temperature, check in (0.5, assert_agrees), (0.65, assert_disagrees):
        result = jaxsa.sweep(grid.replace(schedule=temperature))
        check(result.x.sum(-1) ** 2, 0.5 / (1 / 32 + 4))
        check(result.energy, 16 + 32 * 0.5 / 2)


@slow
@unoptimized
@pytest.mark.filterwarnings("ignore:.*round away in float32")
def test_a_sum_that_has_lost_its_digits_decides_nothing(monkeypatch, tmp_path):
    """In float32 the one far site swamps the sum, until a jump brings it home."""
    problem = jaxsa.Problem(lambda x: 50 * jnp.log((x**2).sum()), np.append(1e7, np.ones(31)))
    home = moves.custom(
        lambda key, value, variance: (1 + jax.random.normal(key, value.shape) / 9, 0.0)
    )
    grid = jaxsa.Grid(problem, move=home, schedule=0.1, chains=16, steps=250, kernel="local")
    fast, full = jaxsa.sweep(grid), jaxsa.sweep(grid.replace(kernel="indexed"))
    arrived = full.x[..., 0] < 9
    assert arrived.mean() > 0.9
    assert np.isclose(fast.x, full.x).all(axis=-1).mean() > 0.8
    pause(grid, 111, checkpoint=tmp_path / "run.nc")
    assert_identical(jaxsa.sweep(grid, checkpoint=tmp_path / "run.nc"), fast)
    monkeypatch.setattr(_found, "_LEAST_SHARE", -np.inf)
    drifting = jaxsa.sweep(grid.replace(chains=17))
    assert np.isclose(drifting.x[..., :16, :], full.x).all(axis=-1).mean() < 0.5


def _sorted(x):
    ranks = jnp.sort(x)
    return (ranks * np.arange(N)).sum()


@pytest.mark.parametrize(
    ("problem", "options", "phrases"),
    [
        (
            ring_grid().problem,
            {"d": [1, N], "order": "cyclic"},
            ["checked against", "256 terms of 2 sites", "Colours of sites: 2", "every site moves"],
        ),
        (
            jaxsa.Problem(_sorted, np.zeros(N)),
            {},
            ["through `sort`", "test_entry_points.py, line", "ranks = jnp.sort(x)", "`change`"],
        ),
        (ring_grid().problem, {"d": N // 2}, ["no d here gains", "wide kernel"]),
        (ring_grid().problem, {"kernel": "wide"}, ["not looked for", "asks for the wide kernel"]),
        (jaxsa.Problem(jnp.sum, np.zeros(3)), {}, ["fewer than 16 sites"]),
        (jaxsa.Problem(jaxsa.numpy_energy(np.sum), np.zeros(N)), {}, ["NumPy", "indexed kernel"]),
        (problems.rosenbrock(N), {}, ["builder", "local kernel"]),
        (problems.lennard_jones(4000, periodic=17, cutoff=2.5), {}, ["bins of", "binned kernel"]),
    ],
)
@unoptimized
def test_explain(problem, options, phrases):
    text = jaxsa.explain(jaxsa.Grid(problem, **options))
    assert repr(text) == text
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_explain_refuses_a_bare_function():
    with pytest.raises(TypeError, match=r"jaxsa\.Grid or a jaxsa\.Problem"):
        jaxsa.explain(ring)
