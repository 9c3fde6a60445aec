"""Other libraries' searches for Lennard-Jones clusters. Each returns its seconds, or infinity."""

import contextlib
import functools
import math
import time

import numpy as np


def energy_and_gradient(x):
    energy, gradient = 0.0, np.zeros(len(x))
    for i in range(0, len(x), 3):
        for j in range(0, i, 3):
            a, b, c = x[i] - x[j], x[i + 1] - x[j + 1], x[i + 2] - x[j + 2]
            inverse2 = 1 / (a * a + b * b + c * c)
            inverse6 = inverse2 * inverse2 * inverse2
            energy += 4 * inverse6 * (inverse6 - 1)
            slope = 24 * inverse6 * (1 - 2 * inverse6) * inverse2
            for k, part in enumerate((a, b, c)):
                gradient[i + k] += slope * part
                gradient[j + k] -= slope * part
    return energy, gradient


@functools.cache
def compiled():
    import numba

    return numba.njit("Tuple((f8, f8[::1]))(f8[::1])", fastmath=True)(energy_and_gradient)


def with_anneal(n, target, seed, limit):
    """`anneal.cluster_search` as it recommends, on a numba energy that is computed once a point.

    It has no way to stop, so its whole process is ended.
    """
    import multiprocessing

    compiled()
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_anneal, args=(n, target, seed, sender))
    process.start()
    took = receiver.recv() if receiver.poll(limit) else math.inf
    process.kill()
    process.join()
    return took


def _anneal(n, target, seed, sender):
    import anneal

    function, last, began = compiled(), [None, None], time.perf_counter()

    def both(x):
        if (key := x.tobytes()) != last[0]:
            last[:] = key, function(np.array(x))
            if last[1][0] <= target:
                sender.send(time.perf_counter() - began)
        return last[1]

    budget = 400_000  # Evaluations. It starts again, with twice as many, until it is ended.
    with contextlib.suppress(BrokenPipeError):
        for k in range(20):
            anneal.cluster_search(
                lambda x: both(x)[0], lambda x: both(x)[1], n, budget << k, seed=100 * seed + k
            )


def with_pele(n, target, seed, limit):
    """pele's basin-hopping on its own C++ energy and L-BFGS, at the usual temperature of 0.8."""
    from pele.systems import LJCluster

    np.random.seed(seed)
    began = time.perf_counter()
    hopping = LJCluster(n).get_basinhopping(
        add_minimum=lambda *_: None, temperature=0.8, outstream=None
    )
    while time.perf_counter() < began + limit:
        hopping.run(5)
        if hopping.result.energy <= target:
            return time.perf_counter() - began
    return math.inf
