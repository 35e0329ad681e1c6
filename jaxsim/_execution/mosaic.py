"""The Mosaic GPU back end of Pallas, for a program of scalars that each CUDA thread runs alone.

Mosaic GPU holds a scalar in a register of every thread, and turns a loop or a branch on it into
plain jumps. So if scalars are computed from the thread's number, the threads go their own ways,
and the hardware masks those of a warp. That is sound only while no operation waits at a barrier.
Pallas's own store does, so this file supplies another, and the few operations that Pallas lacks.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental import pallas
from jax.experimental.mosaic import gpu as mosaic
from jax.experimental.pallas import mosaic_gpu
from jax.extend.backend import get_default_device
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import arith, memref
from jaxlib.mlir.dialects import llvm

from .pallas import Body, Target, is_given

_BLOCK = 128
_SCALAR = mosaic_gpu.Layout.WG_SPLAT(())
# The functions of NVIDIA's libdevice for 32 and 64 bits, where they are not named as in `jax.lax`.
# By itself Mosaic GPU would divide in float32 with an error of two ulps.
_LIBDEVICE = {
    "abs": ("fabsf", "fabs"),
    "clz": ("clz", "clzll"),
    "div": ("fdiv_rn", "ddiv_rn"),
    "erf_inv": ("erfinvf", "erfinv"),
    "population_count": ("popc", "popcll"),
    "rem": ("fmodf", "fmod"),
    "sqrt": ("fsqrt_rn", "dsqrt_rn"),
}


def missing_hardware() -> str | None:
    """Why the default device is too old, if it is. JAX 0.10 would abort the process on it."""
    device, least = get_default_device(), 8.0 if jax.__version_info__ >= (0, 12) else 9.0
    if float(getattr(device, "compute_capability", least)) >= least:
        return None
    return (
        "needs a GPU of compute capability 9.0, or of 8.0 from JAX 0.12 on, and this one has "
        f"{device.compute_capability} with JAX {jax.__version__}"
    )


def _inline(build: Callable[..., Any], dtype: Any, *arguments: Any) -> Any:
    """`build(module, *values)` emits MLIR, and gives a scalar of this `dtype` or else None."""

    def emit(context: Any, *given: Any) -> Any:
        values = (x.registers.item() if isinstance(x, mosaic.FragmentedArray) else x for x in given)
        result = build(context.module, *values)
        if dtype is not None:
            return mosaic.FragmentedArray.splat(result, (), is_signed=mosaic.utils.is_signed(dtype))
        return None

    types = [mosaic_gpu.RefType() if isinstance(x, jax.Ref) else _SCALAR for x in arguments]
    result = None if dtype is None else mosaic_gpu.ShapeDtypeStruct((), dtype, _SCALAR)
    return mosaic_gpu.inline_mgpu(arg_types=types, return_type=result)(emit)(*arguments)


class Mosaic(Target):
    def launch(self, body: Body, threads: int, inputs: list[Any], outputs: list[Any]) -> list[Any]:
        changed = [jax.new_ref(x) for x in outputs if is_given(x)]

        def in_order(old: Any, new: Any) -> list[Any]:
            old, new = iter(old), iter(new)
            return [next(old if is_given(x) else new) for x in outputs]

        def simulation(*references: Any) -> None:
            read, rest = references[: len(inputs)], references[len(inputs) :]
            written = in_order(rest[: len(changed)], rest[len(changed) :])
            in_block = _inline(lambda _: mosaic.thread_idx(), np.int32)
            number = lax.axis_index("block") * np.int32(_BLOCK) + in_block
            pallas.when(number < np.int32(threads))(lambda: body(number, read, written))

        # The default semantics would infer a layout for each operation, and cannot cast a scalar.
        semantics = mosaic_gpu.LoweringSemantics.Lane
        new = pallas.kernel(
            simulation,
            out_type=tuple(x for x in outputs if not is_given(x)),
            mesh=mosaic_gpu.Mesh(grid=(-(-threads // _BLOCK),), grid_names=("block",)),
            compiler_params=mosaic_gpu.CompilerParams(lowering_semantics=semantics),
        )(*inputs, *changed)
        return in_order(map(jax.freeze, changed), new)

    def store(self, reference: Any, index: Any, value: Any) -> None:
        def build(_: Any, array: Any, at: Any, new: Any) -> None:
            memref.store(new, array, [arith.index_cast(ir.IndexType.get(), at)])

        _inline(build, None, reference, index, value)

    def increment(self, counter: Any) -> Array:
        def build(_: Any, array: Any) -> Any:
            address = mosaic.utils.memref_ptr(array)
            one = mosaic.c(1, ir.IntegerType.get_signless(32))
            relaxed = llvm.AtomicOrdering.monotonic
            return llvm.atomicrmw(llvm.AtomicBinOp.add, address, one, relaxed, syncscope="device")

        return _inline(build, np.int32, counter)

    def function(self, name: str, *scalars: Any) -> Array:
        dtype = scalars[0].dtype
        symbol = "__nv_" + _LIBDEVICE.get(name, (f"{name}f", name))[dtype.itemsize == 8]
        # Counts of bits are 32-bit integers.
        found = dtype if dtype.kind == "f" else np.dtype(np.uint32)

        def build(module: Any, *values: Any) -> Any:
            result = mosaic.utils.dtype_to_ir_type(found)
            if symbol not in ir.SymbolTable(module.operation):
                arguments = ", ".join(str(x.type) for x in values)
                module.body.append(
                    ir.Operation.parse(f"llvm.func @{symbol}({arguments}) -> {result}")
                )
            return llvm.call(result, values, [], [], callee=symbol)

        return _inline(build, found, *scalars).astype(dtype)
