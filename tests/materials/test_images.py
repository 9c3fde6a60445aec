"""Any cutoff in any cell: energies, changes and gradients against ASE's neighbour list."""

import ase.build
import jax
import numpy as np
import pytest
from ase.neighborlist import primitive_neighbor_list
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxsa
from jaxsa import moves, problems
from jaxsa._core.lattice import read_lattice
from jaxsa._engine.admission import traced
from tests.materials.systems import SKEWED, points
from tests.support import assert_agrees, assert_disagrees

slow = pytest.mark.slow
SHEAR = np.array([[1, 0, 0], [3, 1, 0], [-2, 5, 1]])
KINDS = np.array([0, 1, 1, 0, 1])


def pair(r2, a, b):
    return (1 + a + b) / (1 + r2)


def density(r2, a, b):
    return (1 + a + 3 * b) / (1 + r2) ** 2


def embedding(rho, a):
    return -(1 + a / 4) * rho**0.5


def by_ase(x, cell, cutoff, metal):
    i, j, r = primitive_neighbor_list(
        "ijd", cell.any(axis=1), ase.cell.Cell(cell).complete(), x, cutoff
    )
    energy = pair(r**2, KINDS[i], KINDS[j]).sum() / 2
    rho = np.bincount(i, density(r**2, KINDS[i], KINDS[j]), len(x))
    return energy + metal * embedding(rho, KINDS[: len(x)]).sum()


def built(n, cell, cutoff, metal):
    options = {"species": KINDS[:n], "periodic": cell, "cutoff": cutoff, "length": 1}
    if metal:
        return problems.embedded_atom(pair, density, embedding, n, **options)
    return problems.pairwise(pair, n, **options)


@st.composite
def systems(draw):
    """Small, skewed and unreduced cells, periodic in one to three directions."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    cell = np.diag(random.uniform(1, 3, 3)) + draw(st.sampled_from([0, 0.3])) * random.normal(
        size=(3, 3)
    )
    shear = np.eye(3) + np.tril(random.integers(-3, 4, (3, 3)), -1) * draw(st.booleans())
    cell[draw(st.sampled_from([3, 3, 2, 1])) :] = 0
    cell = np.where(cell.any(axis=1)[:, None], shear @ cell, 0)[random.permutation(3)]
    x = random.uniform(-1, 1, (draw(st.integers(2, 5)), 3)) * draw(st.sampled_from([1, 6]))
    return x, cell, random.uniform(0.4, 4), draw(st.booleans())


@slow
@given(systems())
def test_the_pairs_in_reach_are_those_of_ases_neighbour_list(system):
    x, cell, cutoff, metal = system
    energy = built(len(x), cell, cutoff, metal).energy.in_python(x)
    assert energy == pytest.approx(by_ase(*system), rel=1e-10, abs=1e-12)


@slow
@settings(
    max_examples=12, phases=[Phase.generate]
)  # To shrink a failure would compile for minutes.
@given(systems(), st.integers(1, 2))
@pytest.mark.unoptimized
def test_the_compiled_energy_change_and_gradient_are_ases(system, d):
    x, cell, cutoff, metal = system
    random = np.random.default_rng(0)
    sites, moved = random.permutation(len(x))[:d].astype(np.int32), x.copy()
    moved[sites] += random.normal(size=(d, 3))
    with jax.enable_x64(True):
        structure = traced(jaxsa.Grid(built(len(x), cell, cutoff, metal))).grid.problem.structure

        def everything(x, new):
            change = structure.change(x, sites, x[sites], new)
            return structure.energy(x), change, structure.energy_and_gradient(x)[1]

        energy, change, gradient = jax.device_get(jax.jit(everything)(x, moved[sites]))
    expected, step = by_ase(*system), 1e-7 * random.normal(size=x.shape)
    assert energy == pytest.approx(expected, rel=1e-10, abs=1e-12)
    assert change == pytest.approx(by_ase(moved, cell, cutoff, metal) - expected, abs=1e-9)
    rise = (by_ase(x + step, *system[1:]) - by_ase(x - step, *system[1:])) / 2
    assert (gradient * step).sum() == pytest.approx(rise, rel=1e-5, abs=1e-12)


def test_the_nearest_image_alone_would_fail_that_test():
    x, cell = points(5), np.diag([2.0, 2.5, 3])
    nearest = problems.pairwise(pair, 5, species=KINDS, periodic=cell, length=1).energy
    assert nearest.in_python(x) < 0.6 * by_ase(x, cell, 3.0, False)


def _copper(side=2):
    return ase.build.bulk("Cu", a=3.615, cubic=True).repeat(side)


def _sheared(atoms):
    atoms.set_cell(SHEAR @ atoms.cell[:])
    return atoms


@pytest.mark.parametrize(
    ("atoms", "energy"),
    [
        (lambda: ase.build.fcc111("Cu", (3, 3, 3)), -84.1327),
        (_copper, -107.7223),
        (lambda: _sheared(_copper(3)), -107.7223 * 108 / 32),
        (lambda: ase.build.bulk("Cu", a=3.615), -107.7223 / 32),
    ],
    ids=["slab", "32 atoms", "sheared", "one atom"],
)
@pytest.mark.unoptimized
def test_copper_with_a_cutoff_beyond_the_nearest_image(atoms, energy):
    problem = problems.from_atoms(atoms(), "gupta", cutoff=4.0)
    assert float(jax.jit(problem)(problem.x0)) == pytest.approx(energy, rel=2e-6)


def test_only_the_images_in_reach_are_summed():
    box = read_lattice([7.23] * 3, 3)
    assert [len(box.images(cutoff)) for cutoff in (3.615, 4, 5.2, 6.3)] == [1, 7, 19, 27]
    assert len(read_lattice(SHEAR @ SKEWED, 3).images(1.7)) == 1


def test_a_sheared_basis_of_a_rectangular_box_needs_no_cutoff():
    x, sides = 3 * points(5), np.diag([3.0, 4, 5])
    plain, sheared = (
        problems.pairwise(pair, 5, species=KINDS, periodic=cell, length=1).energy.in_python(x)
        for cell in (sides, SHEAR @ sides)
    )
    assert sheared == pytest.approx(plain, rel=1e-12)


@slow
@pytest.mark.parametrize(
    ("metal", "options"),
    [
        (False, {"chains": 32, "order": "cyclic"}),
        (True, {"chains": 32, "d": 2, "move": moves.mixture([moves.gaussian(), moves.swap()])}),
    ],
)
@pytest.mark.unoptimized
def test_the_local_kernel_takes_the_steps_of_the_full_energy(metal, options, float64):
    cell = SHEAR @ SKEWED / 2
    grid = jaxsa.Grid(built(5, cell, 2.5, metal), sigma2=0.1, schedule=0.1, steps=300, **options)
    local, full = (jaxsa.sweep(grid.replace(kernel=name)) for name in ("local", "indexed"))
    np.testing.assert_allclose(local.x, full.x, atol=1e-9)
    assert 0.05 < local.acceptance.mean() < 0.95
    assert local.jump_distance.mean() < 1  # In the sheared basis itself, a short step looks long.
    assert local.best[1] == pytest.approx(by_ase(local.best[0], cell, 2.5, metal))


def _repulsion(r2):
    return 3 / (1 + 4 * r2)


@slow
@pytest.mark.parametrize("kernel", ["local", "reference"])
def test_two_particles_on_a_short_ring_have_the_exact_law(kernel):
    apart = (np.arange(20_000) + 0.5) / 20_000
    r2 = (apart[:, None] + np.arange(-4, 4)) ** 2

    def mean_energy(cutoff):
        energy = np.where(r2 < cutoff**2, _repulsion(r2), 0).sum(axis=1)
        return np.average(energy, weights=np.exp(-energy / 0.2))

    ring = problems.pairwise(_repulsion, 2, site_size=1, periodic=1, cutoff=1.3, length=1)
    grid = jaxsa.Grid(ring, sigma2=0.1, schedule=0.2, chains=4096, steps=200, kernel=kernel)
    energy = jaxsa.sweep(grid).energy - 2 * _repulsion(1.0)  # Each also meets its own image.
    assert_agrees(energy, mean_energy(1.3))
    assert_disagrees(energy, mean_energy(0.5))


@slow
@pytest.mark.unoptimized
def test_minimize_relaxes_a_small_cell_to_the_crystal():
    atoms = _copper(1)
    atoms.rattle(0.1, seed=0)
    found = jaxsa.minimize(problems.from_atoms(atoms, "gupta", cutoff=4.0), target=-13.4652)
    assert found.fun == pytest.approx(-107.7223 / 8, abs=2e-4)
