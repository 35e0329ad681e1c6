"""Stopping inside a replica, resuming in another layout, and going further."""

import contextlib
import functools
import os
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path
from unittest import mock

import jax
import pytest

import jaxsim as js
from jaxsim._core import signals
from jaxsim._execution import executables
from jaxsim.batch.checkpoints import checkpoint
from jaxsim.batch.checkpoints.upgrade import name_of
from tests.batch.calls import (
    LONG,
    SHORT,
    assert_alike,
    ctrl_c_after,
    done_in,
    on_its_probe,
    paused_in,
    rewrite,
    short_slices,
    watching,
)
from tests.batch.worker import model, run
from tests.marks import thorough, with_thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")


@functools.cache
def unbroken(name):
    return LONG[name]()


@pytest.mark.parametrize("name", ["wealth", "uneven", thorough("walk"), thorough("even")])
def test_replicas_under_way_resume_in_any_layout(name, tmp_path, mesh):
    path = tmp_path / "run.npz"
    with short_slices():
        with ctrl_c_after(0, "record_paused"):
            LONG[name](checkpoint=path, mesh=mesh(2))
        ((count, worth),) = paused_in(path)
        assert done_in(path) == 0 and 0 < worth < count
        with ctrl_c_after(0, "record_paused"):  # a narrower round moves only some of them on
            LONG[name](checkpoint=path, chunk=2)
        first, second = paused_in(path)
        assert first[0] + second[0] == count and first[1] + second[1] > worth * 0.5
    with watching("add") as seen:  # under a plan that would not slice
        assert_alike(LONG[name](checkpoint=path), unbroken(name))
    assert len(seen[0].paused) in (1, 2) and paused_in(path) == []


@pytest.mark.parametrize("name", with_thorough(LONG, "sobol"))
def test_a_version_2_file_resumes(name, tmp_path):
    """Each file in version_2 was stopped within its second chunk."""
    path = shutil.copy(Path(__file__).with_name("version_2") / f"{name}.npz", tmp_path)
    expected = on_its_probe("for up to 64 steps", name not in ("walk", "wealth"))
    with short_slices(), watching("add") as seen, expected:
        resumed = LONG[name](checkpoint=path)
    assert_alike(resumed, unbroken(name))
    assert seen[0].done and seen[0].paused


@pytest.mark.parametrize("name", ["walk", "wealth", "even"])
def test_work_under_way_is_not_done_again(name, tmp_path):
    path = tmp_path / "run.npz"
    with short_slices():
        with ctrl_c_after(0, "record_paused"):
            LONG[name](checkpoint=path)
        before = paused_in(path)[0][1]
        with ctrl_c_after(0, "record_paused"):
            LONG[name](checkpoint=path)
    assert paused_in(path)[0][1] > 1.5 * before


@pytest.mark.parametrize("name", SHORT)
def test_a_finished_run_extends(name, tmp_path):
    path = tmp_path / "run.npz"
    SHORT[name](130, checkpoint=path)
    with watching("add") as seen:
        extended = SHORT[name](checkpoint=path)
    assert seen[0].done == 130 * (32 if name == "integrate" else 1)
    assert_alike(extended, SHORT[name]())
    with pytest.raises(ValueError, match="has gone further than this run would"):
        SHORT[name](130, checkpoint=path)


def test_a_run_extends_to_a_tighter_tolerance(tmp_path):
    call, tight = functools.partial(run, chunk=256, checkpoint=tmp_path / "run.npz"), 0.02
    call(320)
    loose = call(10**12, tolerance=3 * tight)
    with watching("add") as seen:
        extended = call(10**6, tolerance=tight)
    whole = call(10**6, tolerance=tight, checkpoint=None)
    assert 320 < seen[0].done == loose.count < extended.count == whole.count
    assert_alike(extended, whole)


@pytest.mark.parametrize("call", [SHORT["replicate"], SHORT["wealth"], LONG["uneven"]])
def test_reopening_runs_no_replica(call, tmp_path):
    path = tmp_path / "run.npz"
    first = call(checkpoint=path)
    called, usual = [], executables._Executable.__call__

    def watched(program, leaves):
        called.append(program.function.__name__)
        return usual(program, leaves)

    with mock.patch.object(executables._Executable, "__call__", watched):
        assert_alike(call(checkpoint=path), first)
    assert called == ["_first_words"]


@pytest.mark.parametrize(
    ("call", "other"),
    [
        (SHORT["replicate"], {"fn": lambda s: jax.tree.map(lambda x: 2 * x, model(s))}),
        (LONG["even"], {"observe": lambda x: x | {"size": 2 * x["size"]}}),
    ],
)
def test_another_release_recognises_a_function_by_its_results(call, other, tmp_path):
    path = tmp_path / "run.npz"
    first = call(checkpoint=path)
    rewrite(path, build="an earlier one")
    assert_alike(call(checkpoint=path), first)  # the same program brings no warning
    rewrite(path, build="an earlier one", program="another")
    with on_its_probe("another release"):
        assert_alike(call(checkpoint=path), first)
    with pytest.raises(ValueError, match="first replicas now give other results"):
        call(checkpoint=path, **other)


def test_a_file_that_is_accepted_on_its_probe_is_kept_when_it_is_extended(tmp_path):
    path, versions = tmp_path / "run.npz", []
    run(100, checkpoint=path)
    path.chmod(0o600)
    for replicas, name in [(100, "earlier"), (200, "earlier"), (300, "earlier-2")]:
        rewrite(path, build="an earlier one", program="another")
        versions.append(path.read_bytes())
        with on_its_probe(f"is kept as .*run.{name}.npz"):
            run(replicas, checkpoint=path)
    copies = [tmp_path / f"run.{name}.npz" for name in ("earlier", "earlier-2")]
    assert [x.read_bytes() for x in copies] == versions[1:] and len(os.listdir(tmp_path)) == 3
    assert copies[0].stat().st_mode & 0o777 == 0o600 and done_in(path) == 300


@pytest.mark.parametrize("has_ticks", [True, False])
def test_a_file_of_release_0_3_may_hold_early_snapshots(has_ticks, tmp_path, monkeypatch):
    def call(replicas):
        def step(state, x):
            state, wait = js.exponential(state)
            return state, (x[0] + (0.1 if has_ticks else wait), x[1] + wait)

        options = {"clock": lambda x: x[0], "snapshots": [1.0], "checkpoint": path, "steps": 99}
        return js.simulate(js.seed(0), lambda s: (s, (0.0, 0.0)), step, replicas, **options)

    path = tmp_path / "run.npz"
    call(10)
    rewrite(path, version=3)
    # Only the number of the format is that of release 0.3, so the entries need no upgrade.
    monkeypatch.setattr(checkpoint, "older_names", lambda x, *_: {k: name_of(k) for k in x})
    for replicas in (20, 30):  # the early snapshots are still in the file once it is extended
        warns = pytest.warns(js.JaxsimWarning, match="0.3, whose snapshots could be one step early")
        with warns if has_ticks else contextlib.nullcontext():
            call(replicas)
    assert (tmp_path / "run.earlier.npz").exists() == has_ticks


def test_a_function_that_calls_out_is_recognised_by_its_results(tmp_path):
    factor = [1]

    def fn(state):
        u = js.uniform(state)[1]
        return jax.pure_callback(lambda u: u * factor[0], u, u, vmap_method="expand_dims")

    run(100, fn, checkpoint=tmp_path / "run.npz")
    with on_its_probe("calls code outside JAX"):
        run(100, fn, checkpoint=tmp_path / "run.npz")
    factor[0] = 2
    with pytest.raises(ValueError, match="another function"):
        run(100, fn, checkpoint=tmp_path / "run.npz")


def test_resuming_takes_no_more_memory_than_running(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxsim.batch.checkpoints.archive._PIECE", 2**20)

    def wide(state):
        return js.uniform(state, shape=256, dtype="bfloat16")[1]

    def peak():
        tracemalloc.start()
        try:
            options = {"chunk": 2**12, "histogram": None, "checkpoint": tmp_path / "run.npz"}
            return run(2**17, wide, **options).values, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    (values, running), (resumed, resuming) = peak(), peak()
    assert values.nbytes < resuming < min(running, 1.2 * values.nbytes)
    assert resumed.tobytes() == values.tobytes()


def test_the_bar_moves_within_a_replica(monkeypatch):
    shown = []
    monkeypatch.setattr("tqdm.std.tqdm.update", lambda bar, n: shown.append(bar.n + n))
    with short_slices():
        LONG["wealth"](1, progress=True)
    assert 0 < shown[0] < shown[1] < shown[-1] == 1


LIBRARY = """import sys, jaxsim as js
step = lambda state, x: js.normal(state, x)
js.simulate(js.seed(0), js.normal, step, 1, steps=10**12, checkpoint=sys.argv[-1])"""
COMMAND = "-m jaxsim wealth --replicas 1 --agents 1e5 --steps 1e6 --checkpoint"


@pytest.mark.parametrize(
    ("command", "number", "code"),
    [
        (["-c", LIBRARY], signal.SIGTERM, -signal.SIGTERM),
        thorough(COMMAND.split(), signal.SIGINT, 130),
        thorough(COMMAND.split(), signal.SIGTERM, -signal.SIGTERM),
    ],
)
def test_a_signal_saves_and_ends_an_endless_replica(command, number, code, tmp_path):
    path = tmp_path / "run.npz"
    # A background job ignores Ctrl-C, and so would its child.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen([sys.executable, *command, path]) as process:
        signal.signal(signal.SIGINT, before)
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(number)
            assert process.wait(120) == code
        finally:
            process.kill()
    assert os.listdir(tmp_path) == ["run.npz"] and paused_in(path)[0][1] > 0


def test_a_signal_waits_for_a_save_and_a_programs_own_handler_is_kept(tmp_path, monkeypatch):
    def leave(*_):
        raise SystemExit("theirs")

    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, leave)
    try:
        with pytest.raises(SystemExit, match="theirs"):
            run(1001, checkpoint=tmp_path / "run.npz")
        assert signal.getsignal(signal.SIGTERM) is leave
    finally:
        signal.signal(signal.SIGTERM, before)
    assert os.listdir(tmp_path) == ["run.npz"] and done_in(tmp_path / "run.npz") == 50
    with signals.unwinding_on_sigterm():
        assert signal.getsignal(signal.SIGTERM) != before
    assert signal.getsignal(signal.SIGTERM) == before
