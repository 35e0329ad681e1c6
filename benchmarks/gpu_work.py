"""The work that is timed or counted for a GPU: jaxsim's way, and the plain way in JAX."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jobs import (
    RULES,
    heston,
    insurance,
    inventory,
    plain_heston,
    plain_insurance,
    plain_queue,
    plain_rare_event,
    queue,
    rare_event,
    reed_frost,
)
from peers import in_plain_jax
from reactions import CONSTANTS, OSCILLATOR, by_hand
from simulations import bell, jax_wealth
from stepped import MODELS
from studies import RATES, epidemic, gene_expression, plain_gene_expression

import jaxsim as js
from jaxsim.experiments import integrate, walk, wealth

N, REPLICAS = 2**24, 2**20


class Work(NamedTuple):
    """`ours(state, *given)` and `plain(key, *given)`. Parameters in `given` are traced.

    `cuda` names a kernel of `cuda_loops.cu`, and `compared` picks its result out of the others'.
    """

    name: str
    ours: Callable
    plain: Callable | None = None
    given: tuple = ()
    state: Callable = lambda: js.seed(0)
    cuda: str | None = None
    compared: Callable | None = None


def by_key(function):
    """Like ours, it hands back a key for what follows."""

    def draw(key, *given):
        key, own = random.split(key)
        return key, function(own, *given)

    return draw


def law(name, *given, plain=None):
    plain = plain or (lambda key, *given: getattr(random, name)(key, *given, shape=(N,)))
    return Work(name, lambda s, *given: getattr(js, name)(s, *given, shape=N), by_key(plain), given)


def own_parameters(name, *given):
    work = law(name, *(np.broadcast_to(x, N) for x in given))
    return work._replace(name=f"{name}, parameters for each draw")


def generator(name, state):
    return Work(f"{name} uniforms", lambda state: js.uniform(state, shape=N), state=state)


def categorical(rows, size, draws):
    return Work(
        f"categorical, {'one row' if not rows else 'rows'} of {size:,}",
        lambda state, x: js.categorical(state, logits=x, shape=draws),
        by_key(lambda key, x: random.categorical(key, x, shape=(draws,))),
        (np.broadcast_to(np.float32(0), (*rows, size)),),
    )


def plain_debts(key):
    def minute(wealth, key):
        return (wealth - 1).at[random.randint(key, (100,), 0, 100)].add(1), None

    def one(key):
        return lax.scan(minute, jnp.full(100, 100), random.split(key, 10**4))[0]

    return jax.vmap(one)(random.split(key, 10**4))


def plain_walk(key):
    def step(carry, key):
        position = carry[0] + random.rademacher(key, (10**6,), jnp.int32)
        return (position, jnp.maximum(carry[1], position)), None

    return lax.scan(step, (jnp.zeros(10**6, jnp.int32),) * 2, random.split(key, 10**4))[0]


def plain_mean(value, count, pieces):
    def piece(key):
        x = value(key, count // pieces)
        return x.mean(), x.var()

    return lambda key: lax.map(piece, random.split(key, pieces))


def stepped(model):
    rule = {"steps": model.steps, "until": model.until}
    leaf = 0 if model.name == "epidemic" else 1
    return Work(
        model.name.replace("_", "-"),
        lambda state: js.simulate(state, model.start, model.step, REPLICAS, **rule)[1].mean,
        lambda key: in_plain_jax(model, key, REPLICAS),
        cuda=model.name,
        compared=lambda means: means[leaf],
    )


def oscillator(state):
    result = OSCILLATOR.network().simulate(state, OSCILLATOR.first, REPLICAS, snapshots=[2])[1]
    return jnp.concatenate([result.mean[name] for name in OSCILLATOR.first])


def plain_oscillator(key):
    constants, pairs, changes, first = OSCILLATOR.arrays()

    def event(old):
        key, time, counts = old
        key, own = random.split(key)
        u, amounts = random.uniform(own, (2, REPLICAS)), [*(x.astype(float) for x in counts), 1]
        rates = (k * amounts[i] * amounts[j] for k, (i, j) in zip(constants, pairs, strict=True))
        *sums, total = itertools.accumulate(rates)
        time -= jnp.log1p(-u[0]) / total
        chosen = sum((u[1] * total >= x).astype(int) for x in sums)
        steps = (jnp.asarray(x)[chosen] * (time <= 2) for x in changes.T)
        return key, time, [x + step for x, step in zip(counts, steps, strict=True)]

    start = key, jnp.zeros(REPLICAS), [jnp.full(REPLICAS, x) for x in first]
    return jnp.stack(lax.while_loop(lambda x: (x[1] <= 2).any(), event, start)[2]).mean(1)


def richest(state):
    result = wealth(state, initial=10, steps=100, replicas=REPLICAS, debt=False)[1]
    return result.final.max(1).mean()


def models():
    """The models of the benchmark, with 2**20 replicas. Pallas can run all but the last."""
    n, contacts = REPLICAS, np.linspace(0.25, 0.6, 64, dtype=np.float32)
    activator = list(OSCILLATOR.first).index("A")

    def work(name, ours, plain, *sizes, given):
        def sized(function):
            return function and (lambda source, x: function(source, n, *sizes, x))

        return Work(name, sized(ours), sized(plain), (given,))

    return [
        *map(stepped, MODELS),
        work("queue", queue, plain_queue, 10**4, given=0.9),
        work("insurance", insurance, plain_insurance, given=10.0),
        work("Heston", heston, plain_heston, given=100.0),
        work("inventory", inventory, None, given=RULES),
        work("Reed-Frost", reed_frost, None, given=1.5),
        work("oscillator by hand", by_hand, None, 2, given=CONSTANTS),
        Work(
            "oscillator as a Network",
            oscillator,
            plain_oscillator,
            cuda="oscillator",
            compared=lambda means: means[activator],
        ),
        Work(
            "gene expression, 101 snapshots",
            lambda state: gene_expression(state, n).mean,
            lambda key: plain_gene_expression(key, n, RATES),
        ),
        Work(
            "seasonal epidemic, 120 snapshots",
            lambda state, x: epidemic(state, n, params={"contact": x}).mean,
            given=(0.42,),
        ),
        Work(
            "the same in a sweep of 64 rows",
            lambda state, x: epidemic(state, n // 64, sweep={"contact": x}).mean,
            given=(contacts,),
        ),
        work("replicate, a rare event", rare_event, plain_rare_event, given=60.0),
        Work(
            "wealth, 100 minutes",
            richest,
            lambda key: jax_wealth(key, n, 100, 10).max(1).mean(),
            cuda="wealth",
            compared=float,
        ),
    ]


def all_work():
    g, table = js.generators, js.discrete_table(np.arange(1000.0))
    return [
        law("uniform"),
        law("normal"),
        law("exponential"),
        law("integers", 0, 100, plain=lambda key, a, b: random.randint(key, (N,), a, b)),
        Work("discrete", lambda state, table: js.discrete(state, table, shape=N), given=(table,)),
        law("gamma", 2.5),
        law("beta", 2.0, 3.0),
        law("poisson", 5.0),
        law("binomial", 1000, 0.3),
        own_parameters("poisson", np.float32(5)),
        own_parameters("binomial", np.int32(1000), np.float32(0.3)),
        categorical((N,), 8, N),
        categorical((2**14,), 1000, 2**14),
        categorical((), 1000, N),
        Work(
            "permutation",
            lambda s: js.permutation(s, N),
            by_key(lambda k: random.permutation(k, N)),
        ),
        generator("MINSTD", lambda: g.minstd(1)),
        generator("PCG64", lambda: g.pcg64(1)),
        generator("MRG32k3a", lambda: g.mrg32k3a(1)),
        generator("MT19937", lambda: g.mt19937(1)),
        Work("wealth with debt", lambda state: wealth(state, replicas=10**4), plain_debts),
        Work(
            "wealth without debt",
            lambda state: wealth(state, replicas=10**4, debt=False),
            lambda key: jax_wealth(key, 10**4, 10**4),
        ),
        Work("walk", lambda state: walk(state, walkers=10**6, steps=10**4), plain_walk),
        Work("walk, p = 0.6", lambda state: walk(state, walkers=10**6, steps=10**4, p=0.6)),
        Work("walk, 3-D", lambda state: walk(state, walkers=10**6, steps=10**4, dim=3)),
        Work(
            "integrate",
            lambda state: integrate(state, bell, 0, 1, n=10**9),
            plain_mean(lambda key, n: bell(random.uniform(key, (1, n))), 10**9, 20),
        ),
        Work(
            "replicate",
            lambda state: js.replicate(state, lambda own: js.normal(own)[1], 10**8),
            plain_mean(lambda key, n: jax.vmap(random.normal)(random.split(key, n)), 10**8, 2),
        ),
        Work(
            "simulate, an epidemic of 1,024 replicas",
            lambda state, contact: epidemic(state, 1024, params={"contact": contact}).mean,
            given=(0.42,),
        ),
        Work(
            "simulate, a queue of 1,024 replicas",
            lambda state: queue(state, 1024, 10**5, 0.9),
            lambda key: plain_queue(key, 1024, 10**5, 0.9),
        ),
    ]
