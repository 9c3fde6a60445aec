"""jaxsa's own algorithm at d = 1, as an expert would write it in numba and in C.

Each is a function of starts, (chains, sites, site_size) in float32, that returns every chain's
best energy and acceptance. Both keep the best state, and take full energies once a block.
"""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

import numba
import numpy as np

f32 = np.float32
LANES = 16
FAR = f32(1e3)  # An atom here adds nothing to the energy.
C_FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-mprefer-vector-width=512"]
compiled = numba.njit(fastmath=True, error_model="numpy")
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")


@inlined
def _pair(x, y, z):
    """Of numbers only: given an array, numba leaves the loops around it unvectorised."""
    squared = x * x + y * y + z * z
    inverse6 = f32(1) / (squared * squared * squared)
    return f32(4) * inverse6 * (inverse6 - f32(1))


@inlined
def _link(a, b):
    return f32(100) * (b - a * a) ** 2 + (f32(1) - a) ** 2


def _numba_terms(n, size):
    """The full energy and the change of a move. Atoms are padded to whole vectors."""
    padded = n + -n % 16 if size == 3 else n

    @inlined
    def atoms(x):
        total = f32(0)
        for i in range(n):
            a, b, c = x[0, i], x[1, i], x[2, i]
            for j in range(i):
                total += _pair(x[0, j] - a, x[1, j] - b, x[2, j] - c)
        return total

    @inlined
    def atom_moved(x, site, new):
        total, p, q, r = f32(0), new[0], new[1], new[2]
        a, b, c = x[0, site], x[1, site], x[2, site]
        x[0, site] = FAR  # In place of a mask, which keeps the loop from being vectorised.
        for j in range(padded):
            after = _pair(x[0, j] - p, x[1, j] - q, x[2, j] - r)
            total += after - _pair(x[0, j] - a, x[1, j] - b, x[2, j] - c)
        return total

    @inlined
    def links(x):
        total = f32(0)
        for i in range(n - 1):
            total += _link(x[0, i], x[0, i + 1])
        return total

    @inlined
    def link_moved(x, site, new):
        total = f32(0)
        if site > 0:
            total += _link(x[0, site - 1], new[0]) - _link(x[0, site - 1], x[0, site])
        if site < n - 1:
            total += _link(new[0], x[0, site + 1]) - _link(x[0, site], x[0, site + 1])
        return total

    return padded, *((atoms, atom_moved) if size == 3 else (links, link_moved))


def with_numba(n, size, block, steps, sigma, temperature, wall):
    """One chain at a time, with the loop over atoms in vectors."""
    padded, energy, moved = _numba_terms(n, size)
    sigma, temperature, wall = f32(sigma), f32(temperature), f32(wall)

    @compiled
    def chain(start, random):
        x, new = np.full((size, padded), FAR), np.empty(size, f32)
        x[:, :n] = start.T
        best_x, best, accepted, jump, now = x.copy(), energy(x), 0, f32(0), f32(0)
        olds = np.empty((block, size), f32)
        for _ in range(steps // block):
            sites = random.integers(0, n, block, np.int32)
            noise = random.standard_normal((block, size), f32)
            limits = random.standard_exponential(block, f32)
            gap, lowest = f32(0), 0
            for t in range(block):
                site, shift, inside = sites[t], f32(0), True
                for k in range(size):
                    olds[t, k] = x[k, site]
                    new[k] = x[k, site] + sigma * noise[t, k]
                    shift += (sigma * noise[t, k]) ** 2
                    inside &= abs(new[k]) <= wall
                change = moved(x, site, new)
                yes = inside & (change <= temperature * limits[t])
                for k in range(size):
                    x[k, site] = new[k] if yes else olds[t, k]
                accepted, jump = accepted + yes, jump + (shift if yes else f32(0))
                gap += change if yes else f32(0)
                lowest, gap = t + 1 if gap < 0 else lowest, max(gap, f32(0))
            lead = x.copy()
            for t in range(block - 1, lowest - 1, -1):
                for k in range(size):
                    lead[k, sites[t]] = olds[t, k]
            now, low = energy(x), energy(lead)
            if low < best:
                best_x, best = lead, low
        return best, accepted / steps, jump, now, x, best_x

    def run(starts):
        random = np.random.Generator(np.random.SFC64(0))
        return np.array([chain(start, random)[:2] for start in starts]).T

    return run


def with_c(n, size, block, steps, sigma, temperature, wall, in_order=False):
    """`loop.c`, built by $CC or `cc`. A vector holds 16 chains."""
    source, compiler = Path(__file__).with_name("loop.c"), os.environ.get("CC", "cc")
    defined = [f"-DSITES={n}", f"-DBLOCK={block}", *["-DATOMS"] * (size == 3)]
    defined += ["-DIN_ORDER"] * in_order
    with tempfile.TemporaryDirectory() as folder:
        code, library = f"{folder}/loop.o", f"{folder}/loop.so"
        subprocess.run(
            [compiler, *C_FLAGS, *defined, "-fPIC", "-c", source, "-o", code], check=True
        )
        # Linked apart, since -ffast-math would otherwise change the whole process's rounding.
        subprocess.run([compiler, "-shared", code, "-o", library, "-lm"], check=True)
        anneal = ctypes.CDLL(library).anneal

    def run(starts):
        tiles = len(starts) // LANES
        x = starts.reshape(tiles, LANES, n, size).transpose(0, 3, 2, 1).copy()
        seeds = np.random.default_rng(0).integers(2**32, size=(tiles, 4, LANES), dtype=np.uint32)
        arrays = x, np.empty_like(x), np.empty((tiles, 4, LANES), f32), seeds
        numbers = map(ctypes.c_float, (sigma, temperature, wall))
        anneal(*(ctypes.c_void_p(array.ctypes.data) for array in arrays), tiles, steps, *numbers)
        return np.array([arrays[2][:, 1].ravel(), arrays[2][:, 2].ravel() / steps])

    return run


EXPERTS = {"numba": with_numba, "C": with_c}


def xy_with_numba(side, steps, sigma, temperature, order):
    """The XY model on a periodic lattice. It keeps the lowest energy, but not the state with it."""
    sigma, temperature, at_random, n = f32(sigma), f32(temperature), order == "random", side**2
    board = np.arange(n, dtype=np.uint32).reshape(side, side)
    rolled = [np.roll(board, step, axis).ravel() for step in (1, -1) for axis in (0, 1)]
    neighbours = np.stack(rolled, axis=1)

    @compiled
    def chain(random, neighbours):
        x, now, best, accepted = np.zeros(n, f32), f32(0), f32(0), 0
        for step in range(steps):
            site = int(random.random() * n) if at_random else step % n
            old = x[site]
            new, change = old + sigma * f32(random.standard_normal()), f32(0)
            for k in range(4):
                other = x[neighbours[site, k]]
                change += np.cos(old - other) - np.cos(new - other)
            if change <= 0 or change <= temperature * f32(random.standard_exponential()):
                x[site], now, accepted = new, now + change, accepted + 1
                best = min(best, now)
        return best - 2 * n, accepted / steps

    def run(chains):
        random = np.random.Generator(np.random.SFC64(0))
        return np.array([chain(random, neighbours) for _ in range(chains)]).T

    return run
