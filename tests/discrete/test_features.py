"""Discrete problems together with the other features of a sweep."""

import unittest

import dimod.testing
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxsa
from jaxsa import domains, moves, plots, problems
from jaxsa._cli.main import main
from tests.discrete import enumeration as small
from tests.discrete.enumeration import all_states, assert_boltzmann, numbers, sample
from tests.support import assert_identical, finish, python

pytestmark = pytest.mark.slow
J, D = np.triu(np.round(2 * numbers(20, 20)), 1), np.round(10 * abs(numbers(20, 20)))


def _flip_one(key, s):
    i = jax.random.randint(key, (), 0, len(s))
    return moves.Proposal(s.at[i].multiply(-1), change=-2 * s[i] * (jnp.asarray(J + J.T)[i] @ s))


def _mixed(x):
    return ((x["y"] - x["s"]) ** 2).sum() + x["p"] @ x["s"]


GRIDS = {
    "spins in order": lambda: {"problem": problems.ising(J), "order": "cyclic"},
    "large numbers": lambda: {"problem": problems.ising(J * 2**22 + np.sign(J)), "order": "cyclic"},
    "tour": lambda: {"problem": problems.travelling_salesman(D)},
    "own move": lambda: {"problem": problems.ising(J), "move": moves.whole(_flip_one)},
    "mixed": lambda: {
        "problem": jaxsa.Problem(
            _mixed,
            bounds={"y": [(-3, 3)] * 3},
            domain={"s": domains.spins(3), "p": domains.permutation(3)},
        )
    },
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_checkpoint_continues_to_the_result_of_an_unbroken_run(name, tmp_path):
    grid = jaxsa.Grid(
        **GRIDS[name](),
        schedule=jaxsa.schedules.geometric(8, 1),
        chains=40,
        steps=5000,
        trace_every=700,
        trace=["x", "energy", "acceptance", "first"],
        observe={"first": lambda x: jax.tree.leaves(x)[0][0] == 1},
        target=-20,
    )
    whole, path = jaxsa.sweep(grid, progress=False), tmp_path / "run.nc"
    jaxsa.sweep(grid, checkpoint=path, chunk=1234, callback=lambda _: True, progress=False)
    assert jaxsa.load(path).steps == 1234
    assert_identical(jaxsa.sweep(grid, checkpoint=path, chunk=333, progress=False), whole)
    stored = jaxsa.load(path)
    assert_identical(stored, whole)
    assert jax.tree.leaves(stored.trace.x)[0].dtype.kind == "i"
    assert "σ² does not apply to discrete sites" in str(stored)
    assert len(stored.to_dataframe()) == 40


def test_a_checkpoint_of_another_problem_is_refused(tmp_path):
    grid, other = jaxsa.Grid(problems.ising(J), chains=4, steps=100), J.copy()
    jaxsa.sweep(grid, checkpoint=tmp_path / "run.nc")
    other[3, 17] += 1
    for problem in problems.ising(other), problems.qubo(J):
        with pytest.raises(ValueError, match="another grid"):
            jaxsa.sweep(grid.replace(problem=problem), checkpoint=tmp_path / "run.nc")


@pytest.mark.parametrize("name", ["spins in order", "tour", "own move"])
def test_under_jit(name):
    grid = jaxsa.Grid(**GRIDS[name](), schedule=3.0, chains=32, steps=512)
    assert_identical(jax.jit(jaxsa.sweep)(grid), jaxsa.sweep(grid))


def test_many_devices():
    code = """
        import jaxsa
        from tests.discrete.test_features import GRIDS
        from tests.support import assert_identical
        for name in "spins in order", "tour":
            grid = jaxsa.Grid(**GRIDS[name](), schedule=3.0, chains=70, steps=500)
            assert_identical(jaxsa.sweep(grid, devices=3), jaxsa.sweep(grid, devices=1))
    """
    finish(python(code, env={"JAX_NUM_CPU_DEVICES": "3"}))


def _scaled_flip(key, s, scale):
    i = jax.random.randint(key, (), 0, len(s))
    new = s.at[i].multiply(-1)
    return moves.Proposal(new, scale * (small.ising_energy(new) - small.ising_energy(s)))


@pytest.mark.parametrize("kind", ["ising", "in order", "plain", "own move", "tour", "assignment"])
def test_each_instance_has_its_own_law(kind):
    def both(array):
        return jaxsa.each([array, 2 * array])

    def scaled(s, scale):
        return scale * small.ising_energy(s)

    options, energy = {"order": "cyclic" if kind == "in order" else "random"}, small.ising_energy
    if kind == "tour":
        problem, energy = problems.travelling_salesman(both(small.D)), small.tour_energy
    elif kind == "assignment":
        problem = problems.quadratic_assignment(small.FLOWS, both(small.D))
        energy = small.assignment_energy
    elif kind in ("plain", "own move"):
        problem = jaxsa.Problem(scaled, args=(both(1.0),), domain=domains.spins(5))
        options |= {"move": moves.whole(_scaled_flip)} if kind == "own move" else {}
    else:
        problem = problems.ising(both(small.J), both(small.H))
    result = sample(problem, 1.5, 8192, kernel="local", **options)
    for instance, temperature in enumerate([1.5, 0.75]):
        assert_boltzmann(result.x[instance], all_states(problem.domain), energy, temperature)
    lowest = min(map(energy, all_states(problem.domain)))
    np.testing.assert_allclose(jaxsa.quench(result).best[1], [lowest, 2 * lowest], rtol=1e-6)


def test_population_annealing_reaches_the_cold_law():
    problem, states = problems.ising(small.J, small.H), all_states(domains.spins(5))
    result = sample(
        problem,
        jaxsa.schedules.geometric(50, 0.7),
        8192,
        640,
        order="cyclic",
        cooperation=jaxsa.cooperation.population(512, every=32),
    )
    assert_boltzmann(result.x, states, small.ising_energy, 0.7)


def test_a_study_over_problems_of_both_precisions(tmp_path):
    def make_grid(name):
        return jaxsa.Grid(**GRIDS[name](), schedule=3.0, chains=32, steps=300)

    study = jaxsa.Study(make_grid, name=["large numbers", "tour"])
    jaxsa.sweep(study, checkpoint=tmp_path / "study.nc", progress=False)
    results = jaxsa.sweep(study, checkpoint=tmp_path / "study.nc", progress=False)
    for name in study.axes["name"]:
        assert_identical(results.sel(name=name), jaxsa.sweep(make_grid(name)))
    assert len(results.to_dataframe()) == 64


def test_infinite_energies_are_rejected_and_counted():
    def walled(x):
        return jnp.where((x == jnp.arange(20)).any(), jnp.inf, 0) + jnp.asarray(D)[0, x[0]]

    def rotated(key, x):
        new = jax.random.permutation(key, x)
        return moves.Proposal(new, walled(new) - walled(x))

    problem = jaxsa.Problem(walled, np.roll(range(20), 1), domain=domains.permutation(20))
    result = sample(problem, 1e6, 16, 1000, move=moves.whole(rotated))
    assert (result.x != np.arange(20)).all()
    np.testing.assert_allclose(result.nonfinite, 1000 * (1 - result.acceptance), atol=1)
    assert abs(result.acceptance.mean() - 1 / np.e) < 0.02  # The share that has no fixed point.


def test_a_new_problem_brings_its_own_move_and_d_is_explained():
    grid = jaxsa.Grid(problems.ising(J), d=[1, 3], chains=4, steps=50).replace(seed=1)
    result = jaxsa.sweep(grid.replace(problem=problems.travelling_salesman(D)))
    assert any("d does not apply" in note for note in result.notes)
    assert (np.sort(result.x) == np.arange(20)).all()


def test_the_jump_distance_counts_the_sites_that_change():
    flat = jaxsa.Problem(lambda x: 0.0 * x.sum(), domain=domains.choices(10, 7))
    result = sample(flat, chains=64, d=[1, 4])
    np.testing.assert_allclose(result.jump_distance.mean(axis=(1, 2)), [1, 3.5], atol=0.02)


@pytest.mark.sampled
def test_sweep_files(tmp_path, capsys):
    (tmp_path / "ring.txt").write_text("4 4\n1 2 1\n2 3 1\n3 4 1\n4 1 1\n")
    (tmp_path / "model.py").write_text("def energy(x):\n    return -(x * x[::-1]).sum()\n")
    np.savetxt(tmp_path / "distances.csv", 1 - np.eye(4), delimiter=",")
    cases = {
        'name = "read"\npath = "ring.txt"': -4,
        'name = "travelling_salesman"\ndistances = "distances.csv"\n[move]\nname = "shift"': 4,
        'name = "model.py:energy"\ndomain = {name = "choices", n = 2, k = 4}': -18,
    }
    for i, (problem, lowest) in enumerate(cases.items()):
        rest = '[grid]\nchains = 8\nsteps = 100\n[schedule]\nname = "constant"\ntemperature = 1'
        (file := tmp_path / f"{i}.toml").write_text(f"[problem]\n{problem}\n{rest}")
        assert main(["sweep", str(file), "--quiet"]) == 0, capsys.readouterr().err
        assert jaxsa.load(file.with_suffix(".nc")).best[1] == lowest
    assert main(["plot", str(tmp_path / "0.nc")]) == 0
    for _ in range(2):  # The second goes on from the checkpoint.
        assert main(["minimize", str(tmp_path / "ring.txt"), "--time-limit", "20"]) == 0
    rows = (tmp_path / "ring.minima.csv").read_text().splitlines()
    assert rows[1] in ("-4.0,1,-1,1,-1", "-4.0,-1,1,-1,1")


def test_the_figures():
    points, order = numbers(4, 2), [2, 0, 3, 1]
    ax = plots.tour(order, points, ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), points[[*order, 2]])
    ax = plots.lattice([1, -1, -1, 1, 1, 1], (2, 3), ax=Figure().subplots())
    np.testing.assert_array_equal(ax.images[0].get_array(), [[1, 0, 0], [1, 1, 1]])
    with pytest.raises(ValueError, match="second time"):
        plots.tour([0, 0, 1, 2], points)
    with pytest.raises(ValueError, match="rows, columns"):
        plots.lattice(np.ones(6))


@pytest.mark.sampled
def test_figures_name_sigma2_only_where_it_applies():
    def words_in_figures(problem):
        result = jaxsa.sweep(jaxsa.Grid(problem, chains=4, steps=64, trace_every=16))
        for draw in plots.summary, plots.trace, plots.progress, plots.violins:
            ax = draw(result, ax=Figure().subplots())
            legend = ax.get_legend().get_texts() if ax.get_legend() else []
            yield " ".join([ax.get_title(), *(text.get_text() for text in legend)])

    assert not any("σ²" in words for words in words_in_figures(problems.ising(J)))
    assert all("σ²" in words for words in words_in_figures(problems.rosenbrock(4)))


@dimod.testing.load_sampler_bqm_tests(jaxsa.DimodSampler)
class TestDimodsOwn(unittest.TestCase):
    def test_the_interface(self):
        dimod.testing.assert_sampler_api(jaxsa.DimodSampler())


LABELS = ["a", ("b", 1), 7, frozenset("c"), 0]


def _model():
    couplings = {(LABELS[i], LABELS[j]): small.J[i, j] for i, j in np.argwhere(small.J)}
    return dimod.BQM(dict(zip(LABELS, small.H, strict=True)), couplings, 2.5, "SPIN")


@pytest.mark.parametrize("vartype", ["SPIN", "BINARY"])
def test_the_sampler_has_the_boltzmann_law_under_any_labels(vartype):
    model = _model().change_vartype(vartype, inplace=False)
    options = {"num_reads": 4096, "num_sweeps": 100, "beta_range": (0.8, 0.8), "seed": 1}
    found = jaxsa.DimodSampler().sample(model, **options)
    dimod.testing.assert_sampleset_energies(found, model)
    values = found.record.sample[:, [found.variables.index(label) for label in LABELS]]
    states = all_states(domains.spins(5))
    assert_boltzmann(np.where(values > 0, 1, -1), states, small.ising_energy, 1.25)
    assert found == jaxsa.DimodSampler().sample(model, **options)
    assert found != jaxsa.DimodSampler().sample(model, **options | {"seed": None})


def test_the_sampler_starts_where_it_is_told_and_ends_low():
    sampler, starts = jaxsa.DimodSampler(), [{"y": 1, "x": 1}, {"x": -1, "y": -1}]
    found = sampler.sample_ising({}, {"xy": -1}, initial_states=starts, beta_range=(50, 50))
    assert list(found.samples(sorted_by=None)) == starts
    lowest = dimod.ExactSolver().sample(_model()).first.energy
    assert sampler.sample(_model(), num_reads=8, seed=0).first.energy == pytest.approx(lowest)
    with pytest.raises(ValueError, match="beta_range"):
        sampler.sample(_model(), beta_range=(0, 1))
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning):
        sampler.sample(_model(), num_sweeps=0, chain_strength=1)


def test_the_sampler_names_the_extra_that_it_needs():
    code = """
        import sys
        sys.modules["dimod"] = None
        from jaxsa import *
        try:
            DimodSampler()
        except ImportError as error:
            print(error)
    """
    assert "jaxsa[dimod]" in finish(python(code))
