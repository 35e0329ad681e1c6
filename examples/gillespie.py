"""Births, deaths and immigration in continuous time, by Gillespie's method.

Without immigration the population can die out. All its rates are then zero, and it stays at zero.
"""

import numpy as np
from _common import save, size
from scipy.linalg import expm

import jaxsim as js

FOUNDERS, TIMES = 5, np.linspace(0, 10, 41)
RATES, IMMIGRATION = {"birth": 0.8, "death": 1.0}, [0.0, 2.0]

population = js.Network({"N -> 2 N": "birth", "N ->": "death", "-> N": "immigration"})


def exact_moments(time, birth, death, immigration):
    """The rates are linear in the size, so 1, E[n] and E[n**2] follow linear equations."""
    growth = birth - death
    matrix = [
        [0, 0, 0],
        [immigration, growth, 0],
        [immigration, birth + death + 2 * immigration, 2 * growth],
    ]
    _, mean, square = expm(time * np.array(matrix)) @ [1, FOUNDERS, FOUNDERS**2]
    return mean, square - mean**2


def exact_extinction(time, birth, death):
    """Without immigration, each founder's line dies out by itself."""
    factor = np.exp((birth - death) * time)
    return (death * (factor - 1) / (birth * factor - death)) ** FOUNDERS


_, result = population.simulate(
    js.seed(0),
    {"N": FOUNDERS},
    size(100_000, 20_000),
    params=RATES,
    sweep={"immigration": IMMIGRATION},
    snapshots=TIMES,
    observe=lambda x: {"size": x["N"], "extinct": x["N"] == 0},
)
for row, immigration in enumerate(IMMIGRATION):
    mean, variance = exact_moments(TIMES[-1], **RATES, immigration=immigration)
    print(f"immigration {immigration}: mean {result.mean['size'][row, -1]:.3f}, exact {mean:.3f}")
    print(f"    variance {result.variance['size'][row, -1]:.2f}, exact {variance:.2f}")
print(
    f"extinct {result.mean['extinct'][0, -1]:.4f}, exact {exact_extinction(TIMES[-1], **RATES):.4f}"
)
save(js.plot.trajectories(result), "gillespie")
