"""The Gaussian that CMA-ES adapts, with the active update.

The constants are those of Hansen, "The CMA Evolution Strategy: A Tutorial". It is written out here
in whole arrays because the `cma` and `cmaes` packages spend many times longer on a sample in Python
than a compiled energy takes.
"""

import math

import numpy as np

_LARGEST_FULL = 256  # With more coordinates, the whole covariance is too slow to learn.


def least_samples(size: int) -> int:
    """Return Hansen's default population for `size` coordinates."""
    return 4 + int(3 * math.log(size))


class CMAES:
    """The Gaussian, in units. Call `ask` for points, then `tell` their order, lowest first."""

    def __init__(self, n: int, sigma: float, samples: int, random: np.random.Generator) -> None:
        self.mean = np.zeros(n)
        self.sigma = sigma
        self.samples = samples
        self.generation = 0
        self.degenerate = False
        self._random = random
        self._full = n <= _LARGEST_FULL
        raw = math.log((samples + 1) / 2) - np.log(np.arange(1, samples + 1))
        good, bad = raw[raw > 0], raw[raw <= 0]
        mass = good.sum() ** 2 / (good**2).sum()  # The effective number of selected samples.
        self._mass = mass
        self._sigma_rate = (mass + 2) / (n + mass + 5)
        self._damping = 1 + 2 * max(0, math.sqrt((mass - 1) / (n + 1)) - 1) + self._sigma_rate
        self._path_rate = (4 + mass / n) / (n + 4 + 2 * mass / n)
        faster = 1 if self._full else (n + 2) / 3
        self._c1 = faster * 2 / ((n + 1.3) ** 2 + mass)
        many = faster * 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass)
        self._cmu = min(1 - self._c1, many)
        against = min(
            1 + self._c1 / self._cmu,
            1 + 2 * bad.sum() ** 2 / (bad**2).sum() / (mass + 2),
            (1 - self._c1 - self._cmu) / (n * self._cmu),
        )
        self._weights = np.concatenate([good / good.sum(), against * bad / -bad.sum()])
        self._covariance: np.ndarray = np.eye(n) if self._full else np.ones(n)
        self._root = self._covariance.copy()
        self._sigma_path, self._path = np.zeros(n), np.zeros(n)
        self._refresh = max(1, int(0.02 / (self._c1 + self._cmu)))

    @property
    def spread(self) -> np.ndarray:
        """The standard deviation of each coordinate."""
        variances = self._covariance.diagonal() if self._full else self._covariance
        return self.sigma * np.sqrt(variances)

    def ask(self) -> np.ndarray:
        self._normal = self._random.standard_normal((self.samples, len(self.mean)))
        self._shaped = self._normal @ self._root.T if self._full else self._normal * self._root
        return self.mean + self.sigma * self._shaped

    def tell(self, order: np.ndarray) -> None:
        n = len(self.mean)
        weights = np.empty(self.samples)
        weights[order] = self._weights
        good = np.maximum(weights, 0)
        shift = good @ self._shaped
        self.mean = self.mean + self.sigma * shift
        self.generation += 1

        self._sigma_path = self._follow(self._sigma_path, self._sigma_rate, good @ self._normal)
        expected = 1 - 1 / (4 * n) + 1 / (21 * n * n)  # The mean of |N(0, I)| / √n.
        length = math.sqrt(self._sigma_path @ self._sigma_path / n) / expected
        begun = math.sqrt(1 - (1 - self._sigma_rate) ** (2 * self.generation))
        steady = length / begun < 1.4 + 2 / (n + 1)
        self._path = self._follow(self._path, self._path_rate, shift * steady)
        self.sigma *= math.exp(min(self._sigma_rate / self._damping * (length - 1), 1))

        lost = (not steady) * self._path_rate * (2 - self._path_rate)
        kept = 1 + self._c1 * (lost - 1) - self._cmu * self._weights.sum()
        weights *= np.where(weights > 0, 1, n / np.einsum("ij,ij->i", self._normal, self._normal))
        if self._full:
            one: np.ndarray = np.outer(self._path, self._path)
            many = (self._shaped.T * weights) @ self._shaped
        else:
            one, many = self._path**2, weights @ self._shaped**2
        self._covariance = kept * self._covariance + self._c1 * one + self._cmu * many
        if self.generation % self._refresh == 0:
            self._factor()

    def _factor(self) -> None:
        """Cholesky's root serves as well as the symmetric one, at a fraction of the cost."""
        try:
            root = np.linalg.cholesky(self._covariance) if self._full else self._covariance**0.5
        except np.linalg.LinAlgError:
            self.degenerate = True
        else:
            self._root, self.degenerate = root, not np.isfinite(root).all()

    def _follow(self, path: np.ndarray, rate: float, step: np.ndarray) -> np.ndarray:
        return (1 - rate) * path + math.sqrt(rate * (2 - rate) * self._mass) * step
