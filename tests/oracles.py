"""Statistical checks against SciPy, and states that give chosen words."""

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
