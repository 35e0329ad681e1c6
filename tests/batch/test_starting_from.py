"""Replicas that start from saved values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim._core import limbs
from jaxsim.batch.stepping.replicas import Replicas
from tests.batch.calls import assert_alike, ctrl_c_after, rewrite, watching
from tests.marks import thorough
from tests.oracles import compilations

pytestmark = pytest.mark.usefixtures("quick_compiler")
XS = {"a": 10 * np.arange(7), "b": np.arange(14.0).reshape(7, 2)}


def count(state, x, *params):
    return state, x | {"a": x["a"] + (params[0]["by"] if params else 1)}


def kept(start, replicas, step=count, **options):
    return js.simulate(js.seed(0), start, step, replicas, steps=2, keep=True, **options)[1].values


WAYS = {
    "one": (1, {}),
    "chunks": (100, {"chunk": 16}),
    "until": (100, {"until": lambda x: x["a"] < 0, "horizon": 2, "steps": None}),
    "mesh": (100, {"mesh": 3, "chunk": 8}),
    "antithetic": (20, {"method": "antithetic"}),
    "sobol": (64, {"method": "sobol"}),
    "pallas": (40, {"backend": "pallas", "chunk": 16}),
    "small sweep": (9, {"sweep": {"by": [1, 1]}}),
    "large sweep": (100, {"sweep": {"by": [1, 1]}}),
    "independent rows": (100, {"sweep": {"by": [1, 1]}, "common": False}),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usually("until", "mesh", "*sweep", "independent rows")
def test_whole_passes_take_the_rows_in_order_and_the_last_takes_none_twice(way, mesh):
    replicas, options = WAYS[way]
    options = {"steps": 2, "keep": True} | options
    options |= {"mesh": mesh(options["mesh"])} if "mesh" in options else {}
    found = js.simulate(js.seed(0), js.starting_from(XS), count, replicas, **options)[1].values
    rows, whole = (found["a"] - 2) // 10, replicas - replicas % 7
    assert (found["b"] == XS["b"][rows]).all() and (rows[..., :whole] == np.arange(whole) % 7).all()
    for number, own in enumerate(rows.reshape(-1, replicas)):
        state = js.stream(js.seed(0), number) if "common" in options else js.seed(0)
        assert own.tolist() == rows_of(7, replicas, state) and len({*own[whole:]}) == replicas % 7


def rows_of(length, replicas, state, first=0):
    source = Replicas(state).reading((length,), first + replicas)
    return source.starting_rows(limbs.constant(first), replicas, replicas)[length].tolist()


def test_rows_are_right_past_32_bits():
    first, length = 2**40 + 5, 1_000_003
    source = Replicas(js.seed(0)).reading((length,), 2**41)
    found = source.map(lambda _, case: case, limbs.constant(first), 3, 3)
    assert next(iter(found.values())).tolist() == [(first + i) % length for i in range(3)]


def stay(state, x, *_):
    return state, x


@pytest.mark.parametrize("replicas", [100, 1500, 2999])
def test_the_estimates_are_of_the_whole_of_a_sorted_table(replicas):
    start = js.starting_from(np.arange(1000.0))
    result = js.simulate(js.seed(0), start, stay, replicas, steps=1, quantiles=[0.9])[1]
    assert abs(result.mean - 499.5) < 10 and abs(result.quantiles.value[0] - 900) < 20
    assert result.stderr == pytest.approx(288.7 / min(replicas, 1000) ** 0.5, rel=0.2)


def test_a_single_replica_may_start_from_any_row():
    options = {"steps": 1, "sweep": {"number": np.arange(3000)}, "common": False}
    found = js.simulate(js.seed(0), js.starting_from(np.arange(6)), stay, 1, **options)[1].mean
    assert stats.chisquare(np.bincount(found.astype(int), minlength=6)).pvalue > 1e-5


def test_a_filter_starts_from_the_whole_table():
    start, score = js.starting_from(np.arange(1000.0)), lambda x, row: 0 * x
    fit = js.particle_filter(js.seed(0), start, stay, score, 1500, data=[0.0])[1]
    assert abs(fit.mean[0] - 499.5) < 2


def forecasts(rows, replicas, noise, runs=500, **options):
    """Each run has a sorted normal sample of its own. x is then a times its row, plus noise."""

    def step(state, x, params):
        return js.normal(state, params["a"] * x, noise)

    def run(state):
        state, table = js.normal(state, shape=rows)
        start = js.starting_from(jnp.sort(table))
        return js.simulate(state, start, step, replicas, steps=1, **options)[1]

    return jax.jit(lambda states: jax.lax.map(run, states))(js.split(js.seed(1), runs))


def assert_covers(value, stderr, truth, most=0.985):
    hits = (abs(np.asarray(value) - truth) < 1.96 * np.asarray(stderr)).mean(0)
    assert np.all((hits > 0.915) & (hits < most)), hits


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("rows", "replicas", "noise", "method"),
    [
        (100, 3050, 1.0, "plain"),
        thorough(400, 3000, 2.0, "antithetic"),
        thorough(50, 2048, 30.0, "plain"),
    ],
)
def test_every_error_includes_the_noise_of_the_rows(rows, replicas, noise, method):
    options = {"sweep": {"a": [1.0, 2.0]}, "derivatives": ["a"], "quantiles": [0.8], "joint": True}
    result = forecasts(rows, replicas, noise, method=method, **options)
    most, spread = 0.985 if method == "plain" else 1.1, np.hypot([1, 2], noise)[:, None]
    assert_covers(result.mean, result.stderr, 0)
    assert_covers(result.difference.value[:, 1], result.difference.stderr[:, 1], 0)
    assert_covers(*vars(result.derivative["a"]).values(), 0)
    assert_covers(*vars(result.quantiles).values(), spread * stats.norm.ppf(0.8), most)
    tail = spread * stats.norm.pdf(stats.norm.ppf(0.8)) / 0.2
    assert_covers(*vars(result.tails).values(), tail, most)
    assert_covers(*vars(result.estimate(lambda mean: mean.sum(1))).values(), 0, most)


@pytest.mark.usefixtures("optimised")
def test_so_do_conditional_means_and_their_differences():
    result = forecasts(100, 3000, 1.0, sweep={"a": [1.0, 2.0]}, where=lambda x, _: x > 0)
    truth = np.hypot([1, 2], 1) * np.sqrt(2 / np.pi)
    assert_covers(result.mean, result.stderr, truth)
    assert_covers(result.difference.value[:, 1], result.difference.stderr[:, 1], np.diff(truth))


@pytest.mark.parametrize("noise", [0.1, 1000.0])
def test_rows_that_do_not_matter_add_nothing(noise):
    table = np.random.default_rng(0).normal(size=100)
    step = lambda state, x, noise: js.normal(state, x, noise)  # noqa: E731
    options = {"steps": 1, "params": noise, "quantiles": [0.5], "chunk": 2**14}
    result = js.simulate(js.seed(0), js.starting_from(table), step, 10**5, **options)[1]
    expected = np.hypot(table.std(ddof=1) / 10, noise / 10**2.5)
    assert result.stderr == pytest.approx(expected, rel=0.01 if noise < 1 else 0.15)
    assert 1 < result.quantiles.stderr[0] / expected < 1.6


def test_two_tables_each_add_their_noise():
    rng = np.random.default_rng(0)
    tables = rng.normal(size=100), rng.normal(size=49)
    a, b = map(js.starting_from, tables)
    start = lambda state: (state, a(state)[1] + b(state)[1])  # noqa: E731
    result = js.simulate(js.seed(0), start, stay, 49_000, steps=1, joint=True)[1]
    expected = np.hypot(*map(stats.sem, tables))
    assert result.stderr == pytest.approx(expected, rel=0.01)
    assert result.estimate(lambda mean: mean).stderr == pytest.approx(expected, rel=0.01)


def test_it_can_be_called_in_a_start_of_ones_own():
    saved, other = js.starting_from(XS), jax.jit(js.starting_from([1000, 2000]))

    def start(state, params):
        state, x = saved(state, params)
        extra = jax.lax.cond(params["by"] > 0, lambda: other(state)[1], lambda: 0)
        return state, x | {"a": x["a"] + extra}

    observe = js.time_average(lambda x, params: x["a"])
    found = kept(start, 14, sweep={"by": [0, 2]}, observe=observe)
    assert found[0].tolist() == XS["a"][np.arange(14) % 7].tolist()
    assert (found[1] - found[0]).tolist() == [1003, 2003] * 7


def test_a_run_goes_on_from_the_last_and_new_values_compile_nothing():
    first = kept(js.starting_from(XS), 7)
    on_device = jax.device_put(first, jax.devices()[0])
    with compilations() as compiled:
        second = kept(js.starting_from(on_device), 7)
    assert not compiled and (second["a"] == XS["a"] + 4).all()


def test_the_values_count_as_random_and_have_a_derivative():
    start, step = js.starting_from(np.arange(1000.0) % 10), lambda state, x: (state, 2 * x)
    with pytest.warns(js.JaxsimWarning, match="cannot be met with so few rows.*more of them"):
        result = js.simulate(js.seed(0), start, step, 10**6, steps=1, tolerance=0.05)[1]
    assert 10_000 < result.count < 20_000 and result.stderr == pytest.approx(0.18, rel=0.2)

    def mean(xs):
        return js.simulate(js.seed(0), js.starting_from(xs), step, 6, steps=1)[1].mean

    assert jax.grad(mean)(jnp.arange(3.0)).tolist() == pytest.approx([2 / 3] * 3)


@pytest.mark.parametrize(
    ("method", "rows", "expected"),
    [("plain", 5001, 5001), ("plain", 7, 259), ("antithetic", 301, 602), ("sobol", 99, 3168)],
)
@pytest.mark.usually("plain-5001-*", "antithetic-*")
def test_a_tolerance_stops_only_after_whole_passes_through_sorted_rows(method, rows, expected):
    start, step = js.starting_from(np.linspace(0, 1, rows)), lambda state, x: (state, 2 * x)
    options = {"steps": 1, "tolerance": 0.3, "method": method, "chunk": 1024}
    result = js.simulate(js.seed(0), start, step, 10**6, **options)[1]
    assert result.count == expected and result.mean == pytest.approx(1, abs=1e-5)


def saved(replicas, xs=range(300), **options):
    options |= {"steps": 1, "keep": True, "quantiles": [0.5], "sweep": {"scale": [1.0, 2.0, 3.0]}}
    step = lambda state, x, params: js.normal(state, x, params["scale"])  # noqa: E731
    start = js.starting_from(np.array(xs, float))
    return js.simulate(js.seed(0), start, step, replicas, chunk=100, **options)[1]


def test_a_longer_run_repeats_only_a_pass_that_was_cut_short(tmp_path):
    path = tmp_path / "run.npz"
    for replicas, first in [(50, 0), (70, 50), (400, 0), (450, 400), (600, 300), (650, 600)]:
        with watching("add") as seen:
            extended = saved(replicas, checkpoint=path)
        assert seen[0].done == first
        assert_alike(extended, saved(replicas))
    with ctrl_c_after(700):
        saved(1000, checkpoint=path)
    assert_alike(saved(800, checkpoint=path), saved(800))
    with pytest.raises(ValueError, match="xs"):
        saved(900, np.arange(300) % 299, checkpoint=path)
    assert [x.name for x in tmp_path.iterdir()] == ["run.npz"]


def test_a_file_that_took_only_the_first_rows_is_kept_and_run_afresh(tmp_path):
    path = tmp_path / "run.npz"
    saved(600, checkpoint=path)
    saved(400, checkpoint=(other := tmp_path / "other.npz"))
    for file in (path, other):
        rewrite(file, version=4, **{"whole passes": None, "replicas": None})
    before = other.read_bytes()
    with pytest.warns(js.JaxsimWarning, match="took only the first rows.*other.earlier.npz"):
        assert_alike(saved(400, checkpoint=other), saved(400))
    assert (tmp_path / "other.earlier.npz").read_bytes() == before
    assert_alike(saved(650, checkpoint=path), saved(650))


def test_a_network_starts_from_it():
    start, network = js.starting_from({"A": [1, 2, 3], "B": [0, 0, 5]}), js.Network({"A -> B": 9})
    found = network.simulate(js.seed(0), start, 3, snapshots=[0, 50], keep=True)[1].values
    assert found["B"].tolist() == [[0, 1], [0, 2], [5, 8]]


def test_bad_values_and_uses_are_refused():
    for xs, message in [
        (None, "keep=True"),
        ({"a": [1], "b": [1, 2]}, "equally long"),
        (np.zeros(0), "number of rows"),
        ({"a": 3}, "first axis of rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.starting_from(xs)
    start = js.starting_from([1, 2])
    for use in (
        lambda: start(js.seed(0)),
        lambda: js.replicate(js.seed(0), lambda s: start(s)[1], 3),
    ):
        with pytest.raises(TypeError, match="must be the start of simulate"):
            use()
