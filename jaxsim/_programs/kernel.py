"""Choosing a `Mapper` when a program is lowered, which is after every transformation of it.

A kernel's code can only be run. So a call waits in the trace as one primitive. Differentiation,
vmap and checkify replace that by the same function under `Vmap`. What reaches a CPU untouched gets
the kernel of `choice.py`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._core import checks
from .._core.reporting import check_as
from .._core.tracing import inside_program
from .._execution import explaining, plan
from .choice import choose_for, programs_in
from .cost import cost_of
from .lanes.shapes import Unsupported
from .mapping import Kernel, Mapper, Vmap

T = TypeVar("T")
NO_HOOK = "checkify could not see into one in this version of JAX"


class Call(NamedTuple):
    """`run(mapper, operands)` gives a list of arrays of these `types`."""

    run: Callable[[Mapper, Sequence[Array]], list[Array]]
    operands: int
    types: tuple[Any, ...]
    # The size of a replica's largest array.
    elements: int
    mappers: tuple[type[Kernel], ...]


def note_no_kernel(reason: str) -> None:
    explaining.note(f"{explaining.NO_KERNEL}: {reason}.")


def under_vmap(*operands: Array, call: Call) -> list[Array]:
    return call.run(Vmap(), operands)


def _in_kernel(*operands: Array, call: Call) -> list[Array]:
    for mapper in call.mappers:
        try:
            results = call.run(mapper(call.elements), operands)
        except Unsupported as error:
            obstacle = error.describe()
        else:
            explaining.note(explaining.ALONE if mapper.is_alone else explaining.KERNEL)
            return results
    note_no_kernel(f"a kernel cannot hold {obstacle}")
    return call.run(Vmap(), operands)


def may_be_one_kernel(context: Any) -> bool:
    """XLA cannot partition a kernel. An export may be partitioned later, or meet another XLA."""
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        devices = math.prod(
            n for name, n in axes.mesh.shape.items() if name not in axes.manual_axes
        )
    else:
        devices = axes.num_devices
    return devices == 1 and not context.module_context.lowering_parameters.for_export


def lower_for_cpu(context: Any, *operands: Any, call: Call) -> Any:
    if (run := _in_kernel if may_be_one_kernel(context) else under_vmap) is under_vmap:
        note_no_kernel("XLA partitions it over several devices")
    return mlir.lower_fun(run)(context, *operands, call=call)


def differentiated(operands: Any, tangents: Any, call: Call) -> tuple[Any, Any]:
    note_no_kernel("it is differentiated")
    moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def of_moving(own: dict[int, Array]) -> list[Array]:
        return under_vmap(*(dict(enumerate(operands)) | own).values(), call=call)

    return jax.jvp(of_moving, [{i: operands[i] for i in moving}], [moving])


def sharing_draws(operands: Any, axes: Any, call: Call) -> tuple[Any, Any]:
    """The members of a vmap often have the same state, and under vmap they share their draws."""
    results = jax.vmap(functools.partial(under_vmap, call=call), tuple(axes))(*operands)
    return results, [0] * len(results)


def for_each_member(call: Callable[..., list[Array]], operands: Any, axes: Any) -> list[Array]:
    """`jax.vmap(call, axes)(*operands)`, with one call for each member."""
    pairs = enumerate(zip(operands, axes, strict=True))
    mapped = {i: jnp.moveaxis(x, axis, 0) for i, (x, axis) in pairs if axis is not None}
    return lax.map(lambda own: call(*(dict(enumerate(operands)) | own).values()), mapped)


def result_types(*operands: Any, call: Call) -> list[Any]:
    whole = operands[0].sharding.update(spec=jax.P())
    return [jax.core.ShapedArray(x.shape, x.dtype, sharding=whole) for x in call.types]


kernel_p = Primitive("jaxsim_kernel")
kernel_p.multiple_results = True
kernel_p.def_impl(under_vmap)
kernel_p.def_abstract_eval(result_types)
mlir.register_lowering(kernel_p, mlir.lower_fun(under_vmap))
mlir.register_lowering(kernel_p, lower_for_cpu, "cpu")
ad.primitive_jvps[kernel_p], batching.primitive_batchers[kernel_p] = differentiated, sharing_draws


def operand_count(call: Call) -> int:
    return call.operands


def call_later(
    primitive: Primitive,
    function: Callable[[Mapper, Any], T],
    given: Any,
    example: T,
    mappers: tuple[type[Kernel], ...] = (),
) -> T:
    """`function(mapper, given)`, as a primitive whose rules each choose the mapper."""
    (operands, structure), x64, sizes = jax.tree.flatten(given), checks.x64(), plan.current()

    def run(mapper: Mapper, operands: Sequence[Array]) -> list[Array]:
        with jax.enable_x64(x64), plan.using(sizes), jax.disable_jit(False):
            return jax.tree.leaves(function(mapper, jax.tree.unflatten(structure, operands)))

    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(example))
    call = Call(run, len(operands), types, cost_of(*programs_in(given)).width, mappers)
    return jax.tree.unflatten(jax.tree.structure(example), primitive.bind(*operands, call=call))


def with_best_mapper(
    function: Callable[[Mapper, Any], T], given: Any, example: T, replicas: int
) -> T:
    """`function(mapper, given)`, which has the types of `example` and closes over no array.

    It maps the programs in the pytree `given` over so many `replicas` at a time.
    """
    mappers, obstacle = choose_for(given, replicas)
    if inside_program.value:
        obstacle = "it is inside another run, whose checks could not see into a kernel"
    elif mappers and check_as(kernel_p, under_vmap, operand_count):
        return call_later(kernel_p, function, given, example, mappers)
    note_no_kernel(obstacle or NO_HOOK)
    return function(Vmap(), given)
