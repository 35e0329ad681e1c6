"""What a release pickled opens whole, and new pickles name public paths only."""

import dataclasses
import functools
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.released import stored

FOLDERS = [Path(__file__).with_name(f"pickles_{number}") for number in range(1, 6)]
every_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
pytestmark = pytest.mark.usefixtures("quick_compiler")


def load(name, folder=FOLDERS[-1]):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


@every_release
def test_old_objects_draw_and_read_the_same(dtype, folder):
    objects = load(dtype.name, folder)
    expected = json.loads((folder / f"{dtype.name}.json").read_text())
    assert objects.keys() == expected.keys()
    for name, thing in objects.items():
        found = stored.behaviour(thing)
        for key, value in expected[name].items():
            close = value if isinstance(value, str) else pytest.approx(value, rel=1e-6)
            assert found[key] == close, (name, key)


@every_release
def test_old_names_are_todays_functions_and_classes(folder):
    today = stored.public()
    assert all(today[name] is value for name, value in load("names", folder).items())


def test_an_old_pickle_opens_before_jaxsim_is_imported():
    script = "import pickle; print(pickle.loads(b'cjaxsim.samplers._discrete\\nDiscreteTable\\n.'))"
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", script], capture_output=True, text=True
    )
    assert done.stdout == "<class 'jaxsim.DiscreteTable'>\n", done.stderr


def named(data):
    """The paths within jaxsim that a pickle names."""
    paths = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            paths.add(f"{module}.{name}")
            return super().find_class(module, name)

    Reader(io.BytesIO(data)).load()
    return {path for path in paths if path.startswith("jaxsim")}


def test_new_pickles_name_public_paths_only():
    public = stored.public()
    partials = [functools.partial(value) for value in public.values()]
    assert named(pickle.dumps([load("float32"), partials])) == public.keys()
    assert not named((FOLDERS[0] / "float32.pickle").read_bytes()) & public.keys()


def test_every_type_has_a_fixture():
    types = {
        x for x in stored.public().values() if dataclasses.is_dataclass(x) or hasattr(x, "_fields")
    }
    types |= {js.ChainDraws, js.Grid, js.Network, js.StateSpaceModel}
    assert types == {*map(type, load("float32").values())}


def test_a_stored_result_of_a_grid_keeps_its_labels_and_its_joint_error():
    old = load("float32", FOLDERS[3])["policies"]
    assert old.sweep.sizes == {"policy": 2, "scale": 2}
    assert old.sweep["policy_label"].tolist() == ["none", "none", "close", "close"]
    assert old.estimate(lambda mean: mean[2] / mean[0]).value == pytest.approx(1)


def test_an_old_result_has_no_count_of_failures():
    old = load("float32", FOLDERS[1])["simulation"]
    assert (
        old.failed is None
        and old.quantiles is None
        and repr(old).endswith("unfinished 0, invalid 0")
    )
    assert jax.tree.map(jnp.asarray, old).unfinished == 0


def test_an_old_export_takes_and_gives_results():
    """Release 0.2 exported `lambda result: (result, simulate(...)[1])` with `stored`'s call."""
    data = Path(__file__).with_name("exports_2").joinpath("simulation.bin").read_bytes()
    old = load("float32", FOLDERS[1])["simulation"]
    same_one, rerun = jax.export.deserialize(bytearray(data)).call(old)
    for result in (same_one, rerun):
        assert (result.count, result.unfinished, result.failed) == (9, 0, None)
        np.testing.assert_allclose(result.mean, old.mean, rtol=1e-5)
        np.testing.assert_array_equal(result.times, [2, 4])
