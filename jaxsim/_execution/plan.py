"""Every choice that is made for a kind of device. None of them changes a result."""

import contextlib
from typing import Any, NamedTuple

import jax


class Plan(NamedTuple):
    # Options for the outermost jit.
    compiler_options: tuple[tuple[str, Any], ...]

    # Fusion; see `layout`. Whether to write a shared value to memory, to end a loop between the
    # stages of a draw, to flatten arrays, and to search a short table without indexing it.
    stores_shared: bool
    cuts_stages: bool
    flattens: bool
    selects: bool

    # Whether running sums and shuffles go one element at a time, in a loop.
    sequential: bool

    # A round of retries takes one element from each group of this many, a multiple of 32. With
    # None it goes over the whole array.
    retry_group: int | None
    rare_retry_group: int | None

    # Outputs of a linear recurrence that are made from one state.
    recurrence_block: int
    # The Mersenne Twister steps over this many words in about the time of one jump.
    twister_jump: int
    # Entries that one lane merges while an alias table is built.
    merge_run: int
    # Uniforms in a block of candidates for rejection.
    rejection_block: int
    # Elements that an experiment draws at a time.
    tile: int
    # Positions in a chunk of walkers, and gifts in one minute of a chunk of economies.
    walk_chunk: int
    wealth_chunk: int
    # The most uniforms or gifts in a chunk that runs without a visit to Python.
    unsliced_draws: int
    # For a user's function: elements in a chunk's largest array, the fewest replicas worth a
    # chunk, and the most operations and chunks between two visits to Python.
    chunk_elements: int
    least_chunk: int
    round_operations: int
    round_chunks: int
    # Operations in a chunk while a tolerance is checked often.
    brief_operations: int
    # Elements in the largest array of a chunk of replicas that step together.
    stepped_chunk: int
    # For runs of uneven length: the most replicas that step side by side, the most in a chunk
    # that wait for a lane, and the most elements that the chunk holds.
    lanes: int
    queue: int
    queue_elements: int
    # With up to this many steps between snapshots, every replica of a chunk has a lane.
    short_leg: int
    # Up to this many bins, a histogram compares each value with every edge.
    few_bins: int


# Blocks stay in cache, a chunk's wealth in the nearest one, and a round takes about a second.
CPU = Plan(
    compiler_options=(("xla_cpu_prefer_vector_width", 512),),
    stores_shared=True,
    cuts_stages=True,
    flattens=True,
    selects=True,
    sequential=True,
    retry_group=32,
    rare_retry_group=1024,
    recurrence_block=1024,
    twister_jump=2**20,
    merge_run=32,
    rejection_block=2**16,
    tile=2**15,
    walk_chunk=2**18,
    wealth_chunk=6400,
    unsliced_draws=2**27,
    chunk_elements=2**19,
    least_chunk=64,
    round_operations=2**33,
    round_chunks=32,
    brief_operations=2**25,
    stepped_chunk=2**16,
    lanes=128,
    queue=2**17,
    queue_elements=2**21,
    short_leg=6,
    few_bins=16,
)

# Part of the key of JAX's caches, so a program traced under one plan is never used for another.
_chosen = jax.make_user_context(None)


def current() -> Plan:
    return _chosen.value or CPU


def using(plan: Plan) -> contextlib.AbstractContextManager[None]:
    """Trace and run under `plan`, in this thread."""
    return _chosen(plan)
