"""The size of the jump in a result that is not continuous, such as an indicator or a count."""

from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from ..._core import checks
from ..._core.pytree import pytree, static
from .chunk import Chunk, fixed, shortcut
from .report import Report
from .statistic import Mergeable

# A mirrored pair can share a value in a continuous result, but three replicas cannot.
_ATOM = 3
# Only the first replicas are looked at. All of them would cost as much as a simple model does.
_SAMPLE = 4096


class _Least(NamedTuple):
    """The least value, how often it came (up to `_ATOM`), and the next greater value."""

    value: Any
    ties: Any
    following: Any


def _beyond_all() -> float:
    return float(np.finfo(checks.float_dtype()).max)


def _measure(x: Any, chunk: Chunk) -> _Least:
    xp, axis, x = chunk.xp, chunk.axis, chunk.only_used(x, _beyond_all())
    value = x.min(axis, keepdims=True)
    at_least = x == value
    ties = xp.minimum(at_least.sum(axis, dtype=chunk.integer), _ATOM)
    return _Least(value.squeeze(axis), ties, xp.where(at_least, _beyond_all(), x).min(axis))


def _merge(a: _Least, b: _Least, xp: Any) -> _Least:
    value = xp.minimum(a.value, b.value)
    ties = sum(xp.where(x.value == value, x.ties, 0) for x in (a, b))
    following = (xp.where(x.value == value, x.following, x.value) for x in (a, b))
    return _Least(value, xp.minimum(ties, _ATOM), xp.minimum(*following))


@pytree
class Jumps(Mergeable):
    """Judged by the gaps beside the least and the greatest value.

    For integers it is the smaller gap. For floats a gap counts only if several replicas gave
    exactly the value beside it. The total has a `_Least` for each leaf and for its negative. The
    report also has the "only_value" that was seen, or the largest float if there were several.
    """

    name: str = static(default="jumps", kw_only=True)
    sets_precision: ClassVar[bool] = True
    reads_all: ClassVar[bool] = False

    def empty(self, real: np.dtype, integer: np.dtype) -> list[_Least]:
        beyond = [np.full(leaf.shape, _beyond_all(), real) for leaf in self.shapes]
        return [_Least(x, np.zeros(x.shape, integer), x) for x in beyond for _ in range(2)]

    def measure(self, chunk: Chunk) -> list[_Least]:
        (low, high), xp, used = chunk.first, chunk.xp, chunk.used[..., :_SAMPLE]
        numbers = xp.minimum(low, _SAMPLE) + xp.arange(used.shape[-1], dtype=np.uint32)
        used = used & xp.broadcast_to((high == 0) & (numbers < _SAMPLE), used.shape)
        sample = Chunk(chunk.outcome, used, None, chunk.first)
        leaves = [fixed(chunk.cut(x, slice(_SAMPLE)), xp).astype(chunk.real) for x in chunk.leaves]

        def nothing(x: Any) -> Any:
            return xp.broadcast_to(x, used.shape[:-1] + x.shape)

        return shortcut(
            used[..., 0],
            lambda: [_measure(side, sample) for x in leaves for side in (x, -x)],
            lambda: jax.tree.map(nothing, self.empty(chunk.real, chunk.integer)),
            xp,
        )

    def merge(self, old: list[_Least], new: list[_Least], share: Any, xp: Any) -> list[_Least]:
        return [_merge(a, b, xp) for a, b in zip(old, new, strict=True)]

    def report(self, total: list[_Least], count: Any, earlier: Report, xp: Any) -> Report:
        jumps = []
        for leaf, *sides in zip(self.shapes, total[::2], total[1::2], strict=True):
            gaps = [
                xp.where(x.following < _beyond_all(), x.following, x.value) - x.value for x in sides
            ]
            if checks.is_float(leaf.dtype):
                atoms = (
                    xp.where(x.ties == _ATOM, gap, 0) for x, gap in zip(sides, gaps, strict=True)
                )
                jumps.append(xp.maximum(*atoms))
            else:
                jumps.append(xp.minimum(*gaps))
        only = [xp.where(x.following < _beyond_all(), _beyond_all(), x.value) for x in total[::2]]
        return {"jump": jumps, "only_value": only}
