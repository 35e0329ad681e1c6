"""The classes that `replicate` and `simulate` return."""

from typing import Any

from ..._core.pytree import added, pytree, static
from .dataset import dataset_of
from .table import table_of


@pytree
class Estimate:
    """An estimate with its standard error, such as a result's `quantiles`.

    Attributes:
        value: The estimate, shaped like one replica's result.
        stderr: Its standard error, of the same shape.

    Examples:
        >>> import jaxsim as js
        >>> draw = lambda state: js.uniform(state)[1]
        >>> state, result = js.replicate(js.seed(0), draw, 9999, quantiles=[0.5])
        >>> result.quantiles.value.round(1).tolist()
        [0.5]
    """

    value: Any
    stderr: Any


@pytree
class Summary:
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
        difference: An `Estimate` of each row's mean less that of row 0, for common random numbers.
        derivative: A dict with an `Estimate` of the mean's derivative in each named parameter,
            whose axes come last.
        sweep: The swept values, as a dict.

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
    quantiles: Any = added()
    tails: Any = added()
    levels: Any = added()
    difference: Any = added()
    derivative: Any = added()
    sweep: Any = added()

    def __repr__(self) -> str:
        return table_of(self)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with the dimensions "sweep", "time" and "quantile", where they apply.

        Its variables are named after the fields, as in "mean" and "quantiles_stderr". If the result
        has several leaves, the leaf's name comes first, as in "infected_mean". The swept values are
        coordinates. This needs the package xarray.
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
