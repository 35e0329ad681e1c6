"""Counts of the replicas that ran out of steps, and of those in which a draw failed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import checks
from ..._core.pytree import pytree, static
from ..._execution import control
from ..._programs.failures import causes_named
from .statistic import Chunk, Report, Statistic


@pytree
class Unfinished(Statistic):
    """The replicas whose `until` did not hold after the last step."""

    def empty(self, real: np.dtype, integer: np.dtype) -> np.ndarray:
        return np.zeros((), integer)

    def measure(self, chunk: Chunk) -> Array:
        return (chunk.used & jnp.asarray(chunk.unfinished)).sum(dtype=checks.int_dtype())

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> Any:
        return old + new

    def report(self, total: Any, count: int, earlier: Report, xp: Any) -> Report:
        return {"unfinished": int(total) if xp is np else total}

    def check_countable(self, count: int) -> None:
        if count > np.iinfo(checks.int_dtype()).max:
            raise ValueError(f"under jit until works for at most 2**31 - 1 replicas, got {count}")


@pytree
class Failures(Statistic):
    """The replicas in which a draw failed, and the bits of the `causes` that occurred."""

    causes: tuple[str, ...] = static()

    def empty(self, real: np.dtype, integer: np.dtype) -> tuple[Any, Any]:
        return np.zeros((), integer), np.zeros((), np.uint32)

    def measure(self, chunk: Chunk) -> tuple[Any, Any]:
        bits, integer = jnp.where(chunk.used, jnp.asarray(chunk.failures), 0), checks.int_dtype()
        union = jnp.bitwise_or.reduce(bits)
        count = control.shortcut(
            union != 0, lambda: (bits != 0).sum(dtype=integer), lambda: jnp.zeros((), integer)
        )
        return count, union

    def merge(self, old: Any, new: Any, share: Any, xp: Any) -> tuple[Any, Any]:
        # The count stops at the largest integer, since a run under jit may have more replicas.
        room = np.iinfo(old[0].dtype).max - old[0]
        return old[0] + xp.minimum(new[0], room), old[1] | new[1]

    def report(self, total: Any, count: int, earlier: Report, xp: Any) -> Report:
        if xp is not np:
            return {"failed": total[0]}
        return {"failed": int(total[0]), "causes": causes_named(int(total[1]), self.causes)}
