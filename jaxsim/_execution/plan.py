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
    # On a CPU, loops and branches are cheap, and fusion must be limited to keep loops vectorised.
    # On an accelerator, each kernel and each test of a loop or branch costs microseconds.
    on_cpu: bool
    # The most replicas that one kernel runs side by side, or 0 to run them all under vmap.
    lanes: int
    # Whether the code is traced for the inside of such a kernel, where XLA allows no scatter.
    in_kernel: bool
    # Whether it is traced for one thread of a Pallas kernel, which has neither vectors nor fusion.
    in_thread: bool
    # The fewest draws in an array that repay compiling them in `lockstep`.
    lockstep_draws: float
    # How many cheap iterations to unroll a loop by.
    unroll: int
    # Elements that are scanned at a time for the next one that needs a `retries.Search`.
    search_window: int

    # Outputs of a linear recurrence that are computed from one state.
    recurrence_block: int
    # The Mersenne Twister steps over this many words in about the time of one jump.
    twister_jump: int
    # The most stretches of the Mersenne Twister's sequence to compute side by side.
    twister_stretches: int
    # Entries that are merged one after another while an alias table is built.
    merge_run: int
    # Uniforms in a block of candidates for rejection.
    rejection_block: int
    # Elements that a loop works on at a time. On a CPU they stay in cache.
    tile: int

    # Elements in the largest array of a chunk of replicas.
    chunk_elements: int
    # The fewest replicas that keep the device busy.
    least_chunk: int
    # Operations between two returns to Python, which take about a second.
    round_operations: int
    # The most replicas of uneven length that step side by side.
    slots: int
    # With up to this many steps between snapshots, every replica of a chunk has its own slot.
    short_segment: int
    # Steps between two refills of the slots. With None they follow the rate at which replicas end.
    burst: int | None
    # Up to this many bins, a histogram compares each value with every edge.
    few_bins: int


CPU = Plan(
    on_cpu=True,
    lanes=128,
    in_kernel=False,
    in_thread=False,
    lockstep_draws=2**16,
    unroll=1,
    search_window=2**13,
    recurrence_block=1024,
    twister_jump=2**20,
    twister_stretches=1,
    merge_run=32,
    rejection_block=2**16,
    tile=2**15,
    chunk_elements=2**19,
    least_chunk=64,
    round_operations=2**33,
    slots=128,
    short_segment=6,
    burst=None,
    few_bins=16,
)
ACCELERATOR = Plan(
    on_cpu=False,
    lanes=0,
    in_kernel=False,
    in_thread=False,
    lockstep_draws=math.inf,
    unroll=4,
    search_window=1024,
    recurrence_block=4096,
    twister_jump=2**14,
    twister_stretches=1024,
    merge_run=8,
    rejection_block=2**24,
    tile=2**25,
    chunk_elements=2**25,
    least_chunk=2**14,
    round_operations=2**42,
    slots=2**18,
    short_segment=32,
    burst=32,
    few_bins=64,
)
# Loops and branches cost a thread as little as they cost a CPU.
THREAD = CPU._replace(in_kernel=True, in_thread=True, lockstep_draws=math.inf)
# An accelerator's sizes are for a device with at least this much memory, and need up to a third.
_AMPLE = 2**34
_BY_MEMORY = ("rejection_block", "tile", "chunk_elements", "twister_stretches")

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


def chosen() -> Plan | None:
    """The plan that `using` has chosen for this thread, if it has."""
    return _chosen.value


def on_cpu() -> bool:
    return current().on_cpu


def using(plan: Plan) -> contextlib.AbstractContextManager[None]:
    """Trace and run under `plan`, in this thread."""
    return _chosen(plan)


def following(mesh: Any) -> contextlib.AbstractContextManager[None]:
    """Use the plan for the devices of `mesh`, if it is one and no plan has been chosen."""
    if not isinstance(mesh, Mesh) or _chosen.value is not None:
        return contextlib.nullcontext()
    # Every host must use the same plan, or they would cut the work differently.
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
