"""Rates that read the time, against their integrals and the master equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import erf

import jaxsim as js
from tests.networks.master import law, p_value

pytestmark = pytest.mark.usefixtures("quick_compiler")
S = js.seed(43)
KNOTS, HEIGHTS = np.array([0, 3, 3.5, 4, 8, 10.0]), np.array([1, 0, 9, 0, 0, 4.0])
# Each rate of arrivals, and its integral from 0 to 10.
ARRIVALS = {
    "season": (lambda t: 2 + 2 * jnp.sin(3 * t), 20 + 2 * (1 - np.cos(30)) / 3),
    "late": (lambda t: jnp.maximum(t - 7, 0), 4.5),
    "growth": (lambda t: jnp.exp(t - 7), np.exp(3) - np.exp(-7)),
    "pole": (lambda t: 1 / (10.001 - t), np.log(10001)),
    "jump": (lambda t: jnp.where((t > 6) & (t < 6.0625), 100.0, 0), 6.25),
    "pulse": (lambda t: 3e3 * jnp.exp(-(((t - 4.3) * 1e3) ** 2)), 3 * np.sqrt(np.pi) * erf(9)),
    "shifts": (lambda t: jnp.array([0, 3.0, 1])[(t // 1).astype(int) % 3], 12),
    "data": (lambda t: jnp.interp(t, KNOTS, HEIGHTS), np.trapezoid(HEIGHTS, KNOTS)),
}
NETWORK = js.Network(
    {f"-> {name}": lambda x, params, t, f=f: f(t) for name, (f, _) in ARRIVALS.items()}
)


def poisson_p_value(counts, mean):
    return p_value([counts], {(n,): stats.poisson.pmf(n, mean) for n in range(200)})


@pytest.mark.parametrize("way", ["direct", "next_reaction", "advance", "x64"])
def test_arrivals_are_poisson_with_the_integral_of_their_rate(way):
    first = dict.fromkeys(ARRIVALS, 0)
    if way == "advance":

        def step(state, x, time):
            return NETWORK.advance(state, x, 2.5, time=time)

        times = np.arange(4) * 2.5
        values = js.simulate(S, lambda s: (s, first), step, 20_000, inputs=times, keep=True)[
            1
        ].values
    else:
        options = {"algorithm": "direct" if way == "x64" else way, "keep": True, "steps": 1500}
        with jax.enable_x64(way == "x64"):
            result = NETWORK.simulate(S, first, 20_000, snapshots=[10], **options)[1]
        values = {name: x[:, 0] for name, x in result.values.items()}
    for name, (_, mean) in ARRIVALS.items():
        assert poisson_p_value(values[name], mean) > 1e-3, name
        assert poisson_p_value(values[name], 1.03 * mean) < 1e-4, name


def infections(x, params, t):
    return params["beta"] * (1 + jnp.cos(2 * t)) * x["S"] * x["I"]


@pytest.mark.parametrize("algorithm", ["direct", "next_reaction"])
def test_a_seasonal_epidemic_in_two_towns_follows_the_master_equation(algorithm):
    def expected(beta):
        def jumps(t):
            contact = beta * (1 + np.cos(2 * t))
            return lambda s, i: [((s - 1, i + 1), contact * s * i), ((s, i - 1), 0.5 * i)]

        return law((6, 2), *((0.02, jumps(t)) for t in np.arange(0.01, 3, 0.02)))

    network = js.Network({"S + I -> 2 I": infections, "I ->": 0.5})
    options = {"snapshots": [3], "params": {"beta": np.array([0.1, 0.2])}, "algorithm": algorithm}
    x = network.simulate(S, {"S": [6, 6], "I": 2}, 30_000, keep=True, **options)[1].values
    for town, beta in enumerate([0.1, 0.2]):
        columns = x["S"][:, 0, town], x["I"][:, 0, town]
        assert p_value(columns, expected(beta)) > 1e-3 > p_value(columns, expected(1.06 * beta))


def test_a_rate_without_limit_empties_a_population_by_its_pole():
    network = js.Network({"A ->": lambda x, params, t: x["A"] / (1 - t)})
    result = network.simulate(S, {"A": 10}, 2000, snapshots=[0.5, 0.99, 1, 2])[1]
    assert np.all(abs(result.mean["A"] - [5, 0.1, 0, 0]) <= 4 * result.stderr["A"])


def test_a_third_argument_with_a_default_is_not_the_time():
    network = js.Network({"-> A": lambda x, params, k=1e6: k, "-> B": lambda x, params, t: 1e5 * t})
    x = network.leap(S, {"A": 0, "B": 0}, 1.0, time=20)[1]
    assert [round(int(x[name]) / 1e6, 1) for name in "AB"] == [1, 2]


@pytest.mark.parametrize("rate", [lambda t: 3 - t, lambda t: jnp.sqrt(3 - t)])
def test_a_rate_that_turns_invalid_fails_from_then_on(rate):
    network = js.Network({"-> A": lambda x, params, t: 10 * rate(t)})
    assert network.advance(S, {"A": 0}, 2.99)[1]["A"] > 0
    with pytest.raises(ValueError, match="the rate of '-> A' is negative or not finite"):
        network.advance(S, {"A": 0}, 3.01)


def test_an_operation_that_cannot_be_bounded_is_refused_with_a_way_out():
    network = js.Network({"-> A": lambda x, params, t: jax.scipy.special.gammaln(3 + t)})
    with pytest.raises(ValueError, match=r"'-> A' passes the time to lgamma.*jnp.interp"):
        network.advance(S, {"A": 0}, 1.0)
    with pytest.raises(ValueError, match="time must be from 0"):
        network.leap(S, {"A": 0}, 1.0, time=-1)
