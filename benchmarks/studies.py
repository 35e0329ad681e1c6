"""Whole studies: a sweep with input series, a model on its own clock, and quantiles."""

import jax.numpy as jnp
import numpy as np
from jax import lax, random
from timing import OURS, Row, jitted

import jaxsim as js

try:
    import numba_studies
except ImportError:
    numba_studies = None

AGES, DAYS, FIRST_CASES, RECOVERY = 8, 120, 5, 0.18
PEOPLE = np.full(AGES, 12_500)
_CLOSENESS = 0.6 ** abs(np.arange(AGES)[:, None] - np.arange(AGES))
MIXING = _CLOSENESS / _CLOSENESS.sum(1, keepdims=True) / PEOPLE
SEASON = 1 + 0.2 * np.cos(2 * np.pi * np.arange(DAYS) / 365)

# Transcription, the decay of a transcript, translation, and the decay of a protein.
RATES, CHANGES = np.array([10.0, 1.0, 4.0, 0.5]), np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
TIMES, EVENTS = np.linspace(0, 20, 101), 1830  # the mean number of events in a replica


def epidemic(state, replicas, **options):
    """The daily cases of an epidemic in eight age groups, with a seasonal contact rate."""

    def start(state, params):
        return state, (PEOPLE - FIRST_CASES, np.full(AGES, FIRST_CASES), 0)

    def day(state, x, season, params):
        susceptible, infected, _ = x
        pressure = params["contact"] * season * (MIXING @ infected.astype(float))
        state, cases = js.binomial(state, susceptible, -jnp.expm1(-pressure))
        state, cured = js.binomial(state, infected, RECOVERY)
        return state, (susceptible - cases, infected + cases - cured, cases.sum())

    options |= {"inputs": SEASON, "snapshots": DAYS, "observe": lambda x, params: x[2]}
    return js.simulate(state, start, day, replicas, **options)[1]


def gene_expression(state, replicas):
    """Gillespie's method with a table of each reaction's changes, observed at 101 times."""

    def event(state, x, k):
        time, counts = x
        rates = jnp.stack([k[0], k[1] * counts[0], k[2] * counts[0], k[3] * counts[1]])
        state, wait = js.exponential(state, rate=rates.sum())
        state, reaction = js.categorical(state, rates)
        return state, (time + wait, counts + jnp.asarray(CHANGES)[reaction])

    options = {"steps": 10**6, "params": RATES, "clock": lambda x: x[0], "snapshots": TIMES}
    start = lambda state, k: (state, (0.0, jnp.zeros(2, int)))  # noqa: E731
    return js.simulate(state, start, event, replicas, observe=lambda x, k: x[1], **options)[1]


def plain_gene_expression(key, replicas, k):
    """Each interval between snapshots is a loop, which is valid since waits have no memory."""
    interval = TIMES[1] - TIMES[0]

    def event(old):
        key, time, counts = old
        key, own = random.split(key)
        u = random.uniform(own, (2, replicas))
        sums = [k[0], k[0] + k[1] * counts[:, 0], k[0] + (k[1] + k[2]) * counts[:, 0]]
        total = sums[2] + k[3] * counts[:, 1]
        time -= jnp.log1p(-u[0]) / total
        change = jnp.asarray(CHANGES)[sum((u[1] * total >= x).astype(int) for x in sums)]
        return key, time, counts + change * (time <= interval)[:, None]

    def to_next_time(counts, key):
        first = key, jnp.zeros(replicas), counts
        return lax.while_loop(lambda x: (x[1] <= interval).any(), event, first)[2], counts.mean(0)

    return lax.scan(to_next_time, jnp.zeros((replicas, 2), int), random.split(key, len(TIMES)))[1]


def rows(n):
    state, rng = js.seed(0), np.random.default_rng(0)
    contacts, cells = np.linspace(0.25, 0.6, max(n // 2**14, 2)), max(n // 2**8, 2)

    def sweep():
        found = {
            OURS: lambda: epidemic(state, 100, sweep={"contact": contacts}),
            "one run": lambda: epidemic(state, 100 * len(contacts), params={"contact": 0.42}),
        }
        if numba_studies:
            model = PEOPLE, FIRST_CASES, MIXING, SEASON, RECOVERY
            found["Numba"] = lambda: numba_studies.epidemic(rng, contacts, 100, *model)
        return found

    def clock():
        found = {OURS: lambda: gene_expression(state, cells)}
        found["plain JAX"] = jitted(
            lambda key, k: plain_gene_expression(key, cells, k), random.key(0), RATES
        )
        if numba_studies:
            found["Numba"] = lambda: numba_studies.gene_expression(rng, cells, RATES, TIMES)
        return found

    def quantiles():
        levels, draw = [0.05, 0.5, 0.95], lambda state: js.normal(state)[1]
        return {
            OURS: lambda: js.replicate(state, draw, 32 * n, quantiles=levels),
            "the mean alone": lambda: js.replicate(state, draw, 32 * n),
            "NumPy": lambda: np.quantile(
                rng.standard_normal(32 * n, np.float32), levels, method="inverted_cdf"
            ),
        }

    return [
        Row("sweep of a seasonal epidemic, a day", len(contacts) * 100 * DAYS, sweep),
        Row("gene expression on a clock, an event", cells * EVENTS, clock),
        Row("three quantiles of a normal, a replica", 32 * n, quantiles),
    ]
