"""Gillespie's method on the genetic oscillator of Vilar, Kueh, Barkai and Leibler (2002)."""

import math

import jax.numpy as jnp
import numpy as np
from timing import OURS, Row, jitted

import jaxsim as js

try:
    import numba_studies
except ImportError:
    numba_studies = None

# The two genes, free and bound to the activator; their transcripts; the activator, the repressor
# and their complex.
GENE_A, GENE_R, BOUND_A, BOUND_R, RNA_A, RNA_R, A, R, C = range(9)
# Each has a rate constant, its reactants and its products.
REACTIONS = [
    (1, [GENE_A, A], [BOUND_A]), (50, [BOUND_A], [GENE_A, A]),
    (1, [GENE_R, A], [BOUND_R]), (100, [BOUND_R], [GENE_R, A]),
    (50, [GENE_A], [GENE_A, RNA_A]), (500, [BOUND_A], [BOUND_A, RNA_A]),
    (0.01, [GENE_R], [GENE_R, RNA_R]), (50, [BOUND_R], [BOUND_R, RNA_R]),
    (50, [RNA_A], [RNA_A, A]), (5, [RNA_R], [RNA_R, R]), (2, [A, R], [C]), (1, [C], [R]),
    (10, [RNA_A], []), (0.5, [RNA_R], []), (1, [A], []), (0.2, [R], []),
]  # fmt: skip
CONSTANTS = np.array([constant for constant, _, _ in REACTIONS], float)
CHANGES = np.array(
    [[out.count(i) - given.count(i) for i in range(9)] for _, given, out in REACTIONS]
)
FIRST = np.array([1, 1] + [0] * 7)


def oscillator(state, paths, duration, constants):
    """The mean number of events and the mean counts at the end."""

    def event(state, x):
        time, events, counts = x
        amounts = counts.astype(float)
        products = [math.prod(amounts[i] for i in given) for _, given, _ in REACTIONS]
        rates = constants * jnp.stack(products)
        state, wait = js.exponential(state, rate=rates.sum())
        state, reaction = js.categorical(state, rates)
        return state, (time + wait, events + 1, counts + jnp.asarray(CHANGES)[reaction])

    rule = {"steps": 10**8, "until": lambda x: x[0] > duration, "observe": lambda x: x[1:]}
    return js.simulate(state, lambda s: (s, (0.0, 0, FIRST)), event, paths, **rule)[1].mean


def rows(n):
    state, rng = js.seed(0), np.random.default_rng(0)
    # A reaction with one reactant gets a tenth species for its second, whose count is always 1.
    pairs = np.array([[*given, 9][:2] for _, given, _ in REACTIONS])

    def row(paths, duration):
        def ours():
            return oscillator(state, paths, duration, CONSTANTS)

        def contenders():
            found = {OURS: ours}
            found["under jit"] = jitted(
                lambda s, k: oscillator(s, paths, duration, k), state, CONSTANTS
            )
            if numba_studies:
                model = CONSTANTS, pairs, CHANGES, FIRST
                found["Numba"] = lambda: numba_studies.gillespie(rng, paths, duration, *model)
            return found

        name = f"oscillator, an event of {paths} path{'s' * (paths > 1)}"
        return Row(name, lambda: paths * ours()[0], contenders)

    return [row(paths, time * n / 2**20) for paths, time in [(1, 2000), (8, 400), (512, 20)]]
