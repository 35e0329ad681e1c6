"""What a run discovers is a warning outside jit, a checkify error inside, and in its result."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxsim as js
from jaxsim._core.findings import Kind
from tests.pages import ROOT

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(0)


def rare_loss(state):
    """Its mean is 1."""
    return jnp.where(js.uniform(state)[1] < 1e-6, 1e6, 0.0)


def walks(state, **options):
    return js.simulate(state, js.normal, js.normal, 200, steps=5, **options)[1]


def summary(fn, state, **options):
    return js.replicate(state, fn, 1000, **options)[1]


def filtered(state, data):
    score = lambda x, row: -((x - row) ** 2) * 50  # noqa: E731
    return js.particle_filter(state, js.normal, js.normal, score, 200, data=data)[1]


RUNS = {
    "unfinished": lambda s: walks(s, until=lambda x: x > 2),
    "never varied": lambda s: summary(rare_loss, s),
    "heavy tail": lambda s: summary(lambda s: js.lognormal(s, 0, 5)[1], s),
    "invalid result": lambda s: summary(lambda s: jnp.log(js.normal(s)[1]), s),
    "failed draw": lambda s: summary(lambda s: js.bernoulli(s, js.normal(s)[1])[1], s),
    "none selected": lambda s: walks(s, where=lambda x: x > 99),
    "bad clock": lambda s: walks(s, clock=lambda x: x * np.nan, snapshots=[9.0]),
    "unmoved": lambda s: summary(
        lambda s, p: js.normal(s, p["a"])[1] > 1, s, sweep={"a": [0, 1e-6]}
    ),
    "collapse": lambda s: filtered(s, [0.0, 9.0]),
}


@pytest.mark.parametrize("kind", RUNS)
@pytest.mark.usually("unfinished", "never varied", "heavy tail", "unmoved", "collapse")
def test_a_finding_survives_jit(kind):
    with pytest.warns(js.JaxsimWarning) as seen:
        eager = RUNS[kind](S)
    error, jitted = jax.jit(checkify.checkify(RUNS[kind]))(S)
    assert error.get() is not None and {x.filename for x in seen} == {__file__}
    assert jax.tree.structure(eager) == jax.tree.structure(jitted)
    for result in (eager, jitted, pickle.loads(pickle.dumps(eager))):
        assert kind in [x.kind for x in result.findings]


def test_a_right_model_has_none():
    def step(state, x):
        state, moved = js.binomial(state, x[0], 0.3)
        return state, (x[0] - moved, x[1] + moved)

    def run(state):
        observe = lambda x: {"left": x[0], "total": x[0] + x[1], "fixed": 3.0}  # noqa: E731
        return js.simulate(state, lambda s: (s, (50, 0)), step, 500, steps=3, observe=observe)[1]

    error, result = jax.jit(checkify.checkify(run, checkify.all_checks))(S)
    assert error.get() is None and result.findings == () and result.problems == 0
    assert result.stderr["total"] == result.stderr["fixed"] == 0


def test_under_jit_a_rare_loss_gets_the_error_that_it_has_outside():
    def run(state):
        def fn(state, params):
            loss = params["size"] * rare_loss(state)
            # Extreme draws make this draw fail, which is not to be reported.
            return loss, js.normal(state, 0, 6 - js.normal(js.advance(state, 9))[1])[1]

        return summary(fn, state, sweep={"size": [1.0, 0.0, 2.0]}, common=False)

    error, result = jax.jit(checkify.checkify(run))(S)
    assert error.get() is None and not result.mean[0].any()
    for found in (result, run(S)):
        np.testing.assert_allclose(found.stderr[0], [1500, 0, 3000], 1e-6)


def test_findings_say_in_which_rows_and_members_they_hold():
    def run(limit):
        step = lambda state, x, params: (state, x + 1)  # noqa: E731
        options = {"sweep": {"end": [2, 6, 9]}, "until": lambda x, p: x >= p["end"] - limit}
        return js.simulate(S, lambda s, p: (s, 0), step, 3, steps=5, **options)[1]

    result = jax.vmap(run)(jnp.array([0, 2]))
    assert result.findings[0].where.tolist() == [[False, True, True], [False, False, True]]
    assert "findings: unfinished" in repr(result)
    assert jax.tree.map(lambda x: x[1, 1], result).findings == ()
    with pytest.raises(TypeError, match="once the result has left jit"):
        jax.jit(lambda: run(0).findings)()


def test_an_inner_run_fails_a_replica_only_if_its_values_are_wrong():
    assert js.replicate(S, lambda s: summary(rare_loss, s).mean + js.normal(s)[1], 3)[1].failed == 0
    with pytest.warns(js.JaxsimWarning, match="some replicas were unfinished"):
        assert js.replicate(S, lambda s: RUNS["unfinished"](s).mean, 3)[1].failed == 3


def test_a_silenced_warning_is_still_in_the_result():
    with warnings.catch_warnings(action="ignore", category=js.JaxsimWarning):
        result = summary(lambda s: js.normal(S)[1], S)
    assert [x.kind for x in result.findings] == ["shared draws"]
    assert issubclass(js.JaxsimWarning, RuntimeWarning)


def test_the_bits_of_stored_results_keep_their_meaning():
    """Add to the end of this list, and change nothing in it."""
    stored = """failed draw, invalid result, unfinished, bad clock, coarse clock, none selected,
    thin tail, never varied, heavy tail, tolerance not met, invalid derivative, biased, unmoved,
    not linear, shared draws, doubtful argument, bad score, impossible row, collapse, few filters,
    not converged, at bound, stuck chain, no way up, few repeats, bad control"""
    labels = [x.label for x in Kind]
    assert labels == [x.strip() for x in stored.split(",")]
    assert all(f"`{x}`" in (ROOT / "docs/estimates.md").read_text() for x in labels)
