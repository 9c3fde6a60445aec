"""Means of the user's own functions, and the step at which a chain reaches a target."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxsa
from jaxsa import cooperation, diagnostics, problems
from tests.support import assert_agrees, assert_disagrees, assert_identical, kernels, springs

EDGES = np.array([-50, -1, 0, 0.5, 50])
OBSERVE = {
    "square": lambda x: (x**2).mean(),
    "histogram": lambda x: jnp.histogram(x, EDGES)[0] / len(x),
    "outer": lambda x: jnp.outer(x[:2], x[:2]),
}


@pytest.mark.slow
@kernels()
def test_means_meet_the_exact_ones(kernel):
    options = {"observe": OBSERVE, "observe_every": 5, "discard": 500, "steps": 3000, **kernel}
    grid = jaxsa.Grid(springs(2, x0=[30.0, 30.0]), sigma2=4, chains=64, **options)
    result = jaxsa.sweep(grid)
    assert_agrees(result.observed["square"], 1)
    assert_agrees(result.observed["histogram"][0, 0].T, np.diff(norm.cdf(EDGES)))
    assert_disagrees(result.observed["histogram"][0, 0].T, np.diff(norm.cdf(EDGES, scale=1.1)))
    assert_disagrees(jaxsa.sweep(grid.replace(discard=0)).observed["square"], 1)
    mean, error = diagnostics.average(result, "outer")
    assert (abs(mean[0, 0] - np.eye(2)) < 5 * error[0, 0]).all() and error.max() < 0.02
    assert "⟨square⟩" in str(result) and "observed_square" in result.to_dataframe()


PATHS = {
    "waves": (lambda: problems.rosenbrock(64), {"order": "cyclic", "trace_every": 48}, 24),
    "local": (lambda: problems.rosenbrock(16), {"trace_every": 10}, 30),
    "wide": (lambda: problems.rosenbrock(4), {"d": 4, "trace_every": 1}, 1),
    "atoms": (lambda: problems.lennard_jones(7), {"order": "cyclic", "trace_every": 7}, 21),
    "masked": (lambda: problems.rosenbrock(16), {"platform": "gpu", "trace_every": 5}, 15),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
def test_means_are_those_of_the_traced_states_however_the_run_is_cut(name):
    make, options, every = PATHS[name]
    every = np.lcm(every, options["trace_every"]) if name == "waves" else every
    observe = {"observe": {"first": lambda x: x[0]}, "observe_every": every, "discard": 100}
    grid = jaxsa.Grid(make(), chains=32, steps=1500, trace=["x", "first"], **observe, **options)
    result = jaxsa.sweep(grid)
    counted = (result.trace.step % every == 0) & (result.trace.step > 100)
    np.testing.assert_array_equal(result.trace.observed["first"], result.trace.x[:, :, :, :, 0])
    exact = result.trace.observed["first"][:, :, :, counted].astype(float).mean(axis=3)
    np.testing.assert_allclose(result.observed["first"], exact, atol=1e-6)
    assert_identical(jaxsa.sweep(grid, chunk=37), result)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"trace_every": 3}, {"order": "cyclic", "trace_every": 40}])
def test_looks_and_records_at_unrelated_steps_keep_the_law(options):
    observe = {"observe": {"square": OBSERVE["square"]}, "observe_every": 29, "discard": 4000}
    grid = jaxsa.Grid(
        springs(64, x0=np.zeros(64)), sigma2=4, chains=64, steps=8000, **observe, **options
    )
    result = jaxsa.sweep(grid)
    assert_agrees(result.observed["square"], 1)
    assert_agrees(result.trace.energy[..., -30:].mean(axis=-1), 32)
    steps = result.trace.step[-1]
    np.testing.assert_allclose(
        result.trace.acceptance.mean(axis=-1), result.acceptance, atol=3 / steps
    )
    assert_identical(jaxsa.sweep(grid, chunk=501), result)


def test_a_long_mean_keeps_its_digits():
    """A plain sum in float32 would be wrong in the third digit."""
    grid = jaxsa.Grid(
        springs(), chains=1, steps=10**6, observe={"tenth": lambda x: 0.1}, observe_every=1
    )
    mean = jaxsa.sweep(grid).observed["tenth"]
    assert mean.dtype == np.float64 and mean.item() == pytest.approx(np.float32(0.1), rel=1e-7)
    assert abs(np.full(10**6, 0.1, np.float32).cumsum()[-1] / 1e5 - 1) > 1e-3


@pytest.mark.slow
def test_errors_come_from_teams():
    teams = cooperation.population(16)
    grid = jaxsa.Grid(
        springs(2, x0=[0, 0]), sigma2=4, chains=128, steps=640, cooperation=teams, observe=OBSERVE
    )
    result = jaxsa.sweep(grid)
    means = result.observed["square"].reshape(8, 16).mean(axis=1)
    found = diagnostics.average(result, "square")
    assert found.standard_error.item() == pytest.approx(means.std(ddof=1) / 8**0.5)
    assert jax.jit(jaxsa.sweep)(grid).observed["square"].mean() == pytest.approx(
        means.mean(), rel=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 7])
def test_each_chain_says_when_it_reached_the_target(every):
    starts = np.repeat(np.linspace(0, 12, 32)[:, None], 2, axis=1)
    options = {"target": 0.05, "observe_every": every, "trace_every": 1, "starts": starts}
    result = jaxsa.sweep(jaxsa.Grid(springs(2), sigma2=0.2, chains=32, steps=200, **options))
    below = result.trace.best_energy[0, 0] <= np.float32(0.05)
    first = np.minimum(np.ceil((below.argmax(axis=1) + 1) / every) * every, 200)
    expected = np.where(below.any(axis=1), first, np.inf)
    expected[0] = 0
    np.testing.assert_array_equal(result.target_step[0, 0], expected)
    assert result.status == "finished" and 3 < np.isinf(expected).sum() < 29


def test_an_edited_observable_does_not_continue_a_checkpoint(tmp_path):
    grid = jaxsa.Grid(
        springs(), chains=1, steps=200, observe={"tenth": lambda x: 0.1}, observe_every=1
    )
    jaxsa.sweep(grid, checkpoint=(file := tmp_path / "run.nc"))
    for change in {"observe": {"tenth": lambda x: 0.2}}, {"discard": 5}, {"observe_every": 2}:
        with pytest.raises(ValueError, match=r"observ|discard"):
            jaxsa.sweep(grid.replace(steps=300, **change), checkpoint=file)


def test_an_observable_that_becomes_nan_is_reported():
    observe = {"root": lambda x: jnp.sqrt(x[0])}
    grid = jaxsa.Grid(
        springs(x0=[5.0]), sigma2=4, chains=1, steps=300, observe=observe, observe_every=1
    )
    with pytest.warns(jaxsa.SweepWarning, match="'root' became NaN"):
        jaxsa.sweep(grid)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"observe": jnp.mean}, TypeError, "must be a dict"),
        ({"observe": {"a/b": jnp.mean}}, ValueError, "name of an observable"),
        ({"observe": {"energy": jnp.mean}}, ValueError, "name of an observable"),
        ({"observe": {"m": 3}}, TypeError, "must be a function"),
        ({"observe": {"m": lambda x: jnp.exp(1j * x)}}, ValueError, "real numbers"),
        ({"observe": {"m": lambda x: np.histogram(x)[0]}}, TypeError, "cannot trace"),
        ({"observe": {"m": lambda x: jnp.log(x - 9)}}, ValueError, "'m' is NaN or infinite"),
        ({"observe": {"m": lambda x: x + np.random.default_rng().random()}}, ValueError, "noise"),
        ({"observe": {"m": jnp.mean}, "discard": 10**4}, ValueError, "nothing would be observed"),
        ({"observe": {"m": jnp.mean}, "trace_every": 5, "trace": "n"}, ValueError, "unknown trace"),
        ({"observe_every": 5}, ValueError, "does nothing"),
        ({"discard": 5}, ValueError, "also give observe"),
        ({"target": np.nan}, ValueError, "finite energy"),
    ],
)
def test_bad_input(options, error, words):
    with pytest.raises(error, match=words):
        jaxsa.sweep(jaxsa.Grid(springs(x0=[1.0]), **options))
