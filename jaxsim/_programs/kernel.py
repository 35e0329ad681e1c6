"""Choosing a `Mapper` when a program is lowered, which is after every transformation of it.

A kernel's code can only be run. So a call waits in the trace as one primitive. Differentiation,
vmap and checkify replace that by the same function under `Vmap`. What reaches a CPU untouched gets
lanes.
"""

import functools
import math, os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from .._core import checks
from .._core.reporting import check_as
from .._core.tracing import inside_program
from .._execution import control, explaining, plan
from .._execution.compiling import explicitly_sharded
from .._execution.structure import equations, has_our_vmap_rule, once_per_jaxpr
from .cost import cost_of
from .lanes.evaluation import Lanes
from .lanes.shapes import Unsupported
from .mapping import Alone, Kernel, Mapper, Vmap
from .program import Program

T = TypeVar("T")
# Lanes have no rule for these, but can do them before the kernel if they see only parameters.
_OF_PARAMETERS = {"cholesky", "eigh", "platform_index", "sort", "triangular_solve"}
# Fewer replicas than `_FEW` fill the vectors less well than an array longer than `_SHORT` does.
_FEW, _SHORT = 16, 64


class Call(NamedTuple):
    """`run(mapper, operands)` gives a list of arrays of these `types`."""

    run: Callable[[Mapper, Sequence[Array]], list[Array]]
    operands: int
    types: tuple[Any, ...]
    # The size of a replica's largest array.
    elements: int


def note_no_kernel(reason: str) -> None:
    explaining.note(f"{explaining.NO_KERNEL}: {reason}.")


def _under_vmap(*operands: Array, call: Call) -> list[Array]:
    return call.run(Vmap(), operands)


def _in_kernel(*operands: Array, call: Call) -> list[Array]:
    if os.environ.get("ALONE"):
        return call.run(Alone(call.elements), operands)
    try:
        results = call.run(Kernel(call.elements), operands)
    except Unsupported as error:
        note_no_kernel(f"a kernel cannot hold {error.describe()}")
        return call.run(Vmap(), operands)
    explaining.note(explaining.KERNEL)
    return results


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


def _lower_for_cpu(context: Any, *operands: Any, call: Call) -> Any:
    if (run := _in_kernel if may_be_one_kernel(context) else _under_vmap) is _under_vmap:
        note_no_kernel("XLA partitions it over several devices")
    return mlir.lower_fun(run)(context, *operands, call=call)


def _jvp(operands: Any, tangents: Any, call: Call) -> tuple[Any, Any]:
    note_no_kernel("it is differentiated")
    moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def of_moving(own: dict[int, Array]) -> list[Array]:
        return _under_vmap(*(dict(enumerate(operands)) | own).values(), call=call)

    return jax.jvp(of_moving, [{i: operands[i] for i in moving}], [moving])


def _batched(operands: Any, axes: Any, call: Call) -> tuple[Any, Any]:
    """The members of a vmap often have the same state, and under vmap they share their draws."""
    results = jax.vmap(functools.partial(_under_vmap, call=call), tuple(axes))(*operands)
    return results, [0] * len(results)


def result_types(*operands: Any, call: Call) -> list[Any]:
    whole = operands[0].sharding.update(spec=jax.P())
    return [jax.core.ShapedArray(x.shape, x.dtype, sharding=whole) for x in call.types]


kernel_p = Primitive("jaxsim_kernel")
kernel_p.multiple_results = True
kernel_p.def_impl(_under_vmap)
kernel_p.def_abstract_eval(result_types)
mlir.register_lowering(kernel_p, mlir.lower_fun(_under_vmap))
mlir.register_lowering(kernel_p, _lower_for_cpu, "cpu")
ad.primitive_jvps[kernel_p], batching.primitive_batchers[kernel_p] = _jvp, _batched


def operand_count(call: Call) -> int:
    return call.operands


def _is_known(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "custom_vmap_call":  # a user's rule might not agree with the function
        return has_our_vmap_rule(equation)
    return name in Lanes.rules or name in _OF_PARAMETERS


@once_per_jaxpr
def _unknown_operation(jaxpr: Jaxpr) -> str | None:
    unknown = (x for x in equations(jaxpr) if x.effects or not _is_known(x))
    return next((x.primitive.name for x in unknown), None)


def are_plain(arrays: Sequence[Any]) -> bool:
    """Whether their types say nothing of how they are spread over devices."""
    return not (any(map(control.varies, arrays)) or explicitly_sharded(map(jax.typeof, arrays)))


def obstacle_to_lanes(programs: Sequence[Program], replicas: int) -> str | None:
    """Why a kernel is not worth a try for so many `replicas` side by side, if it is not."""
    if not plan.current().lanes or not check_as(kernel_p, _under_vmap, operand_count):
        return "this device has no such kernels"
    if inside_program.value:
        return "it is inside another run, whose checks could not see into a kernel"
    if name := next(filter(None, (_unknown_operation(x.jaxpr) for x in programs)), None):
        return f"a kernel cannot hold the operation {name}"
    if any(any(x.code.embedded) for x in programs):
        return "it closes over a jax.Ref, or an array that is tied to a device"
    if not os.environ.get("ALONE") and replicas < _FEW and (largest := cost_of(*programs).width) > _SHORT:
        return f"its arrays of {largest:,} elements fill the vectors better than its few replicas"
    return None


def programs_in(tree: Any) -> list[Program]:
    nodes = jax.tree.leaves(tree, lambda x: isinstance(x, Program))
    return [x for x in nodes if isinstance(x, Program)]


def call_later(
    primitive: Primitive, function: Callable[[Mapper, Any], T], given: Any, example: T
) -> T:
    """`function(mapper, given)`, as a primitive whose rules each choose the mapper."""
    (operands, structure), x64, sizes = jax.tree.flatten(given), checks.x64(), plan.current()

    def run(mapper: Mapper, operands: Sequence[Array]) -> list[Array]:
        with jax.enable_x64(x64), plan.using(sizes), jax.disable_jit(False):
            return jax.tree.leaves(function(mapper, jax.tree.unflatten(structure, operands)))

    types = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves(example))
    call = Call(run, len(operands), types, cost_of(*programs_in(given)).width)
    return jax.tree.unflatten(jax.tree.structure(example), primitive.bind(*operands, call=call))


def with_best_mapper(
    function: Callable[[Mapper, Any], T], given: Any, example: T, replicas: int
) -> T:
    """`function(mapper, given)`, which has the types of `example` and closes over no array.

    It maps the programs in the pytree `given` over so many `replicas` at a time.
    """
    obstacle = obstacle_to_lanes(programs_in(given), replicas)
    if obstacle is None and are_plain(jax.tree.leaves(given)):
        return call_later(kernel_p, function, given, example)
    note_no_kernel(obstacle or "its arrays are spread over devices")
    return function(Vmap(), given)
