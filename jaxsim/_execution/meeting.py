"""Making the CPU devices of one process wait for each other, for as long as it takes.

XLA aborts the process if one of them reaches a collective, such as `all_gather`, 40 seconds after
another. Only a flag that is read before JAX starts can change that. So before a collective that
follows uneven work, the devices meet in a callback, which has no such limit.
"""

import collections
import functools
import threading
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import Mesh

T = TypeVar("T")


class _Meetings:
    """A device's n-th arrival waits for the n-th of every other device of the mesh."""

    def __init__(self, size: int) -> None:
        self.size, self.changed = size, threading.Condition()
        self.arrivals = collections.Counter[int]()

    def attend(self, device: Any, _: Any) -> np.int32:
        with self.changed:
            self.arrivals[int(device)] += 1
            number = self.arrivals[int(device)]
            self.changed.notify_all()
            self.changed.wait_for(lambda: all(self.arrivals[i] >= number for i in range(self.size)))
        return np.int32(1)


@functools.cache
def _meetings(mesh: Mesh) -> _Meetings:
    return _Meetings(mesh.size)


def _after_meeting(device: Array, *arrays: Array, mesh: Mesh) -> list[Array]:
    """XLA orders work only by what it reads, so the callback lies between inputs and results.

    If one device waited here and another at some other collective, neither would go on. XLA does
    keep the collectives in one order, and so also a loop that holds one, as this of one round does.
    """
    firsts = jnp.concatenate([x.ravel()[:1].astype(np.float32) for x in arrays])

    def meet(count: Array) -> Array:
        one = jax.pure_callback(_meetings(mesh).attend, jax.typeof(count), device + count, firsts)
        return lax.psum(one, mesh.axis_names)

    count = lax.while_loop(lambda count: count == 0, meet, jnp.int32(0))
    # With a constant in place of the count, XLA could see that an array of zeros need not wait.
    return [jnp.where(count == mesh.size, x, count.astype(x.dtype)) for x in arrays]


def _unchanged(context: Any, device: Any, *arrays: Any, **_: Any) -> Any:
    return arrays


def _lower_for_cpu(context: Any, *operands: Any, mesh: Mesh, waits: bool) -> Any:
    # An export cannot hold a callback.
    if not waits or context.module_context.lowering_parameters.for_export:
        return _unchanged(context, *operands)
    return mlir.lower_fun(_after_meeting)(context, *operands, mesh=mesh)


def _on_moving(device: Array, arrays: Any, **params: Any) -> list[Any]:
    """A meeting for the tangents or cotangents that are not known to be zero."""
    moving = [x for x in arrays if not isinstance(x, ad.Zero)]
    met = iter(_meeting_p.bind(device, *moving, **params) if moving else ())
    return [x if isinstance(x, ad.Zero) else next(met) for x in arrays]


def _jvp(operands: Any, tangents: Any, **params: Any) -> Any:
    return _meeting_p.bind(*operands, **params), _on_moving(operands[0], tangents[1:], **params)


def _transposed(cotangents: Any, device: Array, *_: Any, mesh: Mesh, waits: bool) -> list[Any]:
    return [None, *_on_moving(device, cotangents, mesh=mesh, waits=not waits)]


# An identity on all its operands but the first, which is the number of the device.
_meeting_p = Primitive("jaxsim_meeting")
_meeting_p.multiple_results = True
_meeting_p.def_abstract_eval(lambda device, *arrays, **_: arrays)
mlir.register_lowering(_meeting_p, _unchanged)
mlir.register_lowering(_meeting_p, _lower_for_cpu, "cpu")
ad.primitive_jvps[_meeting_p], ad.primitive_transposes[_meeting_p] = _jvp, _transposed
batching.primitive_batchers[_meeting_p] = lambda operands, axes, **params: (
    _meeting_p.bind(*operands, **params),
    axes[1:],
)


def _meeting(tree: T, mesh: Mesh, waits: bool) -> T:
    leaves, structure = jax.tree.flatten(tree)
    if not leaves or mesh.size == 1 or mesh.is_multi_process:  # hosts have a far longer limit
        return tree
    device = lax.axis_index(mesh.axis_names)
    met = _meeting_p.bind(device, *map(jnp.asarray, leaves), mesh=mesh, waits=waits)
    return jax.tree.unflatten(structure, met)


def when_all_have_ended(results: T, mesh: Mesh) -> T:
    """Inside a `shard_map` over the `mesh`: the `results`, once every device has its own."""
    return _meeting(results, mesh, waits=True)


def when_all_have_gradients(inputs: T, mesh: Mesh) -> T:
    """The `inputs` of such a `shard_map`. Their gradients wait, since JAX goes on to sum those."""

    def marked(x: Any) -> Any:
        is_float = not isinstance(x, jax.Ref) and jnp.issubdtype(x.dtype, jnp.floating)
        return _meeting(x, mesh, waits=False) if is_float else x

    return jax.tree.map(marked, inputs)
