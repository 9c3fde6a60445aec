"""Heat capacity and free energy against closed forms."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsa
from jaxsa import cooperation, diagnostics, problems, schedules
from jaxsa._core.tree import evolve
from tests.support import assert_agrees, assert_disagrees, normal_starts, springs

slow = pytest.mark.slow
N = 4
LADDER = cooperation.replica_exchange(np.geomspace(1, 8, 4), every=16)


def z(estimate, exact):
    """The largest number of standard errors by which it misses."""
    return np.max(abs(estimate.value - exact) / np.maximum(estimate.standard_error, 1e-12))


def spring_free_energy(temperature):
    return -N / 2 * temperature * np.log(2 * np.pi * temperature)


def run(**options):
    defaults = {"sigma2": 2, "schedule": 0.5, "cooperation": LADDER, "chains": 256, "steps": 4096}
    defaults |= {"trace_every": 16, "trace": "energy", "problem": springs(N, x0=np.zeros(N))}
    return jaxsa.sweep(jaxsa.Grid(**defaults | options))


@pytest.fixture(scope="module")
def ladder():
    return run()


def assert_springs(result):
    heat = diagnostics.heat_capacity(result)
    exact = spring_free_energy(heat.temperature)
    free = diagnostics.free_energy(result, reference=exact[-1])
    assert z(heat, N / 2) < 5 < z(heat, 1.2 * N / 2)
    assert z(free, exact) < 5 < z(free, exact + 0.05 * (heat.temperature[-1] - heat.temperature))


@slow
def test_springs_on_a_ladder_also_from_a_file(ladder, tmp_path):
    assert_springs(ladder)
    ladder.save(tmp_path / "run.nc")
    value, _ = estimate = pickle.loads(
        pickle.dumps(diagnostics.free_energy(jaxsa.load(tmp_path / "run.nc")))
    )
    np.testing.assert_allclose(value, diagnostics.free_energy(ladder).value, rtol=1e-5)
    np.testing.assert_allclose(estimate.temperature, [0.5, 1, 2, 4])
    line = jaxsa.plots.thermodynamics(ladder, "free_energy").lines[0]
    np.testing.assert_allclose(line.get_ydata(), value[0, 0], rtol=1e-5)


@slow
def test_energies_from_other_temperatures_than_stated_get_no_number(ladder):
    energy = ladder.trace.energy.copy()
    energy[:, :, 1::4] *= 1.2
    with pytest.warns(jaxsa.SweepWarning, match="from 0.5 to 2, the chains are not at equilibrium"):
        found = diagnostics.free_energy(evolve(ladder, trace=evolve(ladder.trace, energy=energy)))
    assert np.isnan(found.value[0, 0]).tolist() == [True, True, True, False]


def cooled(size=256, end=0.4, **options):
    options = {
        "chains": 16 * size,
        "steps": 1024,
        "schedule": schedules.geometric(4, end),
        **options,
    }
    starts = normal_starts(options["chains"], N, 4)
    return run(
        cooperation=cooperation.population(size, every=32), trace_every=32, starts=starts, **options
    )


@slow
def test_springs_in_a_population():
    assert_springs(cooled())


def _two_levels(x):
    return jnp.where(x > 0.25, 1.0, 0.0)


@slow
def test_the_peak_of_a_two_level_system_and_honest_errors():
    rungs = cooperation.replica_exchange(np.geomspace(1, 10, 8), every=16)
    problem = problems.separable(_two_levels, 6, bounds=(0, 1))
    result = run(problem=problem, sigma2=np.full(32, 0.05), schedule=0.15, cooperation=rungs)
    heat, free = diagnostics.heat_capacity(result), diagnostics.free_energy(result)
    T = heat.temperature
    upper, log_z = special.expit(np.log(3) - 1 / T), 6 * np.log1p(3 * np.exp(-1 / T))
    for found, exact in (heat, 6 * upper * (1 - upper) / T**2), (free, -T * (log_z - log_z[-1])):
        scores = (found.value - exact)[..., :-1] / found.standard_error[..., :-1]
        assert 0.7 < np.sqrt((scores**2).mean()) < 1.4
    assert z(heat, 6 * special.expit(-1 / T) * special.expit(1 / T) / T**2) > 10


@slow
def test_too_little_overlap_gets_a_warning_and_no_number():
    result = run(
        cooperation=cooperation.replica_exchange([1, 2, 2000, 4000], every=16),
        schedule=0.01,
        sigma2=0.04,
    )
    for estimate in diagnostics.heat_capacity, diagnostics.free_energy:
        with pytest.warns(
            jaxsa.SweepWarning, match="from 0.01 to 0.02, the energies .* overlap too"
        ):
            assert np.isnan(estimate(result).standard_error[0, 0]).tolist() == [
                True,
                True,
                False,
                False,
            ]


@slow
@pytest.mark.unoptimized
def test_too_few_families_get_a_warning_and_no_number():
    result = cooled(16, 0.01, steps=128)
    with pytest.warns(jaxsa.SweepWarning) as caught:
        assert np.isnan(diagnostics.heat_capacity(result).value).all()
    assert any("too few families" in str(one.message) for one in caught)


@slow
@pytest.mark.unoptimized
def test_one_team_has_no_standard_error():
    with pytest.warns(jaxsa.SweepWarning, match="one team"):
        found = diagnostics.heat_capacity(run(chains=4))
    assert np.isnan(found.standard_error).all() and np.isfinite(found.value).all()


@slow
def test_other_runs(ladder):
    assert (
        z(
            diagnostics.heat_capacity(run(trace=None, trace_every=None, chains=4096, steps=512)),
            N / 2,
        )
        < 5
    )
    alone = run(cooperation=None)
    assert z(diagnostics.heat_capacity(alone), N / 2) < 5
    with pytest.raises(ValueError, match="needs several temperatures"):
        diagnostics.free_energy(alone)
    cooling = evolve(ladder.trace, temperature=np.linspace(2, 1, len(ladder.trace.temperature)))
    with pytest.raises(ValueError, match="only a population stays at equilibrium"):
        diagnostics.heat_capacity(evolve(ladder, trace=cooling))


@slow
@pytest.mark.parametrize("drawn_at", [2.0, 3.0])
def test_a_population_is_reweighted_from_its_starts_to_its_first_temperature(drawn_at):
    """Starts that are not of the schedule's first temperature are the negative control."""
    wells = problems.separable(lambda x: x**2 / 2, 16, x0=np.zeros(16))
    grid = jaxsa.Grid(
        wells,
        schedule=schedules.geometric(2, 0.5),
        steps=512,
        chains=64 * 128,
        starts=normal_starts(64 * 128, 16, drawn_at),
        cooperation=cooperation.population(128),
        trace_every=64,
    )
    result = jaxsa.sweep(grid)
    hottest = result.trace.energy[0, 0, :, 0].reshape(64, 128).astype(float)
    temperature = result.trace.temperature[0]
    compare = assert_agrees if drawn_at == 2 else assert_disagrees
    compare(hottest.mean(axis=1), 8 * temperature)
    compare(hottest.var(axis=1, ddof=1) / temperature**2, 8)
