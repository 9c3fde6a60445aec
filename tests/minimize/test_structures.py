"""Basin-hopping: the trial, each proposal, and the search for structures as a whole."""

import ase
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.calculators.emt import EMT
from jaxsa._minimize.methods.hopping.allocation import Allocation
from jaxsa._minimize.methods.hopping.host_pool import HostPool
from jaxsa._minimize.methods.hopping.trial import find_particles, with_angles
from jaxsa._minimize.methods.lbfgs import iteration

import jaxsa
from jaxsa import problems
from jaxsa._minimize.methods.hopping import descent, geometry, lattice_search, point_groups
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
    assert with_angles(context_for(problem)).boundary == ("wrap", "reject", "reject")


def test_an_octahedron_has_a_vacancy_on_each_face():
    sites = geometry.vacancies(OCTAHEDRON, None)
    np.testing.assert_allclose(np.sort(geometry.squared(sites, OCTAHEDRON))[:, :3], np.ones((8, 3)))


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.unoptimized
def test_lattice_search_brings_a_stray_particle_to_a_face_and_leaves_frozen_ones(on_host):
    cluster, fill = np.vstack([OCTAHEDRON, [[6, 0, 0]]]), jax.jit(lattice_search.fill)
    fill = lattice_search.fill_on_host if on_host else fill
    movable, random = np.arange(7) > 3, np.random.default_rng(0)
    for _ in range(5):
        best = lattice_search.rearranged(cluster, movable, None, fill, random, 2)[0]
        assert (best[:4] == cluster[:4]).all()
        assert np.isclose(geometry.squared(best, best), 1).sum() == 2 * 15


@pytest.mark.parametrize("order", [-1, 2, 5])
def test_a_grown_shape_has_its_symmetry_and_no_overlap(order):
    seeds = np.random.default_rng(0).normal(size=(100, 3))
    group = geometry.cyclic_group(np.array([0.6, 0, 0.8]), order)
    shape = geometry.grown(seeds, group, 40)
    assert 35 < len(shape) <= 40 and np.sort(geometry.squared(shape, shape))[:, 1].min() > 0.25
    assert geometry.squared(shape @ group[1].T, shape).min(axis=1).max() < 1e-20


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
def test_the_pressure_is_as_defined(float64):
    pressure, x = descent.Pressure(np.array([0.5, 0.6, 0.9]), 0.7, 1.3), points().ravel()

    def defined(x):
        u = (x.reshape(-1, 3) - x.reshape(-1, 3).mean(0, keepdims=True)) * pressure.weights[None]
        excess = jnp.maximum(((u[:, None] - u[None]) ** 2).sum(-1) - 1, 0)
        return 0.7 * (u**2).sum() + 1.3 * (excess**2).sum() / 2

    found = jax.jit(descent._penalty)(pressure, x)
    jax.tree.map(np.testing.assert_allclose, found, jax.jit(jax.value_and_grad(defined))(x))


@slow
def test_descents_agree_together_in_turn_and_in_float32_and_lower_for_a_gpu(context_for):
    problem, ones = context_for(problems.lennard_jones(5)).objective.bare, np.ones(15)
    bounded = iteration.BoundedProblem(problem, -9 * ones, 9 * ones, ones, np.float64(0.4))
    starts, found = np.array([points(5, seed).ravel() for seed in range(3)]), []
    for together in False, True:
        program = jax.jit(
            lambda *both, together=together: descent.descend(True, True, together, *both)
        )
        for float32 in False, True:
            found.append(descent.Descents(program, bounded, 3000, 3, float32)(starts, 1000, 1e-9))
    np.testing.assert_allclose([one.energy for one in found], -9.103852, atol=1e-6)
    for x, energy, _ in found:
        exact = [lennard_jones_energy(one.reshape(5, 3)) for one in x]
        np.testing.assert_allclose(energy, exact, rtol=1e-13)
    assert (found[0].x != found[1].x).any()
    short = descent.Descents(program, bounded, 9, 3, float32=True)
    short(starts, 1000, 1e-9)
    assert (short.taken, short.gradients) == (9, 6)
    assert jax.export.export(program, platforms=["cuda"])(*descent.example(bounded, 3)).out_avals


@slow
@pytest.mark.parametrize(
    ("size", "depth", "serves"),
    [(3.4, 0.0104, True), (3.4e-10, 1.65e-21, None), (3.4e-25, 1.0, False)],
)
def test_float32_is_used_only_in_units_where_it_serves(monkeypatch, size, depth, serves):
    """Argon, in ångströms and electronvolts, in SI units, which are at the edge of float32's range,
    and in units beyond it.
    """
    used, call = [], descent.Descents.__call__
    monkeypatch.setattr(
        descent.Descents,
        "__call__",
        lambda self, *args, **named: used.append(self.float32) or call(self, *args, **named),
    )
    argon = in_box(lambda x: depth * plain(x, size), shape=(13, 3), side=4 * size)
    result = jaxsa.minimize(argon, patience=0.3)
    assert result.fun / depth == pytest.approx(-44.326801, abs=1e-6)
    assert serves in (None, used[-1])


def test_work_goes_to_what_pays_for_its_cost():
    allocation, random, work = Allocation(["pays", "dear"]), np.random.default_rng(0), {}
    for _ in range(3000):
        cost = 100 if (choice := allocation.draw(random)) == "dear" else 10
        allocation.report(choice, random.random() < 0.3, cost)
        work[choice] = work.get(choice, 0) + cost
    assert 0.6 < work["pays"] / sum(work.values()) < 0.85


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
    seen, evaluate = [], context.objective.value_and_gradient
    context.objective.value_and_gradient = lambda x, **named: seen.append(x) or evaluate(x, **named)
    pool = HostPool(context)
    pool.measure_in(2.0)
    reached = pool.descents(2000)(np.zeros((1, 6)), 2000, 1e-6)
    assert (reached.x == -50).all()
    lowest = np.minimum.accumulate(np.array(seen), axis=0)
    assert abs(np.diff(lowest, axis=0)).max() < 2.0 * descent.LONGEST_STEP + 1e-5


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
def test_a_chain_of_angles_reaches_its_record():
    """Boskovic and Brest (2020) give −8.4589."""
    assert jaxsa.minimize(protein, bounds=[(-np.pi, np.pi)] * 21, target=-8.4588).success


@slow
def test_the_answer_does_not_depend_on_cores_or_devices():
    code = """
        import sys, jaxsa
        from jaxsa._minimize.methods.hopping import pools
        pools.core_count = lambda: int(sys.argv[1])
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
