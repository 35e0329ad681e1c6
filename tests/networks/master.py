"""The master equation of a small network, solved by SciPy, and a test of counts against it."""

import numpy as np
from scipy import stats
from scipy.linalg import expm

import jaxsim as js

# It has a dimer, a catalyst, a batch, a rate that is a function, and two reactions of one equation.
NETWORK = js.Network(
    [
        ("2 A -> B", "bind"),
        ("B -> 2 A", 0.7),
        ("A + B -> B + C", 0.15),
        ("C -> A", lambda x, params: 2 * x["C"] / (1 + x["C"])),
        ("C -> A", 0.1),
    ]
)
FIRST, BIND = {"A": 7, "B": 0, "C": 0}, 0.3


def jumps(a, b, c, bind=BIND):
    return [
        ((a - 2, b + 1, c), bind * a * (a - 1) / 2),
        ((a + 2, b - 1, c), 0.7 * b),
        ((a - 1, b, c + 1), 0.15 * a * b),
        ((a + 1, b, c - 1), 2 * c / (1 + c) + 0.1 * c),
    ]


def law(first, *phases):
    """Each state's probability after some phases, of a duration and a function like `jumps`."""
    states = [tuple(first)]
    for state in states:
        reached = (to for _, own in phases for to, rate in own(*state) if rate)
        states += [to for to in dict.fromkeys(reached) if to not in states]
    chances = np.eye(len(states))[0]
    for duration, own in phases:
        generator = np.zeros((len(states), len(states)))
        for i, state in enumerate(states):
            for to, rate in own(*state):
                if rate:
                    generator[i, states.index(to)] += rate
                    generator[i, i] -= rate
        chances = chances @ expm(generator * duration)
    return dict(zip(states, chances, strict=True))


def frequencies(columns, expected):
    rows, counts = np.unique(np.column_stack(columns), axis=0, return_counts=True)
    seen = dict(zip(map(tuple, rows.tolist()), counts, strict=True))
    assert seen.keys() <= expected.keys()
    return np.array([seen.get(state, 0) for state in expected])


def p_value(columns, expected):
    """Of a chi-square test, with the rare states pooled."""
    observed = frequencies(columns, expected)
    wanted = np.array([*expected.values()]) * observed.sum()
    rare = wanted <= max(10, wanted.min())
    observed, wanted = (np.hstack([x[~rare], x[rare].sum()]) for x in (observed, wanted))
    return stats.chisquare(observed, wanted).pvalue
