"""Uniforms against NumPy and Python live, and against values read from R and Scilab."""

import random

import jax
import numpy as np
import pytest

import jaxsim as js
from jaxsim import generators as g

pytestmark = pytest.mark.usefixtures("quick_compiler")
CUTS = (1, 310, 2, 700, 1487)


def uniforms(state, cuts=CUTS):
    parts = []
    for size in cuts:
        state, u = js.uniform(state, shape=size)
        parts += u.tolist()
    return parts


def python_uniforms(seed):
    source = random.Random(seed)
    return [source.random() for _ in range(sum(CUTS))]


LIVE = {
    "numpy": (g.mt19937, lambda seed: np.random.RandomState(seed).random_sample(sum(CUTS))),
    "python": (lambda seed: g.mt19937(seed, "python"), python_uniforms),
    "pcg64": (g.pcg64, lambda seed: np.random.default_rng(seed).random(sum(CUTS))),
}
SEEDS = {
    "numpy": [0, 5489, 2**32 - 1, [1, 2, 3]],
    "python": [0, 1, -7, 2**32, 2**200 + 1, "text", 2.5],
    "pcg64": [0, 42, 2**64 - 1, 2**130, [1, 2, 3]],
}


@pytest.mark.parametrize("tool", LIVE)
def test_uniforms_equal_the_home_tool(tool):
    make, oracle = LIVE[tool]
    for seed in SEEDS[tool]:
        with jax.enable_x64():
            assert uniforms(make(seed)) == list(oracle(seed))
        np.testing.assert_array_equal(uniforms(make(seed)), np.float32(oracle(seed)))


@pytest.mark.parametrize("tool", LIVE)
def test_traced_seeds_equal_concrete_ones(x64, tool):
    make, oracle = LIVE[tool]
    seeds = [0, 12345, 2**32 - 1] + ([] if tool == "numpy" else [2**32, 2**63 - 1])
    got = jax.vmap(lambda seed: js.uniform(make(seed), shape=3)[1])(np.array(seeds))
    assert got.tolist() == [list(oracle(seed)[:3]) for seed in seeds]


@pytest.mark.parametrize(
    ("like", "seed", "expected"),
    [
        ("matlab", 0, {0: 0.8147236863931789, 1: 0.9057919370756192}),
        ("scilab", 5489, {0: 0.81472369190305471, 1: 0.13547700410708785}),
        ("scilab", 0, {0: 0.5488135023042559624, 1: 0.5928446163889020681}),
        ("scilab", 2**32 - 1, {0: 0.0976320288609713316, 1: 0.1116066654212772846}),
        ("r", 42, {0: 0.91480604349635541, 1: 0.93707541329786181, 2: 0.28613953478634357}),
        ("r", 0, {0: 0.8966972001362592, 999: 0.19125945609994233}),
        ("r", -1, {0: 0.48666717973537743, 999: 0.17135539394803345}),
        ("r", 2**31 - 1, {0: 0.68966742674820125, 999: 0.78030070336535573}),
        ("r", 1 - 2**31, {0: 0.56201667874120176, 999: 0.68710410199128091}),
    ],
)
@pytest.mark.usually("matlab-*", "scilab-0-*", "r-42-*", "r--1-*")
def test_recorded_uniforms(x64, like, seed, expected):
    u = uniforms(g.mt19937(seed, like))
    assert {index: u[index] for index in expected} == expected


def test_twister_words_and_jumps():
    state = g.mt19937(5489)
    words = js.raw(state, 10_000)[1]
    assert (int(words[0]), int(words[-1])) == (3499211612, 4123659995)
    expected = np.random.RandomState(5489).randint(2**32, size=3_000_005, dtype=np.uint32)[-5:]
    np.testing.assert_array_equal(js.raw(js.advance(state, 3_000_000), 5)[1], expected)


def test_mrg32k3a_equals_r(x64):
    state = g.mrg32k3a([12345] * 6)
    u = uniforms(state)
    assert [u[0], u[1], u[999]] == [0.12701112204657714, 0.3185275653967945, 0.98607848680213228]
    assert uniforms(g.mrg32k3a(12345)) == u
    following = [3692455944, 1366884236, 2968912127, 335948734, 4161675175, 475798818]
    assert repr(js.stream(state, 0)) == repr(g.mrg32k3a(following))
    assert repr(js.advance(state, 2**127)) == repr(g.mrg32k3a(following))
    substream = [870504860, 2641697727, 884013853, 339352413, 2374306706, 3651603887]
    assert repr(js.advance(state, 2**76)) == repr(g.mrg32k3a(substream))


def test_pcg64_jumps_and_streams_equal_numpy(x64):
    expected = np.random.PCG64(9).advance(10**30).random_raw(3)
    np.testing.assert_array_equal(js.raw(js.advance(g.pcg64(9), 10**30), 3)[1], expected)
    expected = np.random.PCG64(9).jumped(5).random_raw(3)
    np.testing.assert_array_equal(js.raw(js.stream(g.pcg64(9), 4), 3)[1], expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: g.mt19937(2**32), "seed"),
        (lambda: g.mt19937(2**31, "r"), "seed"),
        (lambda: g.mt19937(1, "julia"), "like"),
        (lambda: js.split(g.mt19937(1)), "no independent streams"),
        (lambda: g.mrg32k3a([0, 0, 0, 1, 1, 1]), "all 0"),
        (lambda: g.mrg32k3a([1, 2, 3]), "six"),
        (lambda: g.mrg32k3a([1, 1, 1, 1, 1, 2**32 - 22853]), r"seed\[5\]"),
        (lambda: g.pcg64(-1), "seed"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
