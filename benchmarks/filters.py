"""Particle filters, of a linear model and of measles in London."""

import importlib.util
import warnings

import jax.numpy as jnp
import numpy as np
from choosing import systematic
from jax import lax, random
from jax.scipy.stats import norm
from timing import OURS, Row, jitted

import jaxsim as js

try:
    import numba_models
except ImportError:
    numba_models = None

DECAY, NOISE = 0.9, 0.5
# The estimates for London of He, Ionides and King (2010), as pypomp names them. Time is in years.
MEASLES = {
    "mu": 0.02, "sigma": 28.9, "gamma": 30.4, "rho": 0.488, "R0": 56.8, "amplitude": 0.554,
    "alpha": 0.976, "iota": 2.9, "cohort": 0.557, "psi": 0.116, "sigmaSE": 0.0878,
    "S_0": 0.0297, "E_0": 5.17e-5, "I_0": 5.14e-5, "R_0": 0.97,
}  # fmt: skip
DAY, WEEKS, IN_TERM = 1 / 365.25, 730, 0.7589
TERMS = [(7, 100), (115, 199), (252, 300), (308, 356)]


def linear(state, particles, observations):
    start, step = lambda s: (s, 0.0), lambda s, x: js.normal(s, DECAY * x)
    score = lambda x, y: -(((y - x) / NOISE) ** 2) / 2  # noqa: E731
    return js.particle_filter(state, start, step, score, particles, data=observations)[1].mean


def by_hand(state, particles, observations):
    def step(carry, y):
        state, particles = js.normal(carry[0], DECAY * carry[1])
        state, survivors = js.resample(state, logits=-(((y - particles) / NOISE) ** 2) / 2)
        particles = particles[survivors]
        return (state, particles), particles.mean()

    return lax.scan(step, (state, particles), observations)[1]


def plain_filter(key, particles, observations):
    def step(carry, y):
        key, moving, choosing = random.split(carry[0], 3)
        particles = DECAY * carry[1] + random.normal(moving, carry[1].shape)
        logits = -(((y - particles) / NOISE) ** 2) / 2
        weights = jnp.exp(logits - logits.max())
        particles = particles[systematic(jnp, weights, random.uniform(choosing))]
        return (key, particles), particles.mean()

    return lax.scan(step, (key, particles), observations)[1]


def numpy_filter(rng, particles, observations):
    means = []
    for y in observations:
        particles = DECAY * particles + rng.standard_normal(len(particles))
        logits = -(((y - particles) / NOISE) ** 2) / 2
        chosen = systematic(np, np.exp(logits - logits.max()), rng.random())
        particles = particles[chosen.clip(max=len(particles) - 1)]
        means.append(particles.mean())
    return means


def measles_day(state, x, today, p):
    def exits(state, count, rate):
        """Those who leave a compartment, and those of them who go on to the next alive."""
        state, leaving = js.binomial(state, count, -jnp.expm1(-(rate + p["mu"]) * DAY))
        state, dying = js.binomial(state, leaving, p["mu"] / (rate + p["mu"]))
        return state, leaving, leaving - dying

    season = 1 + p["amplitude"] * jnp.where(today["in term"], (1 - IN_TERM) / IN_TERM, -1)
    contact = p["R0"] * season * -jnp.expm1(-(p["gamma"] + p["mu"]) * DAY) / DAY
    force = contact * (x["I"] + p["iota"]) ** p["alpha"] / today["people"]
    shape = DAY / p["sigmaSE"] ** 2
    state, noise = js.gamma(state, shape)
    share = (1 - p["cohort"]) * DAY + p["cohort"] * today["is entry"]
    state, born = js.poisson(state, today["births"] * share)
    state, from_s, to_e = exits(state, x["S"], force * noise / shape)
    state, from_e, to_i = exits(state, x["E"], p["sigma"])
    state, from_i, cases = exits(state, x["I"], p["gamma"])
    changes = {"S": born - from_s, "E": to_e - from_e, "I": to_i - from_i, "cases": cases}
    return state, {name: x[name] + change for name, change in changes.items()}


def measles_score(x, reported, p):
    mean = p["rho"] * x["cases"]
    deviation = jnp.sqrt(mean * (1 - p["rho"] + p["psi"] ** 2 * mean)) + 1e-18
    below = jnp.where(reported > 0, norm.cdf(reported - 0.5, mean, deviation), 0)
    return jnp.log(norm.cdf(reported + 0.5, mean, deviation) - below + 1e-18)


def measles_options():
    """pypomp's model with the data that come with it, our first x, and our filter's options."""
    import pypomp
    from pypomp.models import UKMeasles

    peer = UKMeasles.pomp("London", pypomp.PompParameters(MEASLES), model="001", clean=True)
    times = peer.t0 + DAY * np.arange(7 * WEEKS)
    days, covariates = times % 1 / DAY, peer.covars
    inputs = {
        "people": np.interp(times, covariates.index, covariates["pop"]),
        "births": np.interp(times, covariates.index, covariates["birthrate"]),
        "in term": np.any([(first <= days) & (days <= last) for first, last in TERMS], 0),
        "is entry": abs(times % 1 - 251 / 365) < DAY / 2,
    }
    people = inputs["people"][0] / sum(MEASLES[f"{x}_0"] for x in "SEIR")
    first = {x: round(people * MEASLES[f"{x}_0"]) for x in "SEI"} | {"cases": 0}
    options = {"data": peer.ys["cases"], "times": 7 * np.arange(1, WEEKS + 1), "inputs": inputs}
    return peer, first, options | {"reset": lambda x: x | {"cases": 0}}


def measles(particles):
    """Both filters. Each gives the log likelihood."""
    peer, first, options = measles_options()
    options |= {"params": MEASLES}

    def ours():
        model = lambda state, p: (state, first), measles_day, measles_score
        with warnings.catch_warnings(action="ignore"):  # a few weeks are outliers
            return js.particle_filter(js.seed(0), *model, particles, **options)[1].log_likelihood

    def theirs():
        peer.pfilter(J=particles, key=random.key(0))
        return np.asarray(peer.results_history[-1].logLiks).item()

    return {OURS: ours, "pypomp": theirs}


def rows(n):
    state, key, rng = js.seed(0), random.key(0), np.random.default_rng(0)

    def of_linear_model(particles, length):
        def contenders():
            given = np.zeros(particles), rng.standard_normal(length)
            found = {
                OURS: jitted(lambda s, y: linear(s, particles, y), state, given[1]),
                "by hand": jitted(by_hand, state, *given),
                "plain JAX": jitted(plain_filter, key, *given),
                "NumPy": lambda: numpy_filter(rng, *given),
            }
            if numba_models:
                found["Numba"] = lambda: numba_models.particle_filter(*given, DECAY, NOISE)
            return found

        return Row(
            f"linear filter of {particles:,} particles, a step", particles * length, contenders
        )

    found, few = [of_linear_model(n // 2**10, 1000), of_linear_model(n, 10)], 2000 * n // 2**20
    if importlib.util.find_spec("pypomp"):
        name = f"measles filter of {few:,} particles, a day"
        found.append(Row(name, few * 7 * WEEKS, lambda: measles(few)))
    return found
