"""The public estimators, which check their arguments and choose a method."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._core import checks
from .._core.findings import holding_findings, report
from .._core.parameters import numeric
from .._core.tracing import tracing
from .._execution import plan
from ..batch import Attempts, Options
from ..fitting._work import Work
from ..generators._state import State, check_state
from ._ladder import Failure, Method, extremes
from ._repeats import Repeats, invalid
from ._result import Probability
from ._splitting import Splitting
from ._subset import Subset
from ._whole_paths import best_estimate

_MOST_STEPS = 2**31 - 1


def _one_number(name: str, given: Any) -> Any:
    if (value := numeric(name, given)).ndim or value != value:
        raise ValueError(f"{name} must be one number, got {given!r}")
    return value.item()


def _in_dtype(level: Any, dtype: np.dtype) -> Any:
    """As a comparison in JAX would take it."""
    least, most = (x.item() for x in extremes(dtype))
    level = min(max(level, least), most)
    with np.errstate(over="ignore"):
        return dtype.type(level if dtype.kind == "f" else math.ceil(level))


@holding_findings
def _probability(
    state: State,
    method_for: Callable[[], Method],
    finish: Callable[[Work, Repeats], Repeats],
    level: Any,
    tolerance: Any,
    mesh: Any,
    progress: Any,
) -> tuple[State, Probability]:
    check_state(state)
    if tracing():
        raise TypeError(
            "the estimators of rare events choose what to run from what they find, so they work "
            "only outside jit, vmap and grad"
        )
    level, tolerance = _one_number("level", level), _one_number("relative_tolerance", tolerance)
    if not tolerance >= 1e-4:
        raise ValueError(f"relative_tolerance must be at least 0.0001, got {tolerance}")
    with plan.following(mesh):
        work, method = Work(state, Options.of(None, mesh, progress, None)), method_for()
        target = _in_dtype(level, method.dtype)
        try:
            return work.state, finish(work, Repeats(work, method, target, tolerance)).result()
        except Failure as failure:
            report(failure.args[0], f"the probability is NaN, since {failure.args[1]}")
            return work.state, invalid(method)


def exceedance_probability(
    state: State,
    fn: Callable[..., Any],
    level: float,
    *,
    params: Any = None,
    relative_tolerance: float = 0.05,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> tuple[State, Probability]:
    """The chance that `fn(state)` is at least `level`, however small, by subset simulation.

    It moves the function's own uniforms, so the function needs no change. It works outside `jit`.
    See [Rare events](../rare-events.md).

    Args:
        state: The generator's state.
        fn: A function as for `replicate`, which returns one number. That should rise bit by bit as
            the event comes nearer, so return a margin and not a boolean.
        level: The least value of `fn` that counts as the event.
        params: Any pytree. If it is given, `fn` is called as `fn(state, params)`.
        relative_tolerance: Stop once the standard error is this share of the estimate.
        mesh: The devices of this process to spread the repeats over, in place of threads.
        progress: Whether to show a progress bar.

    Returns:
        A state that shares nothing with the run, and a `Probability`. It is NaN, with a warning, if
        a draw fails or `fn` gives NaN.

    Raises:
        TypeError: If `fn` does not return one real number, or the call is under `jit`.
        ValueError: If an option is invalid.

    Examples:
        >>> import jaxsim as js
        >>> total = lambda state: js.normal(state, shape=10)[1].sum()
        >>> state, tail = js.exceedance_probability(js.seed(0), total, 5 * 10**0.5)
        >>> f"{tail.value:.0e}"
        '3e-07'
    """
    return _probability(
        state,
        lambda: Subset.of(fn, params),
        lambda _, x: x.run(),
        level,
        relative_tolerance,
        mesh,
        progress,
    )


def splitting_probability(
    state: State, functions: tuple[Any, ...], params: Any, steps: int, deadline: float, *others: Any
) -> tuple[State, Probability]:
    """For the arguments of `Attempts.of`, and then the level and the options."""

    def method() -> Splitting:
        size_for = lambda width: 2048 if width <= 512 else 256  # noqa: E731
        return Splitting(*Attempts.of(state, functions, params, steps, size_for), deadline)

    finish = functools.partial(best_estimate, functions=functions, params=params)
    return _probability(state, method, finish, *others)


def hitting_probability(
    state: State,
    start: Callable[..., tuple[State, Any]],
    step: Callable[..., tuple[State, Any]],
    score: Callable[..., Any],
    level: float,
    *,
    steps: int,
    until: Callable[..., Any] | None = None,
    params: Any = None,
    relative_tolerance: float = 0.05,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> tuple[State, Probability]:
    """The chance that `score(x)` reaches `level` before the model ends, by splitting.

    The first x counts, and so does the one at which `until` first holds. If the event needs a huge
    jump or an unusual start, subset simulation of whole paths takes over. It works outside `jit`.
    See [Rare events](../rare-events.md).

    Args:
        state: The generator's state.
        start: As for `simulate`, `start(state)` gives a state and the first x.
        step: As for `simulate`, `step(state, x)` gives a state and the next x.
        score: `score(x)` is one number, which should rise as the event becomes likelier.
        level: The least score that counts as the event.
        steps: The deadline. A replica that has taken so many steps has missed the event.
        until: `until(x)` says whether a replica has ended.
        params: Any pytree. If it is given, all four functions take it as their last argument.
        relative_tolerance: Stop once the standard error is this share of the estimate.
        mesh: The devices of this process to spread the repeats over, in place of threads.
        progress: Whether to show a progress bar.

    Returns:
        A state that shares nothing with the run, and a `Probability`. It is NaN, with a warning, if
        a draw fails or a score is NaN.

    Raises:
        TypeError: If a function takes or returns the wrong things, or the call is under `jit`.
        ValueError: If an option is invalid.

    Examples:
        >>> import jaxsim as js
        >>> def bet(state, purse):
        ...     state, wins = js.bernoulli(state, 1 / 3)
        ...     return state, purse + 2 * wins.astype(int) - 1
        >>> state, rich = js.hitting_probability(
        ...     js.seed(0), lambda state: (state, 1), bet, lambda purse: purse, 30,
        ...     steps=10**6, until=lambda purse: purse == 0,
        ... )
        >>> round(float(rich.value * 2**30))
        1
    """
    steps = min(checks.integer("steps", steps, 0), _MOST_STEPS)
    functions, options = (start, step, score, until, None), (relative_tolerance, mesh, progress)
    return splitting_probability(state, functions, params, steps + 1, steps, level, *options)
