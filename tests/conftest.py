import fnmatch
import gc
import hashlib
import os

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from jaxsim._programs import recompiling
from tests.compiler import compiling_quickly

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

os.environ["JAXSIM_NUM_THREADS"] = "1"  # the workers have a core each, and tests of threads set it
gc.set_threshold(100_000)  # tracing makes many objects and few cycles
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)  # they cost a sixth of the compile time
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--share", metavar="TEXT", help="run a share of the tests, chosen by TEXT")
    parser.addoption("--one-in", type=int, default=16, metavar="N", help="the share is 1 / N")


def _choose_usual(cases, patterns):
    """Mark as thorough the cases whose ids match none of the `patterns`."""
    chosen = set()
    for pattern in patterns:
        matching = {x for x in cases if fnmatch.fnmatchcase(x.callspec.id, pattern)}
        assert matching, f"{cases[0].nodeid}: no case matches {pattern!r}"
        chosen |= matching
    for case in set(cases) - chosen:
        case.add_marker(pytest.mark.thorough)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Every test function must have a case in the usual run."""
    cases = yield
    if isinstance(cases, list) and cases:
        if mark := cases[0].get_closest_marker("usually"):
            _choose_usual(cases, mark.args)
        usual = [case for case in cases if not case.get_closest_marker("thorough")]
        assert usual, f"{cases[0].nodeid} has no case in the usual run"
    return cases


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    # The stand-ins have JAX's docstrings, whose examples are not written for our strict settings.
    borrowed = {f"jaxsim.random.{name}" for name in vars(jax.random)}
    items[:] = [x for x in items if x.name not in borrowed]
    if (text := config.getoption("share")) is not None:
        digests = (hashlib.sha256(f"{text} {item.nodeid}".encode()).hexdigest() for item in items)
        n = config.getoption("one_in")
        items[:] = [x for x, key in zip(items, digests, strict=True) if not int(key, 16) % n]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """The docstrings' examples lie outside this folder, so `quick_compiler` cannot reach them."""
    if not isinstance(item, pytest.DoctestItem):
        return (yield)
    with compiling_quickly():
        return (yield)


@pytest.fixture(autouse=True, scope="session")
def cache_folder(tmp_path_factory):
    """A test run starts from an empty cache of its own, which its workers share."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "cache"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(folder))
        yield


@pytest.fixture(autouse=True)
def no_cache_of_patched_code(request, tmp_path_factory):
    """A program's key cannot tell that a test has patched the code which made it."""
    with pytest.MonkeyPatch.context() as patch:
        if "monkeypatch" in request.fixturenames:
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
    with compiling_quickly():
        yield


@pytest.fixture
def quick_compiler_once():
    with compiling_quickly():
        yield


@pytest.fixture
def optimised():
    """For a test that runs far longer than it compiles, in a module that has `quick_compiler`."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def mesh():
    """A function from a number of devices to their mesh."""
    return lambda count: jax.sharding.Mesh(np.array(jax.devices()[:count]), "devices")


@pytest.fixture
def agreed_already(monkeypatch):
    """Pallas does not compare a new model with the default, where a test does so itself."""
    monkeypatch.setattr("jaxsim.batch.methods.study.check_agreement", lambda *_: None)


@pytest.fixture
def tailored(monkeypatch):
    """Every run gets the programs of a large one."""
    monkeypatch.setattr("jaxsim.batch.running.run.gain_from_tailoring", lambda *_: "test it")
