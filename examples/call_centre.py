"""A day at a call centre, whose calls arrive at a rate that varies by the hour.

Callers who find every agent busy wait, and some hang up. The study finds the mean queue in each
hour, and the share of the day's calls that is lost, for three sizes of staff.
"""

import jax.numpy as jnp
import numpy as np
from _common import save, size
from scipy.linalg import expm

import jaxsim as js

# All rates are per hour. A call takes 5 minutes, and a caller waits for 3 on average.
ARRIVALS = np.array([40, 90, 130, 120, 80, 70, 100, 110, 70, 30])
SERVICE, IMPATIENCE, STAFF = 12.0, 20.0, [8, 10, 12]
HOURS = np.arange(len(ARRIVALS))


def waiting(x, params):
    return jnp.maximum(x["present"] - params["agents"], 0)


centre = js.Network(
    {
        "-> present + calls": "arrivals",
        "present ->": lambda x, params: SERVICE * (x["present"] - waiting(x, params)),
        "present -> lost": lambda x, params: IMPATIENCE * waiting(x, params),
    }
)


def exact_share_lost(agents, most=80):
    """Solve the master equation of the callers present, with one more entry for those lost."""
    present = np.arange(most)
    leaving = IMPATIENCE * np.maximum(present - agents, 0)
    down = SERVICE * np.minimum(present, agents) + leaving
    chances = np.eye(most + 1)[0]
    for rate in ARRIVALS:
        moves = np.diag(np.full(most - 1, rate), 1) + np.diag(down[1:], -1)
        generator = np.zeros((most + 1, most + 1))
        generator[:most] = np.column_stack([moves - np.diag(moves.sum(1)), leaving])
        chances = chances @ expm(generator)
    return chances[-1] / ARRIVALS.sum()


_, result = centre.simulate(
    js.seed(0),
    {"present": 0, "calls": 0, "lost": 0},
    size(20_000, 2000),
    snapshots=HOURS + 1,
    inputs={"arrivals": ARRIVALS},
    input_times=HOURS,
    sweep={"agents": STAFF},
    observe={
        "queue": js.time_average(waiting),
        "calls": lambda x: x["calls"],
        "lost": lambda x: x["lost"],
    },
    joint=True,
)
share = result.estimate(lambda mean: mean["lost"][:, -1] / mean["calls"][:, -1])
for agents, value, error in zip(STAFF, share.value, share.stderr, strict=True):
    print(f"{agents} agents lose {value:.4f} +- {error:.4f}, exact {exact_share_lost(agents):.4f}")
save(js.plot.trajectories(result), "call_centre")
