"""Settings for the tests and the doctests."""

import _thread
import functools
import gc
import os
import signal
import tempfile
import threading
import zlib

import jax
import matplotlib
import pytest
from hypothesis import settings

from jaxsa._core import cache
from jaxsa._cpu import compiler
from jaxsa._runner import devices

jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
gc.set_threshold(50_000)  # Tracing makes millions of objects, and few of them are garbage.

# A test that guards against a wrong number always runs. These files also have long tests of other
# things: that examples run, that programs compile, what they cost, and how well a search does.
MAY_BE_SAMPLED = (
    "tests/accelerators/",
    "tests/cli/",
    "tests/cpu/test_compiler.py",
    "tests/discrete/test_features.py",
    "tests/discrete/test_search.py",
    "tests/engine/test_cliffs.py",
    "tests/gpu/",
    "tests/materials/test_libraries.py",
    "tests/minimize/",
    "tests/paper/",
    "tests/project/",
    "tests/runner/test_costs.py",
    "tests/tuning/test_schedules.py",
    "tests/tuning/test_tuning.py",
)
SAMPLE_ONE_IN = 7


def pytest_configure(config):
    """Compiling takes most of the time, so workers and subprocesses share every compiled program.

    The cache has no lock, which would make JAX list the whole folder at every write. A process that
    meets a half-written entry compiles for itself, with a warning that pyproject.toml ignores.
    """
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def pytest_collection_finish():
    """What has been imported stays to the end, so the garbage collector need not search it."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects by the marks.
def pytest_collection_modifyitems(items):
    """The examples in docstrings count as slow, like those in the docs.

    With JAXSA_TEST_SAMPLE set, only a share of the `sampled` tests runs. Its text decides which.
    """
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)
    sampled = [item for item in items if item.get_closest_marker("sampled")]
    for item in sampled:
        if not item.nodeid.startswith(MAY_BE_SAMPLED):
            raise pytest.UsageError(f"{item.nodeid} must always run: see MAY_BE_SAMPLED")
    if sample := os.environ.get("JAXSA_TEST_SAMPLE"):
        for place, item in enumerate(sampled, zlib.crc32(sample.encode())):
            if place % SAMPLE_ONE_IN:
                item.add_marker(pytest.mark.skip(reason="not in this commit's sample"))


_unoptimized_programs = functools.lru_cache(cache.KEPT)(devices._programs.__wrapped__)
_unoptimized_jitted = functools.lru_cache(cache.KEPT)(cache._jitted.__wrapped__)


def _use_the_older_code_generator(patch):
    """JAX 0.10 has two code generators, and the older one takes half as long.

    JAX has no public way to give an option to every compilation for a while.
    """
    usual = jax._src.compiler.get_compile_options

    def with_the_older_one(*args, env_options_overrides=None, **named):
        options = {**(env_options_overrides or {}), "xla_cpu_use_fusion_emitters": False}
        return usual(*args, env_options_overrides=options, **named)

    patch.setattr(jax._src.compiler, "get_compile_options", with_the_older_one)


@pytest.fixture(autouse=True)
def _optimization(request):
    """Compiles the programs of an `unoptimized` test without LLVM's optimiser, which is sooner.

    They are kept apart, so that every other test runs the machine code that users get.
    """
    marker = request.node.get_closest_marker("unoptimized")
    if marker is None or marker.args == (False,):
        yield
        return
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(compiler.CPU_OPTIONS, "xla_backend_optimization_level", 0)
        patch.setattr(devices, "_programs", _unoptimized_programs)
        patch.setattr(cache, "_jitted", _unoptimized_jitted)
        if jax.__version_info__ < (0, 11):
            _use_the_older_code_generator(patch)
        jax.config.update("jax_disable_most_optimizations", True)  # For plain uses of `jax.jit`.
        yield
        jax.config.update("jax_disable_most_optimizations", False)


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
