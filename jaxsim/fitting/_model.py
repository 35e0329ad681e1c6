"""`StateSpaceModel`, which checks the arguments of each method and traces the model for it."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from .._core import checks
from .._core.findings import Kind, holding_findings, report
from .._core.guest import as_guest
from .._core.parameters import numeric
from .._core.tracing import tracing
from .._execution import plan
from ..batch import (
    Estimate,
    FilePath,
    FilterFunctions,
    Filters,
    Identity,
    Observed,
    Options,
    contents,
    observed_from,
)
from ..generators._state import State, check_state
from ._chain import Prior
from ._free import Free
from ._likelihood import FIRST_PARTICLES, Likelihood
from ._maximum import maximum
from ._paths import paths
from ._posterior import posterior, short_warm_up
from ._profile import profile
from ._results import Fit, Posterior, Profile
from ._work import Randomness, Work

_PROBED_ROWS = 3


def _optional(name: str, value: Any, least: int) -> int | None:
    return None if value is None else checks.integer(name, value, least, checks.MAX_DRAWS - 1)


def _nothing(x: Any, params: Any = None) -> bool:
    """The `observe` of the methods that need no mean, and so accept any x."""
    return False


@contextlib.contextmanager
def _working(
    state: State, mesh: Any, progress: Any = False, checkpoint: Any = None
) -> Iterator[Work]:
    check_state(state)
    if tracing():
        raise TypeError(
            "a StateSpaceModel's methods choose what to run from what they find, so they work only "
            "outside jit, vmap and grad. Inside those, use jaxsim.particle_filter"
        )
    options = Options.of(None, mesh, progress, checkpoint)
    # Each filter runs on one device, whatever mesh is in effect.
    with jax.set_mesh(None), plan.following(mesh):
        yield Work(jax.device_get(state), options)


class StateSpaceModel:
    """A stepped model with its data, whose methods estimate its parameters and its hidden path.

    The methods need no derivative of the model. They choose their own particles and iterations by
    pilot runs, use every core, and warn if the answer cannot be trusted. They work only outside
    `jit`. See [Fitting and forecasting](../fitting.md).

    Args:
        start: Gives a particle's state and its first x, as in `simulate`.
        step: Gives the next state and x, as in `simulate`.
        log_likelihood: `log_likelihood(x, row, params)` is the log density of one row of the data,
            given one x. It may be -inf.
        data: A pytree of series, or a data frame, as in `particle_filter`.
        times: When each row is seen, or the name of that column of `data`. Without `step_size` they
            count steps. By default row k is seen after k + 1 steps.
        step_size: The time that one step takes, in the unit of `times`. For dates it is a duration.
        origin: The time that `start` stands for. For numbers it is 0 by default.
        inputs: A pytree of series with a row for each step, as in `simulate`.
        reset: `reset(x)` gives the x to go on from after the rows of each time.

    Raises:
        ValueError: If the data do not match the times or the inputs, or a time falls between steps.

    Examples:
        >>> import jaxsim as js
        >>> step = lambda state, x, params: js.normal(state, x + params["drift"])
        >>> score = lambda x, row, params: -((x - row) ** 2) / 2
        >>> model = js.StateSpaceModel(lambda state, _: (state, 0.0), step, score, data=[2, 4, 6])
        >>> state, fit = model.fit(js.seed(0), {"drift": 1.0}, {"drift": (-9, 9)})
        >>> round(fit.params["drift"]), fit.converged
        (2, True)
    """

    def __init__(
        self,
        start: Callable[..., tuple[State, Any]],
        step: Callable[..., tuple[State, Any]],
        log_likelihood: Callable[..., Any],
        *,
        data: Any,
        times: Any = None,
        step_size: Any = None,
        origin: Any = None,
        inputs: Any = None,
        reset: Callable[..., Any] | None = None,
    ) -> None:
        self._functions = start, step, log_likelihood, reset
        FilterFunctions(*self._functions, None).checked()
        # These are read again for each call, since x64 may have been turned on or off.
        self._given = data, times, step_size, origin, inputs
        observed_by(self)

    def __repr__(self) -> str:
        steps = observed_by(self).times.steps
        return f"<StateSpaceModel with {len(steps):,} rows of data in {steps[-1]:,} steps>"

    def _traced(
        self,
        work: Work,
        params: Any,
        free: Free | None = None,
        observe: Any = _nothing,
        **options: Any,
    ) -> Likelihood:
        functions = FilterFunctions(*self._functions, observe)
        guess = {} if free is None else free.by_name(free.guess)
        # A model is traced with a state of the kind that its filters get.
        filters = Filters(
            Randomness((0,)).state, functions, observed_by(self), params, guess, **options
        )
        return Likelihood(work, filters, free)

    def _identity(
        self,
        state: State,
        likelihood: Likelihood,
        particles: int | None,
        settings: dict[str, Any],
        prior: Prior | None = None,
    ) -> Identity:
        filters, free = likelihood.filters, likelihood.free
        assert free is not None
        series, times, inputs, _ = filters.observed
        arrays = {
            "data": series.unflatten(series.arrays)[0],
            "times": times.steps,
            "inputs": inputs.arrays,
            "params": filters.params,
            "free": dict(
                zip(free.labels, np.stack([free.guess, free.low, free.high], 1), strict=True)
            ),
        }
        settings |= {"particles": particles, "x64": checks.x64(), "order": free.labels}

        def probe(*_: Any) -> np.ndarray:
            found = likelihood.one(free.first, particles or FIRST_PARTICLES, Randomness((0,)))
            terms = found.at_rows.term[:_PROBED_ROWS]
            return np.hstack([terms, 0.0 if prior is None else prior.at(free.first)])

        settings |= {name: contents(name, x) for name, x in arrays.items()}
        return Identity(
            state, settings, lambda: [*filters.programs, prior and prior.program], probe
        )

    @as_guest
    def evaluate(
        self,
        state: State,
        params: Any = None,
        *,
        particles: int | None = None,
        repeats: int | None = None,
        mesh: Any = None,
    ) -> tuple[State, Estimate]:
        """Estimate the log likelihood of the data, as the log of the mean of repeated filters.

        Args:
            state: The generator's state.
            params: Any pytree. New values of its numbers compile nothing.
            particles: How many each filter has. By default there are 1,024, or more if those leave
                a filter's log likelihood a variance above 2.
            repeats: How many filters to run. By default there are 32, or up to 256 if that is what
                it takes to bring the error down to 0.1.
            mesh: Devices to run the filters on. By default they run on the CPU's threads.

        Returns:
            The next state and an `Estimate`. It warns if a few filters hold most of the likelihood.

        Examples:
            >>> import jaxsim as js
            >>> score = lambda x, row: -((x - row) ** 2) / 2
            >>> model = js.StateSpaceModel(js.normal, js.normal, score, data=[1.5, 2.0])
            >>> round(float(model.evaluate(js.seed(0))[1].value), 1)
            -1.6
        """
        particles, repeats = _optional("particles", particles, 1), _optional("repeats", repeats, 2)
        with _working(state, mesh) as work:
            own, nowhere = self._traced(work, params), np.zeros(0)
            particles = particles or own.enough_particles([nowhere], FIRST_PARTICLES, 1.0)[0]
            return work.state, own.at(nowhere, particles, repeats)

    @as_guest
    @holding_findings
    def fit(
        self,
        state: State,
        params: Any,
        free: Mapping[Any, Any],
        *,
        starts: int = 8,
        particles: int | None = None,
        iterations: int | None = None,
        mesh: Any = None,
        progress: bool = False,
        checkpoint: FilePath | None = None,
    ) -> tuple[State, Fit]:
        """Find the params of the greatest likelihood, by iterated filtering from several starts.

        Args:
            state: The generator's state.
            params: A dict, a dataclass or a NamedTuple, with a guess for each free parameter and
                the value of each other one.
            free: The bounds of each parameter to estimate, such as `{"rate": (0, np.inf)}`. A
                parameter may be an array, and so may its bounds.
            starts: How many independent searches to run.
            particles: How many each filter has. By default a pilot run chooses.
            iterations: How many filters each search runs. By default it goes on while it gains.
            mesh: Devices to run the filters on. By default they run on the CPU's threads.
            progress: Whether to show a progress bar.
            checkpoint: A path to save to about once a second. The same call resumes from it.

        Returns:
            The next state and a `Fit`. It warns if the starts disagree, or the maximum is at a
            bound.

        Raises:
            ValueError: If a name is not in `params`, or a guess is not inside its bounds.
        """
        own, starts = Free.of(params, free), checks.integer("starts", starts, 2, 2**12)
        particles = _optional("particles", particles, 2)
        iterations = _optional("iterations", iterations, 2)
        with _working(state, mesh, progress, checkpoint) as work:
            likelihood = self._traced(work, own.params, own, jittered=True)
            are_read = likelihood.filters.read_by(*likelihood.filters.programs)
            for name in (x for x, is_read in zip(free, are_read, strict=True) if not is_read):
                report(Kind.DOUBTFUL_ARGUMENT, f"the model never reads {name!r}, which is free")
            settings = {"run": "fit", "starts": starts, "iterations": iterations}
            with work.kept(self._identity(state, likelihood, particles, settings)):
                return work.state, maximum(likelihood, starts, particles, iterations)

    @as_guest
    @holding_findings
    def interval(
        self,
        state: State,
        fit: Fit,
        name: Any,
        level: float = 0.95,
        *,
        particles: int | None = None,
        mesh: Any = None,
        progress: bool = False,
        checkpoint: FilePath | None = None,
    ) -> tuple[State, Profile]:
        """Find a confidence interval for one parameter, from its profile likelihood.

        The other free parameters are maximised at each of its values. The interval allows for the
        noise of the filters, and an end that the data do not fix is the parameter's bound.

        Args:
            state: The generator's state.
            fit: What `fit` gave for this model.
            name: A free parameter, or an element of one, such as "rates[0]".
            level: The confidence level.
            particles: How many each filter has. By default it is as many as the fit had, or
                four times as many if those are noisy at an end of the interval.
            mesh: Devices to run the filters on. By default they run on the CPU's threads.
            progress: Whether to show a progress bar.
            checkpoint: A path to save to about once a second. The same call resumes from it.

        Returns:
            The next state and a `Profile`, whose `low` and `high` are the interval.

        Raises:
            ValueError: If `name` was not free in the fit, or `level` is not between 0 and 1.
        """
        if not isinstance(fit, Fit):
            raise TypeError(f"fit must be the result that fit gave, got {type(fit).__name__}")
        own = Free.of(fit.params, {x: fit.free[x] for x in fit.order})
        labels = [x.replace(" ", "") for x in own.labels]
        if (label := str(name).replace(" ", "")) not in labels:
            raise ValueError(f"name must be one of the fit's {own.labels}, got {name!r}")
        if (given := numeric("level", level)).ndim or not 0 < given < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level!r}")
        particles = _optional("particles", particles, 2)
        with _working(state, mesh, progress, checkpoint) as work:
            likelihood = self._traced(work, own.params, own, jittered=True)
            settings = {"run": "interval", "name": label, "level": float(given)}
            settings["fit"] = contents("fit", [fit.ends, fit.covariance])
            with work.kept(self._identity(state, likelihood, particles, settings)):
                found = profile(likelihood, fit, labels.index(label), float(given), particles)
                return work.state, found

    @as_guest
    @holding_findings
    def posterior(
        self,
        state: State,
        params: Any,
        free: Mapping[Any, Any],
        log_prior: Callable[[Any], Any] | None = None,
        *,
        chains: int = 4,
        particles: int | None = None,
        iterations: int | None = None,
        mesh: Any = None,
        progress: bool = False,
        checkpoint: FilePath | None = None,
    ) -> tuple[State, Posterior]:
        """Draw from the exact posterior of the free parameters, by particle MCMC.

        Args:
            state: The generator's state.
            params: A guess for each free parameter and the value of each other one, as in `fit`.
            free: The bounds of each parameter to estimate, as in `fit`.
            log_prior: `log_prior(params)` is the log density of the prior in the parameters' own
                units, up to a constant. It is traced, so use `jax.scipy.stats`. Without it the
                prior is flat, and the bounds must be finite.
            chains: How many independent chains to run.
            particles: How many each filter has. By default they give its log likelihood a deviation
                of about 1.
            iterations: How many draws each chain gives after its warm-up. By default the chains go
                on until R-hat is below 1.01 and the effective size is 400, or for 20,000 draws.
            mesh: Devices to run the filters on. By default they run on the CPU's threads.
            progress: Whether to show a progress bar.
            checkpoint: A path to save to about once a second. The same call resumes from it, and
                one with more `iterations` extends it, if it had at least 500.

        Returns:
            The next state and a `Posterior`. It warns if a chain is stuck, or they have not mixed.

        Raises:
            ValueError: If the arguments are not as `fit` needs them, the prior is NaN, or no params
                are found that explain the data.
        """
        own, chains = Free.of(params, free), checks.integer("chains", chains, 1, 2**12)
        particles = _optional("particles", particles, 1)
        iterations = _optional("iterations", iterations, 1)
        with _working(state, mesh, progress, checkpoint) as work:
            prior = Prior.of(own, log_prior)
            jittered = self._traced(work, own.params, own, jittered=True)
            plain = self._traced(work, own.params, own)
            settings = {"run": "posterior", "chains": chains, "warm-up": short_warm_up(iterations)}
            identity = self._identity(state, jittered, particles, settings, prior)
            with work.kept(identity):
                return work.state, posterior(jittered, plain, prior, chains, particles, iterations)

    @as_guest
    def paths(
        self,
        state: State,
        params: Any,
        count: int,
        observe: Any = None,
        *,
        particles: int | None = None,
        mesh: Any = None,
        progress: bool = False,
    ) -> tuple[State, Any]:
        """Draw hidden paths, given all the data.

        The paths come from as many filters as it takes for them to differ at the early rows too, up
        to 2,048.

        Args:
            state: The generator's state.
            params: Any pytree, such as a fit's `params`, or None for a model that takes none.
            count: How many paths to draw.
            observe: `observe(x, params)` gives what to keep at each row, before `reset`. By default
                that is x itself.
            particles: How many each filter has. By default a pilot run chooses.
            mesh: Devices to run the filters on. By default they run on the CPU's threads.
            progress: Whether to show a progress bar.

        Returns:
            The next state, and what `observe` gives with the axes [paths, rows] before its own.

        Raises:
            ValueError: If the model fails, or cannot explain the data.
        """
        count = checks.integer("count", count, 1, checks.MAX_DRAWS)
        particles = _optional("particles", particles, 1)
        with _working(state, mesh, progress) as work:
            own = self._traced(work, params, observe=observe, keeps_history=True)
            own.filters.check_room_for_paths(count)
            return work.state, paths(own, count, particles)


def observed_by(model: StateSpaceModel) -> Observed:
    return observed_from(*model._given)
