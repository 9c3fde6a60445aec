"""What every result promises, whichever features meet. Each seed draws one combination."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

import jaxsa

NOISE = 0.05


class Case:
    """A rugged function of three coordinates that counts its calls, and options for it."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)

        def pick(*options):
            return options[random.integers(len(options))]

        self.centre, self.calls, self.lock = random.uniform(-1, 2, 3), 0, threading.Lock()
        self.random, self.noise = random, pick(0, 0, 0, NOISE)
        sides = (-4, 4), (-4, 4), (0, 3), (-1, np.inf), (-np.inf, np.inf), (1, 1)
        self.bounds = np.array([(-4, 4), pick(*sides), pick(*sides)], float)
        self.integer = np.array(pick([0, 0, 0], [0, 0, 0], [0, 1, 0], [0, 1, 1], [1, 1, 1]), bool)
        self.constraint = pick(
            None,
            None,
            LinearConstraint([[1, 1, 1]], ub=1),
            LinearConstraint([[1, 1, -1]], 1, 1),
            NonlinearConstraint(lambda x: x @ x, 3, 9),
        )
        self.x0 = np.ones(3) if np.isinf(self.bounds).any() else pick(None, np.ones(3))
        self.interrupt_at = pick(None, None, int(random.integers(5, 1500)))
        self.budget, self.continues = pick(None, 3, 40, 300, 2500), pick(False, True)
        self.workers = pick(1, 1, "threads")
        self.options = {
            "seed": seed,
            "patience": 0.1,
            "keep": pick(1, 2, 10),
            "method": pick("auto", "auto", "auto", "population", "exchange", "hopping"),
            "noisy": pick(None, bool(self.noise)),
            "jac": pick(None, None, self.gradient),
            "integrality": self.integer,
            "constraints": self.constraint,
        }

    def mean(self, x):
        return float(np.sum((x - self.centre) ** 2 + 2 * np.sin(2 * (x - self.centre)) ** 2))

    def gradient(self, x):
        return 2 * (x - self.centre) + 4 * np.sin(4 * (x - self.centre))

    def __call__(self, x):
        assert (self.bounds[:, 0] <= x).all() and (x <= self.bounds[:, 1]).all()
        assert (x[self.integer] % 1 == 0).all()
        with self.lock:
            self.calls += 1
            if self.calls == self.interrupt_at and self.workers == 1:
                raise KeyboardInterrupt
        return self.mean(x) + self.noise * self.random.standard_normal()

    def search(self, maxfun, checkpoint):
        with ThreadPoolExecutor(2) as pool:
            options = self.options | {"workers": pool.map if self.workers == "threads" else 1}
            energy, given = jaxsa.numpy_energy(self), {"maxfun": maxfun, "checkpoint": checkpoint}
            try:
                return jaxsa.minimize(energy, self.x0, self.bounds, **given, **options)
            except jaxsa.Interrupted as error:
                return error.result

    def violation(self, x):
        if (own := self.constraint) is None:
            return 0
        values = own.A @ x if isinstance(own, LinearConstraint) else own.fun(x)
        return np.max([own.lb - values, values - own.ub])

    def nearby_gain(self, x):
        """How much lower SciPy gets within a short distance, holding the integers."""
        reach = 1e-3 * ~self.integer
        near = np.clip(np.transpose([x - reach, x + reach]), self.bounds[:, :1], self.bounds[:, 1:])
        given = {"jac": self.gradient, "constraints": self.constraint or (), "tol": 1e-14}
        found = minimize(self.mean, x, bounds=near, method="SLSQP", **given).x
        return self.mean(x) - self.mean(found) if self.violation(found) < 1e-9 else 0

    def check(self, result):
        if result.reason == "infeasible" or not math.isfinite(result.fun):
            assert not result.success and not result.minima
            return
        points = [result, *result.minima]
        for one in points:
            assert self.violation(one.x) <= 1e-11 and (one.x[self.integer] % 1 == 0).all()
            assert (self.bounds[:, 0] <= one.x).all() and (one.x <= self.bounds[:, 1]).all()
        assert len(result.minima) <= self.options["keep"]
        assert result.minima or not result.success
        if self.noise:
            assert result.standard_error > 0 or (result.nfev < 40 and not result.success)
            assert abs(result.fun - self.mean(result.x)) < 7 * (result.standard_error or NOISE)
            return
        assert result.standard_error == 0
        for one in points:
            assert one.fun == pytest.approx(self.mean(one.x), rel=1e-13, abs=1e-13)
        assert [one.fun for one in points] == sorted(one.fun for one in points)
        for i, one in enumerate(result.minima):
            assert self.nearby_gain(one.x) < 1e-6
            assert all(abs(one.x - other.x).max() > 1e-3 for other in result.minima[:i])


SEEDS = [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 80))]


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_every_result_keeps_its_promises(seed, tmp_path):
    case = Case(seed)
    checkpoint = tmp_path / "search.nc" if case.continues else None
    first = case.search(case.budget, checkpoint)
    assert first.nfev == case.calls <= (case.budget or math.inf)
    case.check(first)
    if case.continues:
        case.interrupt_at = None
        second = case.search(None, checkpoint)
        case.check(second)
        if math.isfinite(first.fun):  # The stored points are checked again, outside `nfev`.
            assert 0 < case.calls - second.nfev <= 40
        assert case.noise or second.fun <= first.fun


def test_the_checks_can_fail():
    case = next(one for one in map(Case, range(99)) if not (one.noise or one.integer.any()))
    case.interrupt_at = None
    case.check(result := case.search(None, None))
    x = result.x + np.array([0.05, 0, 0])
    result.minima.append(type(result)(x=x, fun=case.mean(x)))
    case.options["keep"] = 99
    with pytest.raises(AssertionError):
        case.check(result)
