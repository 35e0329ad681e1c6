"""The classes that the methods of fitting return."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.findings import HoldsFindings
from .._core.pytree import added, pytree, static
from ..batch import Estimate, aligned, value_of
from ._free import labels_of


def by_element(arrays: dict[Any, Any], leading: int = 0) -> dict[str, np.ndarray]:
    """Each element by its label. The arrays have so many `leading` axes before their own."""
    labels = labels_of({name: np.shape(x)[leading:] for name, x in arrays.items()})
    columns = (np.reshape(x, (*np.shape(x)[:leading], -1)) for x in arrays.values())
    return dict(zip(labels, (y for x in columns for y in np.moveaxis(x, -1, 0)), strict=True))


def _text(result: Any, title: str, lines: Sequence[Sequence[str]], *footer: str) -> str:
    kinds = ", ".join(x.kind for x in result.findings)
    return "\n".join([title, *aligned(lines, 1), *footer, *[f"findings: {kinds}"] * bool(kinds)])


@pytree
class Fit(HoldsFindings):
    """What `StateSpaceModel.fit` returns. Printed, it is a table of the estimates.

    Attributes:
        params: All the params, with the free ones at the maximum.
        log_likelihood: An `Estimate` of the log likelihood there, from new filters.
        converged: Whether most of the independent starts ended at that maximum, and none at
            another that is as high.
        trace: By name, each free parameter with the axes [starts, iterations].
        trace_log_likelihood: The log likelihood of each iteration, with the same axes. It is that
            of the model with jittered parameters, so it only shows the progress.
        scores: The log likelihood where each start ended.
        agreeing: How many starts ended at the maximum.
        particles: How many particles the last filters had.
        free: The bounds of the free parameters.
        ends: Where each start ended, on the unbounded scale of the searches. It is for `interval`.
        covariance: A rough covariance of the estimates on that scale. It is for `interval` too.
        order: The names of the free parameters, in the order of those two.
        problems: A bit for each of the `findings`, so it is 0 if the fit has discovered nothing.

    Examples:
        >>> import jaxsim as js
        >>> step = lambda state, x, params: js.normal(state, x + params["drift"])
        >>> score = lambda x, row, params: -((x - row) ** 2) / 2
        >>> model = js.StateSpaceModel(lambda state, _: (state, 0.0), step, score, data=[2, 4, 6])
        >>> state, fit = model.fit(js.seed(0), {"drift": 1.0}, {"drift": (-9, 9)})
        >>> round(fit.params["drift"]), fit.converged
        (2, True)
    """

    params: Any
    log_likelihood: Estimate
    converged: Any
    trace: dict[Any, Any]
    trace_log_likelihood: Any
    scores: Any
    agreeing: Any
    particles: Any
    free: dict[Any, Any]
    ends: Any
    covariance: Any
    order: tuple[Any, ...] = static()
    problems: Any = added(only_if_set=True)

    @property
    def estimates(self) -> dict[str, Any]:
        """Each free element's estimate, by a name such as "rate" or "rates[0]"."""
        return by_element({name: value_of(self.params, name) for name in self.order})

    def __repr__(self) -> str:
        low, high = (by_element({x: y[i] for x, y in self.free.items()}) for i in (0, 1))
        lines = [[x, f"{y:.5g}", f"{low[x]:g}", f"{high[x]:g}"] for x, y in self.estimates.items()]
        (starts, iterations), found = self.trace_log_likelihood.shape, self.log_likelihood
        return _text(
            self,
            f"Fit by {iterations:,} iterations of {starts} starts, "
            f"with {self.particles:,} particles",
            [["parameter", "estimate", "lower bound", "upper bound"], *lines],
            f"log likelihood {found.value:.2f}, with a standard error of {found.stderr:.2f}",
            "NOT " * (not self.converged) + f"converged: {self.agreeing} of {starts} starts agree",
        )


@pytree
class Profile(HoldsFindings):
    """What `StateSpaceModel.interval` returns. Printed, it is a table with the interval.

    Attributes:
        low: The lower end of the confidence interval, or the bound if the data do not fix that end.
        high: The upper end, in the same way.
        estimate: The parameter's value in the fit.
        level: The confidence level.
        bounds: The parameter's bounds.
        values: The values of the parameter at which the others were maximised, in rising order.
        log_likelihood: The profile's log likelihood at each of them.
        stderr: Its standard error at each of them.
        curve: The smoothed profile, as a pair of values and log likelihoods.
        cutoff: The log likelihood at the ends of the interval, before the allowance for noise.
        particles: How many particles the filters had.
        name: The name of the parameter.
        problems: A bit for each of the `findings`, so it is 0 if nothing has been discovered.

    Examples:
        >>> import jaxsim as js
        >>> step = lambda state, x, params: js.normal(state, x + params["drift"])
        >>> score = lambda x, row, params: -((x - row) ** 2) / 2
        >>> model = js.StateSpaceModel(lambda state, _: (state, 0.0), step, score, data=[2, 4, 6])
        >>> state, fit = model.fit(js.seed(0), {"drift": 1.0}, {"drift": (-9, 9)})
        >>> state, profile = model.interval(state, fit, "drift")
        >>> round(profile.low), round(profile.high)
        (1, 3)
    """

    low: Any
    high: Any
    estimate: Any
    level: Any
    bounds: Any
    values: Any
    log_likelihood: Any
    stderr: Any
    curve: Any
    cutoff: Any
    particles: Any
    name: str = static()
    problems: Any = added(only_if_set=True)

    def __repr__(self) -> str:
        ends = zip(("lower", "upper"), (self.low, self.high), self.bounds, strict=True)
        return _text(
            self,
            f"{100 * self.level:g}% interval from a profile of {len(self.values)} points, "
            f"with {self.particles:,} particles",
            [
                ["parameter", "estimate", "low", "high"],
                [self.name, *(f"{x:.5g}" for x in (self.estimate, self.low, self.high))],
            ],
            *(f"the data do not fix the {x} end, so it is the bound" for x, a, b in ends if a == b),
        )


@pytree
class Posterior(HoldsFindings):
    """What `StateSpaceModel.posterior` returns. Printed, it is a table of each parameter's draws.

    Attributes:
        draws: By name, the draws of each free parameter, with the axes [chains, draws].
        r_hat: By name, the rank-normalised R-hat, which is below 1.01 if the chains agree.
        effective_size: By name, how many independent draws would be as good as these.
        last: For each draw, an x at the last row after its `reset`, with the axes [chains, draws].
        log_likelihood: The filter's estimate at each draw, with the same axes.
        accepted: Whether each draw is a move that was accepted, with the same axes.
        particles: How many particles the filters had.
        deviation: The standard deviation of one filter's log likelihood.
        warm_up: The iterations of each chain before its first draw.
        problems: A bit for each of the `findings`, so it is 0 if nothing has been discovered.

    Examples:
        >>> import jaxsim as js
        >>> step = lambda state, x, params: js.normal(state, x + params["drift"])
        >>> score = lambda x, row, params: -((x - row) ** 2) / 2
        >>> model = js.StateSpaceModel(lambda state, _: (state, 0.0), step, score, data=[2, 4, 6])
        >>> state, result = model.posterior(js.seed(0), {"drift": 1.0}, {"drift": (-9, 9)})
        >>> round(result.draws["drift"].mean()), len(result.draws["drift"])
        (2, 4)
    """

    draws: dict[Any, Any]
    r_hat: dict[Any, Any]
    effective_size: dict[Any, Any]
    last: Any
    log_likelihood: Any
    accepted: Any
    particles: Any
    deviation: Any
    warm_up: Any
    problems: Any = added(only_if_set=True)

    def to_xarray(self) -> Any:
        """Give the draws as an `xarray.Dataset`, which ArviZ takes as a posterior.

        Returns:
            A variable for each parameter, with the dimensions "chain" and "draw" before its own.
        """
        import xarray

        def variable(name: Any, draws: np.ndarray) -> tuple[list[str], np.ndarray]:
            return ["chain", "draw", *(f"{name}_dim_{i}" for i in range(draws.ndim - 2))], draws

        chains, draws = map(np.arange, self.accepted.shape)
        variables = {str(name): variable(name, x) for name, x in self.draws.items()}
        return xarray.Dataset(variables, {"chain": chains, "draw": draws})

    def __repr__(self) -> str:
        r_hats, sizes = by_element(self.r_hat), by_element(self.effective_size)
        lines = [
            [
                name,
                *(f"{y:.4g}" for y in (x.mean(), x.std(), *np.quantile(x, [0.025, 0.975]))),
                f"{sizes[name]:,.0f}",
                f"{r_hats[name]:.3f}",
            ]
            for name, x in by_element(self.draws, 2).items()
        ]
        chains, draws = self.accepted.shape
        return _text(
            self,
            f"Posterior of {chains} chain{'s' * (chains > 1)} of {draws:,} draws, "
            f"after {self.warm_up:,} to warm up",
            [
                ["parameter", "mean", "deviation", "2.5%", "97.5%", "effective size", "R-hat"],
                *lines,
            ],
            f"{self.particles:,} particles, whose log likelihood has a deviation of "
            f"{self.deviation:.2f}; {self.accepted.mean():.0%} of the moves were accepted",
        )
