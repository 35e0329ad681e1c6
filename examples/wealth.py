"""Three questions about the wealth exchange, each answered by a run."""

import numpy as np
from _common import save, size
from matplotlib.figure import Figure

import jaxsim as js
from jaxsim.experiments import gini, wealth

replicas, initial = size(100, 16), size(60, 10)

# Is there a formula? With debt, wealth is a shifted binomial that spreads for ever.
state, result = wealth(js.seed(0), replicas=replicas)
for name in ("above_start", "top_20", "top_10", "in_debt"):
    value, theory = np.mean(getattr(result, name)), getattr(result.theory, name)
    print(f"{name:12} {value:7.4f}, theory {theory:7.4f}")
save(js.plot.wealth(result), "wealth_with_debt")

# What changes without debt? Wealth settles, close to an exponential, whose Gini is 1/2.
state, result = wealth(
    state, initial=initial, steps=8 * initial**2, replicas=replicas, debt=False, snapshots=40
)
print(f"settled Gini {np.mean(result.gini):.3f}, theory {result.theory.gini:.3f}")
save(js.plot.wealth(result), "wealth_without_debt")

# Do the amount and the number of agents matter? Only the amount does: it sets the pace.
figure = Figure(layout="constrained")
panel = figure.add_subplot(xlabel="minutes / initial²", ylabel="Gini", title="One curve serves all")
for agents, start, debt in [
    (100, initial, False),
    (100, initial // 2, False),
    (400, initial // 2, False),
    (100, initial, True),
]:
    model = {"agents": agents, "initial": start, "steps": 4 * start**2, "debt": debt}
    state, result = wealth(state, **model, replicas=replicas, snapshots=50)
    label = f"{agents} agents with {start}, {'debt' if debt else 'no debt'}"
    panel.plot(np.asarray(result.times) / start**2, np.mean(gini(result.snapshots), 0), label=label)
panel.legend()
save(figure, "wealth_scaling")
