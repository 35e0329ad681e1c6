"""Simple random walks in one and two dimensions."""

import numpy as np
from _common import save, size

import jaxsim as js

state = js.seed(0)
for dim, steps in [(1, 1000), (2, 100), (2, 1000)]:
    state, result = js.experiments.walk(
        state, walkers=size(10_000, 500), steps=steps, dim=dim, paths=True
    )
    squared = np.square(result.final).sum(1).mean()
    print(f"{dim}-D, {steps} steps: mean squared distance {squared:.1f}")
    save(js.plot.walk(result), f"walk_{dim}d_{steps}")
