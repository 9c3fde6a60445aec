"""Species, cells, constraints and other properties, on their way through files and `ase.Atoms`."""

import ase.build
import ase.io
import jax
import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled

import jaxsa
from jaxsa import problems
from jaxsa._cli import sweep_file
from jaxsa._files import search
from jaxsa._minimize.result import OptimizeResult
from jaxsa.problems._metals import GUPTA
from tests.materials.systems import points

pytestmark = pytest.mark.unoptimized
POINTS = [[0.5, 0.25, 0.125], [2.75, 0.5, 0.25], [0.25, 2.5, 1.5]]
ROWS = ["0.5 0.25 0.125", "2.75 0.5 0.25", "0.25 2.5 1.5"]
CUBE = 'Lattice="9 0 0 0 9 0 0 0 9"'


def xyz(labels=("Cu", "Cu", "Au"), comment="", row="{label} {xyz}"):
    rows = (
        row.format(label=label, xyz=coordinates, index=index)
        for index, (label, coordinates) in enumerate(zip(labels, ROWS, strict=True), start=1)
    )
    return "\n".join(["3", comment, *rows, ""])


def total(x):
    return x.sum()


def energy_of(problem):
    """Without compiling anything."""
    return problem.energy.in_python(problem.x0, *problem.args)


@pytest.fixture
def file(tmp_path):
    def write(content, name="atoms.xyz"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


ALLOY = "Cu", "Cu", "Au"
FILES = {
    "numbered types": (xyz("121"), "a.xyz", (1, 2, 1)),
    "atomic numbers": (xyz([29, 29, 79]), "a.xyz", (29, 29, 79)),
    "letters": (xyz("ABA"), "a.xyz", ("A", "B", "A")),
    "numbered atoms": (xyz(["CU1", "CU2", "X2"]), "a.xyz", ("CU1", "CU2", "X2")),
    "letter case": (xyz(["CU", "cu", "AU"]), "a.XYZ", ALLOY),
    "an @ in the name": (xyz(), "Cu@Au.xyz", ALLOY),
    "byte-order mark": (xyz().encode("utf-8-sig"), "a.xyz", ALLOY),
    "UTF-16": (xyz().replace("\n", "\r\n").encode("utf-16"), "a.xyz", ALLOY),
    "decimal commas": (xyz().replace(".", ","), "a.xyz", ALLOY),
    "free text": (xyz(comment="it's \"relaxed, E = -3 eV (x=1"), "a.xyz", ALLOY),
    "forces": (xyz(row="{label} {xyz} 0.1 0.2 0.3"), "a.xyz", ALLOY),
    "nuclear charge": (xyz(["Cu 29.0", "Cu 29.0", "Au 79.0"]), "a.xyz", ALLOY),
    "id and type": (
        xyz("121", "Properties=id:I:1:type:I:1:pos:R:3", "{index} {label} {xyz}"),
        "a.xyz",
        (1, 2, 1),
    ),
    "pos first": (
        xyz(ALLOY, 'properties="pos:R:3:species:S:1"', "{xyz} {label}"),
        "a.extxyz",
        ALLOY,
    ),
    "column Z": (
        xyz([1, 1, 2], "Properties=Z:I:1:pos:R:3"),
        "a.xyz",
        ("H", "H", "He"),
    ),
    "XYZ with no suffix": (xyz(), "atoms", ALLOY),
    "no labels": (xyz(row="{xyz}"), "a.xyz", None),
    "columns with no suffix": ("\n".join(ROWS), "points", None),
    "columns under a number": ("\n".join(ROWS), "points.3", None),
    "a table with labels": (xyz()[3:], "a.txt", ALLOY),
    "a spreadsheet": (
        "x;y;z;Element\n" + xyz(row="{xyz} {label}")[3:].replace(" ", ";"),
        "a.csv",
        ALLOY,
    ),
    "POSCAR": (
        "alloy\n1.0\n9 0 0\n0 9 0\n0 0 9\nCu Au\n2 1\nCartesian\n" + "\n".join(ROWS) + "\n",
        "POSCAR",
        ALLOY,
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_both_readers_take_the_same_points(name, file):
    content, file_name, species = FILES[name]
    problem = problems.from_atoms(file(content, file_name), total)
    assert problem.x0.tolist() == jaxsa.read_points(file(content, file_name)).tolist() == POINTS
    assert problem.species == species


@pytest.mark.parametrize("suffix", [".npy", ".traj", ".xyz.gz"])
def test_both_readers_take_the_same_frames(suffix, tmp_path):
    frames, path = np.array([POINTS, POINTS[::-1]]), tmp_path / f"Cu@Au{suffix}"
    if suffix == ".npy":
        np.save(path, frames)
    else:
        ase.io.write(path, [ase.Atoms("Cu3", one) for one in frames])
    np.testing.assert_array_equal(jaxsa.read_points(path), frames)
    np.testing.assert_array_equal(problems.from_atoms(path, total, frame=1).x0, frames[1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (xyz(row="{label} {index} {xyz}"), "line 3: 1 may be x, or else a charge"),
        (xyz("112", row="{index} {label} {xyz}"), "line 3: 1 may be x, or else a charge"),
        (xyz(row="{xyz} 0.1"), "begins with 0.5, which is no element"),
        (xyz(comment="Properties=species:S:1:forces:R:3"), "names no positions"),
        (xyz(comment="Properties=species:S:pos:R:3"), "not a list of name:type:count"),
        (xyz()[:-12], "line 5: expected an element and three"),
    ],
)
def test_both_readers_refuse_the_same_doubtful_files(content, message, file):
    for read in jaxsa.read_points, lambda path: problems.from_atoms(path, total):
        with pytest.raises(ValueError, match=message):
            read(file(content))


@pytest.mark.parametrize(
    ("content", "periodic"),
    [
        (xyz(comment=CUBE), [9, 9, 9]),
        (xyz(comment=CUBE.lower()), [9, 9, 9]),
        (xyz(comment=CUBE.upper() + ' PBC="T T F"'), [9, 9, 0]),
        (xyz(comment="lattice = [[9, 0, 0], [0, 9, 0], [0, 0, 9]] pbc=[T, F, T]"), [9, 0, 9]),
        (xyz(comment='Lattice="9,5 0 0 0 9 0 0 0 9"'), [9.5, 9, 9]),
        (xyz() + "VEC1 9 0 0\nVEC2 0 8 0\n", [9, 8, 0]),
    ],
)
def test_a_cell_however_it_is_written(content, periodic, file):
    np.testing.assert_array_equal(
        problems.from_atoms(file(content), total).periodic, np.diag(periodic)
    )


def test_a_cell_that_cannot_be_read_is_not_taken_for_none(file):
    with pytest.raises(ValueError, match="Lattice must be nine numbers"):
        problems.from_atoms(file(xyz(comment="Lattice=9 0 0 0 9 0 0 0 9")), total)


@pytest.mark.parametrize("labels", [[29, 29, 79], ["CU1", "CU2", "Au_top"]])
@pytest.mark.parametrize("potential", [lambda: "gupta", lambda: problems.gupta("AuCu2")])
def test_labels_give_a_metal_its_elements(labels, potential, file):
    problem = problems.from_atoms(file(xyz(labels)), potential())
    assert problem.species == ALLOY
    assert energy_of(problem) == energy_of(problems.gupta(ALLOY, x0=POINTS))


@pytest.mark.parametrize("potential", ["gupta", EMT()])
def test_numbered_types_are_not_hydrogen_and_helium(potential, file):
    with pytest.raises(ValueError, match=r"labelled \[1, 2\]: give species"):
        problems.from_atoms(file(xyz("112")), potential)
    problem = problems.from_atoms(file(xyz("112")), potential, species="Cu2Au")
    assert problem.to_atoms(POINTS).get_chemical_formula() == "AuCu2"


def _likes_attract(r2, a, b):
    return (-2.0 if a == b else -1.0) * (1.5 if a in ("A", 3) else 1) / r2


def _minima_file(problem, states, file):
    minima = [OptimizeResult(x=x, fun=problem.energy.in_python(x, *problem.args)) for x in states]
    return file(search.minima_xyz(minima, problem.particles))


@pytest.mark.parametrize(
    "species", [list("AAABBB"), list("BABAAB"), [3, 7, 7, 3, 3, 7], ["A", "b c", "1"] * 2]
)
def test_species_that_are_no_elements_come_back_from_a_file(species, file, tmp_path):
    problem = problems.pairwise(_likes_attract, 6, species=species, x0=points(6), length=1)
    path = _minima_file(problem, [points(6)], file)
    ase.io.write(tmp_path / "through_ase.xyz", problem.to_atoms(points(6)))
    other_order = problem.replace(species=species[::-1])
    for source in path, problem.to_atoms(points(6)), tmp_path / "through_ase.xyz":
        if " " in str(species[1]) and source == tmp_path / "through_ase.xyz":
            continue  # ASE cannot write a space.
        again = problems.from_atoms(source, other_order)
        assert again.species == tuple(species)
        assert energy_of(again) == pytest.approx(energy_of(problem), rel=1e-7)


def test_an_earlier_file_has_its_species_as_tags(file):
    problem = problems.pairwise(_likes_attract, 3, species=list("AAB"), x0=POINTS, length=1)
    layout = "Properties=species:S:1:pos:R:3:tags:I:1"
    tagged = file(xyz("010", layout, "Ar {xyz} {label}"))
    assert problems.from_atoms(tagged, problem).species == ("A", "B", "A")
    with pytest.raises(ValueError, match="give species="):
        problems.from_atoms(file(xyz(["Ar"] * 3)), problem)


def test_other_labels_stand_for_the_species_of_the_term_if_they_group_alike(file):
    problem = problems.pairwise(_likes_attract, 3, species=list("AAB"), x0=POINTS, length=1)
    for content in xyz(), xyz("112"), xyz(row="{xyz}"):
        assert energy_of(problems.from_atoms(file(content), problem)) == energy_of(problem)
    with pytest.warns(jaxsa.SweepWarning, match="do not group the particles"):
        problems.from_atoms(file(xyz(["Cu", "Au", "Au"])), problem)


def test_atoms_are_never_labelled_as_one_element_with_the_energy_of_another():
    silver, gold = ase.Atoms("Ag3", POINTS), ase.Atoms("Au3", POINTS)
    for relabel in (
        lambda: problems.sutton_chen("Ag3").replace(species="Au3"),
        lambda: problems.sutton_chen("Ag3", species="Au3"),
        lambda: problems.from_atoms(gold, problems.sutton_chen("Ag3")),
        lambda: problems.from_atoms(silver, EMT()).replace(species="Au3"),
        lambda: problems.from_atoms(gold, problems.from_atoms(silver, EMT())),
    ):
        with pytest.raises(ValueError, match="labelled Au, but the energy is that of Ag"):
            relabel()
    with pytest.raises(ValueError, match="no Gupta parameters for 'Au'"):
        problems.from_atoms(gold, problems.gupta("Ag3"))
    relabelled = problems.from_atoms(silver, "sutton_chen", species="Au3")
    assert energy_of(relabelled) == energy_of(problems.sutton_chen("Au3", x0=POINTS))
    gold.calc = EMT()
    calculator = problems.from_atoms(silver, EMT(), species="Au3").energy.function
    assert calculator(np.array(POINTS)) == gold.get_potential_energy()
    assert problems.sutton_chen("Ag3").replace(species=[0, 1, 1]).species == (0, 1, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "potential", [lambda: problems.gupta("Cu108", cutoff=4.4), lambda: "gupta"]
)
def test_periodic_takes_the_place_of_the_atoms_own_cell(potential):
    bulk = ase.build.bulk("Cu", cubic=True).repeat(3)
    for options, energy in (
        ({}, -363.40),
        ({"periodic": None}, -312.75),
        ({"periodic": 99}, -312.75),
    ):
        problem = problems.from_atoms(bulk, potential(), cutoff=4.4, **options)
        assert energy_of(problem) == pytest.approx(energy, abs=0.006)
    assert np.isfinite(problems.from_atoms(bulk, potential(), periodic=None).bounds).all()


def test_a_calculator_sees_the_cell_that_was_asked_for():
    bulk = ase.build.bulk("Cu", cubic=True)
    cluster = ase.Atoms("Cu4", bulk.positions, calculator=EMT())
    calculator = problems.from_atoms(bulk, EMT(), periodic=None).energy.function
    assert calculator(bulk.positions) == pytest.approx(cluster.get_potential_energy())
    assert bulk.pbc.all()


def test_the_frame_that_was_taken_is_named_and_can_be_chosen(file, tmp_path):
    problem = problems.lennard_jones(4)
    states = [points(4, spacing=spacing) for spacing in (1.15, 1.5, 2)]
    path = _minima_file(problem, states, file)
    with pytest.warns(jaxsa.SweepWarning, match="3 frames.*frame=2.*lowest.*frame=0") as caught:
        np.testing.assert_array_equal(problems.from_atoms(path, problem).x0, states[2])
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(problems.from_atoms(path, problem, frame=0).x0, states[0])
    np.testing.assert_array_equal(problems.from_atoms(f"{path}@1", problem).x0, states[1])
    with pytest.raises(ValueError, match="frame must be between -3 and 2"):
        problems.from_atoms(path, problem, frame=3)
    table = '[problem]\nname = "from_atoms"\natoms = "two.xyz"\npotential = "gupta"\nframe = 0'
    file(xyz() + xyz(["Au"] * 3), "two.xyz")
    assert sweep_file.read_search(file(table, "run.toml"))[0].species == ALLOY


def _magnetic():
    atoms = ase.Atoms(ALLOY, POINTS, magmoms=[1, -1, 0.5], charges=[0.1, 0, -0.1], tags=[2, 0, 1])
    atoms.set_masses([65, 63, 197])
    atoms.new_array("residue", np.array(["top", "top", "base"]))
    atoms.info = {"charge": 1, "title": 'a "quoted" name', "open": True, "more": {"k": [1, 2]}}
    atoms.set_constraint([FixAtoms([0]), FixCartesian([2], [True, False, True])])
    return atoms


def assert_has_the_properties(found, atoms):
    for name, values in atoms.arrays.items():
        if name != "positions":
            np.testing.assert_array_equal(found.arrays[name], values)
    assert found.info == atoms.info
    pushed = found.copy()
    pushed.set_positions(found.positions + 1)
    assert (pushed.positions > found.positions).tolist() == [[0, 0, 0], [1, 1, 1], [0, 1, 0]]


def test_the_other_properties_of_atoms_are_kept(file):
    atoms = _magnetic()
    problem = problems.from_atoms(atoms, "gupta").replace(name="renamed")
    path = _minima_file(problem, [problem.x0], file)
    again = problems.from_atoms(path, "gupta").to_atoms(POINTS)
    for found in problem.to_atoms(POINTS), again, ase.io.read(path):
        assert_has_the_properties(found, atoms)
    problem.to_atoms(POINTS).info["more"]["k"].clear()
    assert problem.to_atoms(POINTS).info == atoms.info
    assert problem.replace(species="Au2Cu").to_atoms(POINTS).get_masses()[0] > 196


@pytest.mark.slow
def test_pinned_coordinates_and_properties_outlast_a_sweep_its_file_and_a_search(tmp_path):
    atoms = _magnetic()
    atoms.info["unstorable"] = object
    problem = problems.from_atoms(atoms, "gupta")
    grid = jaxsa.Grid(problem, schedule=0.05, chains=4, steps=200)
    result = jaxsa.sweep(grid, checkpoint=tmp_path / "run.nc")
    assert_has_the_properties(result.to_atoms(), atoms)
    assert_has_the_properties(jaxsa.load(tmp_path / "run.nc").to_atoms(), _magnetic())
    for x in *result.x[0, 0], jaxsa.minimize(problem, maxfun=3000).x:
        assert (x != np.array(POINTS)).tolist() == [[0, 0, 0], [1, 1, 1], [0, 1, 0]]


def _slab():
    return ase.build.fcc111("Cu", (1, 1, 3), vacuum=6.0)


@pytest.mark.parametrize(
    ("constraint", "pinned"),
    [
        (FixScaled([1], [True, True, False]), [3, 4]),
        (FixScaled([1], [False, False, True]), [5]),
        (FixCartesian([1, 2], [False, True, False]), [4, 7]),
        (FixedPlane([2], [0, 0, 1]), [8]),
        (FixedLine([2], [0, 0, 1]), [6, 7]),
    ],
)
def test_constraints_on_single_coordinates_pin_them(constraint, pinned):
    atoms = _slab()
    atoms.set_constraint(constraint)
    problem = problems.from_atoms(atoms, "gupta", cutoff=3.0)
    for one in problem, problem.replace(periodic=None):
        low, high = one.bounds.T
        assert np.flatnonzero(low == high).tolist() == pinned
        assert low[pinned].tolist() == atoms.positions.ravel()[pinned].tolist()


def test_selective_dynamics_in_a_poscar(file):
    flags = ["F F F", "F F T", "T T T"]
    rows = "".join(f"{row} {flag}\n" for row, flag in zip(ROWS, flags, strict=True))
    poscar = f"x\n1.0\n9 0 0\n4 8 0\n0 0 9\nCu\n3\nSelective dynamics\nCartesian\n{rows}"
    problem = problems.from_atoms(file(poscar, "POSCAR"), total)
    assert problem.frozen == (0,)
    assert np.flatnonzero(np.equal(*problem.bounds.T)).tolist() == [3, 4]
    with pytest.raises(ValueError, match=r"atom 1 move only along a line .* oblique"):
        problems.from_atoms(file(poscar.replace("F F T", "F T F"), "POSCAR"), total)


def test_zinc_is_at_rest_near_the_lattice_constant_of_its_source():
    """Wyckoff's crystal has a = 2.6648 Å and c = 4.9467 Å."""
    assert GUPTA["Zn"][-1] == pytest.approx(2.6648, abs=5e-4)
    energies = []
    for stretch in 0.97, 1, 1.03:
        crystal = ase.build.bulk("Zn", a=2.6648 * stretch, c=4.9467 * stretch)
        energies.append(energy_of(problems.from_atoms(crystal, "gupta", cutoff=7 * stretch)))
    assert energies[0] > energies[1] < energies[2]


def test_problems_of_equal_atoms_share_a_compilation_under_jit():
    first, second = (problems.from_atoms(_magnetic(), total) for _ in range(2))
    assert jax.tree.structure(first) == jax.tree.structure(second)
