"""The class that the estimators of rare events return."""

from typing import Any

from .._core.findings import HoldsFindings
from .._core.pytree import added, pytree


@pytree
class Probability(HoldsFindings):
    """What `exceedance_probability` and `hitting_probability` return.

    Its numbers are NumPy's float64, whatever JAX's mode.

    Attributes:
        value: The estimate, which is unbiased. It is 0 if no particle reached the level.
        stderr: Its standard error, from independent repeats.
        log_value: The natural logarithm of `value`.
        upper_bound: A bound that holds with about 97.5% confidence, even if `value` is 0.
        levels: The levels that the pilot run chose. The last is the one asked for, if it got there.
        repeats: How many independent repeats ran.
        particles: How many particles each had.
        problems: A bit for each of the `findings`, so it is 0 if the run has discovered nothing.

    Examples:
        >>> import jaxsim as js
        >>> state, tail = js.exceedance_probability(js.seed(0), lambda s: js.normal(s)[1], 5.0)
        >>> f"{tail.value:.0e}", bool(tail.stderr <= 0.05 * tail.value)
        ('3e-07', True)
    """

    value: Any
    stderr: Any
    log_value: Any
    upper_bound: Any
    levels: Any
    repeats: Any
    particles: Any
    problems: Any = added(only_if_set=True)

    def __repr__(self) -> str:
        if self.value == 0:
            lines = [f"probability below {self.upper_bound:.2g}: no particle reached the level"]
        else:
            lines = [
                f"probability {self.value:.4g}, with a standard error of {self.stderr:.2g}",
                f"repeats: {self.repeats}, particles: {self.particles}, levels: {len(self.levels)}",
            ]
        kinds = ", ".join(x.kind for x in self.findings)
        return "\n".join([*lines, *[f"findings: {kinds}"] * bool(kinds)])
