"""Elementwise functions that are traced only when the program is lowered.

By then every vmap has been applied. So such a function sees the true shapes of its arguments, and
can choose its method by them. It is also traced just once: vmap would go through each of its
operations again, several times for each loop around it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._core import checks
from . import control, plan
from .compiling import leaving_layout_to_xla


class Deferred(NamedTuple):
    """A call that is yet to be traced, with the settings that were in effect where it was made."""

    function: Callable[..., Array]
    structure: Any
    dtype: np.dtype
    # About how many operations it takes for each element.
    operations: int
    x64: bool
    plan: plan.Plan


def traced_now(*arrays: Array, call: Deferred) -> Array:
    def run(arrays: tuple[Array, ...]) -> Array:
        return call.function(*call.structure.unflatten(arrays))

    with jax.enable_x64(call.x64), plan.using(call.plan), jax.disable_jit(False):
        return leaving_layout_to_xla(run, ())(arrays)


def _result_type(*types: Any, call: Deferred) -> Any:
    shape = np.broadcast_shapes(*(x.shape for x in types))
    sharded = max(types, key=lambda x: sum(map(bool, x.sharding.spec)))
    return sharded.update(shape=shape, dtype=call.dtype, weak_type=False)


def _batched(arrays: Any, axes: Any, call: Deferred) -> tuple[Array, int]:
    with jax.enable_x64(call.x64):
        leading = [
            x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(arrays, axes, strict=True)
        ]
        return deferred_p.bind(*leading, call=call), 0


# Its operands all have the same rank.
deferred_p = Primitive("jaxsim_deferred")
deferred_p.def_impl(jax.jit(deferred_p.bind, static_argnames="call"))
deferred_p.def_abstract_eval(_result_type)
mlir.register_lowering(deferred_p, mlir.lower_fun(traced_now, multiple_results=False))
batching.primitive_batchers[deferred_p] = _batched


def deferred(
    function: Callable[..., Array], arguments: tuple[Any, ...], dtype: np.dtype, operations: int
) -> Array:
    """`function(*arguments)`, whose result has this `dtype` and the shape of them all.

    The arguments are pytrees of arrays that broadcast together, without derivatives. The function
    gets them in one rank, with any axes of vmaps in front. It must close over no array.
    """
    leaves, structure = jax.tree.flatten(jax.lax.stop_gradient(arguments))
    rank = max(map(jnp.ndim, leaves))
    arrays = [jnp.expand_dims(x, range(rank - jnp.ndim(x))) for x in leaves]
    arrays = control.vary_like(arrays, arrays)
    call = Deferred(function, structure, dtype, operations, checks.x64(), plan.current())
    return deferred_p.bind(*arrays, call=call)
