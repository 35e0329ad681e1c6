"""An edited function never gets the old function's compiled code or checkpoint."""

import itertools
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsim as js
from jaxsim._programs.digest import digest_of
from jaxsim._programs.equality import content
from jaxsim._programs.program import Program
from tests.oracles import compilations

pytestmark = pytest.mark.usefixtures("quick_compiler")


def through_a_ref(x, first):
    ref = jax.new_ref(x)
    ref[...] = ref[...] + 1 if first else ref[...] * 3
    return ref[...]


def by_callback(x, first):
    return jax.pure_callback(np.sin if first else np.cos, x, x, vmap_method="expand_dims")


def with_a_rule(x, first):
    function = jax.custom_batching.custom_vmap(lambda x: x + int(first))
    function.def_vmap(lambda size, batched, x: (x + int(first), True))
    return function(x)


# Each maps a vector of two floats to another, in one of two ways.
EDITS = {
    "operand": lambda x, first: (x, 2 * x)[first] + 1,
    "order under jit": lambda x, first: jax.jit(lambda a, b: a - b if first else b - a)(x, x * x),
    "cond": lambda x, first: lax.cond(x[0] > -99, lambda *a: a[first], lambda a, b: a, x, -x),
    "loop": lambda x, first: lax.fori_loop(0, 2, lambda _, a: a - x / 3 if first else x / 3 - a, x),
    "while": lambda x, first: lax.while_loop(
        lambda a: a[0] < 2, lambda a: (a[0] + 1, a[1 + first], a[2 - first] * 2), (0, x, x + 1)
    )[1],
    "reverse scan": lambda x, first: lax.scan(lambda c, a: (c + a, c), 0.0, x, reverse=first)[1],
    "padding": lambda x, first: jnp.pad(x, (1, 0) if first else (0, 1))[:2],
    "gather mode": lambda x, first: x.at[jnp.array([0, 2])].get(
        mode="fill" if first else "clip", fill_value=7
    ),
    "sign of zero": lambda x, first: jnp.copysign(x, 0.0 if first else -0.0),
    "array": lambda x, first: x * np.float32([2, 2 + first]),
    "array under jit": lambda x, first: jax.jit(lambda a: a * np.float32([2, 2 + first]))(x),
    "device array under jit": lambda x, first: jax.jit(DEVICE_ARRAYS[first].__mul__)(x),
    "key": lambda x, first: x + jax.random.normal(KEYS[first], (2,)),
    "rounding": lambda x, first: lax.round(jnp.floor(x) + 0.5, lax.RoundingMethod(first)),
    "checkpoint": lambda x, first: jax.checkpoint(jnp.sin if first else jnp.cos)(x),
    "custom_jvp": lambda x, first: (jax.nn.relu if first else jax.nn.relu6)(x + 6),
    "custom_vmap": with_a_rule,
    "ref": through_a_ref,
    "callback": by_callback,
}
DEVICE_ARRAYS = [jnp.array([2.0, 3.0]), jnp.array([3.0, 2.0])]
KEYS = [jax.random.key(0), jax.random.key(1)]


def traced(names, choices):
    def function(x):
        for name, first in zip(names, choices, strict=True):
            x = EDITS[name](x, first)
        return x

    return Program.trace("function", function, np.zeros(2, np.float32))


def test_programs_with_other_results_have_other_identities():
    rng, x, differing = np.random.default_rng(0), np.float32([0.3, 1.7]), 0
    for edited in [*EDITS, *EDITS]:
        names = rng.permutation([edited, *rng.choice(list(EDITS), 2)]).tolist()
        choices = rng.integers(0, 2, 3).astype(bool).tolist()
        mutated = [first != (name == edited) for name, first in zip(names, choices, strict=True)]
        a, b = traced(names, choices), traced(names, mutated)
        if np.array_equal(*(jax.jit(lambda program: program(x))(one) for one in (a, b))):
            assert np.array_equal(a(x), b(x)), names  # jit has not confused the two
            continue
        differing += 1
        same_arrays = list(map(content, a.arrays)) == list(map(content, b.arrays))
        assert not (a.code == b.code and same_arrays), names
        assert digest_of(a).text != digest_of(b).text or digest_of(a).outside_code, names
    assert differing > 1.5 * len(EDITS)


@pytest.mark.parametrize("name", EDITS)
def test_the_same_function_has_the_same_identity(name):
    a, b = traced([name], [True]), traced([name], [True])
    assert digest_of(a) == digest_of(b)
    assert (a.code == b.code) == (name != "custom_vmap")  # its rule is Python that we cannot see


@pytest.mark.parametrize("name", ["operand", "array under jit", "custom_vmap", "ref", "callback"])
def test_an_edit_through_a_global_is_run_and_refuses_the_checkpoint(name, tmp_path):
    model = SimpleNamespace(first=False)

    def step(state, x):
        state, z = js.uniform(state, shape=2)
        return state, EDITS[name](x + z, model.first)

    def run(**options):
        start = lambda state: (state, jnp.ones(2))  # noqa: E731
        return js.simulate(js.seed(0), start, step, 1, steps=1, keep=True, **options)[1].values[0]

    run(checkpoint=tmp_path / "run.npz")
    model.first = True
    np.testing.assert_allclose(run(), step(js.stream(js.seed(0), 0), jnp.ones(2))[1], rtol=1e-5)
    with pytest.raises(ValueError, match="another function"):
        run(checkpoint=tmp_path / "run.npz")


def test_reading_another_entry_of_x():
    def step(state, x):
        state, z = js.normal(state, 0, 0)
        return state, x | {"y": x[read] + z}

    def start(state):
        return state, {"a": 0.25, "b": 3.0, "y": 0.0}

    for read, expected in ("a", 0.25), ("b", 3.0):  # noqa: B007
        assert js.simulate(js.seed(0), start, step, 9, steps=2)[1].mean["y"] == expected


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: f,
        lambda f: jax.jit(lambda x: f(x)),
        lambda f: lambda x: jax.vmap(f)(x[None])[0],
        lambda f: jax.grad(lambda x: x * f(1.0)),
    ],
    ids=["alone", "jit", "vmap", "grad"],
)
@pytest.mark.usually("alone", "jit")
def test_a_changed_global_is_seen_under_any_transformation(transform):
    model = SimpleNamespace(number=1.0, array=np.ones(2, np.float32))

    def level():
        return model.number + jax.jit(lambda: jnp.sum(model.array))()

    def fn(state):
        return js.normal(state, level(), 0)[1]

    def step(state, x):
        return state, level()

    def height(x):
        return level()

    def pdf(x):
        return (abs(x - level()) < 2**-10).astype(x.dtype)

    def proposal(state):
        return js.uniform(state, level() - 2**-9, level() + 2**-9)

    def results(_):
        state = js.seed(0)
        return (
            js.replicate(state, fn, 4)[1].mean
            + js.simulate(state, js.normal, step, 4, steps=1)[1].mean
            + js.experiments.integrate(state, height, 0, 1, n=4)[1].value
            + js.rejection(state, pdf, bound=1, proposal=proposal, proposal_pdf=jnp.ones_like)[1]
        ) / 4

    assert transform(results)(jnp.float32(1)) == pytest.approx(3, abs=1e-3)
    model.number = 2.0
    model.array[0] = 5  # in place
    assert transform(results)(jnp.float32(1)) == pytest.approx(8, abs=1e-3)


def test_code_is_not_shared_with_a_trace_whose_array_has_since_changed():
    def mean(level, count):
        return js.replicate(js.seed(0), lambda s: js.uniform(s, 1, 1)[1] * level, count)[1].mean

    level = np.array(1, np.float32)
    assert mean(level, 4) == 1
    level[...] = 5
    assert mean(np.array(1, np.float32), 9) == 1


def test_an_edited_derivative_rule_is_seen():
    def slope(rule):
        @jax.custom_jvp
        def identity(x):
            return x

        identity.defjvp(lambda x, change: (x[0], rule * change[0]))
        return jax.grad(lambda x: js.replicate(js.seed(0), lambda _: identity(x), 4)[1].mean)(1.0)

    assert [slope(2.0), slope(3.0)] == [2, 3]


def test_a_ref_that_the_function_reads_is_read_afresh():
    level = jax.new_ref(jnp.float32(0))
    for value in (1.0, 2.0):
        level[...] = value
        assert js.replicate(js.seed(0), lambda _: level[...], 4)[1].mean == value


def test_a_new_function_with_new_arrays_compiles_nothing(mesh):
    def mean(rates, **options):
        def step(state, x):
            return js.normal(state, jax.nn.relu(x) + rates, 0)

        start = lambda state: (state, jnp.zeros(2))  # noqa: E731
        return js.simulate(js.seed(0), start, step, 8, steps=3, **options)[1].mean.tolist()

    for options in ({}, {"mesh": mesh(2)}):
        assert mean(np.float32([1, 2]), **options) == [3, 6]
        with compilations() as compiled:
            assert mean(np.float32([4, 5]), **options) == [12, 15]
        assert not compiled
        assert mean(jax.device_put(jnp.ones(2), jax.devices()[3]), **options) == [3, 3]


SCRIPT = """
import sys, warnings, jax, jax.numpy as jnp, numpy as np, jaxsim as js
warnings.simplefilter("error")
def {name}(x):
    return jnp.where(x > 1, x, 0) * np.float32([1, 2])
{warm_up}
def step(state, x):
    return js.gamma(state, 1 + jax.jit({name})(jnp.where(x > 0, x, 0)))
js.simulate(js.seed(0), lambda s: (s, jnp.ones(2)), step, {count}, steps=3, checkpoint=sys.argv[1])
"""


def test_another_process_knows_the_function_under_another_name(tmp_path):
    warm_ups = ["", "js.gamma(js.seed(0), jnp.ones(2))"]
    for name, warm_up, count in zip("fg", warm_ups, itertools.count(8)):
        script = SCRIPT.format(name=name, warm_up=warm_up, count=count)
        subprocess.run([sys.executable, "-c", script, tmp_path / "run.npz"], check=True)


TABLE_SCRIPT = """
import jax.numpy as jnp, numpy as np
from jaxsim._programs.digest import digest_of
from jaxsim._programs.program import Program
tables = [np.arange(999, dtype=np.float32) for _ in range(3)]
tables[2][500] = 0
a, b, c = (digest_of(Program.trace("f", lambda i: jnp.asarray(x)[i], 0)) for x in tables)
assert a == b != c
"""


def test_a_changed_table_is_seen_where_jax_keeps_it_as_a_literal(monkeypatch):
    monkeypatch.setenv("JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS", "1")
    subprocess.run([sys.executable, "-c", TABLE_SCRIPT], check=True)


def test_parameters_that_are_equal_only_in_python_are_told_apart():
    def filled(value):
        take = lambda x: jnp.copysign(1.0, x.at[9].get(mode="fill", fill_value=value))  # noqa: E731
        return Program.trace("take", take, np.zeros(2, np.float32))

    assert filled(0.0).code != filled(-0.0).code
