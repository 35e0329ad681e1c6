import ast
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsim

ROOT = Path(jaxsim.__file__).parent
LAYERS = [
    "_core", "_execution", "_programs", "_special", "generators", "laws", "choosing", "tables",
    "transforms", "random", "diagnostics", "batch", "fitting", "rare", "networks", "experiments",
    "plot", "cli", "_released_paths", "__init__", "__main__",
]  # fmt: skip


def imports(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{base}.{alias.name}" for alias in node.names)


def breaches(source, parts):
    """Imports from a higher layer or from JAX's private modules."""
    own = LAYERS.index(parts[0].removesuffix(".py"))
    for name in imports(source, ".".join(["jaxsim", *parts[:-1]])):
        top, layer, *_ = *name.split("."), None
        if name.startswith("jax._") or (top == "jaxsim" and layer not in LAYERS[: own + 1]):
            yield name


def test_layers_import_downward_only():
    for path in ROOT.rglob("*.py"):
        assert not list(breaches(path.read_text(), path.relative_to(ROOT).parts)), path


def test_the_folders_of_batch_import_downward_only():
    folders = "arguments statistics model stepping running checkpoints checks results methods"
    order, batch = folders.split(), ROOT / "batch"
    assert {x.parent.name for x in batch.rglob("*.py") if x != batch / "__init__.py"} == {*order}
    for place, folder in enumerate(order):
        for path in (batch / folder).glob("*.py"):
            names = imports(path.read_text(), f"jaxsim.batch.{folder}")
            used = {x.split(".")[2] for x in names if x.startswith("jaxsim.batch.")}
            assert used <= {*order[: place + 1]}, path


def test_one_file_uses_a_private_module_of_jax():
    assert [x.name for x in ROOT.rglob("*.py") if "jax._src" in x.read_text()] == ["reporting.py"]


def test_a_breach_would_be_noticed():
    source = "from ..laws import x\nfrom .. import batch, seed\nimport jax._src\nimport jaxsim"
    assert len(list(breaches(source, ("generators", "new.py")))) == 5


def asks_for_the_back_end(source):
    """Only code counts. Comments and docstrings should say which device they mean."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return re.search(r"\b(CPU|GPU|TPU|ACCELERATOR)\b|xla_|default_backend", ast.unparse(tree))


def test_only_the_execution_layer_asks_for_the_back_end():
    assert asks_for_the_back_end("x = jax.default_backend()")
    assert not asks_for_the_back_end('"""On a GPU."""  # or a CPU')
    for path in ROOT.rglob("*.py"):
        if path.parent.name not in ("_execution", "cli"):
            assert not asks_for_the_back_end(path.read_text()), path


def test_other_packages_import_only_what_batch_exports():
    allowed = {"jaxsim.batch", *(f"jaxsim.batch.{name}" for name in jaxsim.batch.__all__)}
    for path in ROOT.rglob("*.py"):
        if (parts := path.relative_to(ROOT).parts)[0] != "batch":
            names = imports(path.read_text(), ".".join(["jaxsim", *parts[:-1]]))
            assert {x for x in names if x.startswith("jaxsim.batch")} <= allowed, path


def test_importing_changes_no_setting_and_starts_nothing():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxsim, jaxsim.cli
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert before[1] == dict(os.environ)
assert not {"matplotlib", "tqdm", "scipy.stats"} & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)


@pytest.mark.parametrize("is_late", [False, True])
def test_all_devices_gives_a_device_to_each_core_or_warns(is_late):
    script = f"""
import os, warnings, jaxsim as js
os.sched_getaffinity = lambda _: range(3)
{is_late} and js.seed(0)
with warnings.catch_warnings(record=True) as caught:
    print(js.all_devices().size, js.all_devices().size, *(x.message for x in caught))
"""
    plain = {k: v for k, v in os.environ.items() if k not in ("JAX_NUM_CPU_DEVICES", "XLA_FLAGS")}
    printed = subprocess.check_output([sys.executable, "-c", script], env=plain, text=True)
    assert printed.startswith("1 1 JAX has already started") if is_late else printed == "3 3\n"
