"""How much of a checkpoint holds for a run that starts from the same tables but has another count.

A pass through a table that is cut short takes other rows than a whole one does. So a longer run
must do that pass again, and a file also keeps the totals from before it.
"""

import math
from collections.abc import Sequence

from ..running.accumulator import Progress


def replicas_in_common(planned: int | None, count: int, tables: Sequence[int]) -> float:
    """How many first replicas start from the same rows in runs of `planned` and of `count`.

    `planned` is None for a file of format 4, whose replicas all took the rows in order.
    """

    def in_order(total: int | None, length: int) -> float:
        return math.inf if total is None else total - total % length

    ends = ({in_order(planned, length), in_order(count, length)} for length in tables)
    return min((min(x) for x in ends if len(x) > 1), default=math.inf)


def cut_to(parts: list[Progress], most: float) -> list[Progress] | None:
    """Without any paused replicas past the first `most`, or None if more than those are done."""

    def cut(part: Progress) -> Progress:
        paused = sum(len(chunk.at) for chunk in part.paused)
        return part if part.done + paused <= most else part._replace(paused=())

    return None if any(part.done > most for part in parts) else list(map(cut, parts))
