import os
import stat

import pytest

from jaxsim._core.files import replacing, sole_writer


def write(path, data):
    with replacing(path) as file:
        file.write(data)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode_and_is_private_meanwhile(tmp_path, mode):
    path = tmp_path / "a"
    path.touch()
    path.chmod(mode)
    with replacing(path) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
    assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.parametrize("name", ["a" * 255, "é" * 127, "[*]"])
def test_any_name_that_the_system_allows(tmp_path, name):
    with sole_writer("checkpoint", tmp_path / name):
        write(tmp_path / name, b"1")
    assert os.listdir(tmp_path) == [name]


def test_writers_with_one_process_id_do_not_mix(tmp_path):
    with replacing(tmp_path / "a") as file:
        file.write(b"first")
        write(tmp_path / "a", b"the second")
    assert (tmp_path / "a").read_bytes() == b"first"


def test_the_file_and_then_the_folder_are_synced(tmp_path, monkeypatch):
    folders = []
    monkeypatch.setattr(os, "fsync", lambda x: folders.append(stat.S_ISDIR(os.fstat(x).st_mode)))
    write(tmp_path / "a", b"1")
    assert folders == [False, True]


def test_the_next_run_clears_what_a_killed_one_left(tmp_path):
    with replacing(tmp_path / "a"):
        (partial,) = tmp_path.iterdir()
    partial.touch()
    with sole_writer("checkpoint", tmp_path / "a"):
        assert not partial.exists()
