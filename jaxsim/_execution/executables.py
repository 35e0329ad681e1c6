"""Compiling the functions that run a user's model, and keeping them in memory and on disk."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._core.tracing import tracing
from . import disk_cache, explaining, plan
from .compiling import compiled, compiler_options

T = TypeVar("T")
# JAX's own caches hold thousands of programs, which would exhaust the memory maps of a process.
KEPT_PROGRAMS = 64


@jax.tree_util.register_static
class _Context:
    """It stands for all the settings that JAX traces under, until `jax.clear_caches` is called."""


_context = jax.jit(lambda: _Context())


def _type_of(leaf: Any) -> Any:
    if type(leaf) is np.ndarray:
        return leaf.shape, leaf.dtype
    aval = jax.typeof(leaf)
    if getattr(leaf, "committed", False) or aval.weak_type or not aval.sharding.mesh.empty:
        return aval, leaf.sharding if getattr(leaf, "committed", False) else None
    return aval.shape, aval.dtype


class _Executable:
    """A function for arguments of one structure and type. Threads wait while one compiles it."""

    def __init__(self, function: Callable[..., Any], given: Any, structure: Any) -> None:
        self.function, self.given, self.structure = function, given, structure
        self.lock, self.program = threading.Lock(), None

    def _lowered(self, leaves: list[Any]) -> Any:
        def flat(*leaves: Any) -> Any:
            return self.function(**dict(self.given[0]), **self.structure.unflatten(leaves))

        flat.__name__ = self.function.__name__
        options = compiler_options(plan.on_cpu())
        return jax.jit(flat, compiler_options=options).lower(*leaves)

    def __call__(self, leaves: list[Any]) -> Any:
        if explaining.is_under_way():
            self._lowered(leaves)
            raise explaining.Explained
        with self.lock:
            if self.program is None:
                description = self.function.__module__, self.function.__qualname__, self.given
                place = jax.sharding.get_mesh(), str(jax.default_device.value)
                self.program = disk_cache.loaded_or_compiled(
                    (description, self.structure, plan.current(), *place),
                    lambda: self._lowered(leaves).compile(),
                )
        return self.program(*leaves)


@functools.lru_cache(KEPT_PROGRAMS)
def _executable(function: Any, given: Any, structure: Any, *context: Any) -> _Executable:
    return _Executable(function, given, structure)


@functools.lru_cache(KEPT_PROGRAMS)
def _traceable(function: Any, static: tuple[str, ...], *key: Any) -> Callable[..., Any]:
    @functools.wraps(function)
    def own(*args: Any) -> Any:  # JAX keeps its traces for as long as this object lives
        return function(*args)

    return compiled(*static, by_shard_map=True, runs_user_code=True)(own)


_finding = threading.Lock()


def compiled_per_program(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these `static` arguments, for a function that is given a user's program."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def call(*args: Any) -> T:
            given = dict(zip(names, args, strict=True))
            fixed = tuple((name, given.pop(name)) for name in static)
            leaves, structure = jax.tree.flatten(given)
            # Only jit can run a function again piece by piece, to show where a NaN has come from.
            is_debugging = jax.debug_nans.value or jax.debug_infs.value
            if tracing() or (is_debugging and not explaining.is_under_way()):
                shapes = tuple(getattr(x, "shape", ()) for x in leaves)
                return _traceable(function, static, fixed, structure, shapes)(*args)
            types, context = tuple(map(_type_of, leaves)), _context.eval_shape()
            with _finding:
                own = _executable(
                    function, (fixed, types), structure, context, jax.default_device.value
                )
            return own(leaves)

        return call

    return decorate
