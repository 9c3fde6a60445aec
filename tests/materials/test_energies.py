"""Periodic boxes, species and embedded atoms give the right energies, changes and gradients."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsa
from jaxsa import problems
from jaxsa._core import jax_internals
from jaxsa._engine.admission import traced
from jaxsa.problems._metals import GUPTA, SUTTON_CHEN
from tests.materials.systems import KINDS, SKEWED, alloy, by_hand, mixed, points, well

pytestmark = pytest.mark.unoptimized
BOX, SLAB = np.diag([3.0, 4, 5]), [SKEWED[0], SKEWED[1], None]
CASES = {
    "box": (lambda: problems.pairwise(well, 8, periodic=[3, 4, 5]), (well, BOX)),
    "wire": (lambda: problems.pairwise(well, 8, periodic=[None, 4, 0]), (well, BOX[1:2])),
    "slab": (
        lambda: problems.pairwise(well, 8, periodic=SLAB, cutoff=1.8),
        (well, SKEWED[:2], 1.8),
    ),
    "skewed mixture": (
        lambda: problems.pairwise(mixed, 8, periodic=SKEWED, cutoff=1.7, species=KINDS),
        (mixed, SKEWED, 1.7, KINDS),
    ),
    "alloy": (alloy, (mixed, (), np.inf, KINDS, True)),
    "periodic alloy": (
        lambda: alloy(periodic=SKEWED, cutoff=1.7),
        (mixed, SKEWED, 1.7, KINDS, True),
    ),
}
QUICK = "skewed mixture", "periodic alloy"
every_case = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CASES]
)


@functools.cache
def structure_of(name):
    return traced(jaxsa.Grid(CASES[name][0]())).grid.problem.structure


@pytest.mark.slow
@every_case
def test_the_energy_and_its_gradient(name, float64):
    x, structure = np.random.default_rng(1).uniform(-3, 6, (8, 3)), structure_of(name)
    x[:5] = points(5)
    expected = by_hand(x, *CASES[name][1])
    energy, gradient = jax.jit(jax.value_and_grad(structure.energy))(x)
    again, forces = jax.jit(structure.energy_and_gradient)(x)
    in_python = CASES[name][0]().energy.in_python(x)
    np.testing.assert_allclose([energy, again, in_python], expected, rtol=1e-11)
    np.testing.assert_allclose(forces, gradient, rtol=1e-9, atol=1e-11)


@functools.cache
def compiled_change(name):
    return jax.jit(lambda x, sites, new: structure_of(name).change(x, sites, x[sites], new))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 10**6), order=st.permutations(range(8)), d=st.sampled_from([1, 3]))
def test_a_change_is_the_difference_of_full_energies(name, seed, order, d):
    random, sites = np.random.default_rng(seed), np.array(order[:d], np.int32)
    before = points(seed=seed)
    after = before.copy()
    after[sites] += random.normal(size=(d, 3)) * random.choice([0.05, 0.5, 3])
    with jax.enable_x64(True):
        old, new = (by_hand(x, *CASES[name][1]) for x in (before, after))
        change = compiled_change(name)(before, sites, after[sites])
    assert float(change) == pytest.approx(new - old, rel=1e-9, abs=1e-10)


@pytest.mark.slow
def test_a_large_metal_is_summed_in_strips(float64):
    x = points(521, spacing=2.6)
    r = np.sqrt(((x[:, None] - x[None]) ** 2).sum(-1)) / 2.556 + np.diag(np.full(521, np.inf))
    band = np.sqrt((1.224**2 * np.exp(-2 * 2.278 * (r - 1))).sum(1)).sum()
    expected = (0.0855 * np.exp(-10.96 * (r - 1))).sum() - band
    assert float(jax.jit(problems.gupta("Cu521"))(x)) == pytest.approx(expected, rel=1e-11)


def _by_dict(r2, a, b):
    return {("Ar", "Ar"): 1.0, ("Ar", "Kr"): 2.0, ("Kr", "Kr"): 7.0}[a, b] * jnp.exp(-r2)


def test_traces_that_differ_only_in_numbers_become_one():
    problem = problems.pairwise(_by_dict, 3, species=["Kr", "Ar", "Kr"], length=1)
    term = traced(jaxsa.Grid(problem)).grid.problem.energy.term
    names = [one.primitive.name for one in jax_internals.all_equations(term.code.jaxpr)]
    assert names.count("exp") == 1 and "gather" not in names
    assert float(jax.jit(problem)(np.zeros((3, 3)))) == 11
    assert float(jax.jit(problem.replace(species="Ar2Kr"))(np.zeros((3, 3)))) == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "table", [np.arange(100.0).reshape(10, 10), jnp.arange(100.0).reshape(10, 10)]
)
def test_many_species(table):
    problem = problems.pairwise(lambda r2, a, b: table[a, b] + r2, 10, species=range(9, -1, -1))
    assert float(jax.jit(problem)(np.zeros((10, 3)))) == np.triu(table, 1).sum()


def _per_atom_in_bulk(pair, embedded, bond):
    cells = np.indices([17] * 3).reshape(3, -1).T - 8
    r = bond / 2**0.5 * np.linalg.norm(cells[(cells.sum(1) % 2 == 0) & cells.any(1)], axis=1)
    return pair(r).sum() / 2 + embedded(r)


# Measured cohesive energies in eV (Kittel), to which both potentials were fitted.
COHESION = {"Ag": 2.95, "Al": 3.39, "Au": 3.81, "Cu": 3.49, "Ir": 6.94, "Ni": 4.44}
COHESION |= {"Pb": 2.03, "Pd": 3.89, "Pt": 5.84, "Rh": 5.75}


@pytest.mark.parametrize("element", COHESION)
def test_the_parameters_give_the_measured_crystal(element):
    (A, xi, p, q, r0), (m, n, c, depth, side) = GUPTA[element], SUTTON_CHEN[element]
    gupta = (
        lambda r: 2 * A * np.exp(-p * (r / r0 - 1)),
        lambda r: (
            -xi * np.exp(-2 * q * (r[r < 2.35 * r0] / r0 - 1)).sum() ** 0.5
        ),  # Fitted to five shells.
    )
    sutton_chen = (
        lambda r: depth * (side / r) ** m,
        lambda r: -depth * c * ((side / r) ** n).sum() ** 0.5,
    )
    for terms in gupta, sutton_chen:
        short, energy, long = (_per_atom_in_bulk(*terms, k * r0) for k in (0.98, 1, 1.02))
        assert short > energy < long and -energy == pytest.approx(COHESION[element], rel=0.025)


REFUSALS = {
    "give both in the same units": lambda: problems.pairwise(well, 4, periodic=3e-10, cutoff=2.5),
    "skewed box needs a cutoff": lambda: problems.pairwise(well, 4, periodic=SKEWED),
    "periodic box needs a cutoff": lambda: problems.gupta("Cu4", periodic=10),
    "n must be at least 2": lambda: problems.gupta("Cu"),
    "finite and independent": lambda: problems.pairwise(well, 4, periodic=np.ones((3, 3))),
    "must be 3 positive sides": lambda: problems.pairwise(well, 4, periodic=[3, 3]),
    "another period": lambda: problems.pairwise(
        well, 4, periodic=3, bounds=(0, 2), boundary="wrap"
    ),
    "one entry for each of the 4 sites, got 8": lambda: problems.pairwise(mixed, 4, species=KINDS),
    "either indices or species": lambda: problems.pairwise(mixed, 8, species=KINDS, indexed=True),
    "no Gupta parameters for 'Xx'": lambda: problems.gupta("Cu3Xx2"),
    "no Gupta parameters for 'Ag-Cu'": lambda: problems.gupta("Cu3Ag2"),
    "expected a formula": lambda: problems.gupta("cu38"),
    "unknown element 'Fe'": lambda: problems.sutton_chen("Fe13"),
    "for one element": lambda: problems.sutton_chen("Cu3Au"),
    "no c for p=11": lambda: problems.sutton_chen(13, p=11),
    "all 2 sites are frozen": lambda: problems.lennard_jones(2, frozen=[True, True]),
    "look like flags": lambda: problems.lennard_jones(4, frozen=[0, 1, 1, 0]),
    "between -4 and 3": lambda: problems.lennard_jones(4, frozen=[4]),
    "which is random here": lambda: jaxsa.Grid(problems.lennard_jones(4, frozen=[0])),
    "only 6 of the sites": lambda: jaxsa.Grid(alloy(x0=points(), frozen=[0, 1]), d=7),
    "boundary has 2 rules": lambda: problems.rastrigin(3, boundary=["wrap", "reject"]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_a_record_is_not_claimed_for_an_altered_cluster():
    assert problems.lennard_jones(13, cutoff=2.5).minimum is None
    assert problems.lennard_jones(13).replace(periodic=9).minimum is None
    assert problems.lennard_jones(13, species="Ar13").minimum == -44.326801


def test_the_start_and_the_container_follow_the_box():
    slab = problems.lennard_jones(8).replace(periodic=[20, 30, None])
    x = slab.x0.sample(np.random.default_rng(0), 1000).reshape(-1, 3)
    np.testing.assert_allclose([x.min(0), x.max(0)], [[0, 0, -1], [20, 30, 1]], atol=0.03)
    assert slab.bounds[:3].tolist() == [[-np.inf, np.inf]] * 2 + [[-1.5, 1.5]]
    assert slab.replace(periodic=None).energy.lattice is None
    far = problems.lennard_jones(8, x0=points() + 100)
    assert (abs(far.bounds - 101) < 3).all()
