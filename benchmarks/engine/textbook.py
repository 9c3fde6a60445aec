"""Twenty energies in the idioms of tutorials and textbooks, written without regard to jaxsa.

Each function returns a dict with the energy, its start x0 and, optionally, args, site_size and
bounds. The energy is called as energy(x, *args) and returns one number.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.signal import convolve2d


def xy_model():
    """Planar spins on a periodic square lattice align with their neighbours and a weak field."""
    rng = np.random.default_rng(0)

    def energy(theta, coupling, field):
        right = jnp.roll(theta, -1, axis=1)
        down = jnp.roll(theta, -1, axis=0)
        bonds = jnp.cos(theta - right) + jnp.cos(theta - down)
        return -coupling * jnp.sum(bonds) - field * jnp.sum(jnp.cos(theta))

    return {"energy": energy, "x0": rng.uniform(-np.pi, np.pi, (32, 32)), "args": (1.0, 0.1)}


def heisenberg_model():
    """Unit spins on a periodic cubic lattice have exchange coupling and an easy axis."""
    rng = np.random.default_rng(1)
    exchange, anisotropy = 1.0, 0.2

    def hamiltonian(spins):
        s = spins / jnp.linalg.norm(spins, axis=-1, keepdims=True)
        neighbours = sum(jnp.roll(s, 1, axis=axis) for axis in range(3))
        pair = jnp.einsum("xyza,xyza->", s, neighbours)
        return -exchange * pair - anisotropy * jnp.sum(s[..., 2] ** 2)

    return {"energy": hamiltonian, "x0": rng.normal(size=(8, 8, 8, 3)), "site_size": 3}


def phi_four():
    """A scalar field on a periodic lattice has the phi-four action in hopping form."""
    rng = np.random.default_rng(2)

    def action(phi, kappa, lam):
        density = (1 - 2 * lam) * phi**2 + lam * phi**4
        for mu in range(phi.ndim):
            density -= kappa * phi * (jnp.roll(phi, 1, mu) + jnp.roll(phi, -1, mu))
        return density.sum()

    return {"energy": action, "x0": 0.5 * rng.normal(size=(12, 12, 12)), "args": (0.18, 1.1)}


def soft_spin_glass():
    """Soft spins on a square lattice have Gaussian couplings stored in a dense matrix."""
    rng = np.random.default_rng(3)
    side = 20
    n = side * side
    couplings = np.zeros((n, n))
    for row in range(side):
        for col in range(side):
            i = row * side + col
            for j in (row * side + (col + 1) % side, (row + 1) % side * side + col):
                couplings[i, j] = couplings[j, i] = rng.normal()
    fields = 0.1 * rng.normal(size=n)

    def energy(s, couplings, fields):
        return -0.5 * s @ couplings @ s - jnp.dot(fields, s) + 2.0 * jnp.sum((s**2 - 1) ** 2)

    return {"energy": energy, "x0": rng.choice([-1.0, 1.0], n), "args": (couplings, fields)}


def frenkel_kontorova():
    """A chain of atoms joined by springs rests on a sinusoidal substrate."""
    rng = np.random.default_rng(4)
    n, spacing, depth = 500, 0.618, 1.2

    def energy(x):
        def add_atom(i, total):
            spring = 0.5 * (x[i] - x[i - 1] - spacing) ** 2
            return total + spring + substrate(x[i])

        return jax.lax.fori_loop(1, n, add_atom, substrate(x[0]))

    def substrate(u):
        return depth / (2 * jnp.pi) ** 2 * (1 - jnp.cos(2 * jnp.pi * u))

    return {"energy": energy, "x0": spacing * np.arange(n) + 0.05 * rng.normal(size=n)}


def wormlike_chain():
    """A semiflexible bead-spring polymer is pulled apart by its ends."""
    rng = np.random.default_rng(5)
    steps = np.array([1.0, 0.0, 0.0]) + 0.2 * rng.normal(size=(200, 3))

    def energy(beads, k_bond, k_bend, force):
        bonds = jnp.diff(beads, axis=0)
        lengths = jnp.linalg.norm(bonds, axis=1)
        tangents = bonds / lengths[:, None]
        cos_angles = jnp.sum(tangents[:-1] * tangents[1:], axis=1)
        stretching = 0.5 * k_bond * jnp.sum((lengths - 1.0) ** 2)
        bending = k_bend * jnp.sum(1.0 - cos_angles)
        return stretching + bending - force * (beads[-1, 0] - beads[0, 0])

    return {
        "energy": energy,
        "x0": np.cumsum(steps, axis=0),
        "args": (100.0, 5.0, 0.5),
        "site_size": 3,
    }


def fene_polymer():
    """A flexible polymer has finitely extensible bonds and purely repulsive beads."""
    rng = np.random.default_rng(6)
    n, stiffness, max_length = 100, 30.0, 1.5
    t = np.arange(n)
    helix = np.column_stack([2 * np.cos(0.48 * t), 2 * np.sin(0.48 * t), 0.12 * t])

    def energy(pos):
        bond_sq = jnp.sum((pos[1:] - pos[:-1]) ** 2, axis=-1)
        fene = -0.5 * stiffness * max_length**2 * jnp.log(1 - bond_sq / max_length**2)

        # Adding the identity keeps the diagonal from dividing by zero.
        r2 = jnp.sum((pos[:, None, :] - pos[None, :, :]) ** 2, axis=-1) + jnp.eye(n)
        inv6 = 1.0 / r2**3
        repulsion = jnp.where(r2 < 2 ** (1 / 3), 4 * (inv6**2 - inv6) + 1, 0.0)
        return jnp.sum(fene) + jnp.sum(jnp.triu(repulsion, k=1))

    return {"energy": energy, "x0": helix + 0.01 * rng.normal(size=(n, 3)), "site_size": 3}


def lennard_jones_cluster():
    """Seventy-five atoms, given as one flat vector, interact by the Lennard-Jones potential."""
    rng = np.random.default_rng(7)
    grid = 1.15 * np.indices((5, 5, 3)).reshape(3, -1).T

    def energy(x):
        coords = x.reshape(-1, 3)
        i, j = jnp.triu_indices(len(coords), k=1)
        r = jnp.linalg.norm(coords[i] - coords[j], axis=1)
        return jnp.sum(4.0 * (r**-12 - r**-6))

    return {"energy": energy, "x0": (grid + 0.03 * rng.normal(size=grid.shape)).ravel()}


def thomson_problem():
    """Equal charges, placed by their polar and azimuthal angles, repel on the unit sphere."""
    rng = np.random.default_rng(8)
    n = 100

    def energy(angles):
        theta, phi = angles["theta"], angles["phi"]
        points = jnp.stack(
            [jnp.sin(theta) * jnp.cos(phi), jnp.sin(theta) * jnp.sin(phi), jnp.cos(theta)], axis=1
        )
        dist = jnp.linalg.norm(points[:, None] - points[None, :], axis=-1)
        dist = dist.at[jnp.diag_indices(n)].set(jnp.inf)
        return 0.5 * jnp.sum(1.0 / dist)

    x0 = {"theta": np.arccos(rng.uniform(-1, 1, n)), "phi": rng.uniform(0, 2 * np.pi, n)}
    return {"energy": energy, "x0": x0}


def soft_disks():
    """Disks of two sizes in a periodic box repel harmonically where they overlap."""
    rng = np.random.default_rng(9)
    n, box = 128, 13.0
    radii = np.repeat([0.5, 0.7], n // 2)

    def pair_energy(p, a, q, b):
        delta = p - q
        delta = delta - box * jnp.round(delta / box)
        r = jnp.sqrt(jnp.dot(delta, delta))
        return 0.5 * jnp.maximum(0.0, 1.0 - r / (a + b)) ** 2

    @jax.jit
    def energy(positions, radii):
        one_to_all = jax.vmap(pair_energy, in_axes=(None, None, 0, 0))
        all_to_all = jax.vmap(one_to_all, in_axes=(0, 0, None, None))
        pairs = all_to_all(positions, radii, positions, radii)
        return 0.5 * jnp.sum(pairs * (1 - jnp.eye(n)))

    return {"energy": energy, "x0": rng.uniform(0, box, (n, 2)), "args": (radii,), "site_size": 2}


def total_variation_denoising():
    """A noisy picture of a disk is restored under an isotropic total-variation penalty."""
    rng = np.random.default_rng(10)
    yy, xx = np.mgrid[:48, :48]
    clean = np.where((xx - 24) ** 2 + (yy - 24) ** 2 < 14**2, 0.8, 0.2)
    noisy = np.clip(clean + 0.1 * rng.normal(size=clean.shape), 0, 1)

    def loss(u, observed, weight):
        dx = jnp.pad(u[:, 1:] - u[:, :-1], ((0, 0), (0, 1)))
        dy = jnp.pad(u[1:, :] - u[:-1, :], ((0, 1), (0, 0)))
        tv = jnp.sum(jnp.sqrt(dx**2 + dy**2 + 1e-6))
        return 0.5 * jnp.sum((u - observed) ** 2) + weight * tv

    return {"energy": loss, "x0": noisy.copy(), "args": (noisy, 0.15), "bounds": (0.0, 1.0)}


def tikhonov_deblurring():
    """A blurred checkerboard is sharpened by least squares with a Laplacian penalty."""
    rng = np.random.default_rng(11)
    clean = np.kron(np.indices((5, 5)).sum(axis=0) % 2, np.ones((8, 8)))
    window = np.exp(-0.5 * np.arange(-2, 3) ** 2)
    psf = np.outer(window, window) / window.sum() ** 2
    laplacian = np.array([[0.0, 1.0, 0.0], [1.0, -4.0, 1.0], [0.0, 1.0, 0.0]])
    blurred = np.array(convolve2d(clean, psf, mode="same")) + 0.02 * rng.normal(size=clean.shape)

    def objective(x):
        image = x.reshape(blurred.shape)
        residual = convolve2d(image, psf, mode="same") - blurred
        roughness = convolve2d(image, laplacian, mode="valid")
        return jnp.linalg.norm(residual) ** 2 + 0.01 * jnp.linalg.norm(roughness) ** 2

    return {"energy": objective, "x0": blurred.flatten()}


def spring_layout():
    """The nodes of a small-world graph attract along its edges and all repel one another."""
    rng = np.random.default_rng(12)
    n, k = 120, 0.1
    ring = [(i, (i + step) % n) for i in range(n) for step in (1, 2)]
    shortcuts = [rng.choice(n, 2, replace=False) for _ in range(20)]
    edges = np.array(ring + shortcuts)

    def energy(pos, edges):
        lengths = jnp.linalg.norm(pos[edges[:, 0]] - pos[edges[:, 1]], axis=1)
        attraction = jnp.sum(lengths**3) / (3 * k)
        x, y = pos.T
        dist = jnp.hypot(x[:, None] - x, y[:, None] - y)
        dist = jnp.where(jnp.eye(n, dtype=bool), 1.0, jnp.clip(dist, 0.01, None))
        return attraction - 0.5 * k**2 * jnp.sum(jnp.log(dist))

    return {"energy": energy, "x0": rng.random((n, 2)), "args": (edges,), "site_size": 2}


def graph_bisection():
    """Soft labels split a random graph into two equal parts while cutting few edges."""
    rng = np.random.default_rng(13)
    n = 600
    senders = rng.integers(0, n, 3 * n)
    receivers = (senders + rng.integers(1, n, 3 * n)) % n
    weights = rng.uniform(0.5, 1.5, 3 * n)

    def cost(logits):
        p = jax.nn.sigmoid(logits)
        a, b = jnp.take(p, senders), jnp.take(p, receivers)
        cut = jnp.dot(weights, a * (1 - b) + b * (1 - a))
        return cut + 0.1 * (p.sum() - n / 2) ** 2

    return {"energy": cost, "x0": rng.normal(size=n), "bounds": (-6.0, 6.0)}


def network_flow():
    """Flows on a directed network pay for congestion and for imbalance at each node."""
    rng = np.random.default_rng(14)
    n_nodes, n_arcs = 200, 800
    tails = rng.integers(0, n_nodes, n_arcs)
    heads = (tails + rng.integers(1, n_nodes, n_arcs)) % n_nodes
    demand = rng.normal(size=n_nodes)
    network = {
        "tails": tails,
        "heads": heads,
        "time": rng.uniform(1, 5, n_arcs),
        "capacity": rng.uniform(1, 3, n_arcs),
        "demand": demand - demand.mean(),
    }

    def cost(flow, net):
        delay = net["time"] * (1 + 0.15 * (flow / net["capacity"]) ** 4)
        inflow = jax.ops.segment_sum(flow, net["heads"], num_segments=n_nodes)
        outflow = jax.ops.segment_sum(flow, net["tails"], num_segments=n_nodes)
        imbalance = inflow - outflow - net["demand"]
        return jnp.sum(flow * delay) + 50.0 * jnp.sum(jnp.square(imbalance))

    return {"energy": cost, "x0": np.full(n_arcs, 0.5), "args": (network,), "bounds": (0.0, 5.0)}


def sharpe_portfolio():
    """A long-only portfolio maximises its Sharpe ratio under a five-factor risk model."""
    rng = np.random.default_rng(15)
    n = 500
    mean_returns = rng.normal(0.08, 0.03, n)
    loadings = rng.normal(0.3, 0.5, (n, 5))
    factor_cov = np.diag([0.03, 0.01, 0.01, 0.005, 0.005])
    specific_var = rng.uniform(0.02, 0.1, n)

    def negative_sharpe(weights, risk_free_rate):
        weights = weights / jnp.sum(weights)
        exposures = loadings.T @ weights
        variance = exposures @ factor_cov @ exposures + jnp.sum(specific_var * weights**2)
        return -(jnp.dot(weights, mean_returns) - risk_free_rate) / jnp.sqrt(variance)

    return {"energy": negative_sharpe, "x0": np.ones(n) / n, "args": (0.02,), "bounds": (0.0, 1.0)}


def stochastic_volatility():
    """Daily returns have a hidden log-variance that follows a first-order autoregression."""
    rng = np.random.default_rng(16)
    days, mu, rho, sigma = 1000, -9.0, 0.95, 0.25
    true_h = np.full(days, mu)
    for t in range(1, days):
        true_h[t] = mu + rho * (true_h[t - 1] - mu) + sigma * rng.normal()
    returns = np.exp(true_h / 2) * rng.normal(size=days)
    logpdf = jax.scipy.stats.norm.logpdf

    def negative_log_posterior(h, returns):
        log_prob = logpdf(h[0], mu, sigma / jnp.sqrt(1 - rho**2))
        log_prob += logpdf(h[1:], mu + rho * (h[:-1] - mu), sigma).sum()
        log_prob += logpdf(returns, 0.0, jnp.exp(h / 2)).sum()
        return -log_prob

    return {"energy": negative_log_posterior, "x0": np.full(days, mu), "args": (returns,)}


def rosenbrock():
    """The Rosenbrock function couples each coordinate to the next along a curved valley."""
    rng = np.random.default_rng(17)

    def rosen(x):
        total = 0.0
        for i in range(len(x) - 1):
            total += 100.0 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2
        return total

    return {"energy": rosen, "x0": rng.uniform(-2, 2, 200), "bounds": (-5.0, 10.0)}


def ackley():
    """The Ackley function is a rippled funnel built from two means over the coordinates."""
    rng = np.random.default_rng(18)

    def f(x, a=20.0, b=0.2, c=2 * np.pi):
        funnel = -a * jnp.exp(-b * jnp.sqrt(jnp.mean(x**2)))
        ripples = -jnp.exp(jnp.mean(jnp.cos(c * x)))
        return funnel + ripples + a + jnp.e

    return {"energy": f, "x0": rng.uniform(-30, 30, 1000), "bounds": (-32.768, 32.768)}


def griewank():
    """The Griewank function subtracts a product of cosines from a shallow bowl."""
    rng = np.random.default_rng(19)

    def f(x):
        i = jnp.arange(1, x.size + 1)
        return 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(i)))

    return {"energy": f, "x0": rng.uniform(-600, 600, 500), "bounds": (-600.0, 600.0)}


ENERGIES = [
    xy_model,
    heisenberg_model,
    phi_four,
    soft_spin_glass,
    frenkel_kontorova,
    wormlike_chain,
    fene_polymer,
    lennard_jones_cluster,
    thomson_problem,
    soft_disks,
    total_variation_denoising,
    tikhonov_deblurring,
    spring_layout,
    graph_bisection,
    network_flow,
    sharpe_portfolio,
    stochastic_volatility,
    rosenbrock,
    ackley,
    griewank,
]
