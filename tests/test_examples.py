"""The examples at small size, and the benchmark."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from tests.marks import thorough

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def example(name):
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.delitem(sys.modules, "_common", raising=False)
        monkeypatch.setattr(sys, "argv", [name, "--small", "--out", str(tmp_path)])
        try:
            runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
        finally:
            jax.config.update("jax_enable_x64", False)
        out = capsys.readouterr().out
        assert out.count("wrote ") == len(list(tmp_path.glob("*.png")))
        return out

    return example


def numbers(pattern, text):
    found = re.findall(pattern.replace("#", r" *(-?\d[\d.]*(?:e-\d+)?)"), text)
    assert found
    return [tuple(map(float, x)) if isinstance(x, tuple) else float(x) for x in found]


def test_generators(run):
    out = run("generators")
    for known in (
        "4 1 8 5 2 9 6 3 0 7", "1203 1321 1963 145 355", "period=512", "period=5882352", "692449",
        "561 3147 9036 6492 1460 1316 7318", "1043618065", "399268537", "3499211612 4123659995",
        "0.2113248654641211", "0.8147236919030547", "0.8147236863931789", "0.7739560485559633",
        "0.13436424411240122", "0.9148060434963554", "0.12701112204657714", "3692455944 1366884236",
        "[2147221514, 118, 116, 116, 116]", "fails: ()", "serial triples",
    ):  # fmt: skip
        assert known in out


@pytest.mark.parametrize("name", ["discrete_laws", "continuous_laws"])
@pytest.mark.usually("discrete_laws")
def test_laws(run, name):
    assert min(numbers("p = #", run(name))) > 1e-5


def test_sensitivity(run):
    found = numbers("first# ± #", run("sensitivity"))
    for (value, error), truth in zip(found[:3], [0.3139, 0.4424, 0], strict=True):
        assert abs(value - truth) < 3 * error < 0.03
    assert abs(found[5][0] - 0.107) < 3 * found[5][1] and sum(value for value, _ in found[3:]) < 1


def test_walks(run):
    for steps, squared in numbers("# steps: mean squared distance #", run("walks")):
        assert squared == pytest.approx(steps, rel=0.3)


@pytest.mark.parametrize("name", ["integration", "insurance", "call_centre", "nested_study"])
@pytest.mark.usually("integration", "nested_study")
def test_estimates_are_within_their_errors(run, name):
    for value, error, exact in numbers(r"# \+- #, exact #", run(name)):
        assert abs(value - exact) < 4.5 * error


@pytest.mark.parametrize(
    ("name", "pattern", "tolerance"),
    [
        ("wealth", "#, theory #", 0.2),
        ("jump_diffusion", "#, exact #", 0.05),
        ("epidemic", "#, theory #", 0.03),
        thorough("gillespie", "#, exact #", 0.1),
        thorough("fitting", "fitted #, true #", 0.03),
    ],
)
@pytest.mark.usually("wealth-*", "epidemic-*")
def test_models_agree_with_theory(run, name, pattern, tolerance):
    for value, theory in numbers(pattern, run(name)):
        assert value == pytest.approx(theory, rel=tolerance)


def test_particle_filter(run):
    out = run("particle_filter")
    ((found, exact),) = numbers("#, exact #", out)
    assert numbers("filter #", out)[0] < 0.03 and abs(found - exact) < 0.5


@pytest.mark.parametrize(
    "rows",
    [
        ["integers below", "MINSTD", "patched: a scan"],
        ["hat density", "integrand point, all", "rows of 8", "a step of ruin"],
        ["sweep of", "on a clock", "three quantiles", "by a stencil"],
        ["insurance", "written out", "rare event", "of 8 replicas", "a slope", "Heston", "Reed-"],
        ["oscillator, an event of 8", "16 age groups", "filter of 4,096"],
        ["agents, voter of 100", "agents, wealth", "agents, colonies of 100"],
    ],
)
@pytest.mark.usually("rows0")
def test_the_benchmark_runs(rows, tmp_path):
    options = ["--draws", "4096", "--rounds", "1", "--json", tmp_path / "a.json"]
    subprocess.run(
        [
            sys.executable,
            "-W",
            "error::RuntimeWarning",
            ROOT / "benchmarks" / "run.py",
            *rows,
            *options,
        ],
        check=True,
    )
    assert len(json.loads(options[-1].read_text())) == len(rows)


def test_the_benchmark_for_a_gpu_runs():
    options = ["birth-death", "--no-checks", "--jobs", "1", "--replicas", "64"]
    command = [sys.executable, ROOT / "benchmarks" / "on_device.py", *options]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    means = next(x for x in done.stdout.splitlines() if "birth-death" in x).split("|")[2:7]
    assert len(set(means[:4])) == 1 and float(means[4]) > 0


def test_the_waits_are_timed():
    command = [
        sys.executable,
        ROOT / "benchmarks" / "waiting.py",
        "--rounds",
        "1",
        "--laws",
        "gamma",
    ]
    assert "gamma" in subprocess.run(command, check=True, capture_output=True, text=True).stdout
