"""The classes that `replicate` and `simulate` return."""

from collections.abc import Callable
from typing import Any

from ..._core.findings import HoldsFindings
from ..._core.pytree import added, pytree, static
from ..statistics.estimate import Estimate
from .dataset import dataset_of
from .joint import estimate_of
from .table import table_of


@pytree
class Summary(HoldsFindings):
    """What `replicate` returns. Printed, it is a table of the estimates and their errors.

    The arrays are NumPy's, with the statistics in float64, except under a JAX transformation. With
    a sweep, each of them has a first axis of rows. A field that was not asked for is None.

    Attributes:
        count: The number of replicas, in each row.
        mean: The mean, shaped like one replica's result.
        variance: The variance of one replica, which divides by count - 1.
        stderr: The standard error of the mean.
        invalid: How many replicas gave NaN, an infinity or the marker of a failed integer draw.
            The estimates are NaN wherever there is one, except for quantiles beside infinities.
        histogram: The counts in each bin, on a last axis.
        values: Every replica's result, on a first axis.
        failed: The number of replicas in which any draw had a bad parameter. They still count in
            the mean. It is None in a result that was stored by a release without it.
        quantiles: An `Estimate` of each quantile, on a last axis.
        tails: An `Estimate` of the mean beyond each quantile, on a last axis.
        levels: The levels of those quantiles.
        difference: An `Estimate` of each row's mean less that of the first row with the same
            random numbers.
        derivative: A dict with an `Estimate` of the mean's derivative in each named parameter,
            whose axes come last.
        sweep: The swept values and their `Labels`, as a dict.
        selected: With `where`, the number of replicas that the estimates are made from.
        joint: With `joint=True`, a few dozen draws from the error of `mean`, on a last axis.
        problems: A bit for each of the `findings`, so it is 0 if the run has discovered nothing.

    Examples:
        >>> import jaxsim as js
        >>> state, summary = js.replicate(js.seed(0), lambda state: js.uniform(state)[1], 9999)
        >>> summary.count, round(float(summary.mean), 1), summary.failed
        (9999, 0.5, 0)
    """

    count: int = static()
    mean: Any
    variance: Any
    stderr: Any
    invalid: Any
    histogram: Any
    values: Any
    failed: Any = added()
    quantiles: Estimate | None = added(printed_as="quantile", per_level=True)
    tails: Estimate | None = added(printed_as=None, per_level=True)
    levels: Any = added()
    difference: Estimate | None = added()
    derivative: dict[Any, Estimate] | None = added(printed_as="d/d")
    sweep: dict[Any, Any] | None = added()
    selected: Any = added(only_if_set=True)
    joint: Any = added(only_if_set=True)
    problems: Any = added(only_if_set=True)

    def __repr__(self) -> str:
        return table_of(self)

    def estimate(
        self, fn: Callable[[Any], Any], controls: Callable[[Any], Any] | None = None
    ) -> Estimate:
        """A function of the means, such as a ratio, with its standard error. It needs `joint=True`.

        The error allows for the correlations between leaves, snapshots and rows, and within
        antithetic or Sobol groups. There is a warning if `fn` is far from linear within the means'
        errors, as at a kink or with a denominator near zero. Under `jit` the error is then NaN.

        Args:
            fn: Maps a pytree like `mean`, with any rows and snapshots, to any pytree of numbers.
                Outside `jit` it gets float64 arrays, and may use NumPy.
            controls: Maps the means to a pytree of control variates, whose true value is zero. Each
                element of the estimate is corrected by a regression on all of them. If one is
                plainly not zero there is a warning, and no correction.

        Returns:
            An `Estimate` of `fn(mean)`.

        Raises:
            ValueError: If the run did not have `joint=True`, or there are over 31 distinct
                controls, or 15 with Sobol replicas.

        Examples:
            >>> import jaxsim as js
            >>> def calls(state):
            ...     state, made = js.poisson(state, 20.0)
            ...     return {"made": made, "lost": js.binomial(state, made, 0.25)[1]}
            >>> state, result = js.replicate(js.seed(0), calls, 9999, joint=True)
            >>> round(float(result.estimate(lambda x: x["lost"] / x["made"]).value), 2)
            0.25
        """
        return estimate_of(fn, controls, self.mean, self.joint)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with the dimensions "sweep", "time" and "quantile", where they apply.

        Its variables are named after the fields, as in "mean" and "quantiles_stderr". If the result
        has several leaves, the leaf's name comes first, as in "infected_mean". The swept values and
        labels are coordinates. A `grid` has a dimension for each name in place of "sweep". This
        needs the package xarray.
        """
        return dataset_of(self)


@pytree
class Simulation(Summary):
    """What `simulate` returns: a `Summary`, with two more fields.

    Attributes:
        unfinished: The number of replicas that ran out of steps before they had ended.
        times: The steps of the snapshots, or as floats their times on the clock. They are the first
            axis of one replica's result. Without snapshots this is None.

    Examples:
        >>> import jaxsim as js
        >>> state, walks = js.simulate(js.seed(0), js.normal, js.normal, 9, steps=4, snapshots=2)
        >>> walks.times.tolist(), walks.mean.shape
        ([2, 4], (2,))
    """

    unfinished: Any
    times: Any
