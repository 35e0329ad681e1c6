"""Antithetic and Sobol replicas: unbiased, better than plain ones, and honest about their error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxsim as js
from jaxsim.generators import _sobol
from jaxsim.generators._scrambled import DIMENSIONS
from tests.laws.cases import GENERATORS, kinds
from tests.oracles import LEVEL, fit, same

pytestmark = pytest.mark.usefixtures("quick_compiler")
both = pytest.mark.parametrize("method", ["antithetic", "sobol"])


def kept(fn, replicas, method, state=None, **options):
    state = js.seed(0) if state is None else state
    return js.replicate(state, fn, replicas, method=method, keep=True, **options)[1]


def three(state):
    return js.uniform(state, shape=3)[1]


@pytest.mark.parametrize("kind", kinds("threefry", "minstd", "pcg64"))
def test_a_pair_is_a_stream_and_its_mirror_image(kind):
    state = GENERATORS[kind]()
    values = kept(three, 99, "antithetic", state).values
    assert len(values) == 100
    same(values[::2], jax.vmap(three)(js.split(state, 50)))
    np.testing.assert_allclose(values[::2] + values[1::2], 1, atol=1e-7)


def test_each_scramble_is_a_net_up_to_the_stated_dimension():
    def edges(state):
        state, first = js.uniform(state, shape=2)
        return first, js.uniform(js.advance(state, DIMENSIONS - 3), shape=2)[1]

    first, last = (x.reshape(64, 32, 2) for x in kept(edges, 2048, "sobol").values)

    def even(cells):
        return [len(set(cells[:, scramble])) == 64 for scramble in range(32)]

    for rows in (1, 2, 8, 64):
        cells = (first * [rows, 64 // rows]).astype(int)
        assert all(even(cells[..., 0] * 64 + cells[..., 1]))
    assert all(even((last[..., 0] * 64).astype(int)))
    assert not any(even((last[..., 1] * 64).astype(int)))


def test_late_direction_numbers_are_scipys():
    sequence = stats.qmc.Sobol(60, scramble=False, bits=32).fast_forward(2**20 + 2**15)
    basis = _sobol.reverse(_sobol.basis(60, 32))
    np.testing.assert_array_equal((basis[20] ^ basis[15]) / 2**32, sequence.random(1)[0])


def many_ways(state):
    state, gamma = js.gamma(state, 0.7)
    state, hat = js.rejection(state, lambda x: 1 - abs(x), (-1, 1), 1)
    state, count = js.poisson(state, 30.0)

    def arrival(at):
        state, wait = js.exponential(at[0])
        return state, at[1] + wait, at[2] + 1

    def splitting(state, _):
        state, other = js.split(state)
        return state, js.normal(other)[1]

    state, _, arrivals = lax.while_loop(lambda at: at[1] < 4, arrival, (state, 0.0, -1))
    state, normals = js.normal(state, shape=DIMENSIONS + 76)
    state, streams = lax.scan(splitting, state, length=4)
    return gamma, hat, count, arrivals, normals.sum(), streams.sum()


@pytest.mark.parametrize("method", ["antithetic", "sobol"])
@pytest.mark.usually("antithetic")
def test_every_way_of_drawing_keeps_its_law(method):
    """A Sobol sample fits better than chance, so the test is on the safe side for it."""
    values = kept(many_ways, 2**16, method).values
    if method == "antithetic":
        values = [x[1::2] for x in values]

    def laws(by):
        return (
            stats.gamma(0.7 * by), stats.triang(0.5, -by, 2 * by), stats.poisson(30 * by),
            stats.poisson(4 * by), stats.norm(0, by * 1100**0.5), stats.norm(0, 2 * by),
        )  # fmt: skip

    for x, right, wrong in zip(values, laws(1), laws(1.06), strict=True):
        assert fit(x, right) > LEVEL > fit(x, wrong)


def test_one_sobol_replica_has_independent_uniforms():
    def point(state):
        return kept(lambda s: js.uniform(s, shape=4)[1], 256, "sobol", state).values[-32:]

    cells = (np.asarray(jax.jit(jax.vmap(point))(js.split(js.seed(0), 600))) * 4).astype(int)
    counts = np.bincount((cells @ 4 ** np.arange(4)).ravel(), minlength=256)
    assert stats.chisquare(counts).pvalue > LEVEL


def test_rejection_keeps_its_law_on_sobol_points():
    def hat(state):
        return js.rejection(state, lambda x: 1 - abs(x), (-1, 1), 1)[1]

    values = kept(hat, 2**15, "sobol").values
    assert (
        fit(values, stats.triang(0.5, -1, 2)) > LEVEL > fit(values, stats.triang(0.5, -1.06, 2.12))
    )


def smooth_and_rough(state):
    u = js.uniform(state, shape=3)[1]
    return jnp.stack([jnp.exp(u.sum()), (u @ u < 1).astype(float), u[0] ** 2 - u[0]])


@both
@pytest.mark.usually("sobol")
@pytest.mark.usefixtures("optimised")
def test_the_interval_covers_as_often_as_it_should(method):
    def scores(state):
        summary = js.replicate(state, smooth_and_rough, 2048, method=method)[1]
        return (summary.mean - jnp.array([(np.e - 1) ** 3, np.pi / 6, -1 / 6])) / summary.stderr

    found = abs(np.asarray(jax.jit(lambda s: lax.map(scores, s))(js.split(js.seed(0), 4000))))
    limit = stats.t(31 if method == "sobol" else 1023).ppf(0.975)
    for widened, passes in ((1, True), (1.2, False)):
        hits = (found < limit * widened).sum(0)
        assert [stats.binomtest(n, 4000, 0.95).pvalue > LEVEL for n in hits] == [passes] * 3


@pytest.mark.usefixtures("optimised")
def test_sobol_cuts_the_variance_of_an_options_price_a_hundredfold():
    def payoff(state):
        moves = js.normal(state, 0.03 / 12, 0.2 / 12**0.5, shape=12)[1]
        return jnp.maximum(100 * jnp.exp(jnp.cumsum(moves)).mean() - 100, 0)

    plain = js.replicate(js.seed(0), payoff, 2**20)[1]
    runs = [js.replicate(js.seed(i), payoff, 2**20, method="sobol")[1] for i in range(8)]
    assert plain.stderr**2 > 100 * np.mean([run.stderr**2 for run in runs])
    assert abs(runs[0].mean - plain.mean) < 4 * plain.stderr
    assert runs[0].variance == pytest.approx(plain.variance, rel=0.01)


def mixed(state):
    z = js.normal(state)[1]
    return {"large": 2**30 + 77 + (z > 0.5).astype(jnp.int32), "offset": 100 + jnp.exp(z)}


@pytest.mark.parametrize("method", ["antithetic", "sobol"])
@pytest.mark.usually("sobol")
def test_errors_come_from_the_groups_however_they_are_run(method, mesh):
    whole = kept(mixed, 4096, method)
    parts = jax.jit(lambda: kept(mixed, 4096, method, chunk=77, mesh=mesh(2)))()
    jax.tree.map(same, parts.values, whole.values)
    jax.tree.map(same, kept(mixed, 64, method).values, jax.tree.map(lambda x: x[:64], whole.values))
    for name, values in whole.values.items():
        x = values.astype(float)
        means = x.reshape(-1, 2).mean(1) if method == "antithetic" else x.reshape(-1, 32).mean(0)
        for summary in (whole, parts):
            # The scrambles of the integers differ by few jumps, so two more are allowed for.
            floor = 2**0.5 / 4096 if (name, method) == ("large", "sobol") else 0
            assert summary.stderr[name] == pytest.approx(
                np.hypot(stats.sem(means), floor), rel=2e-3
            )
            assert summary.variance[name] == pytest.approx(x.var(ddof=1), rel=1e-4)


@both
@pytest.mark.usually("antithetic")
def test_the_returned_state_is_fresh_and_gradients_pass(method):
    state, first = js.replicate(js.seed(0), three, 64, method=method, keep=True)
    assert not np.isin(kept(three, 64, method, state).values, first.values).any()

    def mean(scale):
        return js.replicate(state, lambda s: js.normal(s, 0, scale)[1] ** 2, 640, method=method)[
            1
        ].mean

    value, slope = jax.value_and_grad(mean)(3.0)
    assert slope == pytest.approx(2 * float(value) / 3, rel=1e-5)


def test_sobol_has_no_raw_outputs_of_another_generator():
    with pytest.raises(TypeError, match="no raw outputs"):
        kept(lambda s: js.raw(s)[1], 32, "sobol", js.generators.minstd(1))


def rarely_crossed(state):
    """Each threshold lies just beside a point at which the groups would all agree."""
    u = js.uniform(state)[1]
    passed = u > 0.5 + jnp.array([0.2, 1, 3, 6]) / 1024
    return passed, 0.9 * passed.astype(float), 100 * passed.astype(int), jnp.where(passed, u, 0)


@both
@pytest.mark.usually("antithetic")
def test_the_interval_covers_when_few_replicas_fall_beyond_a_jump(method):
    def run(state):
        summary = js.replicate(state, rarely_crossed, 1024, method=method)[1]
        return jnp.stack(summary.mean), jnp.stack(summary.stderr)

    mean, stderr = map(np.asarray, jax.jit(lambda s: lax.map(run, s))(js.split(js.seed(0), 1000)))
    p = 0.5 - np.array([0.2, 1, 3, 6]) / 1024
    errors = abs(mean - np.array([p, 0.9 * p, 100 * p, p * (1 - p / 2)]))
    assert (errors < 1.96 * stderr).mean(0).min() > 0.91 > (errors < stderr).mean(0).min()
    assert stderr[:, 0].mean() < 0.2 * 0.5 / 1024**0.5  # still far below the plain method's


@both
def test_an_indicator_that_all_groups_agree_on_is_not_exact(method):
    edge = 0.675 if method == "sobol" else 1e-4
    summary = js.replicate(js.seed(0), lambda s: js.normal(s)[1] > edge, 1024, method=method)[1]
    assert summary.mean in (0.25, 0.5) and abs(summary.mean - stats.norm.sf(edge)) < summary.stderr
    above = lambda x: x[0] > stats.norm.cdf(edge).item()  # noqa: E731
    area = js.experiments.integrate(js.seed(0), above, 0, 1, n=1024, method=method)[1]
    assert area.stderr >= summary.stderr * 0.999
