import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxsa
from jaxsa import problems
from tests.support import lennard_jones_energy

pytestmark = pytest.mark.unoptimized
N = 6
INDEX = np.arange(1, N + 1)
TEXTBOOK = {
    "rosenbrock": (scipy.optimize.rosen, 1.0),
    "hyperellipsoid": (lambda x: np.sum(INDEX * x**2), 0.0),
    "rastrigin": (lambda x: 10 * N + np.sum(x**2 - 10 * np.cos(2 * np.pi * x)), 0.0),
    "schwefel": (lambda x: 418.9828872724338 * N - np.sum(x * np.sin(np.sqrt(abs(x)))), 420.968746),
    "griewank": (lambda x: 1 + np.sum(x**2) / 4000 - np.prod(np.cos(x / np.sqrt(INDEX))), 0.0),
    "ackley": (
        lambda x: (
            20
            + np.e
            - 20 * np.exp(-0.2 * np.sqrt(np.mean(x**2)))
            - np.exp(np.cos(2 * np.pi * x).mean())
        ),
        0.0,
    ),
}
evaluate = jax.jit(jaxsa.Problem.__call__)


def total(x):
    return jnp.sum(x)


@pytest.mark.parametrize("name", TEXTBOOK)
def test_functions_match_their_textbook_form(name, dtype):
    problem, (formula, least) = getattr(problems, name)(N), TEXTBOOK[name]
    x, tolerance = np.random.default_rng(0).uniform(-2, 2, N), 1e-4 if dtype == "float32" else 1e-9
    assert evaluate(problem, x) == pytest.approx(formula(x), rel=tolerance)
    assert evaluate(problem, np.full(N, least)) == pytest.approx(
        problem.minimum, abs=10 * tolerance
    )


@pytest.mark.parametrize("name", [*TEXTBOOK, "lennard_jones", "morse"])
def test_every_built_in_keeps_the_contract(name):
    build = getattr(problems, name)
    problem = build(N)
    assert problem.sites == N
    assert jax.tree.structure(problem) == jax.tree.structure(
        build(N)
    )  # So they share compilations.
    x = np.random.default_rng(0).uniform(-1, 1, problem.x0.shape)
    np.testing.assert_array_equal(build(N, x0=x).x0, x)
    assert np.isfinite(jax.jit(jax.grad(problem))(x)).all()
    assert build(N, bounds=None).bounds is None
    assert build(N, bounds=(0.1, 0.2)).x0 is None  # It starts inside those instead.
    with pytest.raises(ValueError, match="shape"):
        build(N, x0=np.zeros(N + 1))
    with pytest.raises(ValueError, match="n must be at least"):
        build(0)


@pytest.mark.parametrize("n", [2, 3, 8, 17])
def test_lennard_jones_counts_each_pair_once(n, float64):
    x = np.random.default_rng(n).uniform(-2, 2, (n, 3))
    assert evaluate(problems.lennard_jones(n), x) == pytest.approx(
        lennard_jones_energy(x), rel=1e-12
    )


def test_known_minima_belong_to_the_octahedron_and_the_icosahedron():
    octahedron = np.concatenate([np.eye(3), -np.eye(3)])
    corners = [(0, a, b * (1 + 5**0.5) / 2) for a, b in itertools.product([-1, 1], repeat=2)]
    icosahedron = np.concatenate([np.roll(corners, k, 1) for k in range(3)] + [np.zeros((1, 3))])
    for shape in octahedron, icosahedron:
        scaled = lambda s, shape=shape: lennard_jones_energy(s * shape)  # noqa: E731
        relaxed = scipy.optimize.minimize_scalar(scaled, bounds=(0.5, 1))
        assert problems.lennard_jones(len(shape)).minimum == pytest.approx(relaxed.fun, abs=1e-5)
    assert problems.lennard_jones(150).minimum < problems.lennard_jones(149).minimum
    assert problems.lennard_jones(151).minimum is None


def test_morse_tetrahedron():
    x = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 8**0.5
    assert evaluate(problems.morse(4), x) == pytest.approx(problems.morse(4).minimum)
    decay = np.exp(3 * (1 - 1.5))
    assert evaluate(problems.morse(4, rho=3), 1.5 * x) == pytest.approx(
        6 * decay * (decay - 2), 1e-5
    )


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (0, 1)],
        (0, 1),
        np.array([[0, 1]] * 2),
        scipy.optimize.Bounds([0, 0], [1, 1]),
        scipy.optimize.Bounds(0, 1),
    ],
)
def test_forms_of_bounds(bounds):
    assert jaxsa.Problem(total, [0.5, 0.5], bounds).bounds.tolist() == [[0, 1], [0, 1]]


@pytest.mark.parametrize("high", [np.inf, None])
def test_half_open_bounds_need_a_start(high):
    assert jaxsa.Problem(total, [1], [(0, high)]).bounds.tolist() == [[0, np.inf]]
    with pytest.raises(ValueError, match="a random start needs a finite box, but coordinate 1"):
        jaxsa.Problem(total, bounds=[(0, 1), (0, high)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"x0": [0, 7], "bounds": [(0, 1)] * 2},
            r"coordinate 1 \(x\[1\]\) is 7, outside its bounds",
        ),
        ({"x0": [0, np.nan]}, "coordinate 1 .* is nan"),
        ({"x0": {"a": [0], "b": [[0, np.inf]]}}, r"coordinate 2 \(x\['b'\]\[0, 1\]\) is inf"),
        ({"bounds": [(0, 1), (2, 1)]}, "coordinate 1 .* low above high"),
        ({"bounds": [(0, np.nan)]}, "coordinate 0 .* not a number"),
        ({"bounds": [0, 1, 2]}, r"\(low, high\) pair"),
        ({"x0": [0, 0, 0], "bounds": [(0, 1)] * 2}, "2 pairs, but the state has 3"),
        ({"x0": [1], "bounds": [(0, None)], "boundary": "wrap"}, "both ends"),
        ({"x0": [1], "boundary": "reflct"}, "did you mean 'reflect'"),
        ({"x0": [1], "bound": (0, 1)}, "did you mean 'bounds'"),
        ({"x0": [1, 2], "site_size": 3}, "does not divide"),
        ({"x0": []}, "empty"),
        ({"x0": [[1, 2], [3]]}, "regular array"),
        ({"x0": [1j]}, "real numbers"),
        ({"x0": [1], "minimum": np.nan}, "minimum must be one finite"),
        ({"x0": [1], "args": (np.array([2**40]),)}, "too large for int32"),
        ({}, "needs a start"),
    ],
)
def test_bad_problems_are_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxsa.Problem(total, **options)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda x: x, r"shape \(3,\)"),
        (lambda x: (x[0], x), "a tuple of 2"),
        (lambda x: None, "None"),
        (lambda x: x[0] * 1j, "complex"),
    ],
)
def test_an_energy_that_is_not_one_number_is_described(energy, message):
    with pytest.raises(ValueError, match=message):
        jaxsa.Problem(energy, x0=[1, 2, 3])


def _assigns(x):
    x[0] = 1.0
    return x.sum()


@pytest.mark.parametrize(
    "energy",
    [
        lambda x: np.sin(x).sum(),
        lambda x: 1.0 if x[0] > 0 else 2.0,
        lambda x: float(x[0]),
        _assigns,
    ],
)
def test_untraceable_energies_are_sent_to_the_host_route(energy):
    with pytest.raises(TypeError, match=r"NumPy.*`if`.*host callback.*numpy_energy"):
        jaxsa.Problem(energy, x0=[1, 2])
    assert jaxsa.Problem(jaxsa.numpy_energy(energy), x0=[1, 2])([1, 2]) == pytest.approx(
        energy(np.array([1.0, 2.0]))
    )


def test_a_users_exception_arrives_unchanged():
    def broken(x):
        raise LookupError("mine")

    with pytest.raises(LookupError, match="mine"):
        jaxsa.Problem(broken, x0=[1])
    with pytest.raises(LookupError, match="mine"):
        jaxsa.sweep(jaxsa.Grid(jaxsa.Problem(jaxsa.numpy_energy(broken), x0=[1]), chains=1))


def test_args_may_hold_things_that_are_not_numbers():
    def energy(x, mode, data):
        return data["f"](x - data["shift"]) if mode == "on" else 0.0

    shift = np.array([1.0, 2.0])
    problem = jaxsa.Problem(energy, [0, 0], args=("on", {"f": jnp.sum, "shift": shift}))
    shift[:] = 0
    assert evaluate(problem, np.zeros(2)) == -3


def test_a_numpy_energy_gets_its_args_unrounded():
    times, seen = 1.7e9 + np.arange(5.0), []
    energy = jaxsa.numpy_energy(lambda x, *args: seen.append(args) or 0.0)
    evaluate(
        jaxsa.Problem(energy, [0], args=(times, 2**40 + 1, 0.1)), np.zeros(1)
    ).block_until_ready()
    assert (seen[0][0].tolist(), *seen[0][1:]) == (times.tolist(), 2**40 + 1, 0.1)


def test_bounds_of_a_dict_state():
    def energy(x):
        return x["mu"].sum() + x["amp"].sum()

    x0, bounds = {"mu": [0.5, 0.5], "amp": 0.5}, {"mu": [(-9, 9), (-8, 8)], "amp": (0, 1)}
    for problem in jaxsa.Problem(energy, x0, bounds), jaxsa.Problem(energy, bounds=bounds):
        assert problem.replace(name="f").bounds.tolist() == [[0, 1], [-9, 9], [-8, 8]]
    with pytest.warns(UserWarning, match=r"sorted keys of x0, \['amp', 'mu'\]"):
        jaxsa.Problem(energy, x0, [(-9, 9), (-8, 8), (0, 1)])
    with pytest.raises(ValueError, match="keys"):
        jaxsa.Problem(energy, x0, {"mu": (0, 1)})


def test_a_changed_energy_forgets_its_minimum():
    assert problems.morse(3).replace(args=(2.0,)).minimum is None
    assert problems.morse(3).replace(boundary="reflect").minimum == -3
