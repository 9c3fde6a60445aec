"""Every domain, move and kernel samples the Boltzmann law, in both orders."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxsa
from jaxsa import domains, moves, problems
from jaxsa._kernels import kernel as kernel_module
from tests.discrete import enumeration as small
from tests.discrete.enumeration import LEVEL, all_states, assert_boltzmann, boltzmann, sample
from tests.support import assert_agrees, assert_disagrees, combinations

slow = pytest.mark.slow
ORDERS = ["random", "cyclic"]
orders = pytest.mark.parametrize("order", ORDERS)
FIVE = domains.permutation(5)
symmetric_tour = functools.partial(small.tour_energy, distances=small.SYMMETRIC)
symmetric_assignment = functools.partial(
    small.assignment_energy, flows=small.FLOWS + small.FLOWS.T, distances=small.SYMMETRIC / 2
)
# Each starts from one state, so that a move which cannot reach the others is found out.
PROBLEMS = {
    "spins": lambda: (problems.ising(small.J, small.H, x0=[1] * 5), small.ising_energy),
    "bits": lambda: (
        problems.qubo(2 * small.J + np.diag(small.H) + small.J.T, x0=[0] * 5),
        small.qubo_energy,
    ),
    "choices": lambda: (
        jaxsa.Problem(small.choice_energy, [0, 0, 0], domain=domains.choices(3, 3)),
        small.choice_energy,
    ),
    "tour": lambda: (problems.travelling_salesman(small.D, x0=range(5)), small.tour_energy),
    "symmetric tour": lambda: (
        problems.travelling_salesman(small.SYMMETRIC, x0=range(5)),
        symmetric_tour,
    ),
    "assignment": lambda: (
        problems.quadratic_assignment(small.FLOWS, small.D, x0=range(5)),
        small.assignment_energy,
    ),
    "symmetric assignment": lambda: (
        problems.quadratic_assignment(*symmetric_assignment.keywords.values(), x0=range(5)),
        symmetric_assignment,
    ),
}


def check(name, **options):
    problem, energy = PROBLEMS[name]()
    result = sample(problem, **options)
    states = all_states(problem.domain)
    for cell in result.x[:, 0]:
        assert_boltzmann(cell, states, energy, 1.0)
    for x, reported in (result.x, result.energy), (result.best_x, result.best_energy):
        own = [energy(state) for state in x[0, 0, :64]]
        np.testing.assert_allclose(reported[0, 0, :64], own, atol=1e-5)
    return result


@orders
def test_spins(order):
    assert small.kernel_of(check("spins", order=order, kernel="local")) == "local"


@slow
def test_a_tour():
    assert small.kernel_of(check("tour")) == "local"


@slow
@combinations(
    name=["spins", "bits", "choices"],
    kernel=["reference", "wide", "indexed", "local"],
    order=ORDERS,
)
def test_flips_of_any_number_of_sites(name, kernel, order):
    d = [1, 2, 3] if kernel == "wide" else [1, 2]
    check(name, d=d, kernel=kernel, order=order)


@slow
@combinations(
    move=["swap", "reverse", "shift"], kernel=["reference", "wide", "local"], order=ORDERS
)
def test_moves_within_a_permutation(move, kernel, order):
    check("tour", move=getattr(moves, move)(), kernel=kernel, order=order)


@slow
@combinations(name=["symmetric tour", "assignment", "symmetric assignment"], order=ORDERS)
def test_the_builders_of_permutations(name, order):
    assert small.kernel_of(check(name, order=order)) == "local"


@slow
@combinations(name=["spins", "tour", "assignment"], order=ORDERS)
def test_the_plan_for_an_accelerator(name, order):
    check(name, order=order, platform="gpu", unroll=2)


@slow
@pytest.mark.parametrize("name", ["spins", "tour"])
def test_sites_drawn_by_weight(name):
    check(name, move=moves.weighted([1, 2, 3, 4, 5]))


@slow
@combinations(
    case=[("spins", [2]), ("tour", [0]), ("tour", [2]), ("assignment", [1])], order=ORDERS
)
def test_frozen_sites(case, order):
    name, frozen = case
    problem, energy = PROBLEMS[name]()
    states = all_states(problem.domain)
    states = states[(states[:, frozen] == problem.x0[frozen]).all(axis=1)]
    assert_boltzmann(sample(problem.replace(frozen=frozen), order=order).x, states, energy, 1.0)


def _ring_in_order(**options):
    ring = problems.ising({(i, (i + 1) % 4): -1 for i in range(4)}, x0=[1, 1, -1, -1])
    states = all_states(ring.domain)
    law = boltzmann(-(states * np.roll(states, 1, 1)).sum(axis=1), 2.0)
    return small.p_value(sample(ring, 2.0, steps=3000, order="cyclic", **options).x, states, law)


@slow
@pytest.mark.parametrize("kernel", ["auto", "wide"])
def test_ties_on_a_ring_do_not_go_round_for_ever(kernel):
    assert _ring_in_order(kernel=kernel) > LEVEL


@slow
def test_the_ring_fails_if_every_tie_is_accepted(monkeypatch):
    monkeypatch.setattr(kernel_module, "doubting_ties", lambda exponential: exponential)
    assert _ring_in_order(chains=200) < LEVEL  # A new shape, so that no compiled program is used.


def _upwards(key, value, variance, corrected=True):
    """One step up with probability 0.7, and otherwise down. It may leave the domain."""
    up = jax.random.bernoulli(key, 0.7)
    assert jnp.issubdtype(value.dtype, jnp.integer)
    return value + jnp.where(up, 1, -1), jnp.where(up, -1, 1) * np.log(0.7 / 0.3) * corrected


@slow
@orders
def test_a_users_move_of_one_choice(order):
    check("choices", move=moves.custom(_upwards), order=order)
    with pytest.raises(AssertionError):
        check("choices", move=moves.custom(lambda *given: _upwards(*given, False)), order=order)


def _to_the_front(key, x, with_change, corrected=True):
    """Swap the first item with any other, or rotate all: to the left with probability 0.8."""
    keys = jax.random.split(key, 3)
    i, left = jax.random.randint(keys[0], (), 1, 5), jax.random.bernoulli(keys[1], 0.8)
    swaps = jax.random.bernoulli(keys[2])
    rotated = jnp.where(left, jnp.roll(x, -1), jnp.roll(x, 1))
    new = jnp.where(swaps, x.at[0].set(x[i]).at[i].set(x[0]), rotated)
    log_ratio = jnp.where(swaps, 0, jnp.where(left, -1, 1)) * np.log(4) * corrected
    change = small.assignment_energy(new) - small.assignment_energy(x)
    return moves.Proposal(new, change if with_change else None, log_ratio)


@slow
@combinations(with_change=[True, False], order=ORDERS)
def test_a_users_move_of_the_whole_state(with_change, order):
    move = moves.whole(lambda key, x: _to_the_front(key, x, with_change))
    result = check("assignment", move=move, order=order)
    assert small.kernel_of(result) == ("local" if with_change else "wide")
    wrong = moves.whole(lambda key, x: _to_the_front(key, x, with_change, False))
    with pytest.raises(AssertionError):
        check("assignment", move=wrong, order=order)


@slow
def test_a_mixture_of_a_users_move_and_built_in_ones():
    own = moves.whole(lambda key, x: _to_the_front(key, x, True))
    check("assignment", move=moves.mixture([own, moves.shift()]))


def _mixed_energy(state):
    """Given the discrete parts, y is normal about their signal, so it adds nothing to their law."""
    signal = state["s"].sum() + state["k"][0]
    discrete = 0.6 * state["s"][0] * state["s"][1] + 0.7 * state["k"][0] * state["s"][0]
    order = 0.5 * state["p"] @ jnp.arange(3) * state["s"][1] if "p" in state else 0
    return discrete + order + ((state["y"] - signal / 2) ** 2).sum() / 2


@slow
@combinations(
    case=[
        ("sk", {"d": 2}),
        ("sk", {"kernel": "local"}),
        ("sk", {"move": moves.adaptive(until=500)}),
        ("skp", {}),
        ("skp", {"move": moves.mixture([moves.reverse(), moves.laplace()])}),
    ],
    order=ORDERS,
)
def test_a_state_of_discrete_and_continuous_parts(case, order):
    parts, options = case
    every = {"s": domains.spins(2), "k": domains.choices(1, 3), "p": domains.permutation(3)}
    domain = {key: every[key] for key in parts}
    problem = jaxsa.Problem(_mixed_energy, {"y": [0.0]}, {"y": (-30, 30)}, domain=domain)
    x = jax.tree.map(
        lambda leaf: leaf[0, 0], sample(problem, sigma2=4, steps=2000, order=order, **options).x
    )
    assert [x[key].dtype.kind for key in "sky"] == ["i", "i", "f"]
    states = np.empty((1, 0), int)
    for own in map(all_states, domain.values()):
        states = np.hstack([states.repeat(len(own), 0), np.tile(own, (len(states), 1))])

    def marginal(row):
        state = dict(zip(parts, np.split(row, [2, 3]), strict=False))
        return float(_mixed_energy(state | {"y": np.array([row[:3].sum() / 2])}))

    assert_boltzmann(np.hstack([x[key] for key in parts]), states, marginal, 1.0)
    assert_agrees((x["y"][:, 0] - (x["s"].sum(axis=1) + x["k"][:, 0]) / 2) ** 2, 1)


@slow
@combinations(name=["tour", "spins"], order=ORDERS)
def test_replica_exchange(name, order):
    problem, energy = PROBLEMS[name]()
    ladder = jaxsa.cooperation.replica_exchange([1, 2], every=16)
    x = sample(problem, chains=16384, order=order, cooperation=ladder).x[0, 0]
    for rung in 0, 1:
        assert_boltzmann(x[rung::2], all_states(problem.domain), energy, 1.0 + rung)


@slow
@combinations(name=["tour", "spins"], order=ORDERS)
def test_the_single_chain_kernel(name, order):
    problem, energy = PROBLEMS[name]()
    init, step = jaxsa.kernel(problem, order=order, kernel="local")

    def chain(key):
        keys = jax.random.split(key, 300)
        return jax.lax.scan(lambda state, key: step(key, state, 1.0, 1.0), init(problem.x0), keys)[
            0
        ]

    state = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 4096))
    assert_boltzmann(np.asarray(state.x), all_states(problem.domain), energy, 1.0)
    np.testing.assert_allclose(state.energy[0], energy(np.asarray(state.x[0])), atol=1e-5)


@slow
@orders
def test_the_acceptance_and_its_slope_in_the_temperature(order):
    problem, states = PROBLEMS["spins"]()[0], all_states(domains.spins(5))

    def exact(temperature):
        energies = np.array(list(map(small.ising_energy, states)))
        flipped = [[small.ising_energy(s * (1 - 2 * one)) for one in np.eye(5)] for s in states]
        ratio = np.exp((energies[:, None] - flipped) / temperature)
        ties = np.sqrt(ratio) * np.exp(-1 / 16) if order == "cyclic" else 1
        return boltzmann(energies, temperature) @ np.minimum(np.minimum(ratio, 1), ties).mean(
            axis=1
        )

    def measure(seed):
        def at(temperature):
            return jaxsa.acceptance(problem, 1.0, 1, temperature, seed=seed, order=order)

        return jax.value_and_grad(at)(4.0)

    values, slopes = np.transpose([measure(seed) for seed in range(24)])
    assert_agrees(values, exact(4.0))
    assert_agrees(slopes, (exact(4.001) - exact(3.999)) / 0.002)
    assert_disagrees(slopes, (exact(4.401) - exact(4.399)) / 0.002)


def log_partition(side, coupling):
    """Of a periodic square lattice, by B. Kaufman, Phys. Rev. 76, 1232 (1949)."""
    cosh = np.cosh(2 * coupling) / np.tanh(2 * coupling) - np.cos(
        np.pi * np.arange(2 * side) / side
    )
    gamma = np.append(2 * coupling + np.log(np.tanh(coupling)), np.arccosh(cosh[1:]))
    products = [
        np.prod(2 * function(side * gamma[first::2] / 2))
        for first in (0, 1)
        for function in (np.cosh, np.sinh)
    ]
    return np.log(sum(products) / 2) + side**2 / 2 * np.log(2 * np.sinh(2 * coupling))


def lattice_energy(s):
    return -(s * (jnp.roll(s, 1, -1) + jnp.roll(s, 1, -2))).sum(axis=(-1, -2))


@pytest.mark.parametrize("coupling", [0.3, 0.6])
def test_the_exact_solution_against_enumeration(coupling):
    energies = np.asarray(lattice_energy(all_states(domains.spins(9)).reshape(-1, 3, 3)), float)
    assert log_partition(3, coupling) == pytest.approx(logsumexp(-coupling * energies))


@slow
@pytest.mark.parametrize(
    ("temperature", "order"), [(2.0, "cyclic"), (2.3, "cyclic"), (3.0, "cyclic"), (2.3, "random")]
)
def test_the_heat_capacity_of_a_lattice(temperature, order):
    def exact(side):
        logs = [log_partition(side, 1 / temperature + step) for step in (-1e-4, 0, 1e-4)]
        return np.diff(logs, 2)[0] / 1e-8 / temperature**2 / side**2

    magnet = jaxsa.Problem(lattice_energy, np.ones((16, 16)), domain=domains.spins((16, 16)))
    sweeps = {"steps": 256 * 4000, "trace_every": 256 * 4, "trace": "energy"}
    result = sample(magnet, temperature, 256, order=order, **sweeps)
    assert small.kernel_of(result) == "local"
    capacity = jaxsa.diagnostics.heat_capacity(result, discard=256 * 1000)
    value, error = (np.ravel(one)[0] / 256 for one in (capacity.value, capacity.standard_error))
    assert abs(value - exact(16)) < 5 * error < 0.05 * value
    assert abs(value - exact(6)) > 5 * error
