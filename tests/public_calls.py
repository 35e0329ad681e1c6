"""One call of every public function, for the tests that run them all in each of JAX's modes."""

import functools
import io
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim as js
from jaxsim import diagnostics, experiments, generators, plot, transforms
from tests.laws.cases import SAMPLERS, hat
from tests.networks.sbml import DECAY
from tests.random.calls import CALLS as RANDOM_CALLS


class Call(NamedTuple):
    """`run(seed, x)` takes an integer and a float, which may be traced if the call `traces`."""

    run: Callable
    x: float = 0.3
    traces: bool = True


def drawing(sampler, x=0.3):
    return Call(lambda seed, x: sampler(js.seed(seed), x), x)


def on_the_host(function):
    return Call(lambda seed, x: function(), traces=False)


def _sampler(case):
    return drawing(lambda state, x: case.draw(state, x, shape=3)[1], case.good)


def _rising(x, count):
    return x * np.arange(count, dtype=np.float32).astype(x.dtype)


def _noise(state, x, scale=1.0):
    return js.normal(state, x, scale)


def _simulate(state, x, **options):
    step = functools.partial(_noise, scale=x)
    return js.simulate(state, js.normal, step, 5, steps=12, chunk=3, **options)[1]


def _replicate(state, x, **options):
    return js.replicate(state, lambda s: js.poisson(s, 9 * x)[1], 70, chunk=64, **options)[1]


def _network(rate):
    return js.Network({"A -> 2 A": rate, "A ->": lambda x, params: x["A"], "2 A ->": 1})


def _wait_longer(state, time, delay, params):
    state, later = js.uniform(state, time, time + params["a"])
    return state, later + delay


def _study(state, x):
    options = {"params": {"a": x}, "sweep": {"b": [1.0, 2.0]}, "derivatives": ["a"]}
    draw = lambda s, p: js.normal(s, p["a"], p["b"])[1]  # noqa: E731
    return js.replicate(state, draw, 20, quantiles=[0.5], **options)[1]


def _filter(state, x):
    step, score = functools.partial(_noise, scale=x), lambda y, row: -jnp.square(y - row)
    options = {"data": [0.0, 1.0, 0.5], "times": [1, 2, 5], "threshold": 0.9}
    return js.particle_filter(state, js.normal, step, score, 9, **options)[1]


def _drifting():
    step = lambda state, x, params: js.normal(state, x + params["drift"])  # noqa: E731
    score = lambda x, row, params: -((x - row) ** 2) / 2  # noqa: E731
    return js.StateSpaceModel(lambda state, _: (state, 0.0), step, score, data=[2.0, 4.0, 6.0])


def _fitted(method):
    return getattr(_drifting(), method)(js.seed(1), {"drift": 1.0}, {"drift": (-9, 9)})[1]


def _ratio(state, x):
    options = {"params": x, "where": lambda z, _: z[0] > -1, "joint": True}
    result = js.replicate(state, lambda s, p: js.normal(s, 1.0, p, shape=2)[1], 900, **options)[1]
    return result.estimate(lambda mean: mean[0] / mean[1])


def _integrate(state, x, **options):
    return experiments.integrate(state, lambda y: jnp.exp(-x * y[0]), 0, np.inf, n=70, **options)[1]


def _transform(name, *arguments):
    return Call(lambda seed, u: getattr(transforms, name)(jnp.stack([u / 9, u]), *arguments))


def _generator(make):
    return Call(lambda seed, x: js.uniform(js.advance(make(seed), 3), shape=2)[1])


def _random(name, arguments):
    def run(seed, x):
        result = getattr(js.random, name)(jax.random.key(seed), **arguments)
        is_key = jnp.issubdtype(result.dtype, jax.dtypes.prng_key)
        return jax.random.key_data(result) if is_key else result

    return Call(run)


def _patched(seed, x):
    with js.random.patch():
        return jax.random.permutation(jax.random.key(seed), 5)


# The part of a name before any comma is the function that the row calls.
_STATES = {
    "seed": lambda s, x: s,
    "from_key": lambda s, x: js.from_key(jax.random.wrap_key_data(js.raw(s, shape=2)[1])),
    "advance": lambda s, x: js.advance(s, x.astype(int) + 2),
    "stream": lambda s, x: js.stream(s, x.astype(int)),
    "split": lambda s, x: js.split(s, 3),
    "spawn": lambda s, x: js.spawn(s, 3),
    "key": lambda s, x: jax.random.key_data(js.key(s)[1]),
    "raw": lambda s, x: js.raw(s, shape=3),
}
_CHOICES = {
    "categorical, of 49 whole logits": lambda s, x: js.categorical(s, logits=jnp.arange(49)),
    "categorical, of 100 logits": lambda s, x: js.categorical(s, logits=_rising(x, 100)),
    "choice, evenly": lambda s, x: js.choice(s, _rising(x, 9), shape=3),
    "choice, most of few": lambda s, x: js.choice(s, 9, replace=False, shape=4),
    "choice, few of many": lambda s, x: js.choice(s, 1000, replace=False, shape=4),
    "choice, by weight": lambda s, x: js.choice(s, 9, p=_rising(x, 9), replace=False, shape=4),
    "permutation": lambda s, x: js.permutation(s, 52),
    "permutation, of rows": lambda s, x: js.permutation(s, _rising(x, 6).reshape(3, 2)),
    "discrete_table": lambda s, x: js.discrete_table(_rising(x, 5)),
    **{
        f"resample, {method}": lambda s, x, method=method: js.resample(
            s, _rising(x, 9), method=method
        )
        for method in ("systematic", "stratified", "residual", "multinomial")
    },
}
_RUNS = {
    "replicate": functools.partial(_replicate, histogram=[0, 2, 9], keep=True),
    "replicate, antithetic": functools.partial(_replicate, method="antithetic"),
    "replicate, sobol": functools.partial(_replicate, method="sobol"),
    "simulate": functools.partial(_simulate, snapshots=[0, 1, 5]),
    "simulate, until": functools.partial(_simulate, until=lambda x: x * 0 == 0),
    "simulate, until with snapshots": lambda s, x: js.simulate(
        s, lambda s: (s, 0.0), lambda s, y: js.uniform(s, y + x, y + 2 * x), 200, steps=20,
        until=lambda y: y > 1, snapshots=2,
    )[1],
    "replicate, a study": _study,
    "replicate, a ratio": _ratio,
    "simulate, a clock with inputs": lambda s, x: js.simulate(
        s, lambda s, p: (s, 0.0), _wait_longer, 200,
        inputs=jnp.ones(9), sweep={"a": x * jnp.ones(2)}, clock=lambda y: y, snapshots=[2, 3],
    )[1],
    "time_average": functools.partial(_simulate, snapshots=2, observe=js.time_average(abs)),
    "particle_filter": _filter,
    "starting_from": lambda s, x: js.simulate(
        s, js.starting_from(_rising(x, 3)), js.normal, 5, steps=2
    )[1],
    "Network, simulate": lambda s, x: _network(x).simulate(s, {"A": 2}, 9, snapshots=[1, 9])[1],
    "Network, with streams and inputs": lambda s, x: _network("k").simulate(
        s, {"A": [2, 0]}, 9, snapshots=[1, 9], inputs={"k": x * jnp.ones(2)}, input_times=[0, 1],
        algorithm="next_reaction",
    )[1],
    "Network, advance": lambda s, x: _network("k").advance(s, {"A": 2}, 30 * x, {"k": x})[1],
    "Network, with events": lambda s, x: js.Network(
        {"-> A": lambda x, params, t: 1 + jnp.sin(t)},
        [("k", {"A": 3}), (lambda x, params: x["A"] > 4, lambda x, params: {"A": x["A"] / 5})],
    ).advance(s, {"A": 2}, 30 * x, {"k": x})[1],
    "Network, leap": lambda s, x: _network("k").leap(s, {"A": [2, 0]}, x, {"k": x})[1],
    "experiments.integrate": _integrate,
    "experiments.integrate, sobol": functools.partial(_integrate, method="sobol"),
    "experiments.walk": lambda s, x: experiments.walk(s, walkers=3, steps=70, p=x)[1],
    "experiments.walk, in a plane": lambda s, x: experiments.walk(s, walkers=3, steps=9, dim=2)[1],
    "experiments.wealth": lambda s, x: experiments.wealth(s, agents=4, steps=9, snapshots=2)[1],
    "experiments.gini": lambda s, x: experiments.gini(_rising(x, 5)),
    "experiments.top_share": lambda s, x: experiments.top_share(_rising(x, 5), 0.2),
}  # fmt: skip
_TRANSFORMS = {
    **dict.fromkeys(["cauchy", "exponential", "gamma_by_sum", "gumbel", "laplace", "logistic"], ()),
    **dict.fromkeys(["lognormal", "normal", "rademacher", "rayleigh", "uniform"], ()),
    **dict.fromkeys(["gamma", "pareto", "poisson", "power", "weibull"], (2.5,)),
    **dict.fromkeys(["bernoulli", "geometric", "negative_binomial_by_sum"], (0.2,)),
    **dict.fromkeys(["binomial_by_trials", "geometric_by_trials"], (0.2,)),
    **dict.fromkeys(["binomial", "binomial_by_recursion"], (9, 0.2)),
    **dict.fromkeys(["integers", "truncated_normal"], (1, 7)),
    "accept_in_box": (0.5, hat, (-1, 1), 1.0),
    "discrete": ([1, 0, 3],),
    "discrete_from_pmf": (lambda k: 0.5**k / 2,),
    "discrete_from_ratio": (-5.0, lambda k: 5 / (k + 1)),
    "generalized_inverse": (jax.nn.sigmoid,),
    "triangular": (0, 1, 4),
}
_GENERATORS = {
    "lcg": functools.partial(generators.lcg, 1203, 0, 2048),
    "middle_square": lambda seed: generators.middle_square(2013 + seed),
    **{
        name: getattr(generators, name)
        for name in ("minstd", "mrg32k3a", "mt19937", "pcg64", "randu", "splitmix", "threefry")
    },
}
_HOST = {
    "grid": lambda: js.grid(a=[1, 2], b=[3.0]),
    "explain": lambda: np.array(
        len(js.explain(js.replicate, js.seed(0), lambda s: js.normal(s)[1], 9))
    ),
    "all_devices": lambda: np.array(js.all_devices().size),
    "read_sbml": lambda: js.read_sbml(io.StringIO(DECAY))[1:],
    "exceedance_probability": lambda: js.exceedance_probability(
        js.seed(1), lambda s: js.normal(s)[1], 3.0, relative_tolerance=0.5
    ),
    "hitting_probability": lambda: js.hitting_probability(
        js.seed(1), js.normal, js.normal, abs, 6.0, steps=3, relative_tolerance=0.5
    ),
    "inverse_table": lambda: js.inverse_table(pdf=hat, support=(-1, 1)),
    "diagnostics.battery": lambda: diagnostics.battery(js.seed(1), n=2**15),
    "diagnostics.cycle": lambda: diagnostics.cycle(generators.middle_square(2014)),
    "diagnostics.goodness_of_fit": lambda: diagnostics.goodness_of_fit([0.1, 0.8], cdf=jnp.abs),
    "diagnostics.hull_dobell": lambda: diagnostics.hull_dobell(3, 2, 8),
    "diagnostics.period": lambda: diagnostics.period(generators.randu(1)),
    "diagnostics.spectral": lambda: diagnostics.spectral(65539, 2**31, 3),
    "plot.convergence": lambda: plot.convergence([_integrate(js.seed(1), 1.0)], 1.0),
    "plot.filtered": lambda: plot.filtered(_filter(js.seed(1), 1.0), [0, 1, 0.5]),
    "plot.fit": lambda: plot.fit(_fitted("fit")),
    "plot.paths": lambda: plot.paths(
        _drifting(), _drifting().paths(js.seed(1), {"drift": 2}, 9)[1]
    ),
    "plot.posterior": lambda: plot.posterior(_fitted("posterior")),
    "plot.profile": lambda: plot.profile(
        _drifting().interval(js.seed(1), _fitted("fit"), "drift")[1]
    ),
    "plot.histogram": lambda: plot.histogram(jnp.arange(9.0)),
    "plot.lattice": lambda: plot.lattice(generators.randu(1)),
    "plot.sweep": lambda: plot.sweep(_study(js.seed(1), 1.0)),
    "plot.trajectories": lambda: plot.trajectories(_simulate(js.seed(1), 1.0, snapshots=2)),
    "plot.walk": lambda: plot.walk(experiments.walk(js.seed(1), walkers=3, steps=9)[1]),
    "plot.wealth": lambda: plot.wealth(experiments.wealth(js.seed(1), agents=4, steps=9)[1]),
}
_MORE_RANDOM = {
    "categorical, of 100 logits": {"logits": np.zeros(100, np.float32)},
    "choice, few of many": {"a": 1000, "shape": (4,), "replace": False},
    "choice, by weight": {"a": 3, "shape": (2,), "replace": False, "p": np.float32([1, 0, 2])},
    "gamma, once": {"a": 2.0},
    "permutation, of a count": {"x": 5},
}

CALLS = {
    **{name.replace(" of ", ", of "): _sampler(case) for name, case in SAMPLERS.items()},
    **{name: drawing(call) for name, call in (_STATES | _CHOICES | _RUNS).items()},
    **{f"transforms.{name}": _transform(name, *rest) for name, rest in _TRANSFORMS.items()},
    **{f"generators.{name}": _generator(make) for name, make in _GENERATORS.items()},
    **{name: on_the_host(call) for name, call in _HOST.items()},
    **{f"random.{name}": _random(name, given(3)) for name, given in RANDOM_CALLS.items()},
    **{f"random.{name}": _random(name.split(",")[0], x) for name, x in _MORE_RANDOM.items()},
    "random.patch": Call(_patched),
}
