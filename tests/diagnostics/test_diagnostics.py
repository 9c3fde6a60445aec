import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxsa
from jaxsa import diagnostics
from jaxsa._core.tree import evolve
from tests.support import normal_starts, springs


def ar1(phi, chains, records, seed=0):
    """Stationary, with unit variance."""
    noise = np.random.default_rng(seed).normal(size=(chains, records))
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], noise)


def exact(phi, count):
    time = (1 + phi) / (1 - phi)
    return {
        diagnostics.autocorrelation_time: time,
        diagnostics.effective_sample_size: count / time,
        diagnostics.second_eigenvalue: abs(phi),
        diagnostics.mean_absolute_change: 2 * np.sqrt((1 - phi) / np.pi),
    }


@pytest.mark.slow
@pytest.mark.parametrize("chains", [1, 50])
@pytest.mark.parametrize("phi", [-0.5, 0.3, 0.9])
def test_ar1(phi, chains):
    series = 1e4 + ar1(phi, chains, 60_000 // chains)
    for function, value in exact(phi, series.size).items():
        estimate = function(series)
        assert abs(estimate.value - value) < 5 * estimate.standard_error, function
        assert abs(estimate.value - exact(0.7, series.size)[function]) > 5 * estimate.standard_error
    rho = diagnostics.autocorrelation(series, lags=10)
    assert np.all(abs(rho.value - phi ** np.arange(11)) <= 5 * rho.standard_error)


@pytest.mark.parametrize("chains", [2, 16])
@pytest.mark.slow
def test_standard_errors_match_the_scatter_of_repeats(chains):
    cells = np.array([ar1(0.8, chains, 16_000 // chains, seed) for seed in range(40)])
    for function in exact(0.8, 1):
        value, error = function(cells)
        assert 0.6 < value.std() / error.mean() < 1.6, function


def test_the_second_eigenvalue_is_the_slower_of_two_modes():
    series = ar1(0.95, 64, 8000) + 2 * ar1(0.3, 64, 8000, seed=1)
    assert diagnostics.second_eigenvalue(series).value == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("function", exact(0, 1))
def test_a_short_or_stuck_cell_gets_a_warning_and_no_number(function):
    apart = ar1(0.5, 20, 1000) + 5 * np.arange(20)[:, None]
    with pytest.warns(
        jaxsa.SweepWarning, match=r"cells \[\(1,\), \(2,\)\], the chains are too short"
    ):
        value, error = function([ar1(0.5, 20, 1000), ar1(0.99, 20, 1000), apart])
    assert np.isnan(value).tolist() == np.isnan(error).tolist() == [False, True, True]
    with pytest.warns(jaxsa.SweepWarning, match="never changes"):
        assert np.isnan(function(np.full(500, 0.1)).value)


@pytest.mark.slow
def test_on_a_sweep_mixing_is_best_at_a_middling_variance():
    grid = jaxsa.Grid(
        springs(),
        sigma2=[0.2, 6, 150],
        chains=32,
        steps=4000,
        starts=normal_starts(32),
        trace_every=1,
    )
    result = jaxsa.sweep(grid)
    time = diagnostics.autocorrelation_time(result, discard=100).value
    assert time.shape == (1, 3)
    assert time.argmin() == 1
    assert len(jaxsa.plots.autocorrelation(result).lines) == 3
    plt.close("all")

    def thinned(every):
        trace = result.trace
        kept = slice(every - 1, None, every)
        return evolve(
            result, trace=jaxsa.Trace(every, trace.temperature[kept], trace.energy[..., kept])
        )

    with pytest.warns(jaxsa.SweepWarning, match=r"\[\(0, 1\)\], the records are too far apart"):
        coarse = diagnostics.autocorrelation_time(thinned(4)).value
    np.testing.assert_allclose(coarse[0, [0, 2]], time[0, [0, 2]], rtol=0.1)
    with pytest.raises(ValueError, match="trace_every=1"):
        diagnostics.mean_absolute_change(thinned(4))
    with pytest.raises(ValueError, match="no energy trace"):
        diagnostics.autocorrelation(evolve(result, trace=None))
    cooling = evolve(result, trace=evolve(result.trace, temperature=np.linspace(2, 1, 4000)))
    with pytest.warns(jaxsa.SweepWarning, match="temperature changes"):
        diagnostics.autocorrelation(cooling)


@pytest.mark.parametrize(
    ("series", "message"), [([1, 2, np.nan, 3], "NaN"), ([1, 2], "at least 4")]
)
def test_bad_series(series, message):
    with pytest.raises(ValueError, match=message):
        diagnostics.autocorrelation(series)


def test_a_transient_that_swamps_the_variance_gets_no_number():
    series = ar1(0.9, 20, 4000) + 300 * 0.5 ** np.arange(4000.0).clip(max=99)
    with pytest.warns(jaxsa.SweepWarning, match="discard more"):
        assert np.isnan(diagnostics.autocorrelation_time(series).value)
    assert diagnostics.autocorrelation_time(series, discard=20).value == pytest.approx(19, rel=0.25)
