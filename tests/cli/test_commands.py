import json
import os
import random
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from matplotlib import image

import jaxsim as js
from jaxsim.cli import _sample, main
from tests.laws.cases import SAMPLERS, typical
from tests.oracles import LEVEL

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line):
        assert main(line.split()) == 0
        out, err = capsys.readouterr()
        assert not err
        return json.loads(out, parse_constant=pytest.fail) if "--json" in line else out

    return command


def assert_near_theory(figures):
    for name, figure in figures.items():
        if figure["theory"] is not None and figure["stderr"]:
            assert abs(figure["value"] - figure["theory"]) < 5 * figure["stderr"], name


def assert_drawn(path):
    assert image.imread(path).std() > 0.05


def test_the_bare_command_in_its_own_process():
    done = subprocess.run(
        [sys.executable, "-m", "jaxsim", "wealth"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "theory" in done.stdout and "47.75%" in done.stdout


def test_wealth(run):
    flags = "wealth --agents 200 --initial 9 --steps 3e2 --replicas 30 --no-debt --seed 4"
    assert_near_theory(run(f"{flags} --json --snapshots 3 --plot a.png --out a.npz")["figures"])
    model = {"agents": 200, "initial": 9, "steps": 300, "replicas": 30, "debt": False}
    expected = js.experiments.wealth(js.seed(4), **model)[1].final
    with np.load("a.npz") as file:
        np.testing.assert_array_equal(file["final"], expected)
        assert file["times"].tolist() == [100, 200, 300]
    run(f"{flags} --devices 1 --chunk 2 --checkpoint c.npz --out a.csv")
    table = np.genfromtxt("a.csv", int, delimiter=",", names=True)
    np.testing.assert_array_equal(
        table["wealth"], np.asarray(expected)[table["replica"], table["agent"]]
    )
    assert_drawn("a.png")
    assert sorted(os.listdir()) == ["a.csv", "a.npz", "a.png", "c.npz"]


@pytest.mark.parametrize(
    "flags",
    [
        "--agents 3 --initial 0,5,1 --no-debt --snapshots 0,4 --steps 9",
        "--initial 0 --steps 10",
        "--initial 0 --steps 10 --no-debt",
        "--agents 1 --steps 0",
        "--initial=-5 --steps 5 --generator minstd --x64",
    ],
)
@pytest.mark.usually("--agents 3 *", "--initial=-5 *")
def test_unusual_economies(run, flags):
    assert "gini" in run(f"wealth {flags} --replicas 1 --json --plot a.png --out a.csv")["figures"]
    assert_drawn("a.png")


@pytest.mark.parametrize(
    "flags", ["--steps 101", "--steps 300 --p 0.45", "--steps 100 --dim 2", "--steps 0"]
)
def test_walk(run, flags):
    assert_near_theory(run(f"walk --walkers 20000 {flags} --json --plot a.png")["figures"])
    assert_drawn("a.png")


def test_paths_in_a_table(run):
    assert "squared distance" in run("walk --walkers 3 --steps 5 --dim 2 --paths --out a.csv")
    paths = js.experiments.walk(js.seed(0), walkers=3, steps=5, dim=2, paths=True)[1].paths
    np.testing.assert_array_equal(
        np.loadtxt("a.csv", delimiter=",", skiprows=1)[:, 3], paths.ravel()
    )


@pytest.mark.parametrize(
    "law", typical(name for name, case in SAMPLERS.items() if case.words is not None)
)
def test_sample(run, law):
    report = run(f"sample {law} {SAMPLERS[law].words} --draws 20000 --json")
    assert min(fit["p_value"] for fit in report["fit"]) > LEVEL
    if law != "rademacher":  # its variance has no first-order error
        assert_near_theory(report["figures"])


@pytest.mark.parametrize("law", ["cauchy", "poisson 5", "normal 3 0"])
def test_sample_files(run, law):
    assert "quantile" in run(f"sample {law} --draws 20000 --plot a.png --out a.csv")
    run(f"sample {law} --draws 20000 --out a.npz")
    with np.load("a.npz") as file:
        text = np.loadtxt("a.csv", file["draws"].dtype, delimiter=",", skiprows=1)
        np.testing.assert_array_equal(text[:, 1], file["draws"])
    assert_drawn("a.png")


def test_inspect(run):
    report = run("inspect lcg --a 65539 --m 2**31 --json --plot a.png")
    assert report["period"] == 2**29 and report["spectral"][1]["nu_squared"] == 118
    assert report["repeatable"] and "serial triples" in report["battery"]["failures"]
    assert_drawn("a.png")
    table = run("inspect mt19937 --like r --seed 42")
    assert "2**19937" in table and "0.914806" in table and "FAIL" not in table


def test_bits(capsysbinary):
    def words(line):
        assert main(line.split()) == 0
        return np.frombuffer(capsysbinary.readouterr().out, "<u4")

    np.testing.assert_array_equal(words("bits --count 300000"), js.raw(js.seed(0), 300_000)[1])
    columns = [js.raw(stream, 3)[1] for stream in js.split(js.seed(0), 3)]
    np.testing.assert_array_equal(
        words("bits --count 9 --streams 3"), np.transpose(columns).ravel()
    )
    assert words("bits mt19937 --like python --seed 1 --count 1") == random.Random(1).getrandbits(
        32
    )
    assert words("bits pcg64 --count 2").view("<u8") == np.random.PCG64(0).random_raw()


def test_bits_ends_quietly_on_a_closed_pipe():
    command = [sys.executable, "-m", "jaxsim", "bits"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert len(process.stdout.read(1000)) == 1000
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("", "COMMAND"),
        ("wealth --colour red", "--colour"),
        ("wealth --steps many", "whole number"),
        ("wealth --steps 1e999999999", "whole number"),
        ("wealth --agents 0", "agents"),
        ("wealth --seed -1", "seed"),
        ("wealth --replicas 1e9 --agents 1e6 --out a.npz", "GB of memory"),
        ("wealth --replicas 1e9 --agents 1e6", "decades"),
        ("wealth --replicas 1e6 --generator minstd", "repeats after"),
        ("wealth --initial 3e9", "--x64"),
        ("sample poisson 3e9", "--x64"),
        ("sample normal 1e50", "--x64"),
        ("sample negative_binomial 1 1e-9", "--x64"),
        ("sample normal 0 --colour red", "--colour"),
        ("sample binomial 5", "p is missing"),
        ("wealth --replicas 1e5 --steps 1e9 --out missing/a.npz", "cannot write"),
        ("wealth --replicas 1e5 --steps 1e9 --plot a.txt", ".png"),
        ("wealth --checkpoint missing/a.npz", "cannot write"),
        ("wealth --out a.npz --checkpoint a.npz", "different files"),
        ("wealth --generator middle-square", "repeats after"),
        ("wealth --generator lcg --a 5", "--m"),
        ("wealth --digits 4", "does not apply"),
        ("wealth --devices 0", "--devices"),
        ("walk --chunk 0", "--chunk"),
        ("walk --p nan", "p must"),
        ("walk --walkers 1e9 --steps 1e6 --paths", "memory"),
        ("sample zeta", "LAW"),
        ("sample gamma", "concentration is missing"),
        ("sample gamma -1", "concentration must"),
        ("sample gamma 1 2 3", "unexpected"),
        ("sample gamma one", "number"),
        ("sample normal --draws 1e12", "memory"),
        ("bits mt19937 --streams 2", "streams"),
    ],
)
def test_bad_input_gets_one_line_and_code_2(line, text, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(line.split()) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and text in err and not os.listdir()


@pytest.mark.parametrize(
    ("words", "parameters"),
    [
        ("normal -1e-3 2", {"loc": -1e-3, "scale": 2}),
        ("normal --seed 1 -1 --draws 1000 2", {"loc": -1, "scale": 2}),
        ("truncated_normal -inf -.5", {"lower": None, "upper": -0.5, "loc": 0, "scale": 1}),
        ("multivariate_normal -1,-2 1,1,1,1", {"mean": [-1, -2], "cov": [1, 1, 1, 1]}),
        ("bernoulli", {"p": 0.5}),
        ("binomial 9 logits=-1", {"n": 9, "logits": -1}),
        ("negative_binomial 2 mean=7", {"k": 2, "count": "failures", "mean": 7}),
        ("zipf 2.5", {"exponent": 2.5}),
        ("sphere 1", {"dim": 1}),
        ("gamma 0", {"concentration": 0, "rate": 1}),
        ("loggamma 0", {"concentration": 0, "rate": 1}),
        ("exponential inf", {"rate": None}),
        ("triangular 1 1 1", {"low": 1, "mode": 1, "high": 1}),
        ("truncated_normal 0 1 2 0", {"lower": 0, "upper": 1, "loc": 2, "scale": 0}),
        ("dirichlet 0,1,2", {"concentration": [0, 1, 2]}),
    ],
)
def test_ordinary_ways_to_give_parameters(run, words, parameters):
    report = run(f"sample {words} --json")
    assert report["settings"]["parameters"] == parameters
    assert all(fit["p_value"] is None or fit["p_value"] > LEVEL for fit in report["fit"])


def test_an_error_that_x64_would_not_cure_does_not_name_it(capsys):
    assert main(["sample", "poisson", "1e30"]) == 2 and "x64" not in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [
        "--no-debt --agents 3 --replicas 2000",
        "--no-debt --initial 1000,0,0,0 --replicas 2000",
        "--no-debt --agents 20 --initial 5 --steps 500 --replicas 2e4",
        "--initial -5,50 --steps 99 --replicas 2e4",
        "--agents 10 --steps 1 --replicas 2e4",
    ],
)
@pytest.mark.usually("--no-debt --agents 3 *", "--initial -5,50 *")
def test_theory_is_right_or_a_dash(run, flags):
    assert_near_theory(run(f"wealth {flags} --json")["figures"])


@pytest.mark.parametrize("line", ["wealth --agents 8 --replicas 100", "walk --dim 2 --walkers 400"])
def test_a_run_that_keeps_nothing_gives_the_same_figures(run, monkeypatch, line):
    whole = run(f"{line} --steps 9 --json")["figures"]
    monkeypatch.setattr("jaxsim.cli._averages.MOST_KEPT", 240)
    monkeypatch.delattr("jaxsim.experiments._stretches.Experiment.run")
    parts = run(f"{line} --steps 9 --chunk 30 --json")["figures"]
    for name, figure in parts.items():
        for key in ("value", "stderr", "deviation"):
            assert figure[key] == pytest.approx(whole[name][key], rel=1e-6)


def test_a_users_device_count_stands():
    script = (
        "import jax, jaxsim.cli as c; c.main(['walk', '--walkers', '1']); print(jax.device_count())"
    )
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "7"}
    done = subprocess.run([sys.executable, "-c", script], env=settings, capture_output=True)
    assert done.stdout.startswith(b"1 walk of") and done.stdout.endswith(b"\n7\n")


def test_sample_stays_within_its_memory_guard(run):
    run("sample normal --draws 1e6")
    tracemalloc.start()
    run("sample normal --draws 1e6")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * _sample.BYTES * 10**6  # the rest is for what JAX holds


def test_a_law_with_an_atom_fits_its_theory(run):
    out = run("sample noncentral_chi_square 0 2")
    assert float(out.split("test: p = ")[1].split()[0]) > 1e-5
