"""Generators and samplers, each beside `jax.random`, NumPy and, if installed, MKL."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from timing import OURS, SPLITMIX, Row, jitted

import jaxsim as js

try:
    import mkl_random
except ImportError:
    mkl_random = None


def jax_at_its_best(draw, n, parameters):
    """Philox keys, or the approximate method, where this version of JAX has them."""
    if "method" in inspect.signature(draw).parameters:
        rough = functools.partial(draw, shape=(n,), method="approximate")
        return {"jax.random, approximate": jitted(rough, random.key(0), *parameters)}
    if draw in (random.gamma, random.poisson, random.binomial):
        return {}
    key = random.key(0, impl="philox4x32")
    return {"Philox": jitted(functools.partial(draw, shape=(n,)), key, *parameters)}


def sampler_rows(n):
    real, rng = jnp.zeros(()).dtype, np.random.default_rng(0)
    mkl = mkl_random and mkl_random.MKLRandomState(0, brng="SFMT19937")
    shapes, rates = rng.uniform(0.5, 10, n), np.exp(rng.uniform(0, np.log(1000), n))

    def row(name, ours, theirs, numpy, vector, *parameters):
        def make():
            contenders = {
                OURS: jitted(lambda s, *p: ours(s, *p, shape=(n,)), js.seed(0), *parameters),
                "jax.random": jitted(
                    lambda k, *p: theirs(k, *p, shape=(n,)), random.key(0), *parameters
                ),
                "NumPy": lambda: numpy(*parameters),
            }
            if not any(map(np.ndim, parameters)):
                fastest = js.generators.splitmix(0)
                contenders[SPLITMIX] = jitted(
                    lambda s, *p: ours(s, *p, shape=(n,)), fastest, *parameters
                )
            contenders |= jax_at_its_best(theirs, n, parameters)
            return contenders | ({"MKL": lambda: vector(*parameters)} if mkl and vector else {})

        return Row(name, n, make)

    def normal(key, loc, scale, shape):
        return loc + scale * random.normal(key, shape)

    def exponential(state, rate, shape):
        return js.exponential(state, rate=rate, shape=shape)

    gamma = (js.gamma, random.gamma, lambda a: rng.standard_gamma(a, n, real))
    poisson = (js.poisson, random.poisson, lambda rate: rng.poisson(rate, n))
    binomial = (
        js.binomial,
        random.binomial,
        lambda *p: rng.binomial(*p, n),
        lambda *p: mkl.binomial(*p, n),
    )
    return [
        row(
            "uniform",
            js.uniform,
            random.uniform,
            lambda: rng.random(n, real),
            lambda: mkl.random_sample(n),
        ),
        row(
            "integers below 100",
            js.integers,
            lambda key, low, high, shape: random.randint(key, shape, low, high),
            lambda *ends: rng.integers(*ends, n, jnp.zeros((), int).dtype),
            lambda *ends: mkl.randint(*ends, n, np.int32),
            0,
            100,
        ),
        row(
            "normal",
            js.normal,
            normal,
            lambda *_: rng.standard_normal(n, real),
            lambda *_: mkl.standard_normal(n),
            0.0,
            1.0,
        ),
        row(
            "exponential",
            exponential,
            lambda key, rate, shape: random.exponential(key, shape) / rate,
            lambda _: rng.standard_exponential(n, real),
            lambda _: mkl.standard_exponential(n),
            1.0,
        ),
        row("gamma(2.5)", *gamma, lambda a: mkl.standard_gamma(a, n), 2.5),
        row("gamma, shapes 0.5 to 10", *gamma, None, shapes.astype(real)),
        row("Poisson(5)", *poisson, lambda rate: mkl.poisson(rate, n), 5.0),
        row("Poisson(1000)", *poisson, lambda rate: mkl.poisson(rate, n), 1000.0),
        row("Poisson, rates 1 to 1000", *poisson, lambda rate: mkl.poisson(rate), rates),
        row("binomial(5, 0.25)", *binomial, 5, 0.25),
        row("binomial(1000, 0.3)", *binomial, 1000, 0.3),
    ]


def direct_rows(n):
    """Called outside jit, where jaxsim can ask the compiler for 512-bit vectors."""

    def row(name, ours, theirs):
        state, key = js.seed(0), random.key(0)
        calls = {OURS: lambda: ours(state, shape=n), "jax.random": lambda: theirs(key, (n,))}
        return Row(f"{name}, outside jit", n, lambda: calls)

    names = ("uniform", "normal", "exponential")
    return [row(name, getattr(js, name), getattr(random, name)) for name in names]


def generator_rows(n):
    def uniforms(state):
        return jitted(lambda state: js.uniform(state, shape=n), state)

    def single_step(x, _):
        # Schrage's method keeps MINSTD within 32 bits.
        x = 16807 * lax.rem(x, np.int32(127773)) - 2836 * lax.div(x, np.int32(127773))
        x = jnp.where(x < 0, x + (2**31 - 1), x)
        return x, x / (2**31 - 1)

    def minstd():
        scan = jitted(lambda x: lax.scan(single_step, x, length=n), np.int32(1))
        return {OURS: uniforms(js.generators.minstd(1)), "scan of single steps": scan}

    def twister():
        numpy = np.random.RandomState(1)
        return {
            OURS: jitted(lambda state: js.raw(state, n), js.generators.mt19937(1)),
            "NumPy": lambda: numpy.randint(0, 2**32, n, np.uint32),
        }

    def beside_numpy(make, numpy):
        return lambda: {OURS: uniforms(make(1)), "NumPy": lambda: numpy.random(n)}

    pcg, legacy = np.random.default_rng(1), np.random.RandomState(1)
    return [
        Row("MINSTD uniform", n, minstd),
        Row("MT19937 word", n, twister),
        Row("MT19937 uniform", n, beside_numpy(js.generators.mt19937, legacy)),
        Row("PCG64 uniform", n, beside_numpy(js.generators.pcg64, pcg)),
        Row("MRG32k3a uniform (NumPy: PCG64)", n, beside_numpy(js.generators.mrg32k3a, pcg)),
    ]


def small_rows(n):
    """One draw at a time inside a scan, and short calls outside jit."""
    steps, rng = max(n // 256, 1), np.random.default_rng(0)

    def in_scan(ours, theirs, *parameters):
        def with_state(state, *p):
            return lax.scan(lambda state, _: ours(state, *p), state, length=steps)

        def with_key(key, *p):
            def step(key, _):
                key, own = random.split(key)
                return key, theirs(own, *p)

            return lax.scan(step, key, length=steps)

        return lambda: {
            OURS: jitted(with_state, js.seed(0), *parameters),
            "jax.random": jitted(with_key, random.key(0), *parameters),
        }

    def new_each_step(name, values, *fixed):
        def ours(state, x):
            return getattr(js, name)(state, *fixed, *x)

        def theirs(key, x):
            key, own = random.split(key)
            return key, getattr(random, name)(own, *fixed, *x)

        return lambda: {
            OURS: jitted(functools.partial(lax.scan, ours), js.seed(0), values),
            "jax.random": jitted(functools.partial(lax.scan, theirs), random.key(0), values),
        }

    def outside():
        state, key = js.seed(0), jax.random.key(0)
        return {
            OURS: lambda: js.normal(state, shape=100),
            "jax.random": lambda: random.normal(random.split(key)[1], (100,)),
            "NumPy": lambda: rng.standard_normal(100),
        }

    def host_step(count):
        """A user's jitted step with `count` arrays, one of which is the scale of a draw."""

        def with_state(state, arrays):
            return js.normal(state, 0.0, arrays[0])

        def with_key(key, arrays):
            key, own = random.split(key)
            return key, arrays[0] * random.normal(own)

        arrays = [np.float32(1 + i) for i in range(count)]
        return lambda: {
            OURS: jitted(with_state, js.seed(0), arrays),
            "jax.random": jitted(with_key, random.key(0), arrays),
        }

    p, trials = rng.uniform(0, 1, steps), rng.integers(0, 200, steps)
    return [
        Row("a call of a step with 3 arrays", 1, host_step(3)),
        Row("a call of a step with 300 arrays", 1, host_step(300)),
        Row("one normal in a scan", steps, in_scan(js.normal, random.normal)),
        Row("one gamma(2.5) in a scan", steps, in_scan(js.gamma, random.gamma, 2.5)),
        Row("one Poisson in a scan, rates 0 to 40", steps, new_each_step("poisson", (40 * p,))),
        Row("one binomial(100, p) in a scan", steps, new_each_step("binomial", (p,), 100)),
        Row("one binomial(n, p) in a scan", steps, new_each_step("binomial", (trials, p))),
        Row("a call for 100 normals, outside jit", 1, outside),
    ]
