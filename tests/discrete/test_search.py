"""`minimize` and `quench` on discrete problems."""

import itertools
import threading

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsa
from jaxsa import domains, problems
from jaxsa._minimize.discrete.crossover import crossed
from tests.discrete import enumeration as small
from tests.discrete.enumeration import all_states, numbers, sample

pytestmark = pytest.mark.slow
J, D, A = np.triu(numbers(12, 12), 1), abs(numbers(8, 8)), numbers(8, 8, seed=1)
LARGE_J, LARGE_D = np.triu(numbers(80, 80), 1), abs(numbers(30, 30))


def lateness(x, xp=jnp):
    return xp.maximum(xp.cumsum(xp.asarray(D[0])[x]) - xp.asarray(2 * D[1])[x], 0).sum()


SMALL = {
    "spins": lambda: (problems.ising(J), lambda s: s @ J @ s),
    "tiny units": lambda: (problems.qubo(J * 1e-20), lambda x: x @ J @ x * 1e-20),
    "choices": lambda: (
        jaxsa.Problem(small.choice_energy, domain=domains.choices(3, 3)),
        small.choice_energy,
    ),
    "tour": lambda: (problems.travelling_salesman(D), lambda x: small.tour_energy(x, D)),
    "assignment": lambda: (
        problems.quadratic_assignment(A, D),
        lambda x: small.assignment_energy(x, A, D),
    ),
    "jobs": lambda: (
        jaxsa.Problem(lateness, domain=domains.permutation(8)),
        lambda x: lateness(x, np),
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_minimum_is_that_of_enumeration(name):
    problem, energy = SMALL[name]()
    found = jaxsa.minimize(problem, progress=False)
    assert found.success and found.x.dtype.kind == "i"
    assert found.fun == pytest.approx(min(map(energy, all_states(problem.domain))), 1e-12, 0)
    for one in found, *found.minima:
        assert one.fun == pytest.approx(energy(one.x), 1e-12, 0)


def rearrangements(x, stretches):
    for i, j in itertools.combinations(range(len(x)), 2):
        yield np.r_[x[:i], x[j], x[i + 1 : j], x[i], x[j + 1 :]]
        if stretches:
            inner = x[i : j + 1]
            for new in inner[::-1], np.roll(inner, 1), np.roll(inner, -1):
                yield np.r_[x[:i], new, x[j + 1 :]]


def _large(kind):
    """The problem, its energy in NumPy, and the neighbours of a state."""
    if kind == "spins":
        return (
            problems.ising(LARGE_J),
            lambda s: s @ LARGE_J @ s,
            lambda s: s * (1 - 2 * np.eye(80)),
        )
    if kind == "assignment":
        problem = problems.quadratic_assignment(LARGE_D.T, LARGE_D)
        energy = lambda x: small.assignment_energy(x, LARGE_D.T, LARGE_D)  # noqa: E731
        return problem, energy, lambda x: rearrangements(x, False)
    energy = lambda x: small.tour_energy(x, LARGE_D)  # noqa: E731
    problem = problems.travelling_salesman(LARGE_D)
    if kind == "full energy":
        problem = jaxsa.Problem(lambda x: energy(x) + 0 * jnp.sort(x)[0], domain=problem.domain)
    return problem, energy, lambda x: rearrangements(x, True)


@pytest.mark.parametrize("kind", ["spins", "tour", "assignment", "full energy"])
def test_a_quench_and_a_short_search_end_at_local_minima(kind):
    problem, energy, neighbours = _large(kind)
    hot = sample(problem, 1e3, 3, 5)
    quenched, found = jaxsa.quench(hot), jaxsa.minimize(problem, maxfun=60_000, progress=False)
    assert found.nfev <= 60_000 and found.reason == "maxfun"
    assert min(map(energy, neighbours(hot.best[0]))) < hot.best[1] - 1e-3
    for x, fun in [
        *zip(quenched.best_x[0, 0], quenched.best_energy[0, 0], strict=True),
        (found.x, found.fun),
    ]:
        assert fun == pytest.approx(energy(x), 1e-12)
        assert min(map(energy, neighbours(x))) >= fun - 1e-9


@pytest.mark.sampled
def test_points_on_a_circle_are_visited_in_order():
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 120)
    points = np.exp(1j * angles)
    distances = abs(points[:, None] - points[None])
    found = jaxsa.minimize(
        lambda x: small.tour_energy(x, distances), domain=domains.permutation(120), progress=False
    )
    assert found.fun == pytest.approx(small.tour_energy(np.argsort(angles), distances))
    assert [one.fun for one in found.minima].count(pytest.approx(found.fun)) == 1


@pytest.mark.sampled
def test_a_mixed_state_is_minimised_in_all_its_parts():
    basis = numbers(30, 6)
    data = basis @ [0, 2.5, 0, 0, -1.25, 0]

    def misfit(x):
        return ((basis @ (x["used"] * x["weights"]) - data) ** 2).sum() + x["used"].sum()

    options = {"bounds": {"weights": [(-5, 5)] * 6}, "domain": {"used": domains.bits(6)}}
    found = jaxsa.minimize(misfit, **options, progress=False)
    assert found.x["used"].tolist() == [0, 1, 0, 0, 1, 0]
    assert found.fun == pytest.approx(2, abs=1e-9)


@pytest.mark.sampled
def test_a_python_function_and_its_budget(capsys):
    calls = []

    def inversions(x):
        calls.append(sum(a > b for a, b in itertools.combinations(x.tolist(), 2)))
        return calls[-1]

    found = jaxsa.minimize(inversions, domain=domains.permutation(7), maxfun=5000, progress=False)
    assert found.x.tolist() == list(range(7)) and "state by state" in capsys.readouterr().err
    assert len(calls) <= found.nfev + 10 <= 5010
    assert jaxsa.minimize(inversions, domain=domains.permutation(7), maxfun=3).nfev <= 3


@pytest.mark.sampled
def test_the_ways_to_stop_and_to_go_on(tmp_path):
    problem, path, seen = problems.ising(LARGE_J), tmp_path / "search.nc", []
    first = jaxsa.minimize(
        problem, callback=lambda x, f: seen.append(f) or True, checkpoint=path, progress=False
    )
    assert (first.reason, seen, first.saved) == ("callback", [first.fun], True)
    later = jaxsa.minimize(problem, checkpoint=path, maxfun=10**7, progress=False)
    assert later.fun <= first.fun and later.nfev > first.nfev
    with pytest.raises(ValueError, match="another problem"):
        jaxsa.minimize(problems.ising(2 * LARGE_J), checkpoint=path)
    reached = jaxsa.minimize(problem, target=later.fun, progress=False)
    assert reached.reason == "target" and reached.success
    np.testing.assert_array_equal(jaxsa.minimize(problem, target=later.fun).x, reached.x)
    assert jaxsa.minimize(problem, time_limit=0).reason == "time_limit"
    stop = threading.Event()
    with pytest.raises(jaxsa.Interrupted) as caught:
        jaxsa.minimize(problem, stop=stop, callback=lambda x: stop.set())
    assert caught.value.result.fun == pytest.approx(first.fun)


def test_frozen_sites_a_start_and_instances():
    fixed = problems.travelling_salesman(D, x0=np.arange(8)[::-1], frozen=[0, 3])
    states = all_states(fixed.domain)
    states = states[(states[:, 0] == 7) & (states[:, 3] == 4)]
    lowest = min(small.tour_energy(x, D) for x in states)
    assert jaxsa.minimize(fixed, progress=False).fun == pytest.approx(lowest)
    both = jaxsa.minimize(problems.ising(jaxsa.each([J, -J])), progress=False)
    energies = [s @ J @ s for s in all_states(domains.spins(12))]
    np.testing.assert_allclose(both.fun, [min(energies), -max(energies)])


def test_an_energy_that_is_nowhere_finite():
    found = jaxsa.minimize(lambda s: jnp.nan * s.sum(), domain=domains.spins(3), progress=False)
    assert found.reason == "undefined" and not found.success


def test_crossing_takes_the_better_part_of_each_state():
    chain = problems.ising({(i, i + 1): -1 for i in range(8)}, h=-0.25)
    a, b = np.ones((2, 9))
    a[1:3] = b[6] = -1
    x, change = crossed(chain.energy, a, b[None])
    assert x.tolist() == [1] * 9 and change == chain(x) - chain(a)
