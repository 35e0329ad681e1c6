import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsim as js
from jaxsim.batch.statistics import skewness
from jaxsim.batch.statistics.chunk import Chunk, Outcome
from jaxsim.experiments import integrate
from tests.batch.models import origin, wander
from tests.marks import thorough
from tests.oracles import LEVEL, same

pytestmark = pytest.mark.usefixtures("quick_compiler")
METHODS = ["plain", *(thorough(x) for x in ("antithetic", "sobol"))]


def two(state):
    z = js.normal(state, shape=2)[1]
    return {"narrow": jnp.exp(z[0] / 4), "wide": jnp.exp(z)}


def run(fn, tolerance, cap=10**9, seed=0, **options):
    return js.replicate(js.seed(seed), fn, cap, tolerance=tolerance, **options)[1]


@pytest.mark.parametrize("method", ["plain", thorough("sobol")])
def test_it_stops_at_the_first_check_that_passes_however_it_is_run(method, mesh):
    found = run(two, 0.01, method=method, keep=True)
    assert found.stderr["wide"].max() <= 0.01 and len(found.values["wide"]) == found.count
    other = run(
        two, float(found.stderr["wide"].max()) * 1.001, method=method, chunk=700, mesh=mesh(4)
    )
    assert other.count == found.count

    before = found.count - 2 ** ((found.count - 1).bit_length() - (1 if method == "sobol" else 4))
    fixed, shorter = (
        run(two, None, n, method=method, chunk=4096, keep=True) for n in (found.count, before)
    )
    jax.tree.map(same, (found.mean, found.values), (fixed.mean, fixed.values))
    assert shorter.stderr["wide"].max() > 0.01


def test_a_tolerance_copied_from_a_run_stops_every_chunk_alike():
    copied = float(run(two, 0.02).stderr["wide"].max())
    assert len({run(two, copied, chunk=chunk).count for chunk in (None, 100, 999)}) == 1


@pytest.mark.usefixtures("optimised")
def test_a_long_run_moves_on_to_wide_rounds():
    found = run(lambda s: js.uniform(s)[1], 2.2e-5, 2**40, chunk=None)
    assert found.count == 11 * 2**24  # the first check past 1 / (12 tolerance**2)
    assert abs(found.mean - 0.5) < 4 * found.stderr


def test_each_leaf_and_element_may_have_its_own():
    assert run(two, {"narrow": 0.01, "wide": None}).count == 768
    assert run(two, {"narrow": None, "wide": [np.inf, 0.05]}).stderr["wide"][1] <= 0.05


def test_the_cap_is_never_passed_and_is_warned_of():
    with pytest.warns(
        RuntimeWarning, match=r"cap of 992 .*\['narrow'\] has a standard error"
    ) as seen:
        assert run(two, 1e-6, 1000, method="sobol").count == 992
    assert seen[0].filename == __file__


@pytest.mark.parametrize(
    ("method", "chance"),
    [("plain", 1e-5), thorough("antithetic", 1 - 1e-5), thorough("sobol", 1e-5)],
)
def test_a_rare_event_is_waited_for(method, chance):
    def event(state):
        return js.bernoulli(state, chance)[1]

    assert 0 < run(event, 0.01, method=method).mean < 1
    with pytest.warns(RuntimeWarning, match="only one value"):
        assert run(event, 0.01, 1024, method=method).count == 1024


@pytest.mark.parametrize("method", ["antithetic", "sobol"])
def test_groups_that_agree_by_luck_are_not_exact(method):
    found = run(lambda s: js.bernoulli(s, 0.5001)[1], 1e-5, method=method)
    assert abs(found.mean - 0.5001) < 4e-5


def test_what_no_draw_reaches_is_exact_and_what_is_invalid_is_not_waited_for():
    assert run(lambda s: (js.uniform(s)[1], 0.0), 0.1).count == 256
    with pytest.warns(RuntimeWarning, match="mean is NaN"):
        assert run(lambda s: jnp.log(js.normal(s)[1]), 0.1).count == 256


def test_intervals_still_cover():
    def fn(state):
        return js.exponential(state)[1]

    runs = [run(fn, 0.03, seed=seed, chunk=256) for seed in range(400)]
    hits = sum(abs(x.mean - 1) < 1.96 * x.stderr for x in runs)
    assert stats.binomtest(hits, 400, 0.95).pvalue > LEVEL > stats.binomtest(hits, 400, 0.85).pvalue


@pytest.mark.parametrize("until", [None, lambda x: x[1] == 3])
def test_simulate_meets_it_at_every_snapshot(until, mesh, recwarn):
    def call(**options):
        options |= {"steps": 16, "snapshots": [0, 4, 16], "until": until, "tolerance": 0.05}
        return js.simulate(js.seed(0), origin, wander, 10**8, **options)[1]

    found = call()
    assert 0.04 < np.max(found.stderr) <= 0.05
    assert call(chunk=300, mesh=mesh(2)).count == found.count
    assert all("unfinished" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize("method", METHODS)
def test_integrate(method):
    def call(**options):
        return integrate(
            js.seed(0), lambda x: jnp.exp(x[0] * x[1]), 0, [2, 1], method=method, **options
        )

    after, found = call(n=10**11, tolerance=2e-3)
    assert 3e-4 < found.stderr <= 2e-3 and abs(found.value - 3.683871510540412) < 4 * found.stderr
    fixed_after, fixed = call(n=found.n)
    assert fixed.value == pytest.approx(found.value, rel=1e-6) and repr(after) == repr(fixed_after)
    with pytest.warns(RuntimeWarning, match="only one value"):
        integrate(js.seed(0), lambda x: x[0] < 1e-9, 0, 1, n=4096, tolerance=1, method=method)


@pytest.mark.parametrize(
    ("tolerance", "error", "text"),
    [
        (0, ValueError, "positive"),
        (np.nan, ValueError, "positive"),
        ("small", TypeError, "tolerance"),
        ({"other": 1}, ValueError, "structure"),
        (np.ones(3), ValueError, "broadcast"),
    ],
)
def test_bad_input(tolerance, error, text):
    with pytest.raises(error, match=text):
        run(two, tolerance)


def test_it_is_refused_under_jit():
    with pytest.raises(ValueError, match="only outside jit"):
        jax.jit(lambda: run(two, 0.1))()


def tiny(state):
    return 6e-10 * js.exponential(state)[1]


def test_a_relative_tolerance_is_a_share_of_the_mean_and_either_one_is_enough():
    def run(**options):
        return js.replicate(js.seed(0), tiny, 10**6, chunk=256, **options)[1]

    result = run(relative_tolerance=0.01)
    assert 0.009 < result.stderr / result.mean <= 0.01
    assert run(relative_tolerance=0.01, tolerance=1e-20).count == result.count
    assert run(relative_tolerance=1e-9, tolerance=0.01).count == 256


def test_a_mean_of_zero_never_meets_a_relative_tolerance():
    def fn(state):
        return {"zero": js.rademacher(state)[1], "left out": 0 * js.uniform(state)[1]}

    limits = {"zero": 0.1, "left out": None}
    with pytest.warns(RuntimeWarning, match=r"cap of 20,000 .*\['zero'\]"):
        assert js.replicate(js.seed(0), fn, 20_000, relative_tolerance=limits)[1].count == 20_000
    with pytest.raises(ValueError, match="relative_tolerance must be positive"):
        js.replicate(js.seed(0), fn, 9, relative_tolerance=0)


def test_a_least_count_holds_the_stop_back():
    assert run(tiny, 0.01, chunk=256, min_replicas=1000).count == 1024
    with pytest.raises(ValueError, match="min_replicas must be at most replicas"):
        run(tiny, 0.01, 100, min_replicas=1000)


def test_a_skewed_result_that_reaches_the_cap_says_so():
    skewed = pytest.warns(RuntimeWarning, match="cap of 10,000 .* too skewed")
    with pytest.warns(match="most of the variance"), skewed:
        run(lambda s: js.lognormal(s, 0, 2)[1], 10.0, 10_000)


def test_the_skewness_is_scipys_however_the_replicas_are_cut():
    values = np.random.default_rng(0).lognormal(0, 1, (700, 2)).astype(np.float32) * [1e-20, 1e20]
    statistic = skewness.Skewness((jax.ShapeDtypeStruct((2,), np.float32),), None)
    total = statistic.blank(0)
    for part in np.split(values.astype(np.float32), [1, 100]):
        padded, used = jnp.asarray(np.resize(part, (600, 2))), jnp.arange(600) < len(part)
        new = statistic.measure(Chunk(Outcome(padded), used, used.sum(), (0, 0)))
        total = statistic.merge(total, jax.tree.map(np.float64, new), None, np)
    ((_, _, _, second, third, fourth),) = total
    same(third / second**1.5, stats.skew(values))
    same(fourth / second**2 - 3, stats.kurtosis(values))
