"""`jax.jit` with the plan's options, for arguments that may be split over a mesh."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from .._core.marks import Mark, mark
from .._core.reporting import internal
from .._core.tracing import traced, tracing
from . import plan

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
except ImportError:
    # JAX 0.10 has it in this module.
    from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef]

T = TypeVar("T")


def _spec_like(model: Any, result: Any) -> PartitionSpec:
    """Split `result` as `model` is, along the axes that have the same place and length."""
    axes = zip(model.sharding.spec, model.shape, result.shape, strict=False)
    return PartitionSpec(*(name if a == b else None for name, a, b in axes))


def explicitly_sharded(types: Iterable[Any]) -> Any:
    """One of these array types that is split over explicit mesh axes or may be, or None.

    A type under vmap does not show how the mapped axis is split, so any on such a mesh may be.
    """
    on_mesh = [x for x in types if x.sharding.mesh.explicit_axes]
    return max(on_mesh, key=lambda x: any(x.sharding.spec), default=None)


def leaving_layout_to_xla(function: Callable[..., T], static: tuple[str, ...]) -> Callable[..., T]:
    """`function` under `auto_axes`, since JAX refuses its gathers on explicitly split axes."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        given = signature.bind(*args, **kwargs).arguments
        arrays = {name: value for name, value in given.items() if name not in static}
        types = map(jax.typeof, jax.tree.leaves(arrays))
        model = next((x for x in types if any(x.sharding.spec)), None)
        if model is None:
            return function(**given)

        def run(arrays: dict[str, Any]) -> T:
            return function(**given | arrays)

        plain = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arrays)
        specs = jax.tree.map(functools.partial(_spec_like, model), jax.eval_shape(run, plain))
        with jax.sharding.use_abstract_mesh(model.sharding.mesh):
            return jax.sharding.auto_axes(run, out_sharding=specs)(arrays)

    return call


def as_sampler(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, whose trace says that it draws. It must be put under jit."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        mark(Mark.SAMPLER)
        return function(*args, **kwargs)

    return call


def compiler_options(on_cpu: bool) -> dict[str, Any]:
    return {"xla_cpu_prefer_vector_width": 512} if on_cpu else {}


def compiled(
    *static: str, by_shard_map: bool = False, runs_user_code: bool = False, draws: bool = False
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these static arguments, for a function that may lay out its own work.

    `checkify` looks for NaN and bad indices inside it only if it `runs_user_code`. One that `draws`
    from its first argument is marked as a sampler.
    JAX accepts compiler options only on the outermost jit, hence the two versions.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        shardable = function if by_shard_map else leaving_layout_to_xla(function, static)
        shardable = shardable if runs_user_code else internal(shardable)
        shardable = as_sampler(shardable) if draws else shardable
        inner = jax.jit(shardable, static_argnames=static)

        @functools.cache
        def outer(on_cpu: bool) -> Callable[..., T]:
            options = compiler_options(on_cpu)
            return jax.jit(shardable, static_argnames=static, compiler_options=options)

        @functools.wraps(shardable)
        def call(*args: Any, **kwargs: Any) -> T:
            return (inner if tracing() else outer(plan.on_cpu()))(*args, **kwargs)

        vars(call)["outer"] = outer
        return call

    return decorate


def run_as_one_kernel(function: Callable[[], T]) -> T:
    """`function()`, which XLA emits on a CPU as one native function, loops and all.

    XLA does that by itself only for tiny loops. It fails on a sort, a scatter or a call of a
    library inside such a function. If it ignores the attribute, the results are the same.
    """
    closed, example = jax.make_jaxpr(function, return_shape=True)()

    def from_arguments(given: dict[int, Any]) -> list[Any]:
        constants = enumerate(closed.consts)
        inputs = [given[i] if x.size else jnp.zeros(x.shape, x.dtype) for i, x in constants]
        return jax.core.eval_jaxpr(closed.jaxpr, inputs)

    # XLA aborts if one of the kernel's arguments is unused. So an inner call takes them all, none
    # is empty, and a barrier keeps XLA from replacing any by a constant.
    given = jax.lax.optimization_barrier({i: x for i, x in enumerate(closed.consts) if x.size})
    as_kernel = xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    results = as_kernel(as_separate_call(from_arguments))(given)
    return jax.tree.unflatten(jax.tree.structure(example), results)


def as_separate_call(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which XLA does not inline, so that it fuses nothing into it or out of it."""
    return xla_metadata_call(inlineable="false")(function)


def outermost(function: Callable[..., T]) -> Callable[..., T]:
    """What a `compiled` function would call at present, outside any transformation."""
    return vars(function)["outer"](plan.on_cpu())


def set_up(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, worked out on the CPU if the arguments are concrete."""
    if traced(arguments) or plan.current() is plan.CPU:
        return function(*arguments)
    with jax.core.eval_context(), plan.on_the_host():
        result = jax.device_get(function(*jax.device_get(arguments)))
    return jax.tree.map(jnp.asarray, result)


def replicated(tree: T) -> T:
    """`tree`, with a whole copy on every device of each array that is split over explicit axes."""

    def whole(x: Any) -> Any:
        sharding = jax.typeof(x).sharding
        return jax.reshard(x, sharding.update(spec=PartitionSpec())) if any(sharding.spec) else x

    return jax.tree.map(whole, tree)
