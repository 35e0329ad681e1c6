"""`observe` as a function, a time average, or a pytree of those."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from ..._core import checks


@dataclasses.dataclass(frozen=True)
class TimeAverage:
    """What `time_average` returns."""

    fn: Callable[..., Any]

    def __repr__(self) -> str:
        return "a time_average, which must be observe itself or an entry of a dict given as observe"


def time_average(fn: Callable[..., Any]) -> TimeAverage:
    """Make an `observe` for `simulate` that averages `fn` over time.

    Each snapshot gets the average since the snapshot before, or since the start. So a first
    snapshot can serve as a warm-up. With a `clock`, each x is weighted by how long it lasts, up to
    the snapshot itself. Without one it is the mean of the values after each step.

    A replica that has met `until` holds its last value through the later snapshots. Without
    snapshots, the average is over the steps that it took. An average over no time is the value at
    that moment.

    Args:
        fn: `fn(x, params)`, or `fn(x)` in a run without params, gives a pytree of numbers.

    Returns:
        An observer. Pass it as `observe`, or in a dict there beside other observers.

    Raises:
        TypeError: If `fn` is not a function.

    Examples:
        >>> import jaxsim as js
        >>> start, step = lambda state: (state, 0), lambda state, x: (state, x + 1)
        >>> observe = {"last": lambda x: x, "mean": js.time_average(lambda x: x)}
        >>> _, run = js.simulate(js.seed(0), start, step, 1, steps=6, snapshots=2, observe=observe)
        >>> run.mean["last"].tolist(), run.mean["mean"].tolist()
        ([3.0, 6.0], [2.0, 5.0])
    """
    checks.check_function("fn", fn)
    return TimeAverage(fn)


def _is_observer(node: Any) -> bool:
    """A function may itself be a pytree, as a `Partial` or an Equinox module is."""
    return callable(node) or node is None


def observers_in(observe: Any) -> tuple[list[Any], Any]:
    """The functions and time averages in the user's `observe`, and the structure around them."""
    return jax.tree.flatten(observe, _is_observer)


def with_functions(change: Callable[[Any], Any], observe: Any) -> Any:
    """`observe` with `change(f)` for each of its functions f, whether it is averaged or not."""

    def changed(x: Any) -> Any:
        return TimeAverage(change(x.fn)) if isinstance(x, TimeAverage) else change(x)

    return jax.tree.map(changed, observe, is_leaf=_is_observer)
