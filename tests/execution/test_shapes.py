"""The accelerator's programs have few turns and few decisions. The census counts kernels."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxsim as js
from jaxsim import generators as g
from jaxsim._execution import deferring, plan
from jaxsim.experiments import integrate, walk, wealth
from tests.batch.models import origin, wander

N = 2**24


def shape(jaxpr):
    """The turns of fixed loops, and the open loops and branches. An open loop counts once."""
    total = np.zeros(2, int)
    for equation in jaxpr.eqns:
        inner = sum(map(shape, jaxprs_in_params(equation.params)), np.zeros(2, int))
        if equation.primitive is deferring.deferred_p:
            function = functools.partial(deferring.traced_now, **equation.params)
            inner = shape(jax.make_jaxpr(function)(*(x.aval for x in equation.invars)).jaxpr)
        if equation.params.get("name") == "jaxsim_unchecked_provoked_if":
            inner = np.array([0, 1])  # the trial of a rare event runs only if nothing has varied
        if equation.primitive.name == "scan":
            turns = -(-equation.params["length"] // equation.params["unroll"])
            inner = inner * equation.params["length"] + [turns * (turns > 1), 0]
        total += inner + np.array([0, equation.primitive.name in ("while", "cond")])
    return total


def stepped(**options):
    return lambda s: js.simulate(s, origin, wander, 10**6, steps=1000, **options)


# The work, and the most turns and decisions that it may take.
WORK = {
    "normal": (lambda s: js.normal(s, shape=N), 0, 0),
    "integers": (lambda s: js.integers(s, 0, 100, shape=N), 0, 0),
    "gamma": (lambda s: js.gamma(s, 0.5, shape=N), 0, 1),
    "beta": (lambda s: js.beta(s, 2, 3, shape=N), 0, 2),
    "poisson": (lambda s: js.poisson(s, 5, shape=N), 0, 1),
    "binomial": (lambda s: js.binomial(s, 1000, 0.3, shape=N), 0, 1),
    "categorical": (lambda s: js.categorical(s, np.ones(1000), shape=N), 0, 0),
    "permutation": (lambda s: js.permutation(s, N), 0, 0),
    "minstd": (lambda _: js.uniform(g.minstd(1), shape=2 * N), 0, 0),
    "pcg64": (lambda _: js.uniform(g.pcg64(1), shape=N), 0, 0),
    "mrg32k3a": (lambda _: js.uniform(g.mrg32k3a(1), shape=N), 0, 0),
    "mt19937": (lambda _: js.uniform(g.mt19937([1, 2]), shape=N), 40, 0),
    "wealth": (lambda s: wealth(s, replicas=10**4, debt=False), 2700, 0),
    "walk": (lambda s: walk(s, walkers=10**6, steps=10**4), 20, 0),
    "integrate": (lambda s: integrate(s, jnp.exp, 0, 1, n=10**9), 32, 0),
    "replicate": (lambda s: js.replicate(s, lambda s: js.normal(s)[1], 10**8), 4, 1),
    "simulate": (stepped(), 250, 1),
    "snapshots": (stepped(snapshots=[1, 10, 1000]), 1000, 1),
    "until": (stepped(until=lambda x: x[1] > 9), 8, 3),
}


@pytest.mark.parametrize("name", WORK)
def test_work_comes_in_few_pieces(name):
    work, *most = WORK[name]
    with plan.using(plan.ACCELERATOR):
        found = shape(jax.make_jaxpr(work)(js.seed(0)).jaxpr)
    assert (found <= most).all(), found


@pytest.mark.parametrize("name", ["poisson", "minstd", "wealth", "replicate"])
def test_the_cpus_plan_would_not_pass(name):
    work, *most = WORK[name]
    assert (shape(jax.make_jaxpr(work)(js.seed(0)).jaxpr) > most).any()
