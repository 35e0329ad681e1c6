"""Continuous laws by affine maps, inversion, sums and rejection."""

import jax.numpy as jnp
import numpy as np
from _common import save, size
from scipy import stats

import jaxsim as js
from jaxsim import transforms


def hat(x):
    return 1 - abs(x)


def jump_then_flat(x):
    """An atom of 1/2 at 0, then nothing until a uniform on [1, 2]."""
    return jnp.where(x < 0, 0, 0.5 + jnp.clip(x - 1, 0, 1) / 2)


n = size(100_000, 5_000)
state, u = js.uniform(js.seed(0), shape=n)
state, rows = js.uniform(state, shape=(n, 3))
state, (accepted, info) = js.rejection(state, hat, (-1, 1), 1, info=True, shape=n)
candidates, keep = transforms.accept_in_box(rows[:, 0], rows[:, 1], hat, (-1, 1), 1)
gamma = transforms.gamma(u, 2.5)  # solves F(x) = u

for name, draws, law in [
    ("uniform", transforms.uniform(u, -5, 5), stats.uniform(-5, 10)),
    ("normal", transforms.normal(u, 100, 10), stats.norm(100, 10)),
    ("exponential", transforms.exponential(u, rate=2), stats.expon(scale=0.5)),
    ("cube root", transforms.power(u, 3), stats.powerlaw(3)),
    ("gamma by inversion", gamma, stats.gamma(2.5)),
    ("gamma as a sum", transforms.gamma_by_sum(rows), stats.gamma(3)),
    ("cdf of its own draws", stats.gamma(2.5).cdf(gamma), stats.uniform()),
    ("hat by masking", candidates[keep], stats.triang(0.5, -1, 2)),
    ("hat by rejection", accepted, stats.triang(0.5, -1, 2)),
]:
    fit = js.diagnostics.goodness_of_fit(draws, cdf=law.cdf)
    print(f"{name:21} mean {np.mean(draws):7.3f}, theory {law.mean():7.3f}, p = {fit.p_value:.3g}")
    if name in ("uniform", "normal", "exponential", "cube root", "hat by rejection"):
        save(js.plot.histogram(draws, cdf=law.cdf, title=name), name.replace(" ", "_"))

print(f"rejection used {2 * info.candidates} uniforms and accepted {info.acceptance_rate:.1%}")
print("generalised inverse:", transforms.generalized_inverse([0.25, 0.5, 0.75], jump_then_flat))
