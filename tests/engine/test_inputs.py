"""What users bring to `Grid` and `sweep`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa.problems._box import Box
from tests.support import assert_agrees, assert_identical, springs

pytestmark = pytest.mark.unoptimized


def _roots(x):
    return jnp.sum(jnp.sqrt(x))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: jaxsa.Problem(_roots, [0.1, 0.1]),
        lambda: jaxsa.problems.separable(jnp.sqrt, 2, x0=[0.1, 0.1]),
    ],
    ids=["opaque", "separable"],
)
def test_nan_energies(build):
    grid = jaxsa.Grid(build(), sigma2=0.1, chains=4, steps=500)
    result = jaxsa.sweep(grid)
    assert (result.x >= 0).all()
    assert np.isfinite([result.energy, result.best_energy, result.jump_distance]).all()
    assert (result.nonfinite > 0).all()
    assert f"{result.nonfinite.sum()} proposals had a NaN" in repr(result)

    with pytest.warns(jaxsa.SweepWarning, match="2 of 4 chains started where .* 1 never left"):
        result = jaxsa.sweep(grid.replace(starts=[[-99, -99], [-0.01, 1], [1, 1], [2, 2]]))
    assert result.bad_start.ravel().tolist() == [True, True, False, False]
    assert result.best_energy[0, 0, 0] == np.inf
    assert result.nonfinite[0, 0, 0] == 500
    np.testing.assert_allclose(
        result.best_energy[0, 0, 1:], np.sqrt(result.best_x[0, 0, 1:]).sum(1), 1e-6
    )
    assert result.best[1] == result.best_energy[0, 0, 1:].min()
    assert "never left" in repr(result)


@pytest.mark.slow
def test_minus_infinity_never_wins():
    problem = jaxsa.problems.separable(lambda x: jnp.where(x < 0, -jnp.inf, x), 1, x0=[1])
    with pytest.warns(jaxsa.SweepWarning, match="1 of 2"):
        result = jaxsa.sweep(
            jaxsa.Grid(problem, sigma2=1, chains=2, steps=200, starts=[[-0.1], [1]])
        )
    assert (result.best_energy >= 0).all()
    assert (result.best_energy < 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["reject", "reflect", "wrap"])
def test_states_stay_in_the_box_and_a_pinned_coordinate_stays_put(boundary):
    problem = jaxsa.Problem(
        lambda x: jnp.sum((x - 2) ** 2)[None], bounds=[(1, 1), (3, 6)], boundary=boundary
    )
    grid = jaxsa.Grid(
        problem, d=2, sigma2=[2, 1e4], chains=1024, steps=3000, trace_every=100, trace="x"
    )
    result = jaxsa.sweep(grid)
    pinned, free = np.moveaxis(result.trace.x, -1, 0)
    assert (pinned == 1).all()
    assert ((free >= 3) & (free <= 6)).all()
    x = np.linspace(3, 6, 100_001)
    density = np.exp(-((x - 2) ** 2))
    assert_agrees(free[..., -1], np.trapezoid(x * density) / np.trapezoid(density))


@pytest.mark.parametrize(
    ("boundary", "low", "high", "proposed", "new", "shift"),
    [
        (
            "reflect",
            0,
            1,
            [-0.25, 1.25, 2.25, 0.75],
            [0.25, 0.75, 0.25, 0.75],
            [-0.25, 0.25, -0.25, 0.25],
        ),
        ("reflect", 0, np.inf, [-7.0, 9], [7, 9], [6.5, 8.5]),
        ("reflect", -np.inf, 1, [4.0], [-2], [-2.5]),
        ("wrap", 0.25, 1.25, [0.125, 7.5], [1.125, 0.5], [-0.375, 0]),
        ("wrap", -np.inf, np.inf, [9.0], [9], [8.5]),
    ],
)
def test_folding(boundary, low, high, proposed, new, shift):
    box = Box.of(np.array([low], float), np.array([high], float), boundary, "float32")
    folded = jax.jit(lambda y: box.confine(jnp.full_like(y, 0.5), y, jnp.asarray))(
        np.array(proposed)
    )
    assert folded[0].tolist() == new
    assert folded[1].tolist() == shift


def test_float32_states_respect_float64_bounds():
    problem = springs(bounds=(0.7, 0.8), x0=[0.7])  # float32 rounds 0.7 down and 0.8 up.
    result = jaxsa.sweep(jaxsa.Grid(problem, chains=8, steps=100))
    assert result.best_x.astype(float).min() >= 0.7
    assert result.best_x.max() == pytest.approx(0.7)


@pytest.mark.slow
def test_integer_starts_and_zero_temperature():
    def run(x0):
        problem = springs(2, x0=x0, bounds=None)
        return jaxsa.sweep(
            jaxsa.Grid(problem, sigma2=0.1, schedule=0, chains=8, steps=1e3, trace_every=10)
        )

    result = run([5, 5])
    assert_identical(result, run([5.0, 5.0]))
    assert (np.diff(result.trace.energy) <= 0).all()
    assert result.energy.max() < 0.01


@pytest.mark.slow
def test_pytree_states_with_random_starts():
    def energy(x):
        return jnp.sum((x["w"] - 1) ** 2) + (x["b"] + 2) ** 2

    def x0(key):
        return {"b": 0, "w": jax.random.poisson(key, 3.0, (2, 2))}

    move = jaxsa.moves.gaussian({"b": 2, "w": np.ones((2, 2))})
    grid = jaxsa.Grid(jaxsa.Problem(energy, x0), schedule=0, chains=6, steps=3000, move=move)
    result = jaxsa.sweep(grid)
    assert result.x["w"].shape == (1, 1, 6, 2, 2)
    np.testing.assert_allclose(result.best_x["w"], 1, atol=0.02)
    np.testing.assert_allclose(result.best_x["b"], -2, atol=0.02)
    assert result.to_xarray()["best_x.w"].shape == (1, 1, 6, 2, 2)
    again = jaxsa.sweep(grid.replace(starts=result.best_x, steps=1))
    assert (again.energy <= result.best_energy + 1e-9).all()


def test_a_drawn_start_outside_the_bounds_is_named():
    problem = springs(2, x0=lambda key: jnp.array([0.5, 3.0]), bounds=(0, 1))
    with pytest.raises(ValueError, match=r"coordinate 1 .* is 3, outside"):
        jaxsa.sweep(jaxsa.Grid(problem, chains=2))


@pytest.mark.slow
def test_a_numpy_energy_is_called_once_a_proposal_inside_the_bounds():
    seen = []

    def energy(x, centre, label):
        seen.append(x)
        return np.sum((x - centre) ** 2) if label == "on" else 0

    problem = jaxsa.Problem(
        jaxsa.numpy_energy(energy), bounds=[(0, 1)] * 2, args=(np.array([0.3, 0.6]), "on")
    )
    result = jaxsa.sweep(jaxsa.Grid(problem, sigma2=0.1, schedule=0, chains=3, steps=400))
    np.testing.assert_allclose(result.best_x[0, 0], [[0.3, 0.6]] * 3, atol=0.03)
    assert len(seen) == 3 * 401
    assert 0 <= np.min(seen) <= np.max(seen) <= 1


def _offset(x, offset, centre):
    return offset + jnp.sum((x - centre) ** 2)


@pytest.mark.slow
def test_rounding_is_warned_about_in_float32_only(dtype, recwarn):
    def notes(offset, centre):
        problem = jaxsa.Problem(_offset, [centre], args=(offset, centre))
        return " ".join(jaxsa.sweep(jaxsa.Grid(problem, chains=4, steps=300)).notes)

    assert notes(0.0, 0.0) == ""
    if dtype == "float64":
        assert notes(1e8, 0.0) + notes(0.0, 1e8) == ""
        assert not recwarn
    else:
        assert "energy changes are so small" in notes(1e8, 0.0)
        assert "moves are so small" in notes(0.0, 1e8)
        assert ["jax_enable_x64" in str(warning.message) for warning in recwarn] == [True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"d": 0}, "d must be at least 1, got 0"),
        ({"d": [1, 5]}, "has 4 .* got d=5"),
        ({"d": 1.5}, "d must be a whole number, got 1.5"),
        ({"d": True}, "whole number"),
        ({"d": []}, "d is empty"),
        ({"sigma2": []}, "sigma2 is empty"),
        ({"sigma2": [1, 0]}, "sigma2 must be finite and positive, got 0"),
        ({"sigma2": np.nan}, "got nan"),
        ({"sigma2": "0.1"}, "real numbers"),
        ({"sigma2": [[1, 2]]}, "list of numbers"),
        ({"sigma2": 1e-60}, "range of float32"),
        ({"schedule": -1}, "temperature must be"),
        ({"temperature": 1}, "schedule="),
        ({"chain": 4}, "did you mean 'chains'"),
        ({"chains": 0}, "chains must be"),
        ({"steps": -1}, "steps must be"),
        ({"seed": 2**32}, "seed must be between"),
        ({"seed": 0.5}, "whole number"),
        ({"variance": "per-coordinate"}, "did you mean 'per_coordinate'"),
        ({"kernel": "fast"}, "choose from"),
        ({"dtype": "float64"}, "jax_enable_x64"),
        ({"trace": "x"}, "also give trace_every"),
        ({"trace_every": 10, "trace": "energies"}, "did you mean 'energy'"),
        ({"trace_every": 10**6}, "trace_every must be between"),
        ({"starts": np.zeros(4)}, "leading axes"),
        ({"starts": np.zeros((256, 3))}, "one state of this problem"),
        ({"starts": [[0] * 4, [0, 0, 1e9, 0]], "chains": 2}, r"start 1\): coordinate 2"),
        ({"problem": _roots}, "must be a jaxsa.Problem"),
        ({"problem": jaxsa.Problem(jaxsa.numpy_energy(sum), [1]), "kernel": "local"}, "the terms"),
    ],
)
def test_bad_grids_are_refused_before_compiling(options, message, compilations):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsa.Grid(**{"problem": springs(4), **options})
    assert not compilations


def test_a_trace_too_large_to_hold_is_refused_with_its_size(compilations):
    grid = jaxsa.Grid(springs(100), chains=4096, steps=10**8, trace_every=1, trace="x")
    with pytest.raises(ValueError, match="trace takes 164 TB"):
        jaxsa.sweep(grid)
    assert not compilations
