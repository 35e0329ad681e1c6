"""Reaction networks: an oscillator, large networks, and epidemics by season and by leaps."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from timing import OURS, Row

import jaxsim as js

try:
    import numba_studies
except ImportError:
    numba_studies = None
try:
    import rebop
except ImportError:
    rebop = None


class Chemistry(NamedTuple):
    """Each reaction has a rate constant, up to two distinct reactants, and its products."""

    reactions: list
    first: dict

    def network(self):
        return js.Network(
            [(f"{' + '.join(given)} -> {' + '.join(out)}", k) for k, given, out in self.reactions]
        )

    def arrays(self):
        """The constants, the reactants' indices, the changes and the first counts."""
        names = list(self.first)
        # A missing reactant is one more species, whose count is always 1.
        pairs = [[*map(names.index, x), len(names), len(names)][:2] for _, x, _ in self.reactions]
        changes = [
            [out.count(x) - given.count(x) for x in names] for _, given, out in self.reactions
        ]
        constants = [float(k) for k, _, _ in self.reactions]
        return tuple(map(np.array, (constants, pairs, changes, list(self.first.values()))))

    def on_rebop(self, rng, paths, duration):
        system = rebop.Gillespie()
        for reaction in self.reactions:
            system.add_reaction(*reaction)
        return [system.run(self.first, duration, 1, rng=rng) for _ in range(paths)]


# The genetic oscillator of Vilar, Kueh, Barkai and Leibler (2002). It has two genes (D), free or
# bound to the activator, their transcripts (M), the activator, the repressor and their complex.
OSCILLATOR = Chemistry(
    [
        (1, ["Da", "A"], ["Ba"]), (50, ["Ba"], ["Da", "A"]),
        (1, ["Dr", "A"], ["Br"]), (100, ["Br"], ["Dr", "A"]),
        (50, ["Da"], ["Da", "Ma"]), (500, ["Ba"], ["Ba", "Ma"]),
        (0.01, ["Dr"], ["Dr", "Mr"]), (50, ["Br"], ["Br", "Mr"]),
        (50, ["Ma"], ["Ma", "A"]), (5, ["Mr"], ["Mr", "R"]),
        (2, ["A", "R"], ["C"]), (1, ["C"], ["R"]),
        (10, ["Ma"], []), (0.5, ["Mr"], []), (1, ["A"], []), (0.2, ["R"], []),
    ],
    {"Da": 1, "Dr": 1} | dict.fromkeys(["Ba", "Br", "Ma", "Mr", "A", "R", "C"], 0),
)  # fmt: skip
CONSTANTS = OSCILLATOR.arrays()[0]


def _ring(links):
    """Monomers that enter and leave, and bind in pairs to their neighbours on a ring."""
    reactions, first = [], {}
    for i in range(links):
        own, neighbour, pair = f"X{i}", f"X{(i + 1) % links}", f"P{i}"
        reactions += [(0.002, [own, neighbour], [pair]), (0.2, [pair], [own, neighbour])]
        reactions += [(10, [], [own]), (0.1, [own], [])]
        first |= {own: 100, pair: 100}
    return Chemistry(reactions, first)


RING = _ring(25)
# Its two networks have as many events to within a percent.
_SIRS = {"I -> R": 1.0, "R -> S": 0.1}
STEADY = js.Network({"S + I -> 2 I": lambda x, params: 2e-4 * x["S"] * x["I"]} | _SIRS)
SEASONAL = js.Network(
    {"S + I -> 2 I": lambda x, params, t: 2e-4 * (1 + 0.1 * jnp.cos(t * 6.3)) * x["S"] * x["I"]}
    | _SIRS
)

AGES, DAYS, FIRST_CASES, CONTACT, RECOVERY = 16, 120, 5, 0.42, 0.2
PEOPLE = np.full(AGES, 6250)
_CLOSENESS = 0.6 ** abs(np.arange(AGES)[:, None] - np.arange(AGES))
MIXING = _CLOSENESS / _CLOSENESS.sum(1, keepdims=True) / PEOPLE


def by_hand(state, paths, duration, constants):
    """The oscillator's last counts, by Gillespie's method written as a step of `simulate`."""
    _, pairs, changes, first = OSCILLATOR.arrays()

    def event(state, x):
        time, counts = x
        amounts = counts.astype(float)
        products = [math.prod(amounts[i] for i in pair if i < len(first)) for pair in pairs]
        rates = constants * jnp.stack(products)
        state, wait = js.exponential(state, rate=rates.sum())
        state, reaction = js.categorical(state, rates)
        return state, (time + wait, counts + jnp.asarray(changes)[reaction])

    rule = {"steps": 10**8, "until": lambda x: x[0] > duration, "observe": lambda x: x[1]}
    return js.simulate(state, lambda s: (s, (0.0, first)), event, paths, **rule)[1].mean


def epidemic(state, replicas, contact):
    """The daily numbers that are still susceptible, with one leap for each day."""

    def infections(x, params):
        return params["contact"] * x["S"] * (MIXING @ x["I"])

    network = js.Network({"S -> I": infections, "I ->": RECOVERY})
    first = {"S": PEOPLE - FIRST_CASES, "I": np.full(AGES, FIRST_CASES)}
    return js.simulate(
        state,
        lambda state, params: (state, first),
        lambda state, x, params: network.leap(state, x, 1.0, params),
        replicas,
        steps=DAYS,
        snapshots=DAYS,
        params={"contact": contact},
        observe=lambda x, params: x["S"].sum(),
    )[1].mean


def rows(n):
    state, rng = js.seed(0), np.random.default_rng(0)

    def exact(name, chemistry, paths, duration):
        network = chemistry.network()

        def run(**options):
            return network.simulate(state, chemistry.first, paths, snapshots=[duration], **options)

        def events():
            counting = Chemistry(
                [(k, given, [*out, "events"]) for k, given, out in chemistry.reactions],
                chemistry.first | {"events": 0},
            )
            result = counting.network().simulate(state, counting.first, paths, snapshots=[duration])
            return paths * result[1].mean["events"][0]

        def contenders():
            found = {OURS: run, "next_reaction": lambda: run(algorithm="next_reaction")}
            if chemistry is OSCILLATOR:
                found["by hand"] = lambda: by_hand(state, paths, duration, CONSTANTS)
            if numba_studies:
                model = chemistry.arrays()
                found["Numba"] = lambda: numba_studies.gillespie(rng, paths, duration, *model)
            if rebop and len(chemistry.reactions) <= 100:  # it would take many minutes
                found["rebop"] = lambda: chemistry.on_rebop(rng, paths, duration)
            return found

        return Row(f"{name}, an event of {paths} path{'s' * (paths > 1)}", events, contenders)

    replicas, scale = max(n // 2**8, 2), n / 2**20

    def leaps():
        found = {OURS: lambda: epidemic(state, replicas, CONTACT)}
        if numba_studies:
            model = PEOPLE, FIRST_CASES, MIXING, np.ones(DAYS), -math.expm1(-RECOVERY)
            contacts = np.array([CONTACT])
            found["Numba"] = lambda: numba_studies.epidemic(rng, contacts, replicas, *model)
        return found

    def seasons(network):
        first = {"S": 5000, "I": 455, "R": 4545}
        return lambda: network.simulate(state, first, 512, snapshots=[20 * scale])

    def by_season():
        return {OURS: seasons(SEASONAL), "constant rates": seasons(STEADY)}

    sizes = [(1, 2000), (8, 400), (512, 20)]
    return [
        *(exact("oscillator", OSCILLATOR, paths, time * scale) for paths, time in sizes),
        exact("100 reactions", RING, 512, 10 * scale),
        exact("1,000 reactions", _ring(250), 1, 40 * scale),
        exact("1,000 reactions", _ring(250), 512, scale / 2),
        Row("seasonal epidemic, an event of 512 paths", 512 * 20 * scale * 3 * 455, by_season),
        Row("epidemic in 16 age groups, a leap", replicas * DAYS, leaps),
    ]
