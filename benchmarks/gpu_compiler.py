"""Compile for an H100 where there is none, and count what the program would do there."""

import functools
import re
import time
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jaxlib import _hlo, _jax

# XLA's description of the device, with NVIDIA's published figures.
_H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_978_434_048,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
}
# A loop that ends when its data say so is charged this many turns.
OPEN_TURNS = 4
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_INSTRUCTION = re.compile(r"(?m)^ +(?:ROOT )?%?[\w.-]+ = .*?[\])}] ([a-z][a-z-]*)\((.*)")


class Counts(NamedTuple):
    launches: int
    # Predicates of loops and branches, which the host must wait for.
    host_trips: int
    # The compiler's own estimates, over all the turns of each loop.
    operations: int
    bytes_moved: int
    temporary_bytes: int
    compile_seconds: float


@functools.cache
def h100():
    jax.devices()  # loads the plug-in
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        f"gpu_device_info {{ {figures} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "NVIDIA H100"'
    )
    found = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=target)
    return found.devices[0]


def _computations(text):
    """Each one's text by name, and the name of the entry."""
    found = re.findall(
        r"^(ENTRY )?(%?([\w.-]+) \([^\n]*\{\n.*?^\})", text, re.MULTILINE | re.DOTALL
    )
    return {name: body for _, body, name in found}, next(name for entry, _, name in found if entry)


def _estimate(computations, name):
    """XLA's operations and bytes for a computation, with each loop's body taken once."""
    others = [body for other, body in computations.items() if other != name]
    before = others[: list(computations).index(name)]
    text = "\n".join(["HloModule part", *before, f"ENTRY {computations[name]}"])
    module = _hlo.hlo_module_from_text(re.sub(r" ?stack_frame_id=\d+", "", text))
    cost = _jax.hlo_module_cost_analysis(jax.devices()[0].client, module)
    return np.array([cost.get("flops", 0), cost.get("bytes accessed", 0)])


def tally(text):
    """Launches, host trips, operations and bytes. A branch is charged its dearest arm."""
    computations, entry = _computations(text)

    def called(role, details):
        groups = re.findall(rf"{role}=(\{{.*?\}}|[%\w.-]+)", details)
        return [name for group in groups for name in re.findall(r"[\w.-]+", group)]

    @functools.cache
    def walk(name):
        """Its last two counts are those of the turns after each loop's first."""
        total, trip = np.zeros(4), np.array([0, 1, 0, 0])
        for kind, details in _INSTRUCTION.findall(computations[name]):
            if kind == "call":
                total += walk(*called("to_apply", details))
            elif kind == "conditional":
                arms = called("(?:branch_computations|true_computation|false_computation)", details)
                total += max(map(walk, arms), key=tuple) + trip
            elif kind == "while":
                (body,), (test,) = called("body", details), called("condition", details)
                fixed = re.search(r"known_trip_count\W+n\W+(\d+)", details)
                turns = int(fixed[1]) if fixed else OPEN_TURNS
                total += turns * (walk(body) + (0 if fixed else walk(test) + trip))
                total[2:] += (turns - 1) * _estimate(computations, body)
            else:
                total[0] += kind not in _NO_KERNEL and not kind.endswith("-done")
        return total

    return (walk(entry) + np.hstack([[0, 0], _estimate(computations, entry)])).astype(int).tolist()


def compile_for_h100(function, *arguments):
    place = jax.sharding.make_single_device_sharding(h100())
    shapes = jax.eval_shape(lambda: arguments)
    given = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), shapes)
    with jax.default_device(h100()):
        return jax.jit(function).lower(*given).compile()


def registers_and_spills(folder):
    """The most registers, and all the bytes spilled, in ptxas's reports. It deletes the reports."""
    text = "".join(path.read_text() for path in folder.glob("*.ptxas"))
    for path in folder.iterdir():
        path.unlink()
    registers, spills = (
        re.findall(rf"(\d+) {x}", text) for x in ("registers", "bytes spill stores")
    )
    return max(map(int, registers)), sum(map(int, spills))


def count(function, *arguments):
    start = time.perf_counter()
    program = compile_for_h100(function, *arguments)
    seconds = time.perf_counter() - start
    return Counts(*tally(program.as_text()), program.memory_analysis().temp_size_in_bytes, seconds)
