"""A program on disk is used only for its own computation, and trouble there costs a compilation."""

import collections
import errno
import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import jaxsim as js
from jaxsim._core import limbs
from jaxsim._execution import disk_cache, executables, plan
from jaxsim._execution.fingerprint import Unidentified, fingerprint
from tests.oracles import compilations

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(8)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxsim"


def twice(state, params):
    return 2 * params


def afresh(fn=twice, params=3.0, **options):
    """The mean as a new process would find it, and whether the model was compiled."""
    executables._executable.cache_clear()
    with compilations() as compiled:
        mean = js.replicate(S, fn, 3, params=params, **options)[1].mean
    return mean, any("run_r" in name for name in compiled)


def test_a_program_is_kept_and_changes_no_setting(folder):
    before = dict(jax.config.values)
    assert afresh() == (6, True) and afresh(params=4.0) == (8, False)
    assert afresh(lambda state, params: 2 * params) == (6, False)
    assert jax.config.values == before and folder.stat().st_mode & 0o777 == 0o700


def test_an_edited_model_is_compiled_again(folder):
    afresh()
    assert afresh(lambda state, params: 2.0000002 * params)[1]
    assert afresh(lambda state, params: 2 + params) == (5, True)
    for factor in (5, 7):
        assert afresh(lambda s, p, k=factor: jax.jit(lambda x: k * x)(p)) == (3 * factor, True)


def test_a_result_has_the_users_present_structure(folder, mesh):
    for options in ({}, {"mesh": mesh(2)}):
        for names in ("ab", "ba", "cd"):
            kind = collections.namedtuple("Result", list(names))
            for _ in range(2):
                mean, is_compiled = afresh(lambda s, p, kind=kind: kind(p, 2 * p), **options)
                assert type(mean) is kind and mean == (3, 6)
            assert not is_compiled


CHANGES = {
    "source": lambda patch: patch.setattr(disk_cache, "OUR_SOURCE", "another"),
    "jaxlib": lambda patch: patch.setattr(disk_cache.jaxlib, "__version__", "0.0.1"),
    "flags": lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    "processor": lambda patch: patch.setattr(disk_cache, "_processor", lambda: ["flags: sse2"]),
    "x64": lambda _: jax.enable_x64(),
    "setting": lambda _: jax.default_matmul_precision("bfloat16"),
    "plan": lambda _: plan.using(plan.CPU._replace(unroll=2)),
    "device": lambda _: jax.default_device(jax.devices()[1]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_key_holds_all_that_can_change_the_code(change, folder, monkeypatch):
    afresh(params=np.float32(3))
    with CHANGES[change](monkeypatch) or monkeypatch.context():
        assert afresh(params=np.float32(3)) == (6, True)
        assert afresh(params=np.float32(3)) == (6, False)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists the processor's features")
def test_the_processor_is_known_by_its_features():
    assert any(len(line.split()) > 10 for line in disk_cache._processor())


def test_the_users_arrays_never_reach_the_disk(folder):
    secret = np.random.default_rng(0).random(64, np.float32)
    for fn, params in [
        (lambda s, p: p[js.integers(s, 0, 64)[1]], secret),
        (lambda s, p: jnp.asarray(secret)[js.integers(s, 0, 64)[1]], 0),
        (lambda s, p: jax.jit(lambda i: jnp.asarray(secret)[i])(js.integers(s, 0, 64)[1]), 0),
    ]:
        assert afresh(fn, params)[0] == afresh(fn, params)[0]
    entries = [x.read_bytes() for x in folder.iterdir()]
    assert len(entries) >= 2 and not any(secret[8:12].tobytes() in x for x in entries)
    old = afresh(lambda s, p: jnp.asarray(secret)[js.integers(s, 0, 64)[1]], 0)[0]
    secret *= 2
    assert afresh(lambda s, p: jnp.asarray(secret)[js.integers(s, 0, 64)[1]], 0) == (2 * old, False)


def test_a_model_that_cannot_be_identified_is_not_kept(folder):
    for factor in (2, 5):
        own = Primitive("scaled")
        own.def_abstract_eval(lambda x: x)
        batching.defvectorized(own)
        mlir.register_lowering(own, mlir.lower_fun(lambda x, k=factor: k * x, False))
        assert afresh(lambda s, p, own=own: own.bind(p)) == (3 * factor, True)

        def scaled(x, k=factor):
            return x * k

        assert afresh(lambda s, p, f=scaled: jax.pure_callback(f, p, p)) == (3 * factor, True)
    assert not list(folder.iterdir())


def test_a_fingerprint_tells_values_apart_or_refuses_them():
    values = [1, 1.0, True, "1", b"1", (1,), [1], ((1,),), {1: 1}, 0.0, -0.0, None, np.float32(1)]
    values += [np.dtype("f4"), np.dtype("i4"), ("a,b",), ("a", "b"), jax.tree.structure({"a": 1})]
    values += [jax.tree.structure({"b": 1}), functools.partial(limbs.add, 2), limbs.add]
    values += [functools.partial(limbs.add, 3), limbs.subtract]
    assert len(set(map(fingerprint, values))) == len(values)
    disguised = functools.wraps(limbs.add)(lambda state: state)
    for value in (twice, disguised, object(), collections.namedtuple("Own", "a")(1), np.ones(2)):
        with pytest.raises(Unidentified):
            fingerprint([value])


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[: len(x) // 2], flipped])
def test_a_damaged_entry_is_replaced(damage, folder):
    afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert afresh() == (6, True) and afresh() == (6, False)


def test_an_entry_under_the_name_of_another_is_not_used(folder):
    afresh()
    (first,) = folder.iterdir()
    afresh(lambda state, params: 5 * params)
    (second,) = set(folder.iterdir()) - {first}
    second.replace(first)
    assert afresh() == (6, True)


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_folder_costs_only_a_compilation(number, folder, monkeypatch):
    def refuse(*_, **__):
        raise OSError(number, os.strerror(number))

    afresh()
    monkeypatch.setattr(
        *(os, "replace") if number == errno.ENOSPC else (disk_cache.tempfile, "mkstemp"), refuse
    )
    assert afresh(lambda state, params: 5 * params) == (15, True)
    assert afresh() == (6, False) and len(list(folder.iterdir())) == 1


def test_nothing_that_others_could_write_is_read(folder, monkeypatch):
    afresh()
    (entry,) = folder.iterdir()
    entry.chmod(0o666)
    assert afresh() == (6, True)
    folder.chmod(0o770)
    assert afresh() == (6, True)
    folder.chmod(0o700)
    assert afresh() == (6, False)
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert afresh() == (6, True)


def test_the_entries_that_were_used_last_are_kept(folder, monkeypatch):
    models = [lambda state, params, k=k: k * params for k in (2, 3, 4)]
    afresh(models[0])
    (first,) = folder.iterdir()
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 2.5 * first.stat().st_size)
    afresh(models[1])
    for age, entry in enumerate(sorted(folder.iterdir(), key=lambda x: x != first)):
        os.utime(entry, (0, 1000 + age))
    assert [afresh(models[i])[1] for i in (0, 2, 0, 1)] == [False, True, False, True]


SCRIPT = """
import jax, jax.numpy as jnp, jaxsim as js
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: event.endswith("to_mlir_module_duration") and print(more["fun_name"])
)
def fn(state):
    z = js.normal(state)[1]
    return jnp.linalg.cholesky(jnp.eye(2) * (1 + z * z))[0, 0]
print(js.replicate(js.seed(0), fn, 100)[1].mean)
"""


def test_other_processes_share_it_and_do_not_lower_the_model(folder, tmp_path):
    def start(**settings):
        command = [sys.executable, "-W", "error", "-c", SCRIPT]
        return subprocess.Popen(
            command, env=os.environ | settings, stdout=subprocess.PIPE, text=True
        )

    def printed(*processes):
        found = [x.communicate()[0] for x in processes]
        assert not any(x.returncode for x in processes)
        return [("run_replicas" in x, x.split()[-1]) for x in found]

    ((is_lowered, mean),) = printed(start(JAX_ENABLE_COMPILATION_CACHE="false"))
    assert is_lowered and not folder.exists()
    assert {x for _, x in printed(start(), start(), start())} == {mean}
    assert printed(start()) == [(False, mean)] and len(list(folder.iterdir())) == 1
    # A program that JAX's own cache has given cannot be stored whole.
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs")}
    theirs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    for _ in range(2):
        for entry in folder.iterdir():
            entry.unlink()
        printed(start(**theirs))
    assert printed(start(**theirs)) == [(True, mean)]
