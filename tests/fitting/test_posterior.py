"""`posterior` and its diagnostics, against exact posteriors on a grid."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxsim as js
from jaxsim.batch import effective_size, r_hat, tail_size
from tests.fitting import calibration, exact
from tests.marks import thorough

DATA = exact.data_of(exact.params())


def errors(draws, values, chances):
    """How many standard errors the draws' cdf lies from the exact one, at five of its levels."""
    order = np.argsort(values, None)
    sums, found = chances.ravel()[order].cumsum(), []
    for level in (0.05, 0.25, 0.5, 0.75, 0.95):
        # The edge lies between two values of the grid.
        value = values.ravel()[order][sums.searchsorted(level)]
        edge = (value + values[values > value].min()) / 2
        is_below, truth = draws < edge, chances[values < edge].sum()
        size = effective_size(is_below.astype(float))
        found.append((is_below.mean() - truth) / np.sqrt(truth * (1 - truth) / size))
    return np.abs(found).max()


@pytest.fixture(scope="module")
def posterior():
    return exact.model(DATA).posterior(js.seed(0), exact.params(-4.0, -0.9), exact.BOUNDS)[1]


def test_by_default_it_runs_until_the_chains_have_mixed(posterior):
    a, b, chances = exact.on_a_grid(DATA)
    assert max(posterior.r_hat.values()) < 1.01 and min(posterior.effective_size.values()) >= 400
    assert max(errors(posterior.draws[x], y, chances) for x, y in (("a", a), ("b", b))) < 3.5
    assert not posterior.findings and posterior.particles == 64 and posterior.deviation < 1
    assert f"{posterior.particles} particles" in repr(pickle.loads(pickle.dumps(posterior)))


def test_a_noisy_likelihood_gets_the_particles_for_a_deviation_near_1():
    model = exact.model(DATA + 9 * (np.arange(exact.ROWS) % 8 == 3))
    own = model.posterior(js.seed(0), exact.params(), exact.BOUNDS)[1]
    assert own.particles > 64 and 0.4 < own.deviation < 1.5


def test_a_chain_keeps_its_likelihood_and_its_x_until_it_moves(posterior):
    for field in (posterior.log_likelihood, posterior.last, posterior.draws["a"]):
        np.testing.assert_array_equal(np.diff(field) != 0, posterior.accepted[:, 1:])


def test_the_dataset_has_chains_and_draws(posterior):
    found = posterior.to_xarray()
    assert found["b"].dims == ("chain", "draw") and (found["b"] == posterior.draws["b"]).all()


def test_a_forecast_allows_for_the_parameters_the_last_x_and_the_chain(posterior):
    start = js.starting_from(posterior.last, params=posterior.draws)
    found = js.simulate(js.seed(0), start, exact.step, 10**5, steps=1, params=exact.params())[1]
    a, b, chances = exact.on_a_grid(DATA)
    last, spread = exact.kalman(DATA, exact.params(a, b))[1][-1]
    mean = (chances * (b * last + a)).sum()
    variance = (chances * ((b * last + a - mean) ** 2 + b**2 * spread + 1)).sum()
    assert abs(found.mean - mean) < 3 * found.stderr
    assert found.variance == pytest.approx(variance, 0.1)
    assert found.stderr > 1.5 * np.sqrt((variance - 1) / posterior.last.size)


@pytest.mark.parametrize("form", ["two modes", "ridge"])
def test_hard_shapes_get_their_exact_weights(form):
    """The prior makes one mode or one arm of the ridge the heavier."""
    data, prior = exact.data_of(exact.params(2.0, 0.2)), lambda p: 0.3 * p["a"]
    guess = exact.params(form=form)
    own = exact.model(data).posterior(js.seed(0), guess, exact.BOUNDS, prior)[1]
    a, _, chances = exact.on_a_grid(data, form, prior)
    assert errors(own.draws["a"], a, chances) < 3.5
    assert errors(own.draws["a"], a, exact.on_a_grid(data, form)[2]) > 4


@pytest.mark.parametrize("x64", [False, thorough(True)])
def test_it_is_exact_with_three_particles_that_are_often_all_lost(x64):
    """A hidden Markov model whose state 0 never shows a 1, under a prior in the rate's own unit."""
    symbols = np.array([0, 1, 1, 0, 0, 0, 1])

    def step(state, x, p):
        state, flips = js.bernoulli(state, -jnp.expm1(-p["rate"]))
        return state, x ^ flips

    def score(x, symbol, p):
        return jnp.log(jnp.where(symbol == 1, jnp.where(x, 0.7, 0), jnp.where(x, 0.3, 1)))

    model = js.StateSpaceModel(lambda state, p: (state, False), step, score, data=symbols)
    given = {"rate": 1.0}, {"rate": (0, np.inf)}, lambda p: -p["rate"]
    with jax.enable_x64(x64):
        own = model.posterior(js.seed(0), *given, particles=3, iterations=10_000)[1]
    rates = np.linspace(0, 15, 6001)[1::2]
    flip, chances = -np.expm1(-rates), np.array([np.exp(-rates), 0 * rates])
    for symbol in symbols:
        shown = [[0], [0.7]] if symbol else [[1], [0.3]]
        chances = (chances * (1 - flip) + chances[::-1] * flip) * shown
    weights = chances.sum(0)
    assert errors(own.draws["rate"], rates, weights / weights.sum()) < 3.5 and own.last.all()
    without_jacobian = weights / rates
    assert errors(own.draws["rate"], rates, without_jacobian / without_jacobian.sum()) > 9


def test_the_ranks_of_the_truth_are_uniform():
    ranks = calibration.ranks(range(24), particles=64, iterations=150, chains=2)
    assert stats.kstest(ranks[:, 0], "uniform").pvalue > 0.01
    assert stats.kstest(ranks[:, 1], "uniform").pvalue > 0.01
    # These would be the ranks if the posterior were three times too narrow.
    assert stats.kstest(stats.norm.cdf(3 * stats.norm.ppf(ranks.ravel())), "uniform").pvalue < 0.01


def test_a_stuck_chain_is_loud():
    model = exact.model(DATA + 25 * (np.arange(exact.ROWS) == 9))
    with pytest.warns(js.JaxsimWarning) as caught:
        own = model.posterior(
            js.seed(0), exact.params(), exact.BOUNDS, particles=64, iterations=400
        )
    assert [x.kind for x in own[1].findings] == ["not converged", "stuck chain"]
    assert "use over 64 particles" in str(caught[0].message)


@pytest.mark.parametrize(
    "bounds, log_prior, error, message",
    [
        ((0, np.inf), None, ValueError, "bounds of a must be finite"),
        ((0, 2), lambda p: jnp.log(-p["a"]), ValueError, r"log_prior is NaN or \+inf at a = 1"),
        ((0, 2), lambda p: -np.inf, ValueError, "-inf at params"),
        ((0, 2), lambda p: p["weights"], TypeError, "one real number.*sum"),
        ((0, 2), lambda p: stats.norm.logpdf(p["a"]), TypeError, "log_prior"),
        ((0, 2), 0.0, TypeError, "log_prior must be a function"),
    ],
)
def test_a_bad_prior_is_refused_before_any_filter(bounds, log_prior, error, message):
    model = js.StateSpaceModel(exact.start, lambda *_: 1 / 0, exact.score, data=DATA)
    with pytest.raises(error, match=message):
        model.posterior(js.seed(0), exact.params(), {"a": bounds}, log_prior)


@pytest.mark.usefixtures("quick_compiler_once")
def test_points_where_the_model_or_the_prior_is_invalid_are_not_dropped_in_silence():
    model = js.StateSpaceModel(
        lambda state, p: (state, 0.0),
        lambda state, x, p: js.normal(state, x, p["scale"]),
        lambda x, row, p: -jnp.square(x - row),
        data=[0.0],
    )

    def run(least):
        given = {"scale": 0.5}, {"scale": (-1, 1)}, lambda p: jnp.log(p["scale"] - least)
        return model.posterior(js.seed(0), *given, particles=8, iterations=2000)

    with pytest.warns(js.JaxsimWarning, match="a draw failed.*rejected"):
        run(np.array(-1.0))
    with pytest.raises(ValueError, match=r"log_prior is NaN or \+inf at scale"):
        run(np.array(0.0))


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_the_effective_size_is_that_of_an_autoregression(correlation):
    draws = signal.lfilter(
        [1], [1, -correlation], np.random.default_rng(0).normal(size=(4, 20_000))
    )
    size = draws.size * (1 - correlation) / (1 + correlation)
    assert effective_size(np.exp(9 * draws)) == pytest.approx(size, 0.15)
    assert 0.9 * size < tail_size(draws) <= draws.size and r_hat(draws) < 1.005


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x + np.array([[0.5], [0], [0], [0]]),
        lambda x: x * np.array([[2], [1], [1], [1]]),
        lambda x: x + np.linspace(0, 1, 1000),
        lambda x: 0 * x,
    ],
)
def test_r_hat_sees_a_shift_a_spread_a_drift_and_no_movement(change):
    draws = np.random.default_rng(0).normal(size=(4, 1000))
    assert r_hat(draws) < 1.01 < r_hat(change(draws))
