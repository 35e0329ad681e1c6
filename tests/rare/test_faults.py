"""Events that cannot be reached, scores that give no guidance, and bad arguments."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim.rare import _repeats, _whole_paths
from jaxsim.rare._ladder import Climb
from tests.rare.problems import (
    by_claims,
    claim,
    coin,
    exceeding,
    hitting,
    normal,
    same,
    total,
)

S = js.seed(441)


def climb(rungs, log):
    return Climb(np.full(len(rungs), log), np.array([x.high for x in rungs], float), None)


def kinds(found):
    return [x.kind for x in found.findings]


@pytest.mark.parametrize(
    ("run", "truth", "most"),
    [
        (exceeding(lambda state: js.uniform(state)[1], 2), 0, 2e-8),
        (exceeding(lambda state: js.normal(state)[1] > 5.5, True), normal(5.5), 1e-5),
        (hitting(0, coin, same, 11, steps=10), 0, 1e-3),
        # These draws are only redrawn, so high on the ladder all particles are copies of one.
        (exceeding(lambda state: jax.random.normal(js.key(state)[1]), 5.7), normal(5.7), 1e-4),
    ],
)
def test_an_event_that_is_never_seen_gets_a_bound(run, truth, most):
    with pytest.warns(js.JaxsimWarning, match="no particle reached the level.*boolean"):
        found = run(S)
    assert found.value == 0 and truth < found.upper_bound < most and kinds(found) == ["no way up"]
    assert repr(found).startswith("probability below")


@pytest.mark.parametrize("limit", ["_MOST_STEPS", "_MOST_WORK"])
@pytest.mark.parametrize(
    ("run", "truth"),
    [
        (hitting(js.normal, lambda state, x: (state, x - 1), same, 4.5, steps=3), normal(4.5)),
        (hitting(0.0, claim, same, 10**4, steps=9), by_claims(10**4, 9, -10)),
    ],
    ids=["start", "claims"],
)
def test_where_paths_are_too_long_a_bound_by_splitting_holds(run, truth, limit, monkeypatch):
    monkeypatch.setattr(_whole_paths, limit, 2)
    with pytest.warns(js.JaxsimWarning, match="no particle reached the level"):
        found = run(S, relative_tolerance=0.2)
    assert found.value == 0 and truth < found.upper_bound < 1e-3


@pytest.mark.parametrize(("shift", "repeats"), [(0, 32), (9, 128)])
def test_whole_paths_do_not_replace_an_estimate_that_is_far_higher(shift, repeats, monkeypatch):
    """They would have missed a route that splitting has seen."""

    def repeat(method, random, rungs):
        if isinstance(method, _whole_paths.Subset):
            return climb(rungs, random.uniform(1)[0] / 10 - shift)
        return climb(rungs, -np.inf if random.uniform(1)[0] > 0.05 else 2.0)

    monkeypatch.setattr(_repeats, "one_repeat", repeat)
    with pytest.warns(js.JaxsimWarning) if shift else contextlib.nullcontext():
        found = hitting(0, coin, same, 10, steps=10)(S, relative_tolerance=0.2)
    assert found.repeats == repeats and found.value > 0.05


def test_a_rare_boolean_is_right_but_loud():
    with pytest.warns(js.JaxsimWarning, match="gives no way upward"):
        found = exceeding(lambda state: js.normal(state)[1] > 4, 1)(S)
    assert abs(found.value - normal(4)) < 3 * found.stderr < 0.16 * found.value


@pytest.mark.parametrize(
    ("draw", "kind"),
    [
        (lambda u: -np.log(u) * 9, "few repeats"),
        (lambda u: -np.inf if u > 0.15 else 0.0, "tolerance not met"),
    ],
)
def test_uneven_repeats_are_reported_and_the_dead_count_as_zero(draw, kind, monkeypatch):
    def repeat(method, random, rungs):
        return climb(rungs, draw(random.uniform(1)[0]) - 99)

    monkeypatch.setattr(_repeats, "one_repeat", repeat)
    with pytest.warns(js.JaxsimWarning):
        found = exceeding(lambda state: js.uniform(state)[1], 0.999)(S)
    assert kinds(found) == [kind] and found.repeats == 1600
    assert kind == "few repeats" or abs(found.value - 0.15 * np.exp(-99)) < 3 * found.stderr


def failing_step(state, x):
    return js.normal(state, x, 3 - x)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (exceeding(lambda state: -jnp.log(4 - js.normal(state)[1]), 30), "a score was NaN"),
        (exceeding(lambda state: js.poisson(state, js.normal(state)[1])[1], 9), "poisson: rate"),
        (hitting(0.0, failing_step, same, 9, steps=50), "normal: scale"),
        (hitting(0.0, js.normal, lambda x: -jnp.log(9 - x), 30, steps=9), "a score was NaN"),
    ],
)
def test_a_failure_on_the_way_makes_the_estimate_nan(run, message):
    with pytest.warns(js.JaxsimWarning, match=message):
        assert np.isnan(run(S).value)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: exceeding(js.normal, 1)(S), TypeError, "without the state"),
        (lambda: exceeding(lambda s: js.normal(s, shape=2)[1], 1)(S), TypeError, "one real number"),
        (lambda: exceeding(total(js.normal, 1), np.nan)(S), ValueError, "level must be one"),
        (
            lambda: exceeding(total(js.normal, 1), 1)(S, relative_tolerance=0),
            ValueError,
            "at least",
        ),
        (lambda: jax.jit(exceeding(total(js.normal, 1), 1))(S), TypeError, "outside jit"),
        (lambda: hitting(0, coin, same, 1, steps=-1)(S), ValueError, "steps"),
        (lambda: hitting(0, coin, lambda x: (x, x), 1, steps=1)(S), TypeError, "score must return"),
    ],
)
def test_a_bad_argument_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_result_that_never_varied_points_here():
    with pytest.warns(js.JaxsimWarning, match="exceedance_probability"):
        js.replicate(S, lambda state: js.normal(state)[1] > 6, 1000)
