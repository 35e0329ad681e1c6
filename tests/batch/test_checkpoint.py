import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim.batch.running.accumulator import Accumulator
from tests.batch import worker
from tests.batch.calls import (
    LONG,
    SHORT,
    STUDIES,
    assert_alike,
    ctrl_c_after,
    done_in,
    on_its_probe,
    rewrite,
    short_slices,
    watching,
)
from tests.batch.worker import model, run

HERE = Path(__file__).parent


def done(path):
    return done_in(path)


def assert_identical(a, b):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(x, y)


def assert_same_run(found, expected):
    """Other devices change no replica and no count, and a summary only by float32's rounding."""
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        is_summary = np.asarray(x).dtype == np.float64
        np.testing.assert_allclose(x, y, rtol=2e-7 * is_summary)


def test_ctrl_c_then_other_devices(tmp_path, mesh):
    path = tmp_path / "run.npz"
    for replicas, devices in ((150, 1), (400, 4)):
        with ctrl_c_after(replicas):
            run(1001, checkpoint=path, mesh=mesh(devices))
        assert done(path) == replicas
    for _ in range(2):  # the second finds it finished
        assert_same_run(run(1001, checkpoint=path, mesh=mesh(2)), run(1001))
    assert done(path) == 1001 and os.listdir(tmp_path) == ["run.npz"]


def start(*arguments):
    command = [sys.executable, "-m", worker.__name__, *map(str, arguments)]
    return subprocess.Popen(command, cwd=HERE.parents[1])


def test_kill_9(tmp_path):
    path = tmp_path / "run.npz"
    with start(200_001, path, tmp_path / "out.npz") as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert 0 < done(path) < 200_001
    resumed, unbroken = run(200_001, checkpoint=path, chunk=5000), run(200_001, chunk=5000)
    assert_identical((resumed.values, resumed.histogram), (unbroken.values, unbroken.histogram))
    np.testing.assert_allclose(resumed.variance["x"], unbroken.variance["x"], rtol=1e-6)


def on_two_hosts(folder, job=1001):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    hosts = [start(job, folder / f"{i}.npz", folder / f"out{i}.npz", i, port) for i in (0, 1)]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()
            host.wait()


def test_every_host_hears_of_a_failed_save(tmp_path, monkeypatch):
    monkeypatch.setenv("DISK_IS_FULL", "1")
    on_two_hosts(tmp_path)
    assert all("No space" in (tmp_path / f"out{i}.npz").read_text() for i in (0, 1))


def test_two_runs_on_one_checkpoint_are_told_apart(tmp_path, monkeypatch):
    path, add = tmp_path / "run.npz", Accumulator.add

    def second_run(accumulator, *given):
        monkeypatch.setattr(Accumulator, "add", add)
        with pytest.raises(ValueError, match="in use by another run"):
            run(1001, checkpoint=path, seed=6)
        add(accumulator, *given)

    monkeypatch.setattr(Accumulator, "add", second_run)
    assert_identical(run(1001, checkpoint=path), run(1001))

    path.unlink()
    monkeypatch.setattr(Accumulator, "add", lambda *given: (path.write_text("theirs"), add(*given)))
    with pytest.raises(OSError, match="changed by another run"):  # where no lock reaches
        run(1001, checkpoint=path)
    assert path.read_text() == "theirs"


def test_two_hosts_resume_from_the_first_hosts_file(tmp_path):
    with ctrl_c_after(300):
        run(1001, checkpoint=tmp_path / "0.npz")
    on_two_hosts(tmp_path)
    for i in (0, 1):
        with np.load(tmp_path / f"out{i}.npz") as file:
            assert_same_run(list(file.values()), run(1001))
    assert done(tmp_path / "0.npz") == 1001 and not (tmp_path / "1.npz").exists()


@pytest.mark.parametrize("name", ["wealth", "study"])
@pytest.mark.usually("wealth")
def test_two_hosts_take_up_replicas_under_way(name, tmp_path):
    call = (LONG | STUDIES)[name]
    with (
        short_slices(),
        ctrl_c_after(4 * (name == "study"), "add" if name == "study" else "record_paused"),
    ):
        call(checkpoint=tmp_path / "0.npz")
    on_two_hosts(tmp_path, name)
    for i in (0, 1):
        with np.load(tmp_path / f"out{i}.npz") as file:
            assert_alike(list(file.values()), call())


def test_a_failed_save_keeps_the_last_good_file(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    with ctrl_c_after(100):
        run(1001, checkpoint=path)

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        run(1001, checkpoint=path)
    assert done(path) == 100 and os.listdir(tmp_path) == ["run.npz"]


def rarely_different(state):
    result = model(state)
    return result | {"x": jnp.minimum(result["x"], 9.0)}


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-3000] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("options", "damage", "reason"),
    [
        ({"seed": 6}, None, "another seed"),
        ({"replicas": 1000}, None, "gone further than this run would: to 1,001"),
        ({"replicas": 1002, "method": "antithetic"}, None, "method was 'plain'"),
        ({"keep": False}, None, "keep was True"),
        ({"histogram": [0, 1, 3, 7]}, None, "histogram was"),
        ({"histogram": np.nextafter([0, 1, 2, 7], 99)}, None, r"histogram was .* now \[\[5e-324"),
        ({"fn": lambda s: model(s)["x"], "histogram": None}, None, "results was"),
        ({"fn": lambda s: model(js.advance(s, 1))}, None, "another function"),
        ({"fn": rarely_different}, None, "another function"),
        ({}, lambda path: rewrite(path, version=6), "newer jaxsim"),
        ({}, lambda path: rewrite(path, parts=[[1, 500, []]]), "damaged"),
        ({}, lambda path: rewrite(path, parts=[[1, 50, [[0, 0.5]]]]), "damaged"),
        ({}, lambda path: rewrite(path, parts=[[1, 50, [[3, 0.5]]]]), "damaged"),
        ({}, lambda path: path.write_bytes(path.read_bytes()[:-30]), "damaged"),
        ({}, lambda path: path.write_bytes(b""), "damaged"),
        ({}, flip_a_bit, "damaged"),
        ({}, lambda path: np.savez(path, x=np.ones(3)), "not a jaxsim checkpoint"),
    ],
)
def test_a_wrong_file_is_refused_and_left_alone(tmp_path, options, damage, reason):
    path = tmp_path / "run.npz"
    run(1001, checkpoint=path)
    if damage:
        damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        run(**{"replicas": 1001} | options, checkpoint=path)
    assert path.read_bytes() == before


def test_an_unwritable_path_is_refused(tmp_path):
    for path in (tmp_path, tmp_path / "missing" / "run.npz"):
        with pytest.raises(ValueError, match="cannot write checkpoint"):
            run(1001, checkpoint=path)


@pytest.mark.parametrize("name", SHORT)
def test_a_version_1_file_resumes(name, tmp_path):
    """Each file in version_1 was stopped after 150 replicas."""
    path = shutil.copy(HERE / "version_1" / f"{name}.npz", tmp_path)
    expected = on_its_probe("first 16 replicas,", name in ("replicate", "integrate"))
    with watching("add") as seen, expected:
        resumed = SHORT[name](checkpoint=path)
    assert seen[0].done == 150 * (32 if name == "integrate" else 1)
    assert_alike(resumed, SHORT[name]())
