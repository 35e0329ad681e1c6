"""How many replicas to run at a time, and how often to come back to Python."""

from typing import NamedTuple

from ..._execution import plan
from ..._programs.cost import Cost

_MOST_CHUNKS = 32


class Pace(NamedTuple):
    """The most replicas to run at a time, and the most such chunks in a round."""

    chunk: int
    chunks: int = 1
    # The chunk early in a run with a tolerance, when the checks come close together.
    small_chunk: int | None = None
    # The budget of the first slice, if the replicas run in slices.
    first_slice: int | None = None
    # The elements of one replica's largest array, and its operations.
    replica: Cost = Cost(1, 1)
    # The most operations that a replica may come to, if it can stop early.
    longest: int = 0
    # Those of its operations that the rows of a sweep could share, since they only make draws.
    drawing: int = 0


def power_of_two(count: int) -> int:
    """The largest power of two up to `count`, or 1."""
    return 1 << max(count, 1).bit_length() - 1


def in_rounds(chunk: int, operations: int) -> Pace:
    """Rounds short enough for a progress bar to move, at so many `operations` a replica."""
    sizes = plan.current()
    per_round = sizes.round_operations // operations
    chunk = power_of_two(min(chunk, max(per_round, sizes.least_chunk)))
    chunks = min(max(per_round // chunk, 1), _MOST_CHUNKS)
    return Pace(chunk, chunks, power_of_two(max(per_round // 256, FIRST_CHECK)))


def in_slices(chunk: int, small_chunk: int, operations: int) -> Pace:
    """Slices of which the first is surely short, at so many `operations` an iteration."""
    budget = plan.current().round_operations // (64 * max(operations, 2**12))
    return Pace(chunk, 1, small_chunk, max(budget, 1))


def pace_for(replica: Cost) -> Pace:
    """For replicas that cannot pause."""
    pace = in_rounds(plan.current().chunk_elements // replica.width, replica.operations)
    return pace._replace(replica=replica)


# A run with a tolerance first looks at its errors after so many replicas.
FIRST_CHECK = 256
