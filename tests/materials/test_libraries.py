"""ASE's atoms and calculators, jax-md's energies, and a neural network."""

import ase.build
import ase.io
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.calculators.morse import MorsePotential
from ase.constraints import FixAtoms, FixBondLength

import jaxsa
from jaxsa import moves, problems
from jaxsa._cli.main import main
from tests.materials.systems import points, well

pytestmark = pytest.mark.unoptimized
slow = pytest.mark.slow
SIGMA, DEPTH, CUTOFF = 3.4, 0.0104, 5.5


def argon(r2):
    """Shifted to zero at the cutoff, as ASE's is."""
    return (
        4
        * DEPTH
        * sum(
            sign * (SIGMA**2 / s) ** 3 * ((SIGMA**2 / s) ** 3 - 1)
            for sign, s in ((1, r2), (-1, CUTOFF**2))
        )
    )


def slab():
    atoms = ase.build.fcc111("Cu", (4, 4, 2), vacuum=8.0)
    atoms.symbols[[17, 22, 30]] = "Au"
    atoms.rattle(0.05, seed=1)
    atoms.info.clear()
    atoms.set_constraint(FixAtoms(mask=atoms.get_tags() == 2))
    return atoms


@pytest.mark.parametrize("pbc", [True, pytest.param([True, False, True], marks=slow)])
def test_lennard_jones_in_a_skewed_box_is_ases(pbc, float64):
    atoms = ase.build.bulk("Ar", "fcc", 5.3).repeat(4)
    atoms.pbc, atoms.calc = pbc, LennardJones(sigma=SIGMA, epsilon=DEPTH, rc=CUTOFF)
    atoms.rattle(0.3, seed=0)
    problem = problems.from_atoms(atoms, problems.pairwise(argon, 64, cutoff=CUTOFF))
    energy, gradient = jax.jit(jax.value_and_grad(problem))(problem.x0)
    assert float(energy) == pytest.approx(atoms.get_potential_energy(), rel=1e-11)
    np.testing.assert_allclose(-gradient, atoms.get_forces(), atol=1e-11)


@slow
def test_morse_is_ases(float64):
    atoms = ase.Atoms("H8", points(), calculator=MorsePotential(rcut1=20, rcut2=21))
    problem = problems.from_atoms(atoms, problems.morse(8))
    assert float(problem(problem.x0)) == pytest.approx(atoms.get_potential_energy(), rel=1e-11)


@slow
def test_an_embedded_atom_energy_in_a_skewed_box_is_ases(float64):
    from ase.calculators.eam import EAM

    def pair(r):
        return 0.02 * (4 - r) ** 4

    def density(r):
        return (4 - r) ** 2

    atoms = ase.build.bulk("Cu", "fcc", 3.6).repeat(4)
    atoms.rattle(0.1, seed=0)
    atoms.calc = EAM(
        elements=["Cu"],
        embedded_energy=np.array([lambda rho: -np.sqrt(rho)]),
        electron_density=np.array([density]),
        phi=np.array([[pair]]),
        cutoff=4.0,
        form="alloy",
        skin=0.0,
    )
    terms = lambda r2: pair(r2**0.5), lambda r2: density(r2**0.5), lambda rho: -(rho**0.5)
    problem = problems.from_atoms(atoms, problems.embedded_atom(*terms, 64), cutoff=4.0)
    assert float(jax.jit(problem)(problem.x0)) == pytest.approx(
        atoms.get_potential_energy(), rel=1e-11
    )


def assert_like(found, atoms):
    assert found.get_chemical_symbols() == atoms.get_chemical_symbols()
    assert (found.cell == atoms.cell).all() and (found.pbc == atoms.pbc).all()
    frozen = atoms.constraints[0].get_indices()
    assert found.constraints[0].get_indices().tolist() == frozen.tolist()
    np.testing.assert_allclose(found.positions[frozen], atoms.positions[frozen], atol=1e-6)


@slow
@pytest.mark.sampled
def test_a_slab_goes_from_a_file_through_a_sweep_file_and_back(tmp_path):
    ase.io.write(tmp_path / "slab.xyz", slab())
    (tmp_path / "run.toml").write_text("""
        [problem]
        name = "from_atoms"
        atoms = "slab.xyz"
        potential = "gupta"
        cutoff = 4.4
        [grid]
        chains = 4
        steps = 300
        trace_every = 100
        trace = ["x", "energy"]
        [schedule]
        name = "constant"
        temperature = 0.02
        [move]
        name = "mixture"
        moves = [{name = "gaussian"}, {name = "swap"}]
    """)
    assert main(["sweep", str(tmp_path / "run.toml")]) == 0
    assert main(["show", str(tmp_path / "run.nc"), "--xyz", str(tmp_path / "best.xyz")]) == 0
    result, problem = (
        jaxsa.load(tmp_path / "run.nc"),
        problems.from_atoms(slab(), "gupta", cutoff=4.4),
    )
    result.to_xyz(tmp_path / "path.xyz", chain=2)
    frames = [*ase.io.read(tmp_path / "path.xyz", ":"), *result.to_atoms(chain=(0, 0, 2))]
    best = ase.io.read(tmp_path / "best.xyz"), result.to_atoms()
    assert [one.get_potential_energy() for one in frames] == result.trace.energy[
        0, 0, 2
    ].tolist() * 2
    for found in *frames, *best:
        assert_like(found, slab())
        assert found.get_potential_energy() == pytest.approx(
            float(problem(found.positions)), rel=1e-5
        )
    assert best[0].get_potential_energy() < problem(problem.x0)
    legend = jaxsa.plots.cluster(result).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["Au", "Cu"]


@slow
@pytest.mark.sampled
def test_a_sweep_file_takes_a_users_metal(tmp_path):
    (tmp_path / "model.py").write_text("from tests.materials.systems import *")
    (tmp_path / "run.toml").write_text("""
        [problem]
        name = "model.py:mixed"
        terms = "embedded_atom"
        density = "model.py:density"
        embedding = "model.py:embedding"
        n = 4
        species = [0, 2, 2, 0]
        periodic = [4, 4, 0]
        cutoff = 2
        [grid]
        chains = 2
        steps = 50
        [schedule]
        name = "constant"
        temperature = 1
    """)
    assert main(["sweep", str(tmp_path / "run.toml")]) == 0
    atoms = jaxsa.load(tmp_path / "run.nc").to_atoms()
    assert atoms.get_tags().tolist() == [0, 2, 2, 0] and atoms.pbc.tolist() == [True, True, False]


@slow
def test_a_calculator_is_swept_and_its_forces_guide_minimize():
    atoms = ase.Atoms("Cu3Au", points(4, spacing=2.5) + 20, calculator=EMT())
    atoms.set_constraint(FixAtoms([0]))
    problem, before = problems.from_atoms(atoms), atoms.get_positions()
    swept = jaxsa.sweep(jaxsa.Grid(problem, schedule=0.01, chains=2, steps=50))
    best = jaxsa.minimize(problem, maxfun=400)
    assert best.njev > 10 and best.nfev <= 400 and (atoms.positions == before).all()
    for found, energy in (swept.to_atoms(), swept.best[1]), (problem.to_atoms(best.x), best.fun):
        found.calc = EMT()
        assert_like(found, atoms)
        assert found.get_potential_energy() == pytest.approx(energy, rel=1e-5)
    assert abs(found.get_forces()).max() < 1e-3


def test_atoms_that_cannot_be_taken_are_refused():
    tied = ase.Atoms("Cu2", points(2), constraint=FixBondLength(0, 1))
    faults = {
        "not FixBondLength": (tied, "gupta"),
        "no calculator": (slab(), None),
        "needs a cutoff": (slab(), "gupta"),
        "need a cutoff": (
            ase.Atoms("H4", points(4), cell=[5] * 3, pbc=True),
            problems.pairwise(well, 4),
        ),
        "there are 32 atoms": (slab(), problems.morse(4)),
        "did you mean 'gupta'": (slab(), "Gupta"),
    }
    for message, arguments in faults.items():
        with pytest.raises(ValueError, match=message):
            problems.from_atoms(*arguments)


@slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Explicitly requested dtype")
def test_an_energy_from_jax_md_runs_as_it_is():
    try:
        from jax_md import energy, space
    except ImportError as error:  # It needs Flax, whose 0.12.12 cannot be imported on JAX 0.12.2.
        if not (error.name or "").startswith("jax._src"):
            raise
        pytest.skip(f"jax-md cannot be imported with this JAX: {error}")

    side, start = 5.2, points(27, spacing=1.3)
    theirs = energy.soft_sphere_pair(space.periodic(side)[0], sigma=1.6)
    ours = problems.pairwise(
        lambda r2: (1 - r2**0.5 / 1.6) ** 2 / 2, 27, periodic=side, cutoff=1.6, x0=start
    )
    grid = jaxsa.Grid(ours, schedule=0.02, chains=32, steps=300)
    found = jaxsa.sweep(
        grid.replace(problem=jaxsa.Problem(theirs, start, site_size=3, periodic=side))
    )
    expected = jaxsa.sweep(grid)
    assert np.isclose(found.energy, expected.energy, rtol=1e-3).mean() > 0.9
    assert expected.energy.max() < ours(start)


def network(x, weights):
    """Each atom's energy from radial symmetry functions (Behler and Parrinello 2007)."""
    r2 = ((x[:, None] - x[None]) ** 2).sum(-1)
    features = jnp.exp(-r2[..., None] * weights["widths"][None, None]).sum(1) - 1
    hidden = jnp.tanh(features @ weights["layers"][0] + weights["bias"][None])
    return (hidden @ weights["layers"][1]).sum()


def _weights(seed):
    random = np.random.default_rng(seed)
    layers = [random.normal(size=shape) for shape in ((4, 16), (16,))]
    return {"widths": np.geomspace(0.1, 2, 4), "layers": layers, "bias": random.normal(size=16)}


@slow
def test_a_neural_network_takes_new_weights_without_compiling(compilations):
    atoms, results = ase.Atoms("C4N2", points(6)), []
    move = moves.mixture([moves.gaussian(), moves.swap()])
    for seed in 0, 1:
        problem = problems.from_atoms(atoms, network, args=(_weights(seed),))
        compilations.clear()
        results.append(
            jaxsa.sweep(jaxsa.Grid(problem, schedule=0.05, move=move, chains=32, steps=300))
        )
    assert not compilations
    for seed, result in enumerate(results):
        assert result.best[1] == pytest.approx(
            float(network(result.best[0], _weights(seed))), rel=1e-4
        )
        assert result.best[1] < network(points(6), _weights(seed)) - 1
