"""Figures show the numbers that they are given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import LogNorm

import jaxsa
from jaxsa import plots
from jaxsa._core.tree import evolve
from tests.stored import FIXTURES


@pytest.fixture
def result():
    yield jaxsa.load(FIXTURES / "result-format-1.nc")
    plt.close("all")


def medians(ax):
    return [one.get_segments()[0][0, 1] for one in ax.collections if hasattr(one, "get_segments")]


def test_violins_mark_each_cells_median(result):
    ax = plt.subplots()[1]
    assert plots.violins(result, "energy", ax=ax) is ax
    assert medians(ax) == pytest.approx(np.median(result.energy[0], axis=-1))
    assert [text.get_text() for text in ax.get_legend().texts] == ["σ² = 0.01", "σ² = 0.1"]


def test_violins_of_wide_equal_and_missing_values(result):
    odd = evolve(result, energy=np.array([[[1e-6, 1e-6, 1e-6], [10, 1000, np.inf]]]))
    ax = plots.violins(odd, "energy")
    assert medians(ax) == pytest.approx([-6, 2]) and "1 chains not finite" in ax.get_xlabel()
    assert ax.yaxis.get_major_formatter()(-6, 0) == "$10^{-6}$"


def test_cells_are_means_in_rising_order(result):
    ax = plots.cells(evolve(result, sigma2=result.sigma2[::-1]), "acceptance")
    expected = result.acceptance[0].mean(axis=-1)[::-1]
    np.testing.assert_allclose(ax.images[0].get_array()[:, 0], expected, rtol=1e-6)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0.01", "0.1"]


def test_progress_draws_the_chosen_sigma2(result):
    ax = plots.progress(result, 0.1)
    (acceptance,), (best,) = (one.lines for one in ax.figure.axes)
    assert acceptance.get_ydata() == pytest.approx(result.trace.acceptance[0, 1].mean(axis=0))
    assert best.get_ydata() == pytest.approx(np.median(result.trace.best_energy[0, 1], axis=0))


def test_a_map_has_the_first_coordinate_across(result):
    ax = plots.heatmap(lambda x: x[0] - 10 * x[1], [(0, 2), (0, 1)], zoom=(0.5, 1), points=3)
    assert ax.collections[0].get_array().tolist() == [[0, 1, 2], [-5, -4, -3], [-10, -9, -8]]
    assert ax.patches[0].get_bbox().bounds == (0.5, 0.5, 0.5, 0.5)


def test_contours_lie_at_their_levels_on_a_log_scale(result):
    problem = jaxsa.Problem(jaxsa.numpy_energy(lambda x: x @ x), bounds=[(-1, 1)] * 2)
    (drawn,) = plots.contours(problem, levels=4, points=100).collections
    assert isinstance(drawn.norm, LogNorm)
    for level, path in zip(drawn.levels, drawn.get_paths(), strict=True):
        assert np.median((path.vertices**2).sum(axis=1)) == pytest.approx(level, rel=0.05)


def test_an_octahedron_has_twelve_bonds(result):
    ax = plots.cluster(np.vstack([np.eye(3), -np.eye(3)]))
    ax.figure.canvas.draw()
    bonds, atoms = ax.collections
    assert len(bonds.get_segments()) == 12 and atoms.get_array().tolist() == [4] * 6
    assert len(plots.cluster(result).collections[-1].get_array()) == 4


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda result: plots.progress(result, 0.5), "one of the result's"),
        (lambda result: plots.progress(evolve(result, trace=None)), "trace_every"),
        (lambda result: plots.cells(result, "eror"), "did you mean 'error'"),
        (lambda result: plots.heatmap(jaxsa.problems.rastrigin(3)), "a map needs 2"),
        (lambda result: plots.heatmap(jaxsa.problems.rosenbrock(2)), "two finite"),
        (lambda result: plots.contours(lambda x: x[0] * np.nan, (0, 1)), "NaN or infinite"),
        (lambda result: plots.cluster(np.zeros((5, 2))), "rows of x, y and z"),
        (lambda result: plots.cluster(result, ax=plt.subplots()[1]), "3-D axes"),
    ],
)
def test_what_cannot_be_drawn_is_refused(result, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(result)
