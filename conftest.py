"""Settings for the tests and the doctests."""

import _thread
import os
import signal
import tempfile
import threading
import zlib

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling takes most of the time, so workers share a cache for the length of the run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**32)  # A limit makes JAX lock the cache.
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_compilation_cache_max_size", 2**32)


def pytest_collection_modifyitems(items):
    """With JAXSA_TEST_SAMPLE set, every third long test runs. Its text decides which third."""
    if sample := os.environ.get("JAXSA_TEST_SAMPLE"):
        long = (item for item in items if item.get_closest_marker("long"))
        for place, item in enumerate(long, zlib.crc32(sample.encode())):
            if place % 3:
                item.add_marker(pytest.mark.skip(reason="not in this sample of the long tests"))


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test at both precisions."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def ctrl_c():
    """Presses Ctrl-C after a while, even in a background job, where the shell has it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda after: threading.Timer(after, _thread.interrupt_main).start()
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
