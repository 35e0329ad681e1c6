"""Threads, meshes, progress and checkpoints change no result of fitting."""

import contextlib
import functools
import itertools
import shutil
import signal
import subprocess
import sys
import time
from unittest import mock

import jax
import numpy as np
import pytest

import jaxsim as js
from jaxsim.fitting._checkpoint import Progress
from tests.fitting import exact
from tests.marks import thorough
from tests.pages import ROOT

DATA = exact.data_of(exact.params())
pytestmark = pytest.mark.filterwarnings("ignore:the chains have not converged")


def fit(data=DATA, seed=0, model=exact.model, params=None, **options):
    return model(data).fit(js.seed(seed), params or exact.params(), exact.BOUNDS, **options)[1]


def interval(**options):
    return exact.model(DATA).interval(js.seed(0), whole("fit"), "a", **options)[1]


def posterior(log_prior=None, **options):
    options = {"particles": 64, "iterations": 500} | options
    given = js.seed(0), exact.params(), exact.BOUNDS, log_prior
    return exact.model(DATA).posterior(*given, **options)[1]


METHODS = {"fit": fit, "interval": interval, "posterior": posterior}
PINNED = {"fit": {"starts": 2}, "posterior": {"iterations": 50}}
whole = functools.cache(lambda name: METHODS[name]())


def assert_same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@contextlib.contextmanager
def counting(stop_at=None):
    """Yields the sizes of the blocks that run. Ctrl-C comes instead of block number `stop_at`."""
    sizes, add, numbers = [], Progress.add, itertools.count()

    def counted(progress, task, carried, records, room):
        if next(numbers) == stop_at:
            raise KeyboardInterrupt
        sizes.append(len(next(iter(records.values()))))
        return add(progress, task, carried, records, room)

    with mock.patch.object(Progress, "add", counted):
        yield sizes


@pytest.mark.parametrize("name", METHODS)
def test_threads_and_a_progress_bar_change_nothing(name, capsys):
    with mock.patch.dict("os.environ", JAXSIM_NUM_THREADS="3"):
        found = METHODS[name](progress=True)
    assert_same(found, whole(name))
    assert "searching" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["fit", thorough("posterior")])
def test_a_mesh_changes_nothing(name, mesh):
    devices, add = set(), Progress.add

    def noting(*given):
        devices.add(jax.default_device.value)
        return add(*given)

    with jax.set_mesh(mesh(2)), mock.patch.object(Progress, "add", noting):
        found = METHODS[name](mesh=mesh(2))
    assert_same(found, whole(name))
    assert len(devices) == 2


@pytest.mark.parametrize("name", METHODS)
def test_an_interrupted_run_goes_on_and_repeats_nothing(name, tmp_path):
    run, expected = functools.partial(METHODS[name], checkpoint=tmp_path / "a.npz"), whole(name)
    with counting() as needed:
        METHODS[name]()
    done = 0
    for blocks in (len(needed) // 3, len(needed) // 2):
        with counting(blocks) as sizes, pytest.raises(KeyboardInterrupt):
            run()
        done += sum(sizes)
    with counting() as sizes:
        assert_same(run(), expected)
        assert_same(run(), expected)
    assert done + sum(sizes) == sum(needed)


def test_a_killed_posterior_resumes_and_can_be_extended_or_cut(tmp_path):
    path = tmp_path / "a.npz"
    script = "from tests.fitting.test_running import posterior; import sys\n"
    script += "posterior(iterations=10**6, checkpoint=sys.argv[1])"
    posterior()  # the other process then finds the programs on disk
    with subprocess.Popen([sys.executable, "-c", script, path], cwd=ROOT) as process:
        while process.poll() is None and not (path.exists() and path.stat().st_size > 5 * 10**5):
            time.sleep(0.1)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    longer = posterior(iterations=700, checkpoint=path)
    np.testing.assert_allclose(longer.draws["a"][:, :500], whole("posterior").draws["a"])


@pytest.mark.filterwarnings("ignore:.*a filter's first rows agree")
@pytest.mark.parametrize("name", ["fit", "posterior"])
def test_a_version_1_file_resumes(name, x64, tmp_path):
    """Each was stopped half way. In float64 no resampling turns on a processor's rounding."""
    path = shutil.copy(ROOT / "tests" / "fitting" / "version_1" / f"{name}.npz", tmp_path)
    run = functools.partial(METHODS[name], **PINNED[name])
    with counting() as needed:
        expected = run()
    with counting() as left:
        found = run(checkpoint=path)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-6), found, expected)
    assert 0 < sum(left) < sum(needed)


def edited(data):
    return js.StateSpaceModel(exact.start, exact.step, lambda *x: 2 * exact.score(*x), data=data)


def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    fit(checkpoint=(path := tmp_path / "a.npz"))
    posterior(checkpoint=(chains := tmp_path / "b.npz"))
    before = path.read_bytes()
    for attempt, message in [
        (lambda: fit(DATA + 1, checkpoint=path), "data was"),
        (lambda: fit(seed=1, checkpoint=path), "another seed"),
        (lambda: fit(params=exact.params(2.0), checkpoint=path), r"params.* was 1\.0"),
        (lambda: fit(starts=9, checkpoint=path), "starts was 8"),
        (lambda: fit(model=edited, checkpoint=path), "another function"),
        (lambda: posterior(checkpoint=path), "run was 'fit'"),
        (lambda: posterior(lambda p: -p["a"], checkpoint=chains), "another function"),
        (lambda: js.replicate(js.seed(0), lambda s: js.normal(s)[1], 9, checkpoint=path), "not a"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()
    assert path.read_bytes() == before
    path.write_bytes(before[:-99])
    with pytest.raises(ValueError, match="is damaged"):
        fit(checkpoint=path)
