"""What the builders and the readers make of their input, and how they refuse what is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxsa
from jaxsa import domains, moves, problems
from jaxsa._readers import instances
from tests.discrete import enumeration as small

pytestmark = pytest.mark.unoptimized
J, H, S = small.J, small.H, np.array([1, -1, -1, 1, -1])
AS_DICT = {(int(i), int(j)): J[i, j] for i, j in np.argwhere(J)}


@pytest.mark.parametrize(
    "couplings",
    [
        J,
        J.T,
        J + J.T,
        J.tolist(),
        sparse.csr_array(J + J.T),
        sparse.coo_matrix(J),
        AS_DICT,
        {pair: value / 2 for (i, j), value in AS_DICT.items() for pair in ((i, j), (j, i))},
    ],
)
def test_every_form_of_the_couplings_counts_each_pair_once(couplings):
    for fields in H, dict(enumerate(H)):
        assert problems.ising(couplings, fields)(S) == pytest.approx(small.ising_energy(S), 1e-5)


def test_every_entry_of_a_qubo_counts():
    x = S > 0
    for matrix in small.D, sparse.csc_array(small.D), dict(np.ndenumerate(small.D)):
        assert problems.qubo(matrix)(x) == pytest.approx(x @ small.D @ x, 1e-5)


def test_spins_with_no_couplings():
    assert problems.ising({}, {2: 3.0})([1, 1, -1]) == -3
    assert problems.ising([[0]], 2)([1]) == 2


def _sum(x):
    return sum(leaf.sum() for leaf in jax.tree.leaves(x))


def _problem(domain, *given, **options):
    return jaxsa.Problem(_sum, *given, domain=domain, **options)


def _run(domain, **options):
    return jaxsa.sweep(jaxsa.Grid(_problem(domain), chains=2, steps=2, **options))


SPINS, ORDER, NAN = domains.spins(3), domains.permutation(3), [[0, np.nan], [np.nan, 0]]
FAULTS = {
    "x\\[2\\]\\) is 1, for the second time": lambda: _problem(ORDER, [0, 1, 1]),
    "from 0 to 2": lambda: _problem(ORDER, [1, 2, 3]),
    "takes only -1 and 1": lambda: _problem(SPINS, [0, 1, 1]),
    "is 0.5": lambda: _problem(domains.bits(1), [0.5]),
    "start 1": lambda: jaxsa.Grid(_problem(ORDER), chains=2, starts=[[0, 1, 2], [0, 0, 2]]),
    "second time": lambda: _problem(ORDER)([0, 0, 1]),
    "x0: .* holds each number once": lambda: jaxsa.sweep(
        jaxsa.Grid(_problem(ORDER, lambda key: jax.random.bits(key, (3,)) % 2))
    ),
    "x0 has shape": lambda: _problem(SPINS, [1, 1]),
    "leave out bounds": lambda: _problem(SPINS, bounds=(0, 1)),
    "takes no bounds": lambda: _problem({"s": SPINS}, bounds={"s": (0, 1), "y": (0, 1)}),
    "needs a finite box": lambda: _problem({"s": SPINS}, bounds={"y": (0, None)}),
    "x0 must be a dict": lambda: _problem({"s": SPINS}, [1, 1, 1]),
    "built with jaxsa.domains": lambda: _problem("spins"),
    "leave out site_size": lambda: _problem(SPINS, site_size=3),
    "k must be between": lambda: domains.choices(3, 1),
    "whole number": lambda: domains.spins(2.5),
    "square matrix": lambda: problems.travelling_salesman(np.ones((2, 3))),
    "J must be a square": lambda: problems.ising(sparse.csr_array(np.ones((2, 3)))),
    "rows differ": lambda: problems.qubo([[1, 2], [3]]),
    "J\\[0, 1\\] is nan": lambda: problems.ising(NAN),
    "J\\[1, 2\\] is nan": lambda: problems.ising({(1, 2): np.nan}),
    "h\\[1\\] is inf": lambda: problems.ising(np.zeros((2, 2)), [0, np.inf]),
    "B\\[0, 1\\] is nan": lambda: problems.quadratic_assignment(np.ones((2, 2)), NAN),
    "large finite cost": lambda: problems.travelling_salesman([[0, np.inf], [1, 0]]),
    "of one size": lambda: problems.quadratic_assignment(np.ones((2, 2)), np.ones((3, 3))),
    "neither symmetric nor triangular": lambda: problems.ising([[0, 1], [2, 0]]),
    "no coupling to itself": lambda: problems.ising(np.eye(2)),
    "each of the 5 spins": lambda: problems.ising(J, [1, 2]),
    "DimodSampler": lambda: problems.ising({("a", "b"): 1}),
    "needs domain": lambda: problems.travelling_salesman(small.D, domain=domains.choices(5, 5)),
    "gaussian move is for continuous": lambda: _run(SPINS, move=moves.gaussian()),
    "flip move is for spins": lambda: _run(ORDER, move=moves.flip()),
    "give the problem a domain": lambda: jaxsa.Grid(problems.rastrigin(3), move=moves.reverse()),
    "adaptive tunes": lambda: _run(SPINS, move=moves.adaptive()),
    "moves whole stretches": lambda: jaxsa.Grid(
        _problem(ORDER, [0, 1, 2], frozen=[1]), move=moves.shift()
    ),
    "does not keep a permutation": lambda: _run(ORDER, move=moves.whole(lambda key, x: x // 2)),
    "returned a tuple": lambda: _run(SPINS, move=moves.whole(lambda key, x: (-x, 0.0))),
    "new energy minus the old": lambda: _run(
        SPINS, move=moves.whole(lambda key, x: moves.Proposal(-x, change=2 * x.sum()))
    ),
    "does not apply to discrete": lambda: jaxsa.tune(_problem(SPINS)),
    "theory is for continuous": lambda: jaxsa.theory.predict(_problem(SPINS), [1, 1, 1], sigma2=1),
    "add a penalty": lambda: jaxsa.minimize(
        _problem(SPINS), constraints={"type": "eq", "fun": sum}
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        FAULTS[message]()


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"y": (0, 1)}},
        {"x0": {"y": [0.5]}},
        {"x0": {"y": [0.5], "b": [True, False]}, "bounds": (0, 1)},
        {"x0": {"b": [1, 0]}, "bounds": {"y": (0, 1)}, "boundary": {"y": "wrap"}},
    ],
)
def test_a_mixed_problem_can_be_changed_and_keeps_its_parts(options):
    problem = _problem({"b": domains.bits(2)}, **options).replace(name="again")
    assert problem.domain == {"b": domains.bits(2)}
    assert problem({"y": [0.25], "b": jnp.array([True, True])}) == 2.25


CITIES = """NAME: four
TYPE: TSP (from a test)
COMMENT: the corners of a rectangle
DIMENSION: 4
EDGE_WEIGHT_TYPE: EUC_2D
NODE_COORD_SECTION
1 0 0
2 3.0e0 0
4 0 4
3 3 4
EOF
"""
GRAPH, MATRICES = "3 3\n1 2 5\n3 2 -1\n1 3 2\n", "2\n\n0 3\n1 0\n\n0 10\n1 0\n"
FILES = {CITIES: ([0, 2, 1, 3], 18), GRAPH: ([1, -1, 1], -4), MATRICES: ([1, 0], 13)}


def _read(tmp_path, text, reader=problems.read):
    (tmp_path / "instance").write_bytes(text.encode())
    return reader(tmp_path / "instance")


@pytest.mark.parametrize("text", FILES, ids=["TSPLIB", "Gset", "QAPLIB"])
def test_line_ends_spacing_and_case_change_nothing(text, tmp_path):
    state, energy = FILES[text]
    for variant in (
        text,
        text.replace("\n", "\r\n"),
        text.replace("\n", "\r"),
        text.replace(" ", " \t ").replace("\n", " \n\n  ").replace(":", " : "),
        "\ufeff" + text.lower().replace(": ", ":").replace("eof", "").rstrip(),
    ):
        assert _read(tmp_path, variant)(state) == energy


@pytest.mark.parametrize("text", FILES, ids=["TSPLIB", "Gset", "QAPLIB"])
def test_a_file_that_is_cut_anywhere_is_refused(text, tmp_path):
    for end in range(len(text.removesuffix("EOF\n").rstrip()) - 1):
        with pytest.raises(ValueError, match="instance"):
            _read(tmp_path, text[:end])
    with pytest.raises(ValueError, match="cut short"):
        _read(tmp_path, text.removesuffix("EOF\n")[:-4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CITIES.replace("EUC_2D", "XRAY1"), "EDGE_WEIGHT_TYPE XRAY1, which jaxsa does not read"),
        (CITIES.replace("TYPE: TSP", "TYPE: CVRP"), "TYPE CVRP"),
        (CITIES.replace("4 0 4", "3 0 4"), "each of the 4 cities once"),
        (CITIES.replace("3.0e0", "nan"), "'nan' where a finite number"),
        (CITIES.replace("EOF", "FIXED_EDGES_SECTION\n1 2\n-1"), "cannot hold edges fixed"),
        (GRAPH.replace("1 2 5", "0 2 5"), "numbered from 1 to 3"),
        (GRAPH + "1 2 1", "too long"),
    ],
)
def test_a_fault_in_a_file_is_named(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        _read(tmp_path, text)


@pytest.mark.parametrize(
    ("layout", "numbers"),
    [
        ("FULL_MATRIX", "0 1 2 3 1 0 4 5 2 4 0 6 3 5 6 0"),
        ("UPPER_ROW", "1 2 3 4 5 6"),
        ("LOWER_COL", "1 2 3 4 5 6"),
        ("LOWER_ROW", "1 2 4 3 5 6"),
        ("UPPER_COL", "1 2 4 3 5 6"),
        ("UPPER_DIAG_ROW", "0 1 2 3 0 4 5 0 6 0"),
        ("LOWER_DIAG_COL", "0 1 2 3 0 4 5 0 6 0"),
        ("LOWER_DIAG_ROW", "0 1 0 2 4 0 3 5 6 0"),
        ("UPPER_DIAG_COL", "0 1 0 2 4 0 3 5 6 0"),
    ],
)
def test_every_layout_of_listed_distances(layout, numbers, tmp_path):
    head = CITIES.partition("EUC_2D")[0]
    text = f"{head}EXPLICIT\nEDGE_WEIGHT_FORMAT: {layout}\nEDGE_WEIGHT_SECTION\n{numbers}"
    expected = [[0, 1, 2, 3], [1, 0, 4, 5], [2, 4, 0, 6], [3, 5, 6, 0]]
    np.testing.assert_array_equal(_read(tmp_path, text, instances.read).distances, expected)


@pytest.mark.parametrize(
    ("kind", "point", "distance"),
    [
        ("EUC_2D", "1.5 2", 3),  # A half rounds up.
        ("CEIL_2D", "1 1", 2),
        ("MAN_2D", "1.2 -2.2", 3),
        ("MAX_2D", "1.2 -2.2", 2),
        ("ATT", "10 0", 4),
        ("EUC_3D", "2 3 6", 7),
        ("GEO", "0 -1.50", 205),  # 1° 50′ of the equator is 204.1 km, to which the format adds 1.
    ],
)
def test_every_kind_of_distance(kind, point, distance, tmp_path):
    origin = " 0" * len(point.split())
    text = f"DIMENSION: 2\nEDGE_WEIGHT_TYPE: {kind}\nNODE_COORD_SECTION\n1{origin}\n2 {point}"
    assert _read(tmp_path, text, instances.read).distances[0, 1] == distance


def test_options_for_continuous_problems_are_refused_by_name_unless_they_are_empty():
    problem = problems.ising(np.triu(np.ones((3, 3)), 1))
    with pytest.raises(ValueError, match="integrality does not apply"):
        jaxsa.minimize(problem, constraints=[], integrality=np.ones(3, bool))
    with pytest.raises(ValueError, match="maxfun"):
        jaxsa.minimize(problem, constraints=[], maxfun=-1)
