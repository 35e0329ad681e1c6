"""How a function of ours stands in for one of `jax.random`.

JAX's own function is traced first, and never run. That gives its errors and its result's shape,
dtype and sharding in any version of JAX. A call that ours does not cover goes to JAX whole.
"""

import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.discreteness import mark_discrete
from .._core.guest import as_guest
from .._core.reporting import internal
from .._core.tracing import tracing
from .._execution.compiling import as_sampler, explicitly_sharded
from ..generators._state import State
from ._call import Call

ORIGINALS = {name: value for name, value in vars(jax.random).items() if name[0] != "_"}
STAND_INS: dict[str, Callable[..., Any]] = {}
THREEFRY = "threefry2x32"
_FLOATS = ("float16", "bfloat16", "float32", "float64")
# These change what JAX's functions do, but jit does not trace again when they change.
_SETTINGS = (
    "jax_legacy_prng_key",
    "jax_default_prng_impl",
    "jax_enable_custom_prng",
    "jax_high_dynamic_range_gumbel",
    "jax_legacy_random_uniform",
    "jax_random_normal_mode",
)
_settings = operator.attrgetter(*(name for name in _SETTINGS if hasattr(jax.config, name)))
_ARRAY = Array | np.ndarray | np.generic | int | float


def _is_covered(aval: Any) -> bool:
    if not all(isinstance(size, int) for size in aval.shape) or aval.size > checks.MAX_DRAWS:
        return False
    return not jnp.issubdtype(aval.dtype, jnp.inexact) or aval.dtype.name in _FLOATS


def _threefry_key(key: Array) -> tuple[Array, bool]:
    """A Threefry key, made from the bits of any other kind, and whether our bits are JAX's."""
    if ORIGINALS["key_impl"](key) == THREEFRY:
        return key, jax.threefry_partitionable.value
    return ORIGINALS["wrap_key_data"](ORIGINALS["bits"](key, (2,), np.uint32), impl=THREEFRY), False


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
@as_sampler
@internal
def _run(
    ours: Callable[..., Any],
    fixed: tuple[Any, ...],
    settings: tuple[Any, ...],
    has_shortcut: bool,
    key: Array,
    arrays: dict[str, Any],
) -> Any:
    """`settings` only keeps the programs for different values of JAX's settings apart."""
    options = {label: value for label, _, value in fixed}

    def by_jax(key: Array, arrays: dict[str, Any]) -> Any:
        return ORIGINALS[ours.__name__](key, **options, **arrays)

    typed = key
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        typed = ORIGINALS["wrap_key_data"](key)
    # JAX's Poisson sampler refuses other kinds of key, which ours need not.
    lenient = ours.__name__ == "poisson" and not typed.ndim
    trial = ORIGINALS["key"](0, impl=THREEFRY) if lenient else key
    (result,) = jax.make_jaxpr(by_jax)(trial, arrays).out_avals
    types = [result, *map(jax.typeof, jax.tree.leaves(arrays))]
    if not all(map(_is_covered, types)):
        return by_jax(key, arrays)

    def by_us(key: Array, arrays: dict[str, Any]) -> Any:
        own, native = _threefry_key(key)
        high, low = ORIGINALS["key_data"](own)
        original = functools.partial(by_jax, key, arrays)
        call = Call((high, low), result.shape, result.dtype, native, original, has_shortcut)
        known = inspect.signature(ours).parameters
        draws = ours(call, **{k: v for k, v in options.items() if k in known}, **arrays)
        if draws is None:
            raise _NotCovered
        if jax.debug_key_reuse.value and own is key:
            ORIGINALS["bits"](key, (0,))  # the checker knows only JAX's own draws
        is_key = jnp.issubdtype(draws.dtype, jax.dtypes.prng_key)
        return draws if is_key else draws.astype(result.dtype)

    try:
        if (model := explicitly_sharded([*types, jax.typeof(key)])) is None:
            return by_us(typed, arrays)
        with jax.sharding.use_abstract_mesh(model.sharding.mesh):
            return jax.sharding.auto_axes(by_us, out_sharding=result.sharding.spec)(typed, arrays)
    except _NotCovered:
        return by_jax(key, arrays)


class _NotCovered(Exception):
    pass


def _refuse_state(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    if isinstance(args[0] if args else kwargs.get("key"), State):
        raise TypeError(
            f"random.{name} takes a JAX key, but got a jaxsim state. Draw a key with "
            "state, key = jaxsim.key(state), or use the samplers that take a state, such as "
            "jaxsim.normal"
        )


def _fixed(value: Any) -> Any:
    """`value` as a static argument; TypeError if it cannot be one."""
    if isinstance(value, list | tuple) and not isinstance(value, jax.sharding.PartitionSpec):
        return tuple(map(operator.index, value))
    hash(value)
    return value


def _array(name: str, value: Any) -> Any:
    """`value` as an argument of jit; TypeError if JAX is to judge it."""
    if not isinstance(value, _ARRAY):
        raise TypeError(value)
    if isinstance(value, int) and abs(value) >= 2**31 and not (checks.x64() and abs(value) < 2**63):
        if name not in ("binomial", "multinomial"):
            raise TypeError(value)
        return float(value)  # jit would refuse it
    return value


def stands_in(
    *arrays: str,
    count: str | None = None,
    discrete: Sequence[str] = (),
    shortcut: Callable[..., bool] | None = None,
) -> Callable[[Callable[..., Any]], Any]:
    """Register `ours(call, **arguments)` for the function of its name; None leaves a call to JAX.

    It gets those of the caller's arguments that it names, and `arrays` may be traced. `count` is
    the one that is static if it is a number. The draws jump as the `discrete` ones change.
    `shortcut(**arrays)` says whether a smaller program will do for these values.
    """

    def register(ours: Callable[..., Any]) -> Callable[..., Any]:
        name, original = ours.__name__, ORIGINALS[ours.__name__]
        parameters = inspect.signature(original).parameters
        places = [k for k, v in parameters.items() if v.kind == v.POSITIONAL_OR_KEYWORD]
        covered = {*inspect.signature(ours).parameters, "shape", "dtype", "out_sharding"}

        def sort(given: dict[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
            # The type comes first, so that jit never compares a tuple with a NumPy scalar.
            fixed, traced = [], {}
            for label, value in given.items():
                if label == count and not np.ndim(value):
                    fixed.append((label, type(value), operator.index(value)))
                elif label in arrays and value is not None:
                    traced[label] = _array(name, value)
                elif label in covered or value == parameters[label].default:
                    fixed.append((label, type(value), _fixed(value)))
                else:
                    raise TypeError(label)
            return tuple(fixed), traced

        @functools.wraps(original)
        @as_guest
        def stand_in(*args: Any, **kwargs: Any) -> Any:
            try:
                given = dict(**dict(zip(places[: len(args)], args, strict=True)), **kwargs)
                key = given.pop("key")
                fixed, traced = sort(given)
            except (TypeError, ValueError, KeyError):
                key = None
            if not isinstance(key, Array | np.ndarray):
                _refuse_state(name, args, kwargs)
                return original(*args, **kwargs)
            settings = _settings(jax.config)
            if settings[0] != "allow":  # JAX may warn of a legacy key at every call
                jax.eval_shape(lambda: original(*args, **kwargs))
            if discrete and tracing():
                mark_discrete([traced.get(label) for label in discrete], sampler=f"random.{name}")
            has_shortcut = bool(shortcut and len(traced) == len(arrays) and shortcut(**traced))
            return _run(ours, fixed, settings, has_shortcut, key, traced)

        stand_in.__module__ = "jaxsim.random"
        STAND_INS[name] = stand_in
        return ours

    return register
