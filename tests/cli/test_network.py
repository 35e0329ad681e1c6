"""The command that runs an SBML file."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import image
from scipy import stats

from jaxsim.cli import main
from tests.networks.sbml import DECAY

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "decay.xml").write_text(DECAY)
    return lambda flags: (main(["network", *flags.split()]), *capsys.readouterr())


def test_it_prints_and_saves_the_law_of_a_decay(run):
    usual = "decay.xml --time 10 --snapshots 2 --set k=0.05 --set A=200"
    code, out, err = run(f"{usual} --json --out a.npz --plot a.png")
    figures, law = json.loads(out)["figures"]["A"], stats.binom(200, np.exp([0, -0.25, -0.5]))
    assert (code, err) == (0, "") and image.imread("a.png").std() > 0.05
    assert np.all(abs(figures["mean"] - law.mean()) <= 4 * np.array(figures["stderr"]))
    assert np.all(abs(figures["95%"] - law.ppf(0.95)) <= 2)
    assert np.load("a.npz")["mean"][:, 0].tolist() == figures["mean"]
    assert f"{figures['mean'][-1]:.2f}" in run(f"{usual} --out a.csv --species A")[1]
    table = pd.read_csv("a.csv")
    assert table["time"].tolist() == [0, 5, 10] and table["50%"].tolist() == figures["50%"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("decay.xml", "--time"),
        ("absent.xml --time 1", "absent.xml"),
        ("decay.xml --time nan", "--time must be positive"),
        ("decay.xml --time 1 --set kk=1", "did you mean 'k'"),
        ("decay.xml --time 1 --set k", "name=number"),
        ("decay.xml --time 1 --species B", "--species 'B'"),
        ("decay.xml --time 1 --set A=0.5", "whole number"),
        ("decay.xml --time 10 --snapshots 2 --set k=-1", "the rate of 'decay: A ->' is negative"),
    ],
)
def test_bad_input_gets_one_line(run, flags, message):
    code, out, err = run(flags)
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err
