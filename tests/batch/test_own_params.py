"""Replicas that take their params from a table of `starting_from`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")
XS, RATES = np.array([100.0, 200, 300]), np.array([1.0, 2, 3])
START = js.starting_from(XS, params={"rate": RATES})


def grow(state, x, params):
    return state, x + params["rate"] * params.get("factor", 1)


def values(start=START, step=grow, **options):
    options = {"steps": 2, "keep": True} | options
    return js.simulate(js.seed(0), start, step, 6, **options)[1].values[..., :3].tolist()


def test_row_i_of_the_params_goes_with_row_i_of_x():
    assert values() == values(params={"rate": 99.0}) == [102, 204, 306]
    assert values(sweep={"factor": [1.0, 10.0]}) == [[102, 204, 306], [120, 240, 360]]


def test_every_function_gets_the_row():
    def start(state, params):
        state, x = START(state)
        return state, x * 0 + params["rate"]

    def step(state, x, push, params):
        return state, x + push * params["rate"]

    options = {"inputs": np.ones(9), "steps": 9, "until": lambda x, p: x >= 4 * p["rate"]}
    assert values(start, step, params={}, observe=lambda x, p: x / p["rate"], **options) == [4] * 3


def test_fields_and_jit():
    class Params(NamedTuple):
        rate: float
        factor: float

    def run(rates):
        start, step = js.starting_from(XS, {"rate": rates}), lambda s, x, p: (s, x + p[0] * p[1])
        return js.simulate(js.seed(0), start, step, 3, steps=1, params=Params(0.0, 2.0))[1].mean

    assert jax.jit(run)(RATES) == 204


def test_a_network_takes_its_rates_from_the_rows():
    start = js.starting_from({"A": [1000, 1000]}, params={"decay": [0.0, 50.0]})
    found = js.Network({"A ->": "decay"}).simulate(js.seed(0), start, 2, snapshots=[1], keep=True)
    assert found[1].values["A"].ravel().tolist() == [1000, 0]


@pytest.mark.parametrize("replicas", [1000, 8000])
def test_errors_allow_for_the_chains(replicas):
    """The chains have a mean and a median of 0, and about 200 independent draws' worth."""
    scores = []
    for seed in range(100):
        noise = np.random.default_rng(seed).normal(size=(4, 1200))
        draws = js.ChainDraws(rate=signal.lfilter([1], [1, -0.9], noise)[:, 200:])
        start, options = js.starting_from(np.zeros((4, 1000)), draws), {"quantiles": [0.5]}
        found = js.simulate(js.seed(seed), start, grow, replicas, steps=1, **options)[1]
        median = found.quantiles
        scores.append([found.mean / found.stderr, median.value[0] / median.stderr[0]])
    of_mean, of_median = np.std(scores, 0)
    assert 0.8 < of_mean < 1.25 and 0.6 < of_median < 1.25


def test_thinned_draws_are_still_chains():
    draws = js.ChainDraws(rate=np.arange(8.0).reshape(2, 4))
    xs, draws = jax.tree.map(lambda x: x[:, ::2], (np.zeros((2, 4)), draws))
    assert values(js.starting_from(xs, draws), steps=1) == [0, 2, 4]


def test_chains_in_a_plain_dict_are_not_taken_for_four_rows_in_silence():
    with pytest.warns(js.JaxsimWarning, match="4 rows of long vectors"):
        start = js.starting_from(np.zeros((4, 500)), {"rate": np.zeros((4, 500))})
    with pytest.raises(ValueError, match=r"single number in params.*ChainDraws"):
        values(start, params={"rate": 1.0})


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: js.starting_from(XS, {"rate": [1, 2]}), "params has 2 rows, but xs has 3"),
        (lambda: js.starting_from(XS, RATES), "params must be a dict"),
        (lambda: js.starting_from(XS, js.ChainDraws(a=np.ones((3, 2)))), r"\[chains, draws\]"),
        (lambda: values(sweep={"rate": [1.0]}), "in both sweep and"),
        (lambda: values(params={"rate": 1.0}, derivatives=["rate"]), "in both derivatives and"),
        (lambda: values(params=jnp.ones(2)), "params must be a dict, a dataclass"),
        (lambda: values(step=lambda state, x: (state, x)), r"step\(state, x, params\)"),
        (
            lambda: js.particle_filter(js.seed(0), START, js.normal, abs, 9, data=[1.0]),
            "only as the start of simulate",
        ),
    ],
)
def test_what_is_refused(attempt, message):
    with pytest.raises(Exception, match=message):
        attempt()
