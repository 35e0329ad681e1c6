"""The class that `particle_filter` returns."""

from typing import Any

import jax
import numpy as np

from ..._core.findings import HoldsFindings
from ..._core.pytree import added, pytree


@pytree
class Filtered(HoldsFindings):
    """What `particle_filter` returns.

    The arrays are NumPy's, except under a JAX transformation. If a particle has failed, every
    estimate is NaN from that row on, and the `particles` are invalid.

    Attributes:
        log_likelihood: The logarithm of an unbiased estimate of the likelihood of all the data.
        terms: Its part from each row, given the earlier ones. It is 0 for a row that was skipped.
        effective_size: At each row, the number of equally weighted particles that would be as good
            as the weighted ones. It is the square of the weights' sum over their sum of squares.
        mean: The mean of `observe` given the data up to each row, with the rows on a first axis.
        failed: The number of particles with a failed draw or a NaN score, in the first row that has
            any.
        particles: The x of each particle after the last row and its `reset`, on a first axis. They
            have equal weights and a random order, so any first part of them is a fair sample.
        times: The number of steps before each row.
        problems: A bit for each of the `findings`, so it is 0 if the filter has discovered nothing.

    Examples:
        >>> import jaxsim as js
        >>> score = lambda x, row: -((x - row) ** 2) / 2
        >>> _, fit = js.particle_filter(js.seed(0), js.normal, js.normal, score, 100, data=[1, 2])
        >>> fit.terms.shape, fit.particles.shape, int(fit.failed)
        ((2,), (100,), 0)
    """

    log_likelihood: Any
    terms: Any
    effective_size: Any
    mean: Any
    failed: Any
    particles: Any
    times: Any
    problems: Any = added(only_if_set=True)

    def __repr__(self) -> str:
        sizes = self.effective_size
        if not (isinstance(sizes, np.ndarray) and sizes.ndim == 1):
            return f"<Filtered, with terms of shape {getattr(self.terms, 'shape', None)}>"
        particles, row = len(jax.tree.leaves(self.particles)[0]), np.argmin(sizes)
        return (
            f"Log likelihood {self.log_likelihood:.2f} "
            f"of {len(sizes):,} row{'s' * (len(sizes) > 1)}, "
            f"by {particles:,} particle{'s' * (particles > 1)}\n"
            f"Effective size: median {np.median(sizes):,.0f}, least {sizes[row]:,.1f} at row {row}"
        )
