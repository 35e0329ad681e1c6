"""The state that each replica starts from, under the plain, antithetic and Sobol methods."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._core import checks, limbs
from .._core.limbs import Limbs
from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._execution import control, layout
from ..generators._mirrored import mirrored_pairs
from ..generators._operations import check_streams, streams_at
from ..generators._scrambled import scrambled_points
from ..generators._sobol import SCRAMBLES
from ..generators._state import State
from ._statistics.groups import GROUP_SIZES

MAX_REPLICAS = 2**62


def whole_groups(name: str, count: Any, method: Any, is_cap: bool) -> int:
    """`count`, rounded to whole groups: up, unless it must not be passed."""
    group = GROUP_SIZES[checks.choice("method", method, GROUP_SIZES)]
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

    def from_parent(self, parent: State) -> "Replicas":
        return dataclasses.replace(self, parent=parent)

    def _streams(self, count: int) -> int:
        return 1 if self.method == "sobol" else count // GROUP_SIZES[self.method]

    def after(self, count: int) -> State:
        """A state that shares nothing with `count` replicas."""
        return self.parent.after_streams(self._streams(count))

    def _states(self, first: Limbs, size: int, count: Any) -> State:
        # The padding repeats the first group. Any other might fail a check or have a NaN gradient.
        offsets = jnp.arange(size, dtype=jnp.uint32)
        in_group = offsets & GROUP_SIZES[self.method] - 1
        offsets = jnp.where(offsets.astype(jnp.int32) < count, offsets, in_group)
        if self.method == "sobol":
            return scrambled_points(self.parent, max(self.digits, 1), first, offsets)
        batch = streams_at if self.method == "plain" else mirrored_pairs
        return batch(self.parent, first, offsets)

    def _own(self, state: State) -> State:
        """With its Sobol dimension the same in all replicas, they share each look-up in a table."""
        return state.replace(dimension=jnp.uint32(0)) if self.method == "sobol" else state

    def first(self) -> State:
        """The state of replica 0."""
        states = self._states(limbs.constant(0), GROUP_SIZES[self.method], 0)
        return self._own(jax.tree.map(lambda leaf: leaf[0], states))

    def example(self) -> State:
        """The shapes of one replica's state."""

        # The parent's own type names the mesh that it was made under, which may not be in effect.
        plain = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self)
        return jax.eval_shape(
            Replicas.first, self if traced(self) and control.in_shard_map() else plain
        )

    def map(self, function: Callable[[State], Any], first: Limbs, size: int, count: Any) -> Any:
        """`function` of the states of `count` replicas from `first` on, padded to `size`."""
        # Fused with the draws, the streams can take XLA half a minute to compile.
        states = layout.materialize(lambda: self._states(first, size, count))
        return jax.vmap(lambda state: function(self._own(state)))(states)
