"""jaxsim inside someone else's program, with that program's settings."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxsim as js
from jaxsim._core import reporting
from jaxsim.experiments import integrate, walk, wealth
from tests.laws.cases import GENERATORS, SAMPLERS, TYPICAL, hat
from tests.oracles import same

pytestmark = pytest.mark.usefixtures("quick_compiler")


def noise(scale):
    return js.normal(js.seed(0), 0.0, scale)[1]


def test_checks_give_a_program_no_effect():
    """An effect would take every call off JAX's fast path."""

    def everything(seed, x):
        state = js.seed(seed)
        summary = js.replicate(state, lambda s: js.normal(s, x)[1], 9)[1]
        return summary, [case.draw(state, x, shape=2) for case in SAMPLERS.values()]

    assert not jax.make_jaxpr(everything)(0, 1.0).effects


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: f,
        jax.jit,
        lambda f: jax.grad(jax.jit(lambda x: f(x).sum())),
        lambda f: jax.grad(lambda x: jax.lax.scan(lambda c, x: (c + f(x), None), 0.0, x)[0]),
        jax.vmap,
        jax.checkpoint,
    ],
)
def test_checkify_names_the_value(wrap):
    checked = jax.jit(checkify.checkify(wrap(lambda x: noise(x))))
    assert checked(jnp.array([1.0, 2.0]))[0].get() is None
    message = checked(jnp.array([1.0, -2.0]))[0].get()
    assert "scale must be non-negative and finite, got -2.0" in message


def test_a_changed_jax_falls_back(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax._src.checkify", None)
    assert reporting._hooked.__wrapped__() is False
    monkeypatch.setattr(reporting, "_hooked", reporting._hooked.__wrapped__)
    assert "got -2.0" in checkify.checkify(jax.jit(lambda x: noise(x)))(-2.0)[0].get()


def test_the_first_import_may_come_inside_jit():
    script = """
import jax
@jax.jit
def first(x):
    import jaxsim
    return jaxsim.normal(jaxsim.seed(0), x)[1]
first(1.0)
import jaxsim as js
assert first(2.0) == js.normal(js.seed(0), 2.0)[1]
summary = js.replicate(js.seed(0), lambda s: js.uniform(s)[1], 9, progress=True)[1]
assert summary.mean.dtype == "float64"
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def whole_library():
    state = js.advance(js.stream(js.spawn(js.seed(1), 2)[1][1], 1), 5)
    table = js.inverse_table(pdf=lambda x: x**-0.5 * jnp.exp(-x), support=(0, np.inf))
    economy = wealth(state, agents=4, steps=3, snapshots=2)[1]
    return [
        [SAMPLERS[x].draw(state, np.float32(SAMPLERS[x].good), shape=2)[1] for x in TYPICAL[:-1]],
        js.categorical(state, logits=[0, -np.inf])[1],
        js.resample(state, logits=[0, -np.inf])[1],
        js.choice(state, 2, p=[0, 1], replace=False)[1],
        js.truncated_normal(state, 0, np.inf)[1],
        js.discrete_table(pmf=lambda k: 0.5**k / 2),
        (repr(state), repr(table), table.quantile(0.5), js.transforms.normal([0, 1])),
        js.transforms.generalized_inverse(0.3, jax.nn.sigmoid),
        js.transforms.bernoulli(0.3, logits=np.inf),
        js.multivariate_normal(state, [0, 0], np.ones((2, 2)))[1],
        (economy.gini, economy.top_10, economy.in_debt, economy.above_start, economy.theory.gini),
        walk(state, walkers=2, steps=3)[1],
        integrate(state, lambda x: jnp.exp(-x), 0, np.inf, n=9)[1],
        js.replicate(state, lambda s: js.uniform(s)[1], 9, histogram=[0, 1])[1],
    ]


def test_debugging_modes_and_the_transfer_guard_change_nothing():
    with jax.debug_nans(True), jax.debug_infs(True):
        expected = whole_library()
    state, x = js.seed(1), jnp.ones(2)
    with jax.transfer_guard("disallow"):
        table = js.inverse_table(pdf=hat, support=(-1, 1))
        economy = wealth(state, agents=4, steps=3)[1]
        for name in ("uniform", "gamma", "poisson", "rejection", "inverse of a function"):
            SAMPLERS[name].draw(state, np.float32(SAMPLERS[name].good), shape=2)
        for make in GENERATORS.values():
            repr(make())
        assert table.quantile(0.5) is not None and economy.top_10 is not None
        assert len(list(js.split(state))) == 2 and js.discrete_table([1, 2]).categories == 2
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):  # the guard still holds
            x + np.ones(2, np.float32)
    jax.tree.map(np.testing.assert_array_equal, whole_library(), expected)


def test_empty_runs_without_jit():
    with jax.disable_jit():
        assert wealth(js.seed(0), agents=2, steps=0)[1].final.tolist() == [[100, 100]]
        assert walk(js.seed(0), walkers=1, steps=0)[1].final.tolist() == [[0]]


def test_exported_functions_serialise():
    walk(js.seed(0), walkers=2, steps=3)  # JAX's caches then compare this run with a traced one

    def step(states, weights, density):
        state, x = js.discrete(states[0], weights)
        state, y = js.inverse(state, density)
        results = (
            js.rejection(state, hat, (-1, 1), 1, info=True)[1],
            js.replicate(state, lambda s: js.uniform(s)[1], 9)[1],
            walk(state, walkers=2, steps=3)[1],
            wealth(state, agents=2, steps=3)[1],
            integrate(state, jnp.exp, 0, 1, n=9)[1],
        )
        return [state, *states[1:]], weights, density, x, y, results

    states = [make() for make in GENERATORS.values()]
    given = states, js.discrete_table([1, 2]), js.inverse_table(pdf=hat, support=(-1, 1))
    exported = jax.export.export(jax.jit(step))(*given)
    restored = jax.export.deserialize(exported.serialize())
    jax.tree.map(same, restored.call(*given), exported.call(*given))
