"""An iteration of IF2 and of particle MCMC beside pypomp's, and the time of a whole fit.

Run as a script, it times `fit` and `posterior` from a poor guess, with the compiler.
"""

import importlib.util
import time

import jax.numpy as jnp
import numpy as np
from filters import MEASLES, WEEKS, measles_day, measles_options, measles_score
from jax import random
from jax.scipy.stats import poisson
from timing import OURS, Row

import jaxsim as js
from jaxsim.batch import Options
from jaxsim.fitting._chain import Prior, Sampler
from jaxsim.fitting._free import Free
from jaxsim.fitting._proposal import Mixture
from jaxsim.fitting._search import COOL, Search, first_swarm
from jaxsim.fitting._work import Work

PEOPLE, FIRST_CASES, TRUTH = 10_000, 20, {"contact": 0.3, "recovery": 0.15, "reported": 0.5}
BOUNDS = {"contact": (0, 5), "recovery": (0, 2), "reported": (0, 1)}
DAYS = 7 * np.arange(1, 15)


def start(state, params):
    return state, {"S": PEOPLE - FIRST_CASES, "I": FIRST_CASES, "cases": 0}


def day(binomial, state, x, params):
    state, cases = binomial(state, x["S"], -jnp.expm1(-params["contact"] * x["I"] / PEOPLE))
    state, cured = binomial(state, x["I"], -jnp.expm1(-params["recovery"]))
    return state, {"S": x["S"] - cases, "I": x["I"] + cases - cured, "cases": x["cases"] + cases}


def step(state, x, params):
    return day(js.binomial, state, x, params)


def score(x, reports, params):
    return poisson.logpmf(reports, params["reported"] * x["cases"] + 0.001)


def reports():
    rng, x, found = np.random.default_rng(0), start(None, TRUTH)[1], []
    for _ in range(DAYS[-1]):
        x = day(lambda _, n, p: (None, rng.binomial(n, p)), None, x, TRUTH)[1]
        found.append(x["cases"])
    return rng.poisson(TRUTH["reported"] * np.diff(np.take(found, DAYS - 1), prepend=0))


def epidemic():
    options = {"data": reports(), "times": DAYS, "reset": lambda x: x | {"cases": 0}}
    return js.StateSpaceModel(start, step, score, **options)


def epidemic_on_pypomp():
    """With its own fast binomial, on all the particles at once, which is its best way on a CPU."""
    import pandas as pd
    import pypomp

    def binomial(key, n, p):
        key, own = random.split(key)
        return key, pypomp.random.fast_binomial(own, n, jnp.broadcast_to(p, n.shape))

    def rinit(theta_, key, covars, t0):
        return {name: float(x) for name, x in start(None, None)[1].items()}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        return day(binomial, key, X_, theta_)[1]

    def dmeas(Y_, X_, theta_, covars, t):
        return score(X_, Y_["reports"], theta_)

    def each(function):
        return lambda theta: {name: function(x) for name, x in theta.items()}

    return pypomp.Pomp(
        ys=pd.DataFrame({"reports": reports().astype(float)}, index=DAYS.astype(float)),
        theta=pypomp.PompParameters(TRUTH),
        statenames=["S", "I", "cases"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(to_est=each(jnp.log), from_est=each(jnp.exp)),
        nstep=7,
        accumvars=("cases",),
    )


def measles():
    peer, first, options = measles_options()
    model = js.StateSpaceModel(lambda s, _: (s, first), measles_day, measles_score, **options)
    free = dict.fromkeys(["R0", "sigma", "gamma", "sigmaSE"], (0, 200))
    return model, peer, MEASLES, free | dict.fromkeys(["rho", "amplitude"], (0, 1))


def flat(theta, should_trans):
    return jnp.zeros(())


def contenders(method, model, peer, params, bounds, particles, iterations):
    """So many iterations of one search or one chain, without the runs that tune it."""
    import pypomp

    free = Free.of(params, bounds)
    spread, theta = 1e-4 * np.eye(free.size), pypomp.PompParameters(params)
    sizes = {name: 0.01 * (name in bounds) for name in params}
    work = Work(js.seed(0), Options())
    likelihood = model._traced(work, params, free, jittered=method == "IF2")
    if method == "IF2":
        search, first = Search.of(likelihood), [first_swarm(free.first, spread)]
        walk = pypomp.RWSigma({name: x / 10 for name, x in sizes.items()})
        return {
            OURS: lambda: search.run(first, particles, COOL, iterations).points,
            "pypomp": lambda: peer.mif(particles, iterations, walk, key=random.key(0), theta=theta),
        }
    # pypomp wraps its prior anew at each call, and would then compile again each time.
    importlib.import_module("pypomp.functional.pmcmc").resolve_dprior = lambda *_: flat
    mixture = Mixture(np.ones(1), free.first[None], spread[None])
    sampler = Sampler(likelihood, Prior.of(free, None), mixture, particles)
    # pypomp runs one filter before its iterations, and so does a chain of ours.
    first = [sampler.unscored(free.first)]
    walk = pypomp.MVNDiagRW({name: x * params[name] / 10 for name, x in sizes.items() if x})
    return {
        OURS: lambda: work.begin("", sampler.iterations(), first).extend(iterations + 1),
        "pypomp": lambda: peer.pmcmc(particles, iterations, walk, key=random.key(0), theta=theta),
    }


def rows(n):
    def row(method, name, make, steps, particles, iterations):
        return Row(
            f"{method} on {name} with {particles:,} particles, a day",
            steps * particles * iterations,
            lambda: contenders(method, *make(), particles, iterations),
        )

    def small():
        return epidemic(), epidemic_on_pypomp(), TRUTH, BOUNDS

    cases = [
        ("an epidemic", small, DAYS[-1], max(1000 * n // 2**20, 2), 50),
        ("measles", measles, 7 * WEEKS, max(1000 * n // 2**20, 2), 1),
    ]
    has_peer = importlib.util.find_spec("pypomp")
    return [row(x, *case) for case in cases for x in ("IF2", "particle MCMC") if has_peer]


if __name__ == "__main__":
    guess, model = {"contact": 1.0, "recovery": 0.5, "reported": 0.1}, epidemic()
    for method in (model.fit, model.posterior):
        began = time.perf_counter()
        print(method(js.seed(0), guess, BOUNDS)[1])
        print(f"{time.perf_counter() - began:.1f} s\n")
