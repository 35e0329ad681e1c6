"""Mapping a function over rows in a kernel, by a primitive that holds the function's jaxpr.

Unlike the call in `kernel.py`, it can be compared and analysed as part of a traced program. So a
particle filter keeps its kernel inside `replicate`.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._core import checks
from .._core.reporting import check_as
from .._execution import plan
from . import kernel
from .choice import choose_for, programs_in
from .cost import cost_of
from .mapping import Kernel, Mapper, Vmap, length

T = TypeVar("T")
# Under vmap, members with fewer rows than this would not fill the vectors of a kernel each.
_FEW = 16


class Settings(NamedTuple):
    """The first operands are `shared`, and the others have a first axis of so many `rows`."""

    shared: int
    rows: int
    elements: int
    mappers: tuple[type[Kernel], ...]
    x64: bool
    plan: plan.Plan

    @contextlib.contextmanager
    def in_effect(self) -> Iterator[None]:
        with jax.enable_x64(self.x64), plan.using(self.plan), jax.disable_jit(False):
            yield


def _call(jaxpr: Any, settings: Settings) -> kernel.Call:
    def run(mapper: Mapper, operands: Sequence[Array]) -> list[Array]:
        shared, rows = operands[: settings.shared], list(operands[settings.shared :])
        with settings.in_effect():
            return mapper.map(lambda row: jax.core.eval_jaxpr(jaxpr, [], *shared, *row), rows)

    results = (x.aval for x in jaxpr.outvars)
    types = tuple(jax.ShapeDtypeStruct((settings.rows, *x.shape), x.dtype) for x in results)
    return kernel.Call(run, len(jaxpr.invars), types, settings.elements, settings.mappers)


def _as_call(rule: Callable[..., T]) -> Callable[..., T]:
    """A `rule` of the primitive in `kernel.py`, for this one."""
    return lambda *given, **params: rule(*given, call=_call(**params))


def _batched(operands: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
    if params["settings"].rows < _FEW:
        return _as_call(kernel.sharing_draws)(operands, axes, **params)
    found = kernel.for_each_member(functools.partial(rowwise_p.bind, **params), operands, axes)
    return found, [0] * len(found)


_under_vmap = _as_call(kernel.under_vmap)
rowwise_p = Primitive("jaxsim_rowwise")
rowwise_p.multiple_results = True
rowwise_p.def_impl(_under_vmap)
rowwise_p.def_abstract_eval(_as_call(kernel.result_types))
mlir.register_lowering(rowwise_p, mlir.lower_fun(_under_vmap))
mlir.register_lowering(rowwise_p, _as_call(kernel.lower_for_cpu), "cpu")
ad.primitive_jvps[rowwise_p] = _as_call(kernel.differentiated)
batching.primitive_batchers[rowwise_p] = _batched


def map_rows(function: Callable[[Any, Any], T], shared: Any, rows: Any) -> T:
    """`jax.vmap(function, (None, 0))(shared, rows)`. The user's programs are in `shared`."""
    one, count = functools.partial(function, shared), length(rows)
    mappers, obstacle = choose_for((shared, rows), count)
    if not (mappers and check_as(rowwise_p, _under_vmap, _as_call(kernel.operand_count))):
        kernel.note_no_kernel(obstacle or kernel.NO_HOOK)
        return Vmap().map(one, rows)
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    closed, example = jax.make_jaxpr(function, return_shape=True)(shared, row)
    assert not closed.consts, "the function must close over no array"
    jaxpr, common = closed.jaxpr, jax.tree.leaves(shared)
    elements = cost_of(*programs_in(shared)).width
    settings = Settings(len(common), count, elements, mappers, checks.x64(), plan.current())
    found = rowwise_p.bind(*common, *jax.tree.leaves(rows), jaxpr=jaxpr, settings=settings)
    return jax.tree.unflatten(jax.tree.structure(example), found)
