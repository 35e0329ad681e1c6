"""A year's insurance losses: the value at risk and the expected shortfall, beside an FFT's."""

import numpy as np
from _common import save, size
from scipy import stats

import jaxsim as js

CLAIMS_A_YEAR, LEVEL, SPREADS = 10.0, 0.995, [1.0, 1.25, 1.5]


def start(state, params):
    state, claims = js.poisson(state, CLAIMS_A_YEAR)
    return state, {"claims": claims, "loss": 0.0}


def pay(state, x, params):
    state, claim = js.lognormal(state, 0.0, params["spread"])
    return state, {"claims": x["claims"] - 1, "loss": x["loss"] + claim}


def by_fft(spread, width=0.02, points=2**20):
    """The claims are rounded to a grid, on which a compound Poisson law has a simple transform."""
    grid = width * np.arange(points)
    claim = np.diff(stats.lognorm.cdf(grid + width / 2, spread), prepend=0)
    year = np.fft.irfft(np.exp(CLAIMS_A_YEAR * (np.fft.rfft(claim) - 1)))
    at_risk = grid[np.searchsorted(year.cumsum(), LEVEL)]
    return at_risk, at_risk + year @ np.maximum(grid - at_risk, 0) / (1 - LEVEL)


_, result = js.simulate(
    js.seed(0),
    start,
    pay,
    size(10**7, 10**5),
    steps=1000,
    until=lambda x, params: x["claims"] == 0,
    observe=lambda x, params: x["loss"],
    sweep={"spread": SPREADS},
    quantiles=[LEVEL],
)
estimates = {"value at risk": result.quantiles, "expected shortfall": result.tails}
for row, spread in enumerate(SPREADS):
    for (name, estimate), exact in zip(estimates.items(), by_fft(spread), strict=True):
        value, error = estimate.value[row, 0], estimate.stderr[row, 0]
        print(f"spread {spread}: {name} {value:.2f} +- {error:.2f}, exact {exact:.2f}")
save(js.plot.sweep(result, estimate="tails"), "insurance")
