"""The work that the census counts: jaxsim's way, and the plain way in JAX where there is one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jobs import RULES, heston, insurance, inventory, plain_queue, queue, rare_event, reed_frost
from reactions import CONSTANTS, OSCILLATOR, by_hand
from simulations import bell, jax_wealth
from stepped import MODELS
from studies import epidemic, gene_expression

import jaxsim as js
from jaxsim.experiments import integrate, walk, wealth

N = 2**24


class Work(NamedTuple):
    """`ours(state, *given)` and `plain(key, *given)`. Parameters in `given` are traced."""

    name: str
    ours: Callable
    plain: Callable | None = None
    given: tuple = ()
    state: Callable = lambda: js.seed(0)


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


def plain_option(key):
    def step(x, key):
        log_price = x[0] + 0.03 / 252 + 0.2 / 252**0.5 * random.normal(key)
        return (log_price, x[1] + jnp.exp(log_price), x[2] + 1), None

    paths = jax.vmap(lambda key: lax.scan(step, (0.0, 0.0, 0), random.split(key, 252))[0])
    return jax.tree.map(lambda x: (x.mean(), x.var()), paths(random.split(key, 2**20)))


def plain_ruin(key):
    def bet(at):
        key, own = random.split(at[0])
        return key, at[1] + random.rademacher(own), at[2] + 1

    runs = jax.vmap(lambda key: lax.while_loop(lambda at: at[1] % 50 > 0, bet, (key, 10, 0))[1:])
    return jax.tree.map(lambda x: (x.mean(), x.var()), runs(random.split(key, 2**20)))


def stepped(name):
    model = next(model for model in MODELS if model.name == name)
    rule = {"steps": model.steps, "until": model.until}
    return lambda state: js.simulate(state, model.start, model.step, 2**20, **rule)


def oscillator(state):
    return OSCILLATOR.network().simulate(state, OSCILLATOR.first, 2**20, snapshots=[20])[1].mean


def models():
    """Every model of the benchmark that Pallas can run, with 2**20 replicas."""
    n, contacts = 2**20, np.linspace(0.25, 0.6, 64, dtype=np.float32)

    def work(name, function, given):
        return Work(name, function, given=(given,))

    return [
        *(Work(model.name.replace("_", "-"), stepped(model.name)) for model in MODELS),
        work("queue", lambda s, load: queue(s, n, 10**5, load), 0.9),
        work("insurance", lambda s, claims: insurance(s, n, claims), 10.0),
        work("Heston", lambda s, price: heston(s, n, price), 100.0),
        work("inventory", lambda s, rules: inventory(s, n, rules), RULES),
        work("Reed-Frost", lambda s, r0: reed_frost(s, n, r0), 1.5),
        work("oscillator by hand", lambda s, k: by_hand(s, n, 20, k), CONSTANTS),
        Work("oscillator as a Network", oscillator),
        Work("gene expression, 101 snapshots", lambda s: gene_expression(s, n).mean),
        work(
            "seasonal epidemic, 120 snapshots",
            lambda s, x: epidemic(s, n, params={"contact": x}).mean,
            0.42,
        ),
        work(
            "the same in a sweep of 64 rows",
            lambda s, x: epidemic(s, n // 64, sweep={"contact": x}).mean,
            contacts,
        ),
        work("replicate, a rare event", lambda s, level: rare_event(s, n, level), 60.0),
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
        Work("simulate, an option", stepped("option"), plain_option),
        Work("simulate, ruin", stepped("ruin"), plain_ruin),
        Work(
            "simulate, a sweep of a seasonal epidemic",
            lambda state, contacts: epidemic(state, 1024, sweep={"contact": contacts}).mean,
            given=(np.linspace(0.25, 0.6, 64, dtype=np.float32),),
        ),
        Work(
            "simulate, a seasonal epidemic",
            lambda state, contact: epidemic(state, 2**16, params={"contact": contact}).mean,
            given=(0.42,),
        ),
        Work(
            "simulate, a queue of 1,024 replicas",
            lambda state: queue(state, 1024, 10**5, 0.9),
            lambda key: plain_queue(key, 1024, 10**5, 0.9),
        ),
        Work("simulate, gene expression on a clock", lambda s: gene_expression(s, 2**16).mean),
    ]
