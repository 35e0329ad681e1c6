"""The value of information: is a treatment worth its price, and what would certainty be worth?

Each draw of the uncertain parameters follows its own patients under both strategies. The two
strategies share those patients, so that their difference has little noise. Different draws do not,
so that the patients' noise averages out over the draws.
"""

import numpy as np
from _common import size

import jaxsim as js

DRAWS, PATIENTS, PRICE, WORTH_OF_A_YEAR = size(1000, 400), size(1000, 500), 20_000, 30_000


def net_benefit(state, params):
    hazard, ratio = params["draw"]
    rate = hazard * ratio ** params["treated"]
    return WORTH_OF_A_YEAR * js.exponential(state, rate=rate)[1] - PRICE * params["treated"]


state, noise = js.normal(js.seed(0), shape=(DRAWS, 2))
draws = np.array([0.25, 0.8]) * np.exp(0.15 * np.asarray(noise))
rows = js.grid(draw=draws, treated=[0.0, 1.0])
state, result = js.replicate(state, net_benefit, PATIENTS, sweep=rows, common=["treated"])

gains, errors = (x.reshape(DRAWS, 2)[:, 1] for x in vars(result.difference).values())
exact = WORTH_OF_A_YEAR / draws[:, 0] * (1 / draws[:, 1] - 1) - PRICE
print("For these draws, by the patients' noise alone:")
error = np.hypot.reduce(errors) / DRAWS
print(f"  gain from treating {gains.mean():.0f} +- {error:.0f}, exact {exact.mean():.0f}")
# With certainty, the treatment would be withheld wherever it loses.
losses, error = -np.minimum(gains, 0), np.hypot.reduce(errors[gains < 0]) / DRAWS
exact_loss = -exact.clip(max=0).mean()
print(f"  value of certainty {losses.mean():.0f} +- {error:.0f}, exact {exact_loss:.0f}")
