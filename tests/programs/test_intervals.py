"""Bounds on a function hold at every point of an interval, and close in as that shrinks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from jaxsim._programs.intervals import bounds_of
from jaxsim._programs.lanes.shapes import Unsupported

pytestmark = pytest.mark.usefixtures("quick_compiler")
KNOTS = np.array([-3, -1, 0, 0.1, 0.15, 2, 4], np.float32)
VALUES = np.array([1, -2, 0, 9, 0.5, 3, -1], np.float32)


def table(values=VALUES):
    return jnp.asarray(values)


FUNCTIONS = {
    "arithmetic": lambda t: (t - 1) * (2 - t) / (3 + t * t) - t,
    "poles": lambda t: jnp.stack([1 / (1 - t), (t + 1) ** -3, t**-2.0, jnp.tan(t), 0 / t]),
    "powers": lambda t: jnp.stack([t**2, t**3, (t - 1) ** 2.0, 0.5**t, abs(t) ** t, jnp.cosh(t)]),
    "waves": lambda t: 1 + jnp.sin(7 * t) * jnp.cos(t * t),
    "a pulse": lambda t: stats.norm.pdf(t, 1, 0.01) + stats.gamma.pdf(t, 3),
    "smooth steps": lambda t: jax.nn.softplus(t) * jax.nn.sigmoid(-t) - special.erfc(t),
    "domains": lambda t: jnp.where(t > 1, jnp.sqrt(t - 1), jnp.nan_to_num(jnp.log(t + 4.8), nan=7)),
    "the nearest": lambda t: table()[jnp.argmin(abs(t - KNOTS))],
    "logic": lambda t: 2.0 * ((t > 1) & ~(t >= 2) | (jnp.floor(t) == -2)) + jnp.heaviside(t, 0.5),
    "a cast to bool": lambda t: jnp.round(t).astype(bool) * 1.0,
    "remainders": lambda t: jnp.stack([t % 1.5, t % -0.7, jnp.fmod(t, 0.9), t // 0.6]),
    "whole numbers": lambda t: (t.astype(int) % 3 + t.astype(int) // 2) * 1.0,
    "a table": lambda t: table()[jnp.floor(2 * t).astype(int) % 7],
    "two indices": lambda t: table(np.outer(VALUES, KNOTS))[t.astype(int), (t * t).astype(int)],
    "a search": lambda t: (table() * t)[jnp.searchsorted(KNOTS, t, "right") - 1],
    "interp": lambda t: jnp.interp(t, KNOTS, VALUES) + jnp.interp(-t, KNOTS, VALUES, 5.0, -5.0),
    "periodic interp": lambda t: jnp.interp(t, KNOTS[1:-1], VALUES[1:-1], period=3.5),
    "a series": lambda t: VALUES @ jnp.cos(KNOTS * t) + jnp.polyval(table()[:4], t),
    "branches": lambda t: lax.switch(t.astype(int), [jnp.exp, lambda t: 9 - t, jnp.tanh], t),
    "pieces": lambda t: jnp.piecewise(t, [t < 0, t > 2], [jnp.negative, 5.0, jnp.square]),
    "an update": lambda t: jnp.zeros(3).at[1].set(t).at[2].add(-t).cumsum().max(),
    "a constant": lambda t: jnp.float32(3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_bounds_hold_and_close_in(name):
    function, rng = FUNCTIONS[name], np.random.default_rng(43)
    low, width = rng.uniform(-5, 5, 3000), np.repeat([4, 0.3, 1e-5], 1000) * rng.random(3000)
    points = (low[:, None] + width[:, None] * np.linspace(0, 1, 200)).astype(np.float32)

    def both(points):
        return jax.vmap(function)(points), bounds_of(function, points[0], points[-1])

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        values, (least, most) = jax.tree.map(np.asarray, jax.jit(jax.vmap(both))(points))
    with np.errstate(invalid="ignore"):
        slack = 1e-5 * (1 + abs(values))
        assert not np.any(values > most[:, None] + slack)
        assert not np.any(values < least[:, None] - slack)
        assert np.mean((most - least < 100 * slack[:, 0])[2000:]) > 0.95


@pytest.mark.parametrize("wave", [np.sin, np.cos])
def test_rough_bounds_on_a_wave_hold_without_any_slack(wave):
    x = np.float32(np.random.default_rng(0).normal(size=10**6) * np.logspace(-9, 7, 10**6))
    low, high = jax.jit(lambda x: bounds_of(getattr(jnp, wave.__name__), x, x, True))(x)
    exact, low, high = wave(x.astype(float)), np.asarray(low), np.asarray(high)
    assert np.all((low <= exact) & (exact <= high)) and np.all(high - low < 3e-6 + 1e-6 * abs(x))


def test_an_operation_without_a_rule_is_named():
    with pytest.raises(Unsupported) as caught:
        bounds_of(lambda t: special.gammaln(3.0) * special.digamma(t), *jnp.array([1.0, 2.0]))
    assert "digamma" in caught.value.describe() and "test_intervals.py" in caught.value.describe()
