"""Statistical checks against SciPy, and states that give chosen words."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxsim.generators._bits import Bits
from jaxsim.generators._replay import Replay

# A right sampler fails one check in 100,000.
LEVEL = 1e-5


def fit(draws, law, bins=64):
    """The p-value of a chi-square test on cells of about equal probability."""
    draws = np.asarray(draws, float).ravel()
    edges = np.unique(law.ppf(np.arange(1, bins) / bins))
    edges = edges[law.sf(edges) * draws.size > 5]
    expected = np.diff([0, *law.cdf(edges), 1]) * draws.size
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert len(expected) > 1
    assert np.isfinite(draws).all()
    return stats.chisquare(observed, expected).pvalue


def frequencies_fit(draws, probabilities):
    """The p-value for draws of indices. One of probability 0 fails outright."""
    probabilities = np.asarray(probabilities, float) / np.sum(probabilities, dtype=float)
    observed = np.bincount(np.ravel(draws), minlength=len(probabilities))
    assert not observed[probabilities == 0].any()
    possible = probabilities > 0
    return stats.chisquare(observed[possible], probabilities[possible] * observed.sum()).pvalue


def replay(fractions):
    """A state whose uniforms are these integers over 2**64, round and round."""
    high, low = (
        np.array(x, np.uint32) for x in zip(*(divmod(f, 2**32) for f in fractions), strict=True)
    )
    return Replay(Bits(jnp.asarray(high), jnp.asarray(low)), jnp.asarray(True))


def same(actual, expected):
    """Integers exactly, and floats to the compiler's rounding."""
    if np.asarray(expected).dtype.kind == "f":
        np.testing.assert_allclose(actual, expected, rtol=2e-5, atol=1e-6, equal_nan=False)
    else:
        np.testing.assert_array_equal(actual, expected)


@contextlib.contextmanager
def compilations():
    """A list of the programs compiled within."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def host_calls(function, *arguments):
    """Lower for CUDA and TPU, and list the calls that would leave the device."""
    flat = jax.jit(lambda *given: jax.tree.leaves(function(*given)))
    leaves, structure = jax.tree.flatten(arguments)
    plain = jax.jit(lambda *leaves: flat(*jax.tree.unflatten(structure, leaves)))
    module = jax.export.export(plain, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    return re.findall(r"@\w*callback\w*|stablehlo\.(?:send|recv|infeed|outfeed)", module)
