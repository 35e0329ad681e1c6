"""The filter's estimates against Kalman's filter and the forward algorithm."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxsim as js
from tests.filter import exact
from tests.filter.exact import LINEAR, kalman, linear_data, linear_filter
from tests.oracles import LEVEL, compilations

METHODS = ["systematic", "stratified", "residual", "multinomial"]


@pytest.mark.parametrize("threshold", [1.0, 0.6, 0.0])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usually("systematic-1.0", "residual-0.6")
def test_the_likelihood_and_the_last_particles_are_unbiased(method, threshold):
    """With five particles the logarithm is far from unbiased, and so would any slip be."""

    def joint_chances(state):
        fit = exact.markov_filter(state, 5, method=method, threshold=threshold)
        return jnp.exp(fit.log_likelihood) * jax.nn.one_hot(fit.particles[0], 3)

    found = js.replicate(js.seed(0), joint_chances, 300_000)[1]
    errors = abs(found.mean - exact.forward()) / found.stderr
    assert errors.max() < 4
    assert abs(found.mean[0] - 1.03 * exact.forward()[0]) > 4 * found.stderr[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usually("stratified")
def test_the_likelihood_of_a_linear_model_is_unbiased(method):
    data = linear_data(8)
    truth = float(kalman(data)[0].sum())

    def ratio(state):
        fit = linear_filter(state, 12, data, method=method, threshold=0.5)
        return jnp.exp(fit.log_likelihood - truth), fit.log_likelihood - truth

    found = js.replicate(js.seed(1), ratio, 100_000)[1]
    assert abs(found.mean[0] - 1) < 4 * found.stderr[0] < 0.03
    assert found.mean[1] < -0.3


@pytest.mark.parametrize(
    "times", [[0, 1, 4, 5, 11, 12], [3, 6, 9, 12, 15, 18]], ids=["uneven", "even"]
)
@pytest.mark.usually("float32-uneven", "float64-even")
def test_terms_means_and_particles_with_inputs_and_a_missing_row(dtype, times):
    pushes, data = np.sin(np.arange(20.0)), linear_data(6)
    data[2] = np.nan

    def step(state, x, push, params):
        return js.normal(state, params["decay"] * x + push)

    options = {"data": data, "times": times, "inputs": pushes, "params": LINEAR, "threshold": 0.3}
    fit = js.particle_filter(js.seed(2), exact.start, step, exact.score, 100_003, **options)[1]
    terms, means, variance = kalman(data, times, pushes)
    np.testing.assert_allclose(fit.terms, terms, atol=0.025)
    np.testing.assert_allclose(fit.mean, means, atol=0.025)
    assert abs(kalman(data, times, np.roll(pushes, 1))[1] - means).max() > 0.1
    assert fit.terms[2] == 0 and fit.log_likelihood == pytest.approx(fit.terms.sum(), rel=1e-6)
    assert fit.terms.dtype == dtype and fit.times.tolist() == times and fit.failed == 0
    assert (
        stats.kstest(fit.particles[:1000], stats.norm(means[-1], variance**0.5).cdf).pvalue > LEVEL
    )


def test_without_resampling_the_particles_are_the_replicas_of_simulate():
    data = linear_data(3)
    fit = linear_filter(js.seed(3), 50, data, threshold=0)
    options = {"steps": 3, "snapshots": 3, "params": LINEAR, "keep": True}
    paths = js.simulate(js.seed(3), exact.start, exact.step, 50, **options)[1].values
    weights = stats.norm.pdf(data, paths, LINEAR["noise"]).cumprod(1)
    np.testing.assert_allclose(fit.terms.cumsum(), np.log(weights.mean(0)), rtol=1e-5)
    np.testing.assert_allclose(fit.mean, np.average(paths, 0, weights), atol=1e-5)
    np.testing.assert_allclose(
        fit.effective_size, weights.sum(0) ** 2 / (weights**2).sum(0), rtol=1e-5
    )


@pytest.mark.parametrize("make", [js.seed, js.generators.mrg32k3a, js.generators.splitmix])
@pytest.mark.usually("seed")
def test_copies_of_one_particle_have_independent_futures(make):
    with pytest.warns(RuntimeWarning, match="effective size fell to 1.0 of 2,000 .* row 0 "):
        fit = linear_filter(make(4), 2000, [0.5, np.nan], LINEAR | {"noise": 1e-6})
    assert (
        stats.kstest(fit.particles, stats.norm(LINEAR["decay"] * fit.mean[0], 1).cdf).pvalue > LEVEL
    )


def test_the_first_particles_are_a_fair_sample():
    """Systematic resampling would leave the copies of each start side by side."""
    score = lambda x, row: jnp.where(x < 10, 0.0, -np.inf)  # noqa: E731
    start, step = js.starting_from(np.arange(1000)), lambda state, x: (state, x)
    fit = js.particle_filter(js.seed(5), start, step, score, 1000, data=[0])[1]
    assert set(fit.particles[:100]) == set(range(10))
    assert fit.log_likelihood == pytest.approx(math.log(0.01))


def test_a_long_sum_of_tiny_weights_keeps_its_accuracy():
    data = np.float32(-1000.1 - np.arange(20_000) % 7)
    still = lambda state, x=0.0: (state, x)  # noqa: E731
    fit = js.particle_filter(js.seed(0), still, still, lambda x, row: row, 3, data=data)[1]
    truth = math.fsum(data.tolist())
    assert fit.log_likelihood == np.float32(truth)
    assert abs(data.cumsum()[-1] - truth) > 100


def test_reset_follows_the_score_and_the_mean_at_every_row():
    def step(state, x):
        return state, {"total": x["total"] + 1, "week": x["week"] + 1}

    fit = js.particle_filter(
        js.seed(0),
        lambda state: (state, {"total": 0, "week": 0}),
        step,
        lambda x, row: norm.logpdf(row, x["week"].astype(float)),
        1,
        data=[2, np.nan, 1],
        times=[2, 5, 6],
        reset=lambda x: x | {"week": 0},
        observe={"week": lambda x: x["week"], "average": js.time_average(lambda x: x["total"])},
    )[1]
    assert fit.mean["week"].tolist() == [2, 3, 1] and fit.mean["average"].tolist() == [1.5, 4, 6]
    assert jax.tree.map(np.ndarray.tolist, fit.particles) == {"total": [6], "week": [0]}
    assert fit.log_likelihood == pytest.approx(2 * stats.norm.logpdf(0))


def test_it_is_the_same_under_jit_vmap_and_a_mesh_and_new_values_compile_nothing(mesh):
    data = linear_data(5)
    options = {"times": [1, 3, 4, 7, 9], "threshold": 0.7}
    linear_filter(js.seed(9), 70, data + 1, {"decay": 0.1, "noise": 3.0}, times=[2, 3, 4, 8, 9])
    states = list(js.split(js.seed(0), 4))

    def run(state, params=LINEAR):
        return linear_filter(state, 70, data, params, **options).log_likelihood

    with compilations() as compiled:
        alone = list(map(run, states))
    assert not compiled
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(js.split(js.seed(0), 4)), alone, rtol=1e-5)
    found = js.replicate(js.seed(0), run, 4, params=LINEAR, keep=True, mesh=mesh(2))[1].values
    np.testing.assert_allclose(found, alone, rtol=1e-5)


@pytest.mark.usefixtures("quick_compiler_once")
def test_replicate_gives_it_a_sweep_and_a_checkpoint(tmp_path):
    data, decays = linear_data(4), [0.3, 0.8]

    def run(replicas):
        options = {"params": {"noise": LINEAR["noise"]}, "sweep": {"decay": decays}, "chunk": 32}
        one = lambda state, params: linear_filter(state, 100, data, params).log_likelihood  # noqa: E731
        return js.replicate(js.seed(0), one, replicas, checkpoint=tmp_path / "a", **options)[1]

    assert run(32).count == 32
    truth = [kalman(data, decay=decay)[0].sum() for decay in decays]
    np.testing.assert_allclose(run(96).mean, truth, atol=0.15)


def test_it_runs_in_a_shard_map_with_data_that_differ(mesh):
    data = np.stack([linear_data(4, seed) for seed in (1, 2)]).astype(np.float32)
    run = lambda rows: linear_filter(js.seed(0), 40, rows[0]).terms[None]  # noqa: E731
    spread = jax.shard_map(run, mesh=mesh(2), in_specs=jax.P("devices"), out_specs=jax.P("devices"))
    np.testing.assert_allclose(jax.jit(spread)(data)[1], run(data[1:])[0], rtol=1e-5)


def test_differences_through_replicate_give_the_slope_and_grad_is_refused():
    data = linear_data(30)

    def log_likelihood(state, params):
        return linear_filter(state, 300, data, params).log_likelihood

    def mean(decay):
        options = {"params": LINEAR | {"decay": decay}, "derivatives": {"decay": 0.05}}
        return js.replicate(js.seed(0), log_likelihood, 200, **options)[1].mean

    slope = jax.jit(jax.grad(mean))
    for decay in (0.4, 1.1):
        above, below = (kalman(data, decay=decay + x)[0].sum() for x in (0.05, -0.05))
        assert slope(decay) == pytest.approx((above - below) / 0.1, rel=0.1)
    direct = jax.jit(lambda decay: log_likelihood(js.seed(0), LINEAR | {"decay": decay}))
    with pytest.raises(ValueError, match=r"no automatic derivative.*derivatives=\["):
        jax.grad(direct)(0.5)


def test_it_keeps_its_kernel_under_vmap_and_inside_replicate():
    def score(state, params):
        start, step = lambda s, _: (s, 9), lambda s, x, p: js.poisson(s, p["rate"] + 0.0 * x)
        options = {"data": np.zeros(2), "times": [3, 6], "params": params}
        return js.particle_filter(state, start, step, lambda x, *_: -1.0 * x, 64, **options)[
            1
        ].log_likelihood

    params = {"rate": 2.0}
    for call in (
        lambda state: jax.vmap(score, (0, None))(js.split(state, 3), params),
        lambda state: js.replicate(state, score, 3, params=params, derivatives=["rate"])[1].mean,
    ):
        with jax.numpy_dtype_promotion("standard"):
            assert "xla_cpu_small_call" in jax.jit(call).lower(js.seed(0)).as_text()


def test_memory_does_not_grow_with_the_steps():
    def temporary(gap):
        run = jax.jit(lambda state: linear_filter(state, 1000, [0, 1], times=[gap, 2 * gap + 1]))
        return run.lower(js.seed(0)).compile().memory_analysis().temp_size_in_bytes

    assert temporary(10**6) == temporary(10) < 400 * 1000
