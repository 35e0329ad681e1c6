"""`evaluate` and `paths`, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.fitting._likelihood import estimate
from tests.fitting import exact
from tests.marks import thorough
from tests.oracles import compilations

P = exact.params()
DATA = exact.data_of(P)


@pytest.mark.parametrize("x64", [False, thorough(True)])
def test_the_likelihood_is_kalmans_within_errors_of_the_right_size(x64):
    model, truth = exact.model(DATA), exact.kalman(DATA, P)[0]
    with jax.enable_x64(x64):
        found = [model.evaluate(js.seed(seed), P)[1] for seed in range(30)]
    scores = [(x.value - truth) / x.stderr for x in found]
    assert stats.kstest(scores, "norm").pvalue > 0.01 and max(x.stderr for x in found) < 0.1
    assert stats.kstest(np.add(scores, 1), "norm").pvalue < 0.01


def test_it_is_the_log_of_the_mean_and_not_the_mean_of_the_logs():
    found = exact.model(DATA).evaluate(js.seed(0), P, particles=12, repeats=2048)[1]
    assert abs(found.value - exact.kalman(DATA, P)[0]) < 3 * found.stderr < 0.15


def test_the_error_is_the_jackknifes_even_if_one_filter_dwarfs_the_rest():
    logs = np.array([-1000.0, -1100, -1101, -np.inf])
    without = [np.logaddexp.reduce(np.delete(logs, i)) for i in range(4)]
    assert estimate(logs).stderr == pytest.approx(np.std(without) * 3**0.5)


def test_other_params_and_data_compile_nothing_and_the_state_moves_on():
    state, first = exact.model(DATA).evaluate(js.seed(0), P)
    with compilations() as compiled:
        exact.model(DATA + 0.1).evaluate(state, exact.params(1.2))
        second = exact.model(DATA).evaluate(state, P)[1]
    assert not compiled and first.value != second.value


def test_a_few_filters_that_hold_most_of_the_likelihood_are_reported():
    with pytest.warns(js.JaxsimWarning, match="the best of 32 filters holds"):
        exact.model(DATA).evaluate(js.seed(0), exact.params(-4.0), particles=12, repeats=32)


@pytest.mark.usefixtures("quick_compiler_once")
@pytest.mark.parametrize(
    "scale, width, value, message",
    [(-1.0, 9.0, np.nan, "a draw failed.*scale must"), (1.0, 1e-9, -np.inf, "can explain row 0")],
)
def test_a_model_that_fails_says_why(scale, width, value, message):
    model = js.StateSpaceModel(
        lambda state, p: (state, 0.0),
        lambda state, x, p: js.normal(state, x, p[0]),
        lambda x, row, p: jnp.where(abs(x - row) < p[1], 0, -np.inf),
        data=[0.0, 1.0],
    )
    with pytest.warns(js.JaxsimWarning, match=message):
        np.testing.assert_equal(model.evaluate(js.seed(0), (scale, width))[1].value, value)
    with pytest.warns(js.JaxsimWarning), pytest.raises(ValueError, match="no path to draw"):
        model.paths(js.seed(0), (scale, width), 3)


def test_under_jit_it_names_the_way_out():
    with pytest.raises(TypeError, match=r"outside jit.*particle_filter"):
        jax.jit(lambda state: exact.model(DATA).evaluate(state, P))(js.seed(0))


@pytest.mark.parametrize("particles", [None, 8])
def test_paths_follow_the_smoother_and_do_not_collapse(particles):
    """With 8 particles, filters that were not weighted by their likelihoods would be biased."""
    data, count = np.where(np.arange(exact.ROWS) % 7 == 3, np.nan, DATA), 1000
    paths = exact.model(data).paths(js.seed(0), P, count, particles=particles)[1]
    means, variances = exact.smoothed(data, P)
    assert paths.shape == (count, exact.ROWS) and len(np.unique(paths[:, 0])) > count / 2
    assert abs((paths.mean(0) - means) / np.sqrt(variances / count)).max() < 4.5
    np.testing.assert_allclose(paths.var(0), variances, 0.2)
    filtered = np.transpose(exact.kalman(data, P)[1])[0]
    assert abs((paths.mean(0) - filtered) / np.sqrt(variances / count)).max() > 9


@pytest.mark.usefixtures("quick_compiler_once")
@pytest.mark.parametrize("count", [1, 3])
def test_a_path_is_one_particles_history_and_is_seen_before_the_reset(count):
    def step(state, x):
        state, new = js.poisson(state, 3.0)
        return state, {"total": x["total"] + new, "new": x["new"] + new}

    model = js.StateSpaceModel(
        lambda state: (state, {"total": 0, "new": 0}),
        step,
        lambda x, row: -jnp.square(x["new"].astype(float) - row) / 9,
        data=[5.0, 9.0, 2.0],
        times=[2, 4, 5],
        reset=lambda x: x | {"new": 0},
    )
    paths = model.paths(js.seed(0), None, count)[1]
    assert paths["new"].shape == (count, 3) and paths["new"].any()
    np.testing.assert_array_equal(paths["new"].cumsum(1), paths["total"])
