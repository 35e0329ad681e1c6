import os
import subprocess
import sys

import jax
import pytest

from jaxsim._execution import disk_cache
from jaxsim.cli import _cache, main

COMMAND = ["walk", "--walkers", "10", "--steps", "5", "--devices", "1"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxsim"


@pytest.fixture
def run(capsys):
    def afresh():
        jax.clear_caches()
        assert main(COMMAND) == 0
        out, err = capsys.readouterr()
        assert not err
        return out

    return afresh


def test_programs_are_kept_and_a_damaged_one_is_replaced(folder, run):
    hits = []

    def listen(event, **_):
        hits.append(event.endswith("/cache_hits"))

    before, first = dict(jax.config.values), run()
    entries = {entry: entry.read_bytes() for entry in folder.glob("jit*")}
    jax.monitoring.register_event_listener(listen)
    try:
        assert run() == first and sum(hits) > 0
    finally:
        jax.monitoring.unregister_event_listener(listen)
    for entry, content in entries.items():
        entry.write_bytes(content[: len(content) // 2])
    assert run() == first and run() == first
    assert sum(len(x.read_bytes()) >= len(entries[x]) * 0.9 for x in entries) >= sum(hits)
    assert jax.config.values == before


def test_a_folder_that_cannot_be_used_is_done_without(folder, run):
    folder.write_text("not a folder")
    assert "theory" in run()
    folder.unlink()
    folder.mkdir()
    folder.chmod(0o777)  # others could plant code there
    assert "theory" in run() and not list(folder.iterdir())


def test_the_oldest_entries_make_room(folder, monkeypatch):
    folder.mkdir(0o700)
    for age in range(3):
        (entry := folder / f"jit_f-{age}-cache").write_bytes(bytes(100))
        os.utime(entry, (0, 1000 - age))
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 250)
    with _cache.kept_programs():
        pass
    assert sorted(x.name for x in folder.iterdir()) == ["jit_f-0-cache", "jit_f-1-cache"]


@pytest.mark.parametrize("own", [True, False])
@pytest.mark.usually("True")
def test_the_users_settings_stand(folder, tmp_path, own):
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    if own:
        settings = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
    subprocess.run(
        [sys.executable, "-m", "jaxsim", *COMMAND], env=os.environ | settings, check=True
    )
    assert not list(folder.glob("jit*")) and bool(list(tmp_path.glob("own/*"))) == own
    assert folder.exists() == own
