"""The call of a Pallas kernel, which is built when it is lowered for a platform.

Whatever it cannot do is an error, since the user has asked for this back end by name.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._core.reporting import check_as
from ..._execution.pallas import Interpreter, Target
from ..choice import are_plain
from ..kernel import (
    Call,
    call_later,
    for_each_member,
    may_be_one_kernel,
    operand_count,
    result_types,
)
from ..lanes.shapes import Unsupported
from ..mapping import Mapper
from .mapper import Threads

T = TypeVar("T")


def refuse(what: str) -> NoReturn:
    raise ValueError(f'backend="pallas" {what}. The default, backend="xla", has no such limit')


def _run(target: Target, *operands: Array, call: Call) -> list[Array]:
    try:
        return call.run(Threads(target), operands)
    except Unsupported as error:
        what = error.describe()
    refuse(f"cannot run {what}")


def _lower_for_cpu(context: Any, *operands: Any, call: Call) -> Any:
    run = functools.partial(_run, Interpreter(may_be_one_kernel(context)))
    return mlir.lower_fun(run)(context, *operands, call=call)


def _lower_for_cuda(context: Any, *operands: Any, call: Call) -> Any:
    from ..._execution.mosaic import Mosaic, missing_hardware

    if reason := missing_hardware():
        refuse(reason)
    return mlir.lower_fun(functools.partial(_run, Mosaic()))(context, *operands, call=call)


def _batched(operands: Any, axes: Any, call: Call) -> tuple[Any, Any]:
    """Each member of a vmap gets a kernel of its own."""
    own = functools.partial(pallas_p.bind, call=call)
    return for_each_member(own, operands, axes), [0] * len(call.types)


def _refusing(what: str) -> Callable[..., NoReturn]:
    return lambda *operands, **params: refuse(what)


_CHECKING = _refusing("cannot run under checkify. It counts failed draws in the result's `failed`")
pallas_p = Primitive("jaxsim_pallas_call")
pallas_p.multiple_results = True
pallas_p.def_impl(jax.jit(pallas_p.bind, static_argnames="call"))
pallas_p.def_abstract_eval(result_types)
mlir.register_lowering(pallas_p, _refusing("needs an NVIDIA device, or the host to interpret it"))
mlir.register_lowering(pallas_p, _lower_for_cpu, "cpu")
mlir.register_lowering(pallas_p, _lower_for_cuda, "cuda")
batching.primitive_batchers[pallas_p] = _batched
ad.primitive_jvps[pallas_p] = _refusing(
    "has no automatic derivatives. Ask for differences, with derivatives=[name]"
)


def with_threads(function: Callable[[Mapper, Any], T], given: Any, example: T, replicas: int) -> T:
    """As `with_best_mapper`, but always with `Threads`."""
    if not are_plain(jax.tree.leaves(given)):
        refuse("needs mesh= under an explicit mesh, and check_vma=False inside your own shard_map")
    check_as(pallas_p, _CHECKING, operand_count)
    return call_later(pallas_p, function, given, example)
