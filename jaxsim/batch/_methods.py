"""Plain, antithetic and Sobol replicas: the state of each, and the standard error of their mean."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core import checks
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._execution import layout
from ..generators._mirrored import mirrored_pairs
from ..generators._operations import check_streams, streams
from ..generators._scrambled import scrambled_points
from ..generators._sobol import SCRAMBLES
from ..generators._state import State
from ._moments import Moments, estimates, measure, root

# Replicas come in groups: a pair, or one point of each scramble.
GROUPS = {"plain": 1, "antithetic": 2, "sobol": SCRAMBLES}
MAX_REPLICAS = 2**62


def whole_groups(name: str, count: Any, method: Any, is_cap: bool) -> int:
    """`count`, rounded to whole groups: up, unless it must not be passed."""
    group = GROUPS[checks.choice("method", method, GROUPS)]
    most = 2**32 * group if method == "sobol" else MAX_REPLICAS
    if is_cap:
        return group * max(min(checks.integer(name, count, 1), most) // group, 1)
    return group * -(-checks.integer(name, count, 1, most) // group)


@pytree
class Replicas:
    """Hands each replica its state. `digits` bounds the index of a Sobol point."""

    parent: State
    method: str = static(default="plain")
    digits: int = static(default=0)

    @classmethod
    def of(cls, parent: State, method: str, count: int) -> "Replicas":
        # In fours, so that similar counts share a compiled program.
        digits = 4 * -(-(count // SCRAMBLES - 1).bit_length() // 4) if method == "sobol" else 0
        replicas = cls(parent, method, digits)
        check_streams(parent, "replicas", replicas._streams(count))
        return replicas

    def _streams(self, count: int) -> int:
        return 1 if self.method == "sobol" else count // GROUPS[self.method]

    def after(self, count: int) -> State:
        """A state that shares nothing with `count` replicas."""
        return self.parent.after_streams(self._streams(count))

    def _states(self, first: Limbs, size: int) -> State:
        if self.method == "sobol":
            return scrambled_points(self.parent, max(self.digits, 1), first, size)
        batch = streams if self.method == "plain" else mirrored_pairs
        return batch(self.parent, first, size)

    def map(self, function: Callable[[State], Any], first: Limbs, size: int) -> Any:
        """`function` of the states of `size` replicas from `first` on, in whole groups."""

        def one(state: State) -> Any:
            if self.method == "sobol":
                # Known to be common to all, it lets them share each look-up of directions.
                state = state.replace(dimension=jnp.uint32(0))
            return function(state)

        # Left in one loop with the draws, the streams can take the compiler half a minute.
        return jax.vmap(one)(layout.shared(lambda: self._states(first, size)))


def measure_groups(method: str, values: Array, used: Array, count: Array) -> Moments:
    """The moments of the pairs' means, or of each scramble."""
    group = GROUPS[method]
    rows = values.reshape(len(values) // group, group, *values.shape[1:])
    return measure(rows, used[::group], count // group, pairs=method == "antithetic")


def across_scrambles(moments: Moments, xp: Any) -> tuple[Any, Any]:
    """The mean of the scrambles' means and its standard error."""
    gaps = (moments.mean - moments.mean[:1]) + moments.mean_error
    scale = moments.scale.max(0)
    spread = (gaps / scale[None]).var(0, ddof=1) / len(gaps)
    return moments.mean[0] + gaps.mean(0), root(spread, xp) * scale


def error_of_groups(method: str, groups: Moments, count: int, xp: Any) -> Any:
    if method == "sobol":
        return across_scrambles(groups, xp)[1]
    return estimates(groups, count // 2, xp)[2]
