"""A derivative is right, or there is a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equinox.internal import while_loop
from jax import lax
from jax.experimental import checkify

import jaxsim as js
from tests.marks import thorough

pytestmark = pytest.mark.usefixtures("quick_compiler")


def two(p):
    return jnp.stack([p, 1 - p])


DISCRETE = {
    "poisson": lambda s, p: js.poisson(s, p)[1],
    "bernoulli": lambda s, p: js.bernoulli(s, logits=p, dtype=float)[1],
    "binomial": lambda s, p: js.binomial(s, 9, p)[1],
    "integers": lambda s, p: js.integers(s, 0, 10 * p)[1],
    "multinomial": lambda s, p: js.multinomial(s, 9, two(p))[1][0],
    "categorical": lambda s, p: js.categorical(s, two(p))[1],
    "choice": lambda s, p: js.choice(s, 2, p=two(p), replace=False)[1],
    "resample": lambda s, p: js.resample(s, two(p))[1][0],
    "discrete": lambda s, p: js.discrete(s, js.discrete_table(two(p)))[1],
    "rejection": lambda s, p: js.rejection(s, lambda x: x**p, (0, 1), 1)[1],
    "transforms.poisson": lambda s, p: js.transforms.poisson(js.uniform(s)[1], p),
    "transforms.bernoulli": lambda s, p: js.transforms.bernoulli(js.uniform(s)[1], p),
    "random.poisson": lambda s, p: js.random.poisson(jax.random.key(js.raw(s)[1]), p),
}


def mean(draw, p):
    return js.replicate(js.seed(0), lambda s: draw(s, p).astype(float) * p, 9)[1].mean


def wrong(name):
    return pytest.warns(RuntimeWarning, match=rf"reaches a discrete draw \({name}\)")


def trace(function, x=0.5):
    return jax.eval_shape(lambda x: function(x), x)


@pytest.mark.parametrize("name", DISCRETE)
def test_a_derivative_that_reaches_a_discrete_draw_warns(name):
    with wrong(name):
        trace(jax.grad(lambda p: mean(DISCRETE[name], p)))
    trace(jax.grad(lambda p: mean(lambda s, p: DISCRETE[name](s, lax.stop_gradient(p)), p)))


def counts(p):
    return mean(DISCRETE["poisson"], p)


@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad(counts),
        jax.jacfwd(counts),
        jax.grad(jax.jit(counts)),
        lambda p: jax.vmap(jax.grad(counts))(two(p)),
        jax.grad(lambda p: mean(jax.jit(lambda s, p: js.poisson(s, js.gamma(s, p)[1])[1]), p)),
    ],
)
def test_it_warns_however_the_derivative_is_taken(derivative):
    with wrong("poisson"):
        trace(derivative)


def test_it_warns_at_every_call_and_of_a_table_that_was_built_outside():
    def loss(p):
        table = js.discrete_table(two(p))
        return js.replicate(js.seed(0), lambda s: js.discrete(s, table)[1], 9)[1].mean

    for _ in range(2):
        with wrong("discrete"):
            trace(jax.grad(loss))


def test_a_parameter_that_reaches_a_count_only_in_later_steps_warns():
    def size(growth, scale):
        def step(state, x):
            state, cases = js.poisson(state, x["rate"])
            return state, {"rate": x["next"], "next": x["next"] * growth, "cases": cases}

        def start(state):
            return state, {"rate": 1.0, "next": 1.0, "cases": 0}

        observe = lambda x: scale * x["cases"].astype(float)  # noqa: E731
        return js.simulate(js.seed(0), start, step, 9, steps=5, observe=observe)[1].mean

    with wrong("poisson"):
        trace(jax.grad(lambda growth: size(growth, 1.0)))
    value, slope = jax.jit(jax.value_and_grad(size, 1))(1.5, 2.0)  # the growth is only traced
    assert slope == pytest.approx(float(value) / 2) and value > 0


def root(state, a):
    return jnp.sqrt(a * js.poisson(state, 3.0)[1].astype(float))


def by_replicate(a, **options):
    return js.replicate(js.seed(0), lambda s: root(s, a), 12, **options)[1].mean


def by_simulate(a, **options):
    step = lambda s, x: (js.advance(s, 1), root(s, a))  # noqa: E731
    return js.simulate(js.seed(0), lambda s: (s, 0.0), step, 12, steps=1, **options)[1].mean


def by_observing(a, **options):
    options |= {"until": lambda x: x >= 0, "observe": lambda x: jnp.sqrt(a * x.astype(float))}
    step = lambda s, x: js.poisson(s, 3.0)  # noqa: E731
    return js.simulate(js.seed(0), lambda s: (s, -1), step, 12, steps=9, **options)[1].mean


@pytest.mark.parametrize(
    ("run", "devices"), [(by_replicate, 0), thorough(by_simulate, 3), (by_observing, 0)]
)
def test_padding_does_not_reach_a_gradient(run, devices, mesh):
    values = jax.vmap(lambda s: root(s, 1.0))(js.split(js.seed(0), 22))
    assert values[:12].all() and not values[12:].all()  # the root has no slope at 0
    slope = jax.grad(run)(1.0, chunk=11, mesh=mesh(devices) if devices else None)
    assert slope == pytest.approx(float(values[:12].mean()) / 2, rel=1e-5)


def test_padding_does_not_reach_checkify_or_the_gradient_of_an_integral():
    u = js.uniform(js.seed(1), shape=10)[1]
    low = float(u[:6].min()) - 1e-3
    assert u[6:].min() < low

    def area(low):
        f = lambda x: jnp.sqrt(x[0] - low)  # noqa: E731
        return js.experiments.integrate(js.seed(1), f, 0, 1, n=6, chunk=5)[1].value

    assert jax.grad(area)(low) == pytest.approx(float((-0.5 / np.sqrt(u[:6] - low)).mean()), 1e-3)

    def scaled(state):
        return js.normal(state, 0, root(state, 1.0) - 0.5)[1]

    run = checkify.checkify(lambda: js.replicate(js.seed(0), scaled, 12, chunk=11)[1].mean)
    assert jax.jit(run)()[0].get() is None


def test_a_count_under_an_inner_gradient_is_still_seen():
    def fn(state, params):
        count = jax.jit(lambda w: w * js.poisson(state, params["a"])[1].astype(float))
        return jax.grad(count)(1.0) * params["a"]

    with pytest.raises(ValueError, match=r"reaches a discrete draw \(poisson\)"):
        js.replicate(js.seed(0), fn, 9, params={"a": 3.0}, derivatives={"a": "pathwise"})


def test_a_custom_rule_warns_only_if_it_differentiates_the_draw():
    def in_a_checkpointed_loop(state, p):
        def body(at):
            state, count = js.poisson(at[0], p)
            return state, at[1] + 1, at[2] + p * count.astype(float)

        first = state, 0, jnp.zeros(())
        return while_loop(lambda at: at[1] < 3, body, first, max_steps=4, kind="checkpointed")[2]

    @jax.custom_vjp
    def by_its_mean(state, p):
        return js.poisson(state, p)[1].astype(float)

    by_its_mean.defvjp(lambda *given: (by_its_mean(*given), None), lambda _, x: (None, x))
    with wrong("poisson"), jax.numpy_dtype_promotion("standard"):
        trace(jax.grad(lambda p: mean(in_a_checkpointed_loop, p)))
    trace(jax.grad(lambda p: mean(by_its_mean, p)))
