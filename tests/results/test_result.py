import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsa
from jaxsa._core.tree import evolve
from jaxsa._results.table import plus_minus
from tests.runner.test_sweep import mixed_grid

pytestmark = pytest.mark.unoptimized


@pytest.fixture(scope="module")
def result():
    return jaxsa.sweep(mixed_grid())


@pytest.mark.parametrize(
    ("mean", "sd", "text"),
    [
        (-146.912, 4.81, "-146.9 ± 4.8"),
        (0.25712, 0.0141, "0.257 ± 0.014"),
        (4.2e-6, 1.1e-6, "4.2e-06 ± 1.1e-06"),
        (1.0, 0.0, "1 ± 0"),
        (np.inf, np.nan, "inf"),
    ],
)
def test_means_are_rounded_to_their_spread(mean, sd, text):
    assert plus_minus(mean, sd) == text


def test_the_table_has_a_row_for_each_cell(result):
    rows = repr(result).splitlines()[2:]
    assert [row.split()[:2] for row in rows] == [
        ["12", "0.01"],
        ["12", "0.1"],
        ["1", "0.01"],
        ["1", "0.1"],
    ]
    best = result.best_energy[1, 0].astype(float)
    assert plus_minus(best.mean(), best.std(ddof=1)) in rows[2]
    assert result._repr_html_().count("<tr>") == 5
    assert "&lt;b&gt;" in evolve(result, name="<b>")._repr_html_()


def test_errors_are_against_the_known_minimum(result):
    assert result.relative_error is None
    shifted = evolve(result, minimum=-4.0)
    np.testing.assert_allclose(shifted.error, result.best_energy + 4)
    np.testing.assert_allclose(shifted.relative_error, result.best_energy / 4 + 1)
    assert evolve(result, minimum=None).error is None


def test_xarray_labels_the_axes(result):
    data = result.to_xarray()
    np.testing.assert_array_equal(data.best_x.sel(d=1, sigma2=0.01), result.best_x[1, 0])
    np.testing.assert_array_equal(data.trace_energy.sel(step=300), result.energy)
    assert data.temperature.sel(step=300) == pytest.approx(0.2)


def test_plots_draw_the_results_numbers(result):
    line = result.plot("acceptance").lines[0]
    assert line.get_xdata().tolist() == [1, 12]
    np.testing.assert_allclose(
        line.get_ydata().astype(float), result.acceptance[::-1, 0].mean(-1), 1e-6
    )
    line = jaxsa.plots.trace(result).lines[3]
    np.testing.assert_allclose(line.get_ydata(), np.median(result.trace.best_energy[1, 1], axis=0))
    with pytest.raises(ValueError, match="did you mean 'acceptance'"):
        result.plot("accept")
    plt.close("all")
