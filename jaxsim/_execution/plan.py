"""Every choice that is made for a kind of device. None of them changes a result."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
from jax.sharding import Mesh

P = ParamSpec("P")
T = TypeVar("T")


class Plan(NamedTuple):
    # Options for the outermost jit.
    compiler_options: tuple[tuple[str, Any], ...]

    # Fusion; see `layout`. Whether to write a shared value to memory, to end a loop between the
    # stages of a draw, to flatten arrays, and to search a short table without indexing it.
    stores_shared: bool
    cuts_stages: bool
    flattens: bool
    selects: bool
    # Whether work on scalars is worth moving into other kernels.
    merges_scalars: bool
    # Neighbours whose steps alternate in a long formula, an even number; see `lockstep`. It
    # serves from so many draws in an array, and gifts in a run of the wealth model.
    lockstep: int
    lockstep_draws: float
    lockstep_gifts: float

    # Whether running sums, shuffles and recurrences go one piece after another, in a loop.
    sequential: bool
    # Whether a branch, or the test of a loop, costs little beside the work that it saves.
    decides_cheaply: bool
    # How many light steps to write out in one turn of a loop.
    unroll: int

    # Whether a round of retries takes one element from each small group, and not the whole array.
    retries_in_groups: bool
    # Elements that are looked through at a time for the next that needs a `Search`.
    search_window: int

    # Outputs of a linear recurrence that are made from one state.
    recurrence_block: int
    # The Mersenne Twister steps over this many words in about the time of one jump.
    twister_jump: int
    # The most stretches of the Mersenne Twister to make side by side.
    twister_lanes: int
    # Entries that one lane merges while an alias table is built.
    merge_run: int
    # Uniforms in a block of candidates for rejection.
    rejection_block: int
    # Elements that an experiment draws at a time.
    tile: int
    # Positions in a chunk of walkers, and gifts in one minute of a chunk of economies.
    walk_chunk: int
    wealth_chunk: int
    # Numbers in the results that the command line holds at a time.
    slab: int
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
    # Steps between two refills of the lanes. With None they follow the rate at which runs end.
    burst: int | None
    # Up to this many bins, a histogram compares each value with every edge.
    few_bins: int


# Blocks stay in cache, a chunk's wealth in the nearest one, and a round takes about a second.
CPU = Plan(
    compiler_options=(("xla_cpu_prefer_vector_width", 512),),
    stores_shared=True,
    cuts_stages=True,
    flattens=True,
    selects=True,
    merges_scalars=False,
    lockstep=4,
    lockstep_draws=2**16,
    lockstep_gifts=2**27,
    sequential=True,
    decides_cheaply=True,
    unroll=1,
    retries_in_groups=True,
    search_window=2**13,
    recurrence_block=1024,
    twister_jump=2**20,
    twister_lanes=1,
    merge_run=32,
    rejection_block=2**16,
    tile=2**15,
    walk_chunk=2**18,
    wealth_chunk=6400,
    slab=2**21,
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
    burst=None,
    few_bins=16,
)

# Each kernel and each decision of the host costs microseconds, so work comes in few, wide pieces.
ACCELERATOR = Plan(
    compiler_options=(),
    stores_shared=False,
    cuts_stages=False,
    flattens=False,
    selects=False,
    merges_scalars=True,
    lockstep=2,
    lockstep_draws=math.inf,
    lockstep_gifts=math.inf,
    sequential=False,
    decides_cheaply=False,
    unroll=4,
    retries_in_groups=False,
    search_window=1024,
    recurrence_block=4096,
    twister_jump=2**14,
    twister_lanes=1024,
    merge_run=8,
    rejection_block=2**24,
    tile=2**25,
    walk_chunk=2**24,
    wealth_chunk=2**23,
    slab=2**23,
    unsliced_draws=2**35,
    chunk_elements=2**25,
    least_chunk=2**14,
    round_operations=2**42,
    round_chunks=32,
    brief_operations=2**32,
    stepped_chunk=2**22,
    lanes=2**18,
    queue=2**23,
    queue_elements=2**25,
    short_leg=32,
    burst=32,
    few_bins=64,
)
# Those sizes are for a device with at least this much memory, of which they need up to a third.
_AMPLE = 2**34
_BY_MEMORY = (
    "rejection_block", "tile", "walk_chunk", "wealth_chunk", "chunk_elements", "stepped_chunk",
    "queue", "queue_elements", "twister_lanes", "slab",
)  # fmt: skip

# Part of the key of JAX's caches, so a program traced under one plan is never used for another.
# So are the default device and the mesh in effect.
_chosen = jax.make_user_context(None)


def for_memory(size: int) -> Plan:
    """The plan for an accelerator with `size` bytes."""
    shift = ((_AMPLE - 1) // size).bit_length()
    sizes: dict[str, Any] = {x: max(getattr(ACCELERATOR, x) >> shift, 64) for x in _BY_MEMORY}
    return ACCELERATOR._replace(**sizes)


@functools.cache
def _for_device(device: Any) -> Plan:
    if device.platform == "cpu":
        return CPU
    try:
        return for_memory(device.memory_stats()["bytes_limit"])
    except Exception:  # not every back end tells, and each refuses in its own way
        return ACCELERATOR


@functools.cache
def _for_platform(name: str) -> Plan:
    if name == "cpu":
        return CPU
    try:
        return _for_device(jax.local_devices(backend=name)[0])
    except RuntimeError:  # a program may be lowered for a device that is not here
        return ACCELERATOR


def current() -> Plan:
    """The plan in use, or that for the mesh in effect, the default device or the back end."""
    if _chosen.value is not None:
        return _chosen.value
    default = jax.default_device.value or jax.default_backend()
    usual = _for_platform(default) if isinstance(default, str) else _for_device(default)
    if (device := jax.sharding.get_abstract_mesh().abstract_device) is None:
        return usual
    return CPU if device.device_kind == "cpu" else ACCELERATOR if usual is CPU else usual


def using(plan: Plan) -> contextlib.AbstractContextManager[None]:
    """Trace and run under `plan`, in this thread."""
    return _chosen(plan)


def following(mesh: Any) -> contextlib.AbstractContextManager[None]:
    """Use the plan for the devices of `mesh`, if it is one and no plan has been chosen."""
    if not isinstance(mesh, Mesh) or _chosen.value is not None:
        return contextlib.nullcontext()
    # The same on every host, since all must cut the work alike.
    if mesh.is_multi_process and mesh.devices.flat[0].platform != "cpu":
        return using(ACCELERATOR)
    return using(_for_device(mesh.devices.flat[0]))


def follows_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, under the plan for its keyword argument `mesh`."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with following(kwargs.get("mesh")):
            return function(*args, **kwargs)

    return call


def on_the_host() -> contextlib.AbstractContextManager[Any]:
    """Make the CPU the default device, for set-up in float64. JAX may be told to have none."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()
