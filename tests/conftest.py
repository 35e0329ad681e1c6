import collections
import gc
import hashlib

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from jaxsim._programs import recompiling

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

gc.set_threshold(100_000)  # tracing makes many objects and few cycles
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--share", metavar="TEXT", help="run a share of the tests, chosen by TEXT")
    parser.addoption("--one-in", type=int, default=80, metavar="N", help="the share is 1 / N")


def _thin_out(items):
    """Of the usual cases of a test that is marked `one_in(n)`, all but every n-th are thorough."""
    seen = collections.Counter()
    for item in items:
        if (mark := item.get_closest_marker("one_in")) and not item.get_closest_marker("thorough"):
            if seen[item.function] % mark.args[0]:
                item.add_marker(pytest.mark.thorough)
            seen[item.function] += 1


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    _thin_out(items)
    if (text := config.getoption("share")) is not None:
        digests = (hashlib.sha256(f"{text} {item.nodeid}".encode()).hexdigest() for item in items)
        n = config.getoption("one_in")
        items[:] = [x for x, key in zip(items, digests, strict=True) if not int(key, 16) % n]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """The docstrings' examples lie outside this folder, so `quick_compiler` cannot reach them."""
    if not isinstance(item, pytest.DoctestItem):
        return (yield)
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        return (yield)
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True, scope="session")
def cache_folder(tmp_path_factory):
    """The command line keeps its programs here, and not in the home of whoever runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def forget_models():
    """Tests with several parameters must not add up to a warning that a model keeps compiling."""
    recompiling._seen.clear()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Each float dtype, as JAX's default."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Thousands of live programs would pass the operating system's limit on memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def quick_compiler():
    """Unoptimised machine code, for modules that compile many small programs."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def mesh():
    """A function from a number of devices to their mesh."""
    return lambda count: jax.sharding.Mesh(np.array(jax.devices()[:count]), "devices")
