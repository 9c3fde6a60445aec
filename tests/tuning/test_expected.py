"""The derivative of a whole anneal, against chains whose law is worked out exactly."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxsa
from jaxsa import cooperation, domains, moves, problems, schedules
from tests.support import springs
from tests.tuning.exact import assert_matches, final_law, gradient, transitions

slow = pytest.mark.slow
MANY = 200_000

# A double well on a line. On a fine enough mesh, its chain is one of finitely many states.
MESH = np.linspace(-6, 6, 601)
FIRST = 375


def well(x):
    return (x**2 - 1) ** 2 + x / 2


def gaussian(sigma):
    return norm.pdf(MESH[None], MESH[:, None], sigma) * (MESH[1] - MESH[0])


def exact_energy(proposals, temperatures):
    return final_law(FIRST, well(MESH), proposals, temperatures) @ well(MESH)


def line(**options):
    problem = problems.separable(well, 1, x0=[MESH[FIRST]])
    return jaxsa.Grid(problem, **{"chains": MANY, "steps": 6, "kernel": "local", **options})


@slow
def test_a_geometric_schedule_and_sigma2():
    def make(p):
        return line(schedule=schedules.geometric(p[0], p[1]), sigma2=p[2], kernel="reference")

    def exact(p):
        return exact_energy([gaussian(p[2] ** 0.5)] * 6, np.geomspace(p[0], p[1], 6))

    point = np.array([2.0, 0.4, 0.5])
    assert_matches(jaxsa.expected_gradient(make, point, "energy"), gradient(exact, point))


@slow
@pytest.mark.parametrize("kernel", ["local", "wide"])
def test_knots_a_curve_and_a_mixture_at_once(kernel):
    def parts(p):
        return schedules.knots(p[:3]), jaxsa.Curve([0.1, 10.0], p[3:5])

    def make(p):
        schedule, curve = parts(p)
        move = moves.mixture([moves.gaussian(p[5]), moves.gaussian(3.0)], [p[6], 1.0])
        return line(schedule=schedule, sigma2=curve, move=move, kernel=kernel, chains=4 * MANY)

    def exact(p):
        schedule, curve = parts(p)
        heat = np.asarray(schedule(np.arange(6), 6), float)
        sigmas = np.sqrt(np.asarray(curve(heat), float))
        mixed = [(p[6] * gaussian(p[5] * s) + gaussian(3 * s)) / (1 + p[6]) for s in sigmas]
        return exact_energy(mixed, heat)

    point = np.array([3.0, 1.2, 0.5, 0.02, 0.1, 0.4, 1.5])
    assert_matches(jaxsa.expected_gradient(make, point, "energy"), gradient(exact, point))


def _cooling(p, step):
    return p[0] / (1 + p[1] * step)


@slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_users_schedule_under_jit_with_a_statistic_that_has_parameters_too(platform):
    def make(p):
        options = {"trace_every": 3, "platform": platform, "move": moves.cauchy()}
        return line(schedule=lambda step: _cooling(p, step), sigma2=0.3, **options)

    def mean(p, seed):
        def statistic(result):
            return p[1] * result.trace.energy[..., 0] + result.trace.temperature[0]

        return jaxsa.expected(make(p).replace(seed=seed, chains=20_000), statistic).mean()

    def exact(p):
        jumps = (MESH[None] - MESH[:, None]) / 0.3**0.5
        cauchy = (MESH[1] - MESH[0]) / (np.pi * 0.3**0.5 * (1 + jumps**2))
        return p[1] * exact_energy([cauchy] * 3, _cooling(p, np.arange(3))) + _cooling(p, 2)

    point, slope = np.array([2.0, 0.5]), jax.jit(jax.grad(mean))
    slopes = np.array([slope(point, seed) for seed in range(24)])
    assert_matches((slopes.mean(0), slopes.std(0) / 23**0.5), gradient(exact, point))


def _drift(p, key, x):
    return p["pull"] * x + p["width"] * jax.random.normal(key, x.shape)


def _drift_density(p, new, x):
    return jax.scipy.stats.norm.logpdf(new, p["pull"] * x, p["width"]).sum()


@slow
@pytest.mark.parametrize("per_site", [False, True])
def test_a_users_proposal_with_a_hastings_term(per_site):
    def make(p):
        move = moves.parametric(_drift, _drift_density, p, per_site=per_site)
        return line(schedule=0.5, move=move, kernel="auto")

    def exact(p):
        proposal = norm.pdf(MESH[None], p[0] * MESH[:, None], p[1]) * (MESH[1] - MESH[0])
        return exact_energy([proposal] * 6, [0.5] * 6)

    value, error = jaxsa.expected_gradient(make, {"pull": 0.6, "width": 0.5}, "energy")
    assert_matches([list(one.values()) for one in (value, error)], gradient(exact, [0.6, 0.5]))


SPINS = np.array(list(itertools.product([1, -1], repeat=3)))
COUPLINGS, FIELDS = np.array([[0, 1.0, -0.5], [0, 0, 0.7], [0, 0, 0]]), np.array([1.5, -0.3, 0.4])
OF_SPINS = np.einsum("si,ij,sj->s", SPINS, COUPLINGS, SPINS) + SPINS @ FIELDS
FLIPS = [((SPINS[:, None] != SPINS[None]) == np.eye(3)[i]).all(-1) * 1.0 for i in range(3)]


def spins(**options):
    problem = problems.ising(COUPLINGS, FIELDS, x0=SPINS[0])
    return jaxsa.Grid(problem, **{"chains": MANY, "steps": 6, **options})


@slow
@pytest.mark.parametrize("order", ["random", "cyclic"])
def test_spins(order):
    def exact(p):
        proposals = FLIPS * 2 if order == "cyclic" else [np.mean(FLIPS, axis=0)] * 6
        law = final_law(0, OF_SPINS, proposals, np.linspace(*p, 6), order == "cyclic")
        return law @ OF_SPINS

    def make(p):
        return spins(schedule=schedules.linear(*p), order=order)

    assert_matches(
        jaxsa.expected_gradient(make, np.array([3.0, 1.0]), "energy"), gradient(exact, [3, 1])
    )


@slow
@pytest.mark.parametrize(
    ("d", "kernel"),
    [(1, "auto"), (1, "wide"), (2, "auto"), (2, "wide")],
)
def test_the_weights_of_sites(d, kernel):
    def exact(w):
        w, maybe = w / w.sum(), [0.75 * flip + 0.25 * np.eye(8) for flip in FLIPS]
        pairs = itertools.permutations(range(3), 2)
        proposal = np.tensordot(w, FLIPS, 1)
        if d == 2:
            proposal = sum(w[i] * w[j] / (1 - w[i]) * maybe[i] @ maybe[j] for i, j in pairs)
        return final_law(0, OF_SPINS, [proposal] * 2, [1.0] * 2) @ OF_SPINS

    def make(w):
        return spins(move=moves.weighted(w), d=d, kernel=kernel, steps=2, chains=2 * MANY)

    point = np.array([0.1, 0.6, 0.3])
    assert_matches(jaxsa.expected_gradient(make, point, "energy"), gradient(exact, point))


TOURS = list(itertools.permutations(range(5)))
DISTANCES = np.random.default_rng(1).uniform(0, 4, (5, 5))
LENGTHS = np.array([DISTANCES[tour, np.roll(tour, -1)].sum() for tour in TOURS])


def _rearranging(reverses):
    proposal = np.zeros((120, 120))
    for tour, (i, j) in itertools.product(TOURS, itertools.combinations(range(5), 2)):
        new = list(tour)
        new[i : j + 1] = new[i : j + 1][::-1] if reverses else [new[j], *new[i + 1 : j], new[i]]
        proposal[TOURS.index(tour), TOURS.index(tuple(new))] += 0.1
    return proposal


@slow
def test_a_tour_whose_rejected_steps_are_skipped():
    problem = problems.travelling_salesman(DISTANCES, x0=TOURS[LENGTHS.argmax()])
    swaps, reversals = _rearranging(False), _rearranging(True)

    def make(p):
        move = moves.mixture([moves.swap(), moves.reverse()], [p[2], 1 - p[2]])
        schedule = schedules.geometric(p[0], p[1])
        return jaxsa.Grid(problem, move=move, schedule=schedule, chains=MANY // 2, steps=4)

    def exact(p):
        proposals = [p[2] * swaps + (1 - p[2]) * reversals] * 4
        return final_law(LENGTHS.argmax(), LENGTHS, proposals, np.geomspace(*p[:2], 4)) @ LENGTHS

    point = np.array([2.0, 1.0, 0.4])
    assert jaxsa.sweep(make(point).replace(chains=2)).settings["kernels"][0].startswith("local")
    assert_matches(jaxsa.expected_gradient(make, point, "energy"), gradient(exact, point))


def _flip_one(key, x):
    i = jax.random.randint(key, (), 0, 3)
    new = x.at[i].multiply(-1)
    return moves.Proposal(new, change=_of_spins(new) - _of_spins(x))


def _of_spins(x):
    return x @ jnp.asarray(COUPLINGS) @ x + x @ jnp.asarray(FIELDS)


@slow
def test_success_with_a_users_move_that_gives_its_change():
    problem = jaxsa.Problem(_of_spins, domain=domains.spins(3), x0=SPINS[0])
    options = {"move": moves.whole(_flip_one), "steps": 5, "target": OF_SPINS.min() + 0.01}

    def exact(p):
        step = transitions(np.mean(FLIPS, axis=0), OF_SPINS, p[0])[0]
        step[OF_SPINS.argmin()] = np.eye(8)[OF_SPINS.argmin()]
        return np.linalg.matrix_power(step, 5)[0, OF_SPINS.argmin()]

    def make(p):
        return jaxsa.Grid(problem, schedule=p[0], chains=MANY, **options)

    assert_matches(jaxsa.expected_gradient(make, [2.0], "success"), gradient(exact, [2.0]))


@slow
def test_instances_cells_and_observables_have_a_mean_each():
    """At equilibrium the mean of x² is T/k, whatever σ² is, and also with an adapted σ²."""
    stiffness = np.array([1.0, 2.0])
    problem = jaxsa.Problem(lambda x, k: k * x**2 / 2, x0=0.0, args=(jaxsa.each(stiffness),))
    options = {"observe": {"square": jnp.square}, "observe_every": 40, "steps": 40}

    def means(temperature):
        move = moves.adaptive(until=5)
        grid = jaxsa.Grid(
            problem, sigma2=[2.0, 5.0], schedule=temperature, move=move, chains=50_000, **options
        )
        return jaxsa.expected(grid, "square")

    values, slopes = jax.jvp(means, (0.8,), (1.0,))
    assert values.shape == (2, 1, 2)
    exact = np.broadcast_to(1 / stiffness[:, None, None], values.shape)
    np.testing.assert_allclose(values, 0.8 * exact, rtol=0.04)
    np.testing.assert_allclose(slopes, exact, rtol=0.15)
    np.testing.assert_allclose(means(0.8), values, rtol=1e-3)


@slow
def test_the_standard_error_is_the_spread_over_seeds():
    def estimate(seed):
        return jaxsa.expected_gradient(lambda t: line(schedule=t, chains=1000, seed=seed), 1.0)

    values, errors = jax.jit(lambda: jax.lax.map(estimate, jnp.arange(200)))()
    assert values.std() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.2)


@slow
def test_memory_does_not_grow_with_the_steps():
    def text(steps):
        def mean(t):
            return jaxsa.expected(line(schedule=schedules.knots(t), steps=steps, chains=8)).mean()

        return str(jax.make_jaxpr(jax.grad(mean))(jnp.ones(3)))

    short = text(7777)
    assert abs(len(text(10**8)) - len(short)) < 100
    assert "[7777" not in short


def _mean(statistic="energy", **options):
    return jaxsa.expected(line(**{"chains": 64, "kernel": "auto", **options}), statistic).mean()


REFUSED = {
    "the energy": (lambda k: jaxsa.expected(jaxsa.Grid(springs(stiffness=k))).mean(), "args"),
    "an observable": (lambda k: _mean("m", observe={"m": lambda x: k * x[0]}, steps=100), "closes"),
    "a uniform scale": (lambda s: _mean(move=moves.uniform(s)), "edges of a uniform"),
    "a rate": (lambda r: _mean(move=moves.adaptive(rate=r)), "rate"),
    "a team": (lambda t: _mean(schedule=t, cooperation=cooperation.population()), "independent"),
    "second": (jax.grad(lambda t: _mean(schedule=t)), "first derivatives only"),
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.unoptimized
def test_a_derivative_that_would_be_wrong_is_an_error(name):
    function, message = REFUSED[name]
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(jax.grad(function), 0.5)


UNTRIED = {
    "temperature": lambda t: _mean(schedule=schedules.linear(1.0, t)),
    "weight": lambda w: _mean(move=moves.mixture([moves.gaussian(), moves.cauchy()], [1.0, w])),
}


@slow
@pytest.mark.unoptimized
@pytest.mark.parametrize("name", UNTRIED)
def test_there_is_no_derivative_in_what_is_never_tried(name):
    with pytest.raises(ValueError, match=f"a {name} of zero has no derivative"):
        jax.grad(UNTRIED[name])(0.0)
    assert np.isnan(jax.jit(jax.grad(UNTRIED[name]))(0.0))
    assert np.isfinite(jax.grad(lambda t: _mean(schedule=schedules.linear(t, 0.0)))(1.0))


@slow
@pytest.mark.unoptimized
@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        ("best", "unknown statistic 'best'"),
        ("success", "give the grid target"),
        (lambda result: result.energy.min(), "a value for each chain"),
        (lambda result: result.energy - result.energy.min(), "that chain alone"),
        (lambda result: result.energy <= result.energy.min(), "that chain alone"),
    ],
)
def test_bad_statistics(statistic, message):
    with pytest.raises(ValueError, match=message):
        _mean(statistic)
