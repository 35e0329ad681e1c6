"""Threads change no result, and end cleanly however a run does."""

import itertools
import random
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._core import resources
from jaxsim._execution import executables, threads
from jaxsim.batch.running import tasks
from tests.batch.calls import LONG, STUDIES, ctrl_c_after, paused_in, short_slices, watching
from tests.batch.models import birth_or_death, extinct, founders

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(41)


@pytest.fixture
def using(monkeypatch):
    """Sets the number of threads. It gives the set of threads that then call a program."""
    seen, usual, rng = set(), executables._Executable.__call__, random.Random(0)

    def late(program, leaves):
        seen.add(threading.current_thread())
        time.sleep(rng.random() / 500)  # so that they finish out of order
        return usual(program, leaves)

    def use(count):
        monkeypatch.setenv("JAXSIM_NUM_THREADS", str(count))
        seen.clear()
        return seen

    monkeypatch.setattr(executables._Executable, "__call__", late)
    return use


def assert_identical(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y, strict=True)


def walk(state, x, params):
    return js.normal(state, x, params["scale"])


def walks(replicas=3000, **options):
    options |= {"steps": 300, "snapshots": 3, "sweep": {"scale": [1.0, 2.0, 3.0]}, "joint": True}
    return js.simulate(S, lambda s, _: (s, 0.0), walk, replicas, quantiles=[0.3], **options)


def filtered():
    def step(state, x):
        return js.normal(state, 0.99 * x, 0.1)

    options = {"data": [0.3, np.nan, -0.2], "times": [900, 1500, 3000], "threshold": 0.9}
    return js.particle_filter(S, js.normal, step, lambda x, y: -((x - y) ** 2), 4001, **options)


CALLS = {
    "one chunk": walks,
    "many chunks": lambda: walks(chunk=400, keep=True),
    "tolerance": lambda: walks(10**6, tolerance=0.5),
    "until": lambda: js.simulate(S, founders, birth_or_death, 5000, horizon=900, until=extinct),
    "blocks of rows": lambda: STUDIES["study"](40),
    "forecast": lambda: STUDIES["forecast"](500),
    "tailored slices": LONG["wealth"],
    "tailored rounds": lambda: js.experiments.integrate(S, jnp.exp, 0, [1], n=999, chunk=50),
    "filter": filtered,
}


@pytest.mark.parametrize("name", CALLS)
def test_the_number_of_threads_changes_no_bit(name, using):
    using(1)
    expected = CALLS[name]()
    for count in (2, 7):
        seen = using(count)
        assert_identical(CALLS[name](), expected)
        assert len(seen - {threading.main_thread()}) >= 2
    assert not any(x.is_alive() for x in seen - {threading.main_thread()})


def test_a_filter_in_parts_is_the_filter_under_jit(using):
    using(2)
    ours, whole = filtered()[1], jax.jit(lambda: filtered()[1])()
    np.testing.assert_allclose(ours.terms, whole.terms, 1e-4)
    assert np.isclose(ours.particles, whole.particles, atol=1e-5).mean() > 0.9


@pytest.mark.parametrize("name", ["uneven", "wealth"])
def test_replicas_that_threads_had_under_way_resume(name, using, tmp_path):
    using(1)
    expected, path = LONG[name]()[1], tmp_path / "run.npz"
    using(3)
    with short_slices(1), ctrl_c_after(0, "record_paused"):
        LONG[name](checkpoint=path)
    assert paused_in(path)
    using(2)
    assert_identical(LONG[name](checkpoint=path)[1], expected)


def test_an_error_in_one_thread_ends_them_all(using, monkeypatch):
    calls, usual = itertools.count(), tasks.Piece.advance

    def failing(piece):
        if next(calls) == 5:
            raise MemoryError("in a thread")
        return usual(piece)

    seen = using(3)
    monkeypatch.setattr(tasks.Piece, "advance", failing)
    with pytest.raises(MemoryError, match="in a thread"):
        walks(10**5, chunk=64)
    assert next(calls) < 20 and not any(x.is_alive() for x in seen - {threading.main_thread()})


def test_few_chunks_are_under_way_at_once(using, monkeypatch):
    made, usual = itertools.count(1), tasks.Piece.__init__
    latest, ahead = [0], []
    monkeypatch.setattr(
        tasks.Piece, "__init__", lambda *given: (latest.append(next(made)), usual(*given))[1]
    )
    using(64)
    with watching("add", lambda _: ahead.append(latest[-1] - len(ahead))):
        js.replicate(S, lambda state: js.normal(state)[1], 600 * 64, chunk=64)
    assert len(ahead) == 600 and 64 < max(ahead) <= 2 * 64


def test_wide_replicas_get_fewer_threads_than_memory_would_hold(using, monkeypatch):
    monkeypatch.setattr("jaxsim.batch.running.run.memory", lambda: 2**30)
    using(64)
    text = js.explain(js.replicate, S, lambda s: js.normal(s, shape=2**20)[1].sum(), 1000)
    assert "4 threads" in text


def test_the_settings_of_jax_reach_the_threads(using):
    seen = using(2)
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"):
        values = walks(keep=True, chunk=3000)[1].values
    assert values.dtype == np.float64 and (values != values.astype(np.float32)).any()
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        js.replicate(S, lambda state: jnp.log(js.normal(state)[1]), 1000, chunk=100)
    assert seen - {threading.main_thread()}


def test_a_model_with_callbacks_stays_in_the_callers_thread(using):
    def fn(state):
        u = js.uniform(state)[1]
        return jax.pure_callback(np.sqrt, u, u, vmap_method="expand_dims")

    seen = using(4)
    js.replicate(S, fn, 1000, chunk=100)
    assert seen == {threading.main_thread()}


@pytest.mark.parametrize("text", ["0", "-1", "two", "1.5"])
def test_a_bad_number_of_threads_is_refused(text, using):
    using(text)
    with pytest.raises(ValueError, match="JAXSIM_NUM_THREADS must be a positive whole number"):
        walks()


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000", "jobs/cpu.max": "50000 100000", "jobs/7/cpu.max": "max 1"}, 1),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({"cpu.max": "6400000 100000"}, 8),
    ],
)
def test_by_default_there_is_one_for_each_allowed_core(files, expected, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{x}": text for x, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": "0::/jobs/7"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    quota = resources._quota
    monkeypatch.setattr(resources, "_quota", lambda: quota(tmp_path))
    monkeypatch.setattr(resources.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.delenv("JAXSIM_NUM_THREADS")
    assert threads.thread_count() == expected
