"""What `checkify` sees of jaxsim: its checks of parameters, and nothing of its inner arithmetic.

`checkify.debug_check` gives the caller's whole program an effect, which takes it off JAX's fast
dispatch path. Here the check is an identity without effects, with a rule for checkify. JAX has no
public way to add such a rule, so this is the one file that uses its private modules.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from jax.extend.core import Primitive, primitives
from jax.interpreters import batching, mlir, partial_eval

from .publishing import current_function

P = ParamSpec("P")
T = TypeVar("T")
_INTERNAL, _UNCHECKED = "jaxsim_", "jaxsim_unchecked_"
# A text with fields for some values, or else several plain texts, of which one value chooses.
Message = str | tuple[str, ...]


def verbatim(text: str) -> str:
    """`text` for a message with fields, which would take its braces for those."""
    return text.replace("{", "{{").replace("}", "}}")


def _debug_check(ok: Array, *values: Array, message: Message, names: tuple[str, ...]) -> None:
    """Finds the first failure by reductions, since JAX refuses to index a sharded array."""
    if isinstance(message, tuple):
        for number, text in enumerate(message):
            checkify.debug_check(jnp.all(ok | (values[0] != number)), verbatim(text))
        return
    index = jnp.arange(ok.size, dtype=jnp.int32).reshape(ok.shape)
    first = index == jnp.where(ok, ok.size, index).min()
    shown = (jnp.where(first, x, jnp.zeros_like(x)).sum(dtype=x.dtype) for x in values)
    checkify.debug_check(jnp.all(ok), message, **dict(zip(names, shown, strict=True)))


def _batched(operands: Any, axes: Any, **text: Any) -> tuple[Array, int]:
    size = next(x.shape[a] for x, a in zip(operands, axes, strict=True) if a is not None)
    leading = (batching.bdim_at_front(x, a, size) for x, a in zip(operands, axes, strict=True))
    return check_p.bind(*leading, **text), 0


# Its operands are the mask and the values for the message.
check_p = Primitive("jaxsim_check")
check_p.def_impl(lambda ok, *values, **_: ok)
check_p.def_abstract_eval(lambda ok, *values, **_: ok)
mlir.register_lowering(check_p, lambda context, ok, *values, **_: [ok])
batching.primitive_batchers[check_p] = _batched


def _rule_from(expand: Callable[..., Any], count: Callable[..., int]) -> Callable[..., Any]:
    """The rule that checks `expand(*operands, **params)`. There are `count(**params)` operands."""
    private = importlib.import_module("jax._src.checkify")

    def rule(*arguments: Any, **params: Any) -> Any:
        # Newer versions put a context in front.
        *context, error, enabled = arguments[: -count(**params)]
        operands = arguments[-count(**params) :]
        program = jax.make_jaxpr(functools.partial(expand, **params))(*operands)
        return private.checkify_jaxpr(*context, program, enabled, error, *operands)

    return rule


@functools.cache
def check_as(primitive: Primitive, expand: Callable[..., Any], count: Callable[..., int]) -> bool:
    """Have checkify run `expand` in place of a primitive, and say whether it can be made to."""
    if _hooked():
        rules = importlib.import_module("jax._src.checkify").error_checks
        rules[primitive] = _rule_from(expand, count)
    return _hooked()


def _checking(
    ok: Array, *values: Array, message: Message, names: tuple[str, ...], **_: Any
) -> None:
    _debug_check(ok, *values, message=message, names=names)


def _unless_dead(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """Keep a check whose result is not used, as in a gradient."""
    call = others[-1]  # from JAX 0.12 on, another argument comes before it
    is_kept = call.params["is_kept"] or any(used)
    return [is_kept] * len(call.invars), call if is_kept else None


@functools.cache
def _hooked() -> bool:
    """Give checkify its rule, and say whether that works in this version of JAX."""
    rules = {}
    try:
        checked = _rule_from(_checking, lambda names, **_: 1 + len(names))

        def rule(*arguments: Any, **params: Any) -> Any:
            return checked(*arguments, **params)[0], arguments[-1 - len(params["names"])]

        rules = importlib.import_module("jax._src.checkify").error_checks
        rules[check_p] = rule
        partial_eval.dce_rules[check_p] = _unless_dead
        trial = functools.partial(check_p.bind, message="", names=(), sampler="", is_kept=True)
        with jax.core.eval_context():
            partial_eval.dce_jaxpr(jax.make_jaxpr(trial)(np.True_).jaxpr, [False])
            return bool(jax.tree.leaves(jax.eval_shape(checkify.checkify(trial), np.True_)[0]))
    except Exception:  # private code may change in any way
        rules.pop(check_p, None)
        return False


def report(ok: Array, message: Message, values: dict[str, Any], is_kept: bool = True) -> Array:
    """`ok`. Under checkify, its first false element gives `message`, formatted with `values`.

    Unless it `is_kept`, JAX need not lower what only this check reads.
    """
    shown = [jnp.broadcast_to(lax.stop_gradient(jnp.asarray(x)), ok.shape) for x in values.values()]
    if not _hooked():
        _debug_check(ok, *shown, message=message, names=tuple(values))
    text = {"message": message, "names": tuple(values), "sampler": current_function()}
    return check_p.bind(ok, *shown, **text, is_kept=is_kept)


@functools.cache
def _exempt_internal_functions() -> None:
    """Have checkify run only explicit checks inside the jitted functions that are `internal`."""
    with contextlib.suppress(ImportError, AttributeError, KeyError):
        rules = importlib.import_module("jax._src.checkify").error_checks
        usual = rules[primitives.jit_p]

        def rule(*arguments: Any, **params: Any) -> Any:
            if (name := str(params.get("name"))).startswith(_INTERNAL):
                kept = frozenset() if name.startswith(_UNCHECKED) else checkify.user_checks
                # The enabled kinds of error are the only set among the arguments.
                arguments = tuple(
                    x & kept if isinstance(x, frozenset | set) else x for x in arguments
                )
            return usual(*arguments, **params)

        rules[primitives.jit_p] = rule


def is_internal(equation: Any) -> bool:
    """Whether this equation of a jaxpr calls an `internal` function."""
    return str(equation.params.get("name")).startswith(_INTERNAL)


def unchecked(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, named for jit so that checkify runs no check in it, not even a sampler's."""
    own = internal(function)
    own.__name__ = _UNCHECKED + function.__name__.lstrip("_")
    return own


def internal(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, named for jit so that checkify's automatic checks stay out of it.

    Our arithmetic divides by zero and indexes out of bounds on purpose, and discards the results.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        _exempt_internal_functions()
        return function(*args, **kwargs)

    call.__name__ = _INTERNAL + function.__name__.lstrip("_")
    return call
