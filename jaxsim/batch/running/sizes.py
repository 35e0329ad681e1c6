"""The sizes of a model's general program, and whether a tailored one would serve a run better.

Work is counted in the operations of `_programs.cost`, of which a core does about 2**25 in a
millisecond. No choice here depends on the threads, since a program's rounding might then too.
"""

from typing import Any, NamedTuple

import jax

from ..._execution import plan
from ..._execution.structure import calls_outside_code
from ..._programs.backends import XLA
from ..._programs.choice import Choice, are_plain, choose, programs_in
from ..._programs.lanes.shapes import MOST_ELEMENTS
from ..arguments.options import Options
from ..arguments.snapshots import size_class
from ..stepping.pace import Pace, power_of_two
from ..stepping.places import LANES, Buffers
from .job import Job

_MILLISECOND = 2**25
# Every call clears its buffers, so larger ones would slow down a small run.
_MOST_PLACES, _MOST_PAUSED, _MOST_RESULTS, _MOST_ELEMENTS = 2**16, 2**14, 2**18, 2**20
# Under vmap a tile has up to so many replicas, and so many elements in an array.
_WIDEST, _TILE_ELEMENTS = 256, 2**16
# A few replicas get narrower tiles if the padding of a whole one would cost so much.
_FEW, _WASTED = 32, 32 * _MILLISECOND
# What a general program loses for each chunk, and NumPy for each element that it measures.
_PER_CHUNK, _PER_ELEMENT = _MILLISECOND // 2, 160
# A tailored program must be compiled again for other sizes, so it has to save this much.
_WORTH_TAILORING, _SHARE_OF_RUN = 100 * _MILLISECOND, 32
_MOST_TANGENTS = 64


class Sizes(NamedTuple):
    buffers: Buffers
    # Whether the replicas are a population that is advanced in slices.
    pauses: bool
    # The places in a chunk, and the fewest that are worth a thread.
    places: int
    least_piece: int
    in_kernel: bool


def _tangents(job: Job) -> int:
    return 0 if job.sweep is None else sum(map(job.sweep.elements, job.sweep.pathwise))


def all_places(job: Job, count: int) -> int:
    return count * (job.sweep.case_count if job.sweep else 1)


def sizes_for(job: Job, count: int, pace: Pace, cases: int, pauses: bool = False) -> Sizes:
    """For `count` replicas, with so many `cases` in a block. A population that `pauses` is one."""
    (elements, snapshots), copies = job.runner.results, 1 + _tangents(job)
    places, (largest, operations) = all_places(job, count), pace.replica
    longest = max(pace.longest, operations)
    choice = choose(programs_in(job.runner), LANES) if copies == 1 else Choice(())
    in_lanes = bool(choice.mappers) and not choice.is_alone and largest * LANES <= MOST_ELEMENTS
    width = LANES if in_lanes else power_of_two(min(_WIDEST, _TILE_ELEMENTS // largest))
    width = 1 if choice.is_alone else width
    if places <= _FEW and width * longest > _WASTED:
        width = min(width, 1 if places <= 4 else 16)
    # The loop of a population is the one that can make a few replicas' draws ahead.
    is_few = in_lanes and width < LANES and hasattr(job.runner, "advance")
    pauses |= pace.first_slice is not None or is_few
    least = max(width, job.group)
    least *= -(-cases * job.group // least)
    most = min(_MOST_PAUSED if pauses else _MOST_PLACES, _MOST_ELEMENTS // (largest * copies))
    capacity = size_class(least, power_of_two(most))
    # Replicas that keep in step write one more result if they go on after the last snapshot.
    rows = (snapshots or 0) + 1 if snapshots and not pauses else snapshots or 1
    most = min(_MOST_RESULTS, _MOST_ELEMENTS // max(elements * copies, 1))
    room = size_class(least * rows, max(power_of_two(most), capacity))
    chunk = min(capacity, room // rows // width * width)
    if not pauses:  # a chunk must end soon enough for Ctrl-C and a progress bar
        chunk = min(chunk, max(plan.current().round_operations // operations, least))
    piece = max(width * (1 + (pauses and width >= LANES)), _MILLISECOND // longest)
    return Sizes(Buffers(capacity, width, room), pauses, chunk, piece, in_lanes or choice.is_alone)


def has_effects(tree: Any) -> bool:
    """Whether it could matter how often, or in what order, the user's functions run."""
    jaxprs = (x.jaxpr for x in programs_in(tree))
    return any(x.effects or calls_outside_code(x) for x in jaxprs)


def is_on_one_cpu(tree: Any, options: Options) -> bool:
    has_mesh = options.mesh is not None or not jax.sharding.get_abstract_mesh().empty
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    is_spread = any(len(x.devices()) > 1 for x in arrays) or not are_plain(arrays)
    return plan.on_cpu() and not (has_mesh or is_spread)


def obstacle_to_general(job: Job, options: Options) -> str | None:
    """Why no general program can run this job, if none can."""
    if not is_on_one_cpu(job, options):
        return "it runs on a mesh or an accelerator"
    if not hasattr(job.runner, "general") or options.backend != XLA:
        return "it has a loop of its own"
    if has_effects(job):
        return "it has side effects or callbacks, which idle lanes would repeat"
    if (sweep := job.sweep) is None:
        return None
    if not sweep.is_on_host:
        return "it sweeps over keys"
    if _tangents(job) > _MOST_TANGENTS or sweep.case_count > sweep.at_once:
        return "it differentiates in a large array"
    return None


def gain_from_tailoring(job: Job, count: int, pace: Pace, sizes: Sizes) -> str | None:
    """What a tailored program would do so much faster that it is worth compiling, if anything."""
    places, (largest, operations), sweep = all_places(job, count), pace.replica, job.sweep
    elements, snapshots = job.runner.results
    results = (
        places * elements * (snapshots or 1) * (1 + _tangents(job) + bool(sweep and sweep.paired))
    )
    losses = {
        "measure its many results": results * _PER_ELEMENT + places // sizes.places * _PER_CHUNK
    }
    can_share = not pace.first_slice and count >= LANES and sizes.buffers.width > 1
    if sweep and sweep.streams is None and can_share:
        losses["share each draw among the rows"] = (places - count) * pace.drawing
    if not sizes.in_kernel:
        width = sizes.buffers.width
        idle = -places % width + places * (width * largest < _TILE_ELEMENTS // 16) // 2
        losses["map over just as many replicas as there are"] = idle * operations
    least = max(_WORTH_TAILORING, places * operations // _SHARE_OF_RUN)
    return max(losses, key=losses.__getitem__) if sum(losses.values()) > least else None
