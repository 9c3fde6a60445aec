import numpy as np
import pytest

import jaxsa
from jaxsa import moves
from tests.support import assert_agrees, assert_identical, kernels, springs
from tests.tuning.test_tuning import _stiff


@pytest.mark.slow
@kernels()
def test_the_variance_finds_its_target_and_is_exact_once_frozen(kernel):
    move = moves.adaptive(until=2500)
    grid = jaxsa.Grid(
        springs(x0=[0]), sigma2=[6e-3, 6e3], chains=1024, steps=3000, move=move, **kernel
    )
    result = jaxsa.sweep(grid)
    final = result.sigma2[None, :, None] * result.adapted["sigma2_factor"]
    np.testing.assert_allclose(np.median(final, axis=-1), 5.84, rtol=0.05)  # Acceptance 0.44.
    assert_agrees(result.energy, 0.5)
    assert "σ² adapted" in repr(result)
    frozen = jaxsa.sweep(grid.replace(steps=2500))
    np.testing.assert_array_equal(frozen.adapted["sigma2_factor"], result.adapted["sigma2_factor"])


WIDTHS = np.array([0.01, 1, 100, 1])


def wells(**options):
    bounds = [(-1e4, 1e4)] * 3 + [(0, 0)]
    options = {"args": (WIDTHS**-2,), "x0": np.zeros(4), "bounds": bounds, **options}
    return jaxsa.problems.separable(_stiff, 4, indexed=True, **options)


@kernels(quick=[])
def test_sites_learn_their_own_variance_and_weight(kernel):
    move = moves.adaptive_weights(moves.adaptive(per_site=True, target=0.5, rate=0.1))
    grid = jaxsa.Grid(wells(), sigma2=1, chains=64, steps=3000, move=move, **kernel)
    result = jaxsa.sweep(grid)
    factor, weights = (result.adapted[name][0, 0] for name in ("sigma2_factor", "weights"))
    np.testing.assert_allclose(np.median(factor[:, :3], axis=0), 4 * WIDTHS[:3] ** 2, rtol=0.3)
    assert (factor[:, 3] == 1).all()  # A pinned site teaches nothing, and gains nothing.
    np.testing.assert_allclose(weights[:, 3], 0.2 / 4, rtol=1e-5)
    np.testing.assert_allclose(weights.sum(-1), 1, rtol=1e-5)
    assert result.acceptance.mean() < 0.56  # It would be 0.625 if it were drawn as often as others.
    assert result.to_xarray().adapted_weights.dims[-1] == "site"
    chunked = jaxsa.sweep(grid, chunk=77)
    assert_identical(chunked, result)
    np.testing.assert_array_equal(chunked.adapted["weights"], result.adapted["weights"])


@pytest.mark.slow
def test_a_flat_reflecting_box_does_not_make_the_variance_run_away():
    flat = springs(stiffness=0.0, bounds=(0, 1), boundary="reflect")
    result = jaxsa.sweep(jaxsa.Grid(flat, chains=512, steps=5000, move=moves.adaptive()))
    assert (0.01 * result.adapted["sigma2_factor"]).max() < 20
    assert_agrees(result.x[..., 0] ** 2, 1 / 3)


@pytest.mark.slow
def test_parts_of_a_mixture_adapt_apart(float64):
    parts = [moves.adaptive(target=0.2), moves.adaptive(moves.cauchy(), target=0.6)]
    grid = jaxsa.Grid(
        springs(x0=[0]), sigma2=1, steps=6000, move=moves.mixture(parts), dtype="float32"
    )
    result = jaxsa.sweep(grid)
    assert result.x.dtype == np.float32
    assert np.median(result.adapted["sigma2_factor_0"]) == pytest.approx(
        4 / np.tan(0.1 * np.pi) ** 2, rel=0.1
    )
    assert result.acceptance.mean() == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: moves.adaptive(target=1), "between 0 and 1"),
        (lambda: moves.adaptive(0.44), "must be built with jaxsa.moves"),
        (lambda: moves.adaptive(until=0.5), "whole number"),
        (lambda: moves.adaptive_weights(floor=0), "positive"),
        (lambda: moves.adaptive_weights(moves.weighted([1])), "only once"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
