"""The estimators of rare events against exact answers. `coverage.py` has the long version."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from tests.laws.cases import SAMPLERS, typical
from tests.rare.problems import PROBLEMS, coin, exceeding, highest, hitting, normal, same, total

USUAL = (
    "20 exponentials", "unlike routes", "streams", "a loop", "one count", "small gammas",
    "births and deaths", "tandem queues", "a tight deadline", "a common hit",
    "a claim before the end", "a network's start",
)  # fmt: skip


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.usually(*USUAL)
def test_an_estimate_is_within_its_error(name):
    run, truth = PROBLEMS[name]
    found = run(js.seed(44))
    assert abs(found.value - truth) < 3.3 * found.stderr <= 3.3 * 0.05 * found.value
    assert found.log_value == pytest.approx(np.log(found.value)) and not found.findings


@pytest.mark.parametrize(
    ("run", "truth"),
    [
        (exceeding(total(js.normal, 2), 5), normal(5 / 2**0.5)),
        (hitting(0, coin, same, 14, steps=16), highest(16, 14)),
    ],
    ids=["subset simulation", "splitting"],
)
def test_errors_cover_the_truth_and_would_show_a_small_bias(run, truth):
    values, errors = np.array([(x.value, x.stderr) for x in map(run, js.split(js.seed(0), 60))]).T
    assert np.mean(abs(values - truth) < 1.96 * errors) > 0.86
    assert 0.75 < values.std() / errors.mean() < 1.25
    assert abs(values.mean() - truth) < 3 * errors.mean() / 60**0.5 < 0.015 * truth


def test_splitting_is_not_trusted_where_leaps_make_its_repeats_uneven():
    """By itself it is about 6% too low, and its errors cover the truth in three runs of five."""
    run, truth = PROBLEMS["mild claims"]
    values, errors = np.array([(x.value, x.stderr) for x in map(run, js.split(js.seed(0), 8))]).T
    assert abs(values.mean() - truth) < 3 * errors.mean() / 8**0.5 < 0.035 * truth


def test_a_probability_below_the_range_of_float32_is_found():
    found = exceeding(total(js.normal, 4), 28)(js.seed(0), relative_tolerance=0.2)
    assert abs(found.value / normal(14) - 1) < 3.3 * found.stderr / found.value < 0.4


@pytest.mark.parametrize("name", ["20 exponentials", "a common hit"])
def test_threads_and_devices_change_nothing(name, mesh, monkeypatch, capsys):
    run = PROBLEMS[name][0]
    usual = run(js.seed(1))
    assert run(js.seed(1), mesh=mesh(2), progress=True).value == usual.value
    assert "repeats" in capsys.readouterr().err
    monkeypatch.setenv("JAXSIM_NUM_THREADS", "1")
    assert run(js.seed(1)).value == usual.value != run(js.seed(2)).value


def test_a_common_event_costs_about_as_much_as_plain_replicas():
    run, truth = PROBLEMS["common"]
    found, needed = run(js.seed(0)), (1 / truth - 1) / 0.05**2
    assert len(found.levels) == 1 and found.repeats * found.particles < 3 * needed
    assert abs(found.value - truth) < 3 * found.stderr


def test_params_reach_each_function_in_float64(x64):
    start, step = lambda s, p: (s, p["first"]), lambda s, x, p: coin(s, x)
    options = {"steps": 10**12, "until": lambda x, p: x == 0, "params": {"first": 2, "unit": 0.5}}
    found = js.hitting_probability(
        js.seed(0), start, step, lambda x, p: x.astype(float) * p["unit"], 10, **options
    )[1]
    assert abs(found.value - 0.1) < 3 * found.stderr
    scaled = lambda state, params: js.exponential(state, rate=params)[1]  # noqa: E731
    found = js.exceedance_probability(js.seed(0), scaled, 10, params=2.0)[1]
    assert abs(found.value - np.exp(-20)) < 3 * found.stderr


def test_whole_paths_take_params_and_start_from_a_table(x64):
    """Only the second row can get there, and only by one huge draw."""

    def step(state, x, params):
        state, size = js.exponential(state, rate=params["rate"])
        return state, (x[0], x[0] * size)

    start = js.starting_from((np.array([0.0, 1.0, 0.5]), np.zeros(3)))
    options = {"steps": 2, "params": {"rate": 2.0}}
    found = js.hitting_probability(js.seed(0), start, step, lambda x, _: x[1], 10, **options)[1]
    assert abs(found.value - 2 / 3 * np.exp(-20)) < 3 * found.stderr < 0.15 * found.value


@pytest.mark.parametrize("name", typical())
@pytest.mark.usefixtures("quick_compiler")
def test_every_sampler_gives_the_tail_of_its_plain_draws(name):
    def total(state):
        case = SAMPLERS[name]
        x = jnp.ravel(case.draw(state, np.float32(case.good), shape=12)[1]).astype(float)
        return jnp.arcsinh(x) @ np.cos(np.arange(len(x)), dtype=np.float32)

    plain = np.asarray(js.replicate(js.seed(1), total, 10**5, keep=True)[1].values)
    # The level lies between two values, so that rounding cannot move a tie across it.
    high = np.quantile(plain, 0.996, method="lower")
    level = (high + plain[plain < high - 1e-5].max()) / 2
    found, hits = js.exceedance_probability(js.seed(2), total, level)[1], np.sum(plain >= level)
    assert abs(found.value - hits / 10**5) < 4.4 * np.hypot(found.stderr, hits**0.5 / 10**5)
    assert not found.findings
