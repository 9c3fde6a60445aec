"""Basin-hopping: the trial, each proposal, and the search for structures as a whole."""

import ase
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.build import add_adsorbate, fcc111
from ase.calculators.calculator import CalculationFailed
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from scipy.spatial.distance import pdist

import jaxsa
from jaxsa import problems
from jaxsa._minimize.descent.descent import Descent
from jaxsa._minimize.descent.relaxation import CompiledRelaxer, DescentGoal, Relaxer
from jaxsa._minimize.structures import geometry, lattice_search, point_groups
from jaxsa._minimize.structures.proposals import angles
from jaxsa._minimize.structures.recognition import find_particles
from tests.materials.systems import points
from tests.support import finish, lennard_jones_energy, python

slow = pytest.mark.slow
OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)]) / np.sqrt(2)


def plain(x, size=1.0, field=0.0):
    """As a user writes it. `size` may be one for each atom."""
    x = x.reshape(-1, 3)
    size, (i, j) = size * jnp.ones(len(x)), np.triu_indices(len(x), 1)
    inverse6 = ((size[i] + size[j]) ** 2 / 4 / ((x[i] - x[j]) ** 2).sum(axis=1)) ** 3
    return 4 * (inverse6 * (inverse6 - 1)).sum() + field * (x**2).sum()


def in_box(energy, *args, shape=(8, 3), side=20):
    return jaxsa.Problem(energy, bounds=(-side, side), shape=shape, args=args)


@pytest.mark.parametrize("shape", [(8, 3), pytest.param(24, marks=slow)])
@pytest.mark.unoptimized
def test_the_trial_finds_kinds_symmetries_and_the_bond(context_for, shape):
    sizes = np.array([3, 3, 3.3, 3, 3.3, 3, 3, 3])
    found = find_particles(context_for(in_box(plain, sizes, shape=shape)))
    assert found.kinds.tolist() == [0, 0, 1, 0, 1, 0, 0, 0]
    assert found.is_free and 3 < found.bond < 4.6


@slow
@pytest.mark.unoptimized
def test_the_trial_tells_a_trap_and_what_is_not_particles(context_for):
    trapped = find_particles(context_for(in_box(plain, 1.0, 0.3)))
    assert trapped.turns and not trapped.shifts and not trapped.is_mixed
    polymer = in_box(lambda x: plain(x) + (jnp.diff(x, axis=0) ** 2).sum())
    apart = problems.separable(lambda x: jnp.cos(x).sum(), 8, site_size=3, bounds=(-9, 9))
    for other in polymer, apart, problems.rastrigin(24), problems.ackley(9), problems.rosenbrock(9):
        assert find_particles(context_for(other)) is None


@slow
@pytest.mark.unoptimized
def test_angles_are_told_from_lengths(context_for):
    problem = jaxsa.Problem(
        lambda x: jnp.sin(x[0] + 1) * x[1] + x[2] ** 2, bounds=[(-np.pi, np.pi)] * 3
    )
    assert angles(context_for(problem)).tolist() == [True, False, False]


def test_an_octahedron_has_a_vacancy_on_each_face():
    sites = geometry.vacancies(OCTAHEDRON, None)
    np.testing.assert_allclose(np.sort(geometry.squared(sites, OCTAHEDRON))[:, :3], np.ones((8, 3)))


def test_lattice_search_brings_a_stray_particle_to_a_face_and_leaves_frozen_ones():
    cluster = np.vstack([OCTAHEDRON, [[6, 0, 0]]])
    movable, random = np.arange(7) > 3, np.random.default_rng(0)
    for _ in range(5):
        best = lattice_search.rearranged(cluster, movable, None, random, 2)[0]
        assert (best[:4] == cluster[:4]).all()
        assert np.isclose(geometry.squared(best, best), 1).sum() == 2 * 15


ORDERS = {"C3": 3, "C2v": 4, "C3h": 6, "D5": 10, "D2d": 8, "D6h": 24, "D5d": 20}
ORDERS |= {"T": 12, "Td": 24, "Th": 24, "O": 24, "Oh": 48, "I": 60}


@pytest.mark.parametrize("name", ORDERS)
def test_point_groups_have_their_orders_and_shapes_grow_with_them(name):
    group = point_groups.group(name)
    inverts = any(np.allclose(one, -np.eye(3)) for one in group)
    assert len(group) == ORDERS[name] and inverts == (name in ("D6h", "D5d", "Th", "Oh"))
    shape = geometry.grown(np.random.default_rng(0).normal(size=(40, 3)), group, 80)
    assert len(shape) > 20
    assert max(geometry.squared(shape @ one, shape).min(axis=1).max() for one in group) < 1e-20


@pytest.mark.unoptimized
def test_the_pull_is_as_defined(float64):
    pull, x = np.array([0.5, 0.6, 0.9]), points().ravel()

    def defined(x):
        return (pull[None] * (x.reshape(-1, 3) - x.reshape(-1, 3).mean(0)[None]) ** 2).sum() / 2

    found = DescentGoal(None, 0, pull=pull).with_pull(x, 0, 0)
    jax.tree.map(np.testing.assert_allclose, found, jax.jit(jax.value_and_grad(defined))(x))


@slow
def test_descents_agree_compiled_and_in_numpy_and_keep_to_their_allowance(context_for):
    context = context_for(problems.lennard_jones(5))
    starts = np.array([points(5, seed).ravel() for seed in range(6)])
    goal = DescentGoal(Descent(context, axes=3).limits._replace(unit=np.ones(15)), 1000)
    for relaxer in Relaxer(context, 6), CompiledRelaxer(context, 6, 3, context.evaluator.function):
        x, energy, done = relaxer.start(lambda relax: relax(starts, goal), 10**5)()
        np.testing.assert_allclose(energy, -9.103852, atol=1e-6)
        np.testing.assert_allclose(energy, lennard_jones_energy(x.reshape(-1, 5, 3)), rtol=1e-13)
        before = context.state.nfev
        assert done.all() and not relaxer.start(lambda relax: relax(starts, goal), 9)().done.any()
        assert context.state.nfev == before + 9


@slow
@pytest.mark.parametrize(("size", "depth"), [(3.4, 0.0104), (3.4e-10, 1.65e-21), (3.4e-25, 1.0)])
def test_the_units_do_not_matter(size, depth):
    """Argon, in ångströms and electronvolts, in SI units, and in units beyond float32's range."""
    argon = in_box(lambda x: depth * plain(x, size), shape=(13, 3), side=4 * size)
    assert jaxsa.minimize(argon, patience=0.3).fun / depth == pytest.approx(-44.326801, abs=1e-6)


@slow
@pytest.mark.parametrize(
    ("problem", "minimum"),
    [
        (jaxsa.Problem(jaxsa.numpy_energy(lambda x: lennard_jones_energy(x)), np.eye(3)[:2]), -1),
        (problems.lennard_jones(2), -1),
        (problems.lennard_jones(2, site_size=2), -1),
        (problems.lennard_jones(3), -3),
        (in_box(plain, np.array([1, 1.2]), shape=(2, 3)), -1),
    ],
)
@pytest.mark.unoptimized
def test_the_smallest_clusters(problem, minimum):
    result = jaxsa.minimize(problem, patience=1)
    assert result.success and result.fun == pytest.approx(minimum, abs=1e-12)


# From the Cambridge Cluster Database; Darby et al. (2002); and Doye and Meyer (2006).
RECORDS = {
    "decahedron": (lambda: problems.lennard_jones(75), -397.492331),
    "copper": (lambda: problems.gupta("Cu38"), -108.96759055),
    "short range": (lambda: problems.morse(38, rho=14), -144.321054),
    "two sizes, plain": (
        lambda: in_box(plain, np.repeat([1, 1.05], [8, 30]), shape=(38, 3)),
        -177.2090846748,
    ),
    "in a plane": (lambda: problems.lennard_jones(7, site_size=2), -12.534867),
}


@slow
@pytest.mark.sampled
@pytest.mark.parametrize("name", RECORDS)
def test_records(name):
    build, record = RECORDS[name]
    result = jaxsa.minimize(build(), target=record + 1e-5, maxfun=5_000_000)
    assert result.reason == "target" and record - 0.1 < result.fun <= record + 1e-5


@slow
def test_adatoms_gather_on_a_frozen_periodic_surface():
    rows = np.indices((6, 6)).reshape(2, -1).T
    cell, bond = np.array([[1, 0, 0], [0.5, 0.75**0.5, 0]]), 2 ** (1 / 6)
    surface = bond * rows @ cell
    adatoms = surface[[0, 15, 28]] + [0.5, 0.3, 1]
    options = {"periodic": [*(6 * bond * cell), None], "cutoff": 2.5, "frozen": range(36)}
    problem = problems.lennard_jones(39, x0=np.vstack([surface, adatoms]), **options)
    x = jaxsa.minimize(problem, patience=0.3).x
    assert (x[:36] == surface).all()
    apart = geometry.squared(x[36:], x[36:], problem.lattice)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(np.sqrt(apart), bond, rtol=0.03)


@slow
def test_a_calculator_hops_from_a_square_to_the_tetrahedron():
    square = ase.Atoms(
        "Cu4", [[0, 0, 0], [0, 2.3, 0], [2.3, 0, 0], [2.3, 2.3, 0]], calculator=EMT()
    )
    result = jaxsa.minimize(problems.from_atoms(square), maxfun=1500)
    assert np.ptp(geometry.squared(result.x, result.x)[np.triu_indices(4, 1)]) < 1e-4
    assert result.nfev <= 1500 and len(result.minima) > 1


@pytest.mark.unoptimized
def test_a_descent_on_the_host_never_throws_particles_far(context_for):
    """L-BFGS-B would leap to the corners of the box down a slope that hardly curves."""
    context = context_for(in_box(lambda x: (x + 1e-6 * x**2).sum(), shape=6, side=50))
    seen, evaluate = [], context.objective.evaluate
    context.objective.evaluate = lambda x, *a, **named: (
        seen.append(x[0]) or evaluate(x, *a, **named)
    )
    goal = DescentGoal(Descent(context).limits._replace(unit=np.full(6, 2.0), longest=0.4), 2000)
    reached = Relaxer(context, 6).start(lambda relax: relax(np.zeros((1, 6)), goal), 2000)()
    assert (reached.x == -50).all()
    lowest = np.minimum.accumulate(np.array(seen), axis=0)
    assert abs(np.diff(lowest, axis=0)).max() < 0.8 + 1e-5


class Fragile(EMT):
    """It fails if atoms are closer than `least`, and remembers the closest that it was sent."""

    def __init__(self, least):
        super().__init__()
        self.least, self.sent = least, []

    def calculate(self, atoms, *given):
        self.sent.append(pdist(atoms.positions).min())
        if self.sent[-1] < self.least:
            raise CalculationFailed("the iterations did not converge")
        super().calculate(atoms, *given)


@slow
@pytest.mark.sampled
@pytest.mark.parametrize("least", [1.2, 2.0])
def test_a_calculator_gets_no_overlap_and_may_fail(least):
    positions = 2.4 * np.indices((2, 3, 1)).reshape(3, -1).T
    atoms = ase.Atoms("Cu6", positions, calculator=(calculator := Fragile(least)))
    result = jaxsa.minimize(problems.from_atoms(atoms), maxfun=1500)
    assert min(calculator.sent) > 1.2 and result.nfev == 1500 and len(result.minima) > 1
    assert result.failures == sum(one < least for one in calculator.sent)
    assert (result.failures > 0) == (least == 2) == ("did not converge" in result.message)


@slow
@pytest.mark.parametrize("periodic", [False, True])
def test_atoms_stay_on_their_side_of_a_slab(periodic):
    slab = fcc111("Cu", (4, 4, 3), vacuum=8, periodic=periodic)
    slab.symbols[slab.get_tags() == 1] = "Au"
    slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
    add_adsorbate(slab, "Cu", 2.0, "fcc")
    problem = problems.from_atoms(slab, problems.gupta(slab.get_chemical_symbols(), cutoff=4.0))
    result, roof = jaxsa.minimize(problem, maxfun=30_000), slab.positions[:32, 2].max()
    assert "their side" in result.message and len(result.minima) > 2
    assert all((one.x[32:, 2] > roof).all() for one in result.minima)
    assert "their side" not in jaxsa.minimize(problem, bounds=(-50, 50), maxfun=200).message


def protein(x):
    """The AB model of Stillinger and Head-Gordon in three dimensions, for the sequence of 1CB3."""
    kind, (i, j) = np.array([one == "A" for one in "BABBBAABBAAAB"]), np.triu_indices(13, 2)
    t, b = x[:11], jnp.append(0, x[11:])
    bonds = jnp.stack([jnp.cos(t) * jnp.cos(b), jnp.sin(t) * jnp.cos(b), jnp.sin(b)], axis=1)
    beads = jnp.concatenate([np.array([[0.0, 0, 0], [0, 1, 0]]), bonds]).cumsum(axis=0)
    inverse6 = ((beads[i] - beads[j]) ** 2).sum(axis=1) ** -3
    pull = np.where(kind[i] != kind[j], -0.5, np.where(kind[i], 1, 0.5))
    return (1 - jnp.cos(t)).sum() / 4 + 4 * (inverse6 * (inverse6 - pull)).sum()


@slow
@pytest.mark.sampled
def test_a_chain_of_angles_reaches_its_record():
    """Boskovic and Brest (2020) give −8.4589."""
    assert jaxsa.minimize(protein, bounds=[(-np.pi, np.pi)] * 21, target=-8.4588).success


@slow
def test_the_answer_does_not_depend_on_cores_or_devices():
    code = """
        import sys, jaxsa
        from jaxsa._minimize.evaluate import compiled
        compiled.core_count = lambda: int(sys.argv[1])
        result = jaxsa.minimize(jaxsa.problems.lennard_jones(17), patience=0.5, progress=False)
        print(result.nfev, [one.x.tobytes().hex() for one in result.minima])
    """
    few, many = (finish(python(code, k, env={"JAX_NUM_CPU_DEVICES": str(k)})) for k in (1, 3))
    assert few == many and len(few) > 1000


@slow
@pytest.mark.unoptimized
def test_minima_are_distinct_whatever_the_method():
    result = jaxsa.minimize(problems.lennard_jones(6), method="population", patience=0.3)
    energies = [one.fun for one in result.minima]
    assert energies[0] == pytest.approx(lennard_jones_energy(result.x))
    assert (np.diff(energies) > 1e-6).all()
