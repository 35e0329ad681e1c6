"""A check that speaks under `checkify` and costs nothing elsewhere.

`checkify.debug_check` gives the caller's whole program an effect, which takes it off JAX's fast
dispatch path. Here the check is an identity without effects, with a rule for checkify. JAX has no
public way to add such a rule, so this is the one file that uses its private modules.
"""

import functools
import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import checkify
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, partial_eval


def _debug_check(ok: Array, *values: Array, message: str, names: tuple[str, ...]) -> None:
    """Finds the first failure by reductions, since JAX refuses to index a sharded array."""
    index = jnp.arange(ok.size, dtype=jnp.int32).reshape(ok.shape)
    first = index == jnp.where(ok, ok.size, index).min()
    shown = (jnp.where(first, x, jnp.zeros_like(x)).sum(dtype=x.dtype) for x in values)
    checkify.debug_check(jnp.all(ok), message, **dict(zip(names, shown, strict=True)))


def _batched(operands: Any, axes: Any, **text: Any) -> tuple[Array, int]:
    size = next(x.shape[a] for x, a in zip(operands, axes, strict=True) if a is not None)
    leading = (batching.bdim_at_front(x, a, size) for x, a in zip(operands, axes, strict=True))
    return _check.bind(*leading, **text), 0


# Its operands are the mask and the values for the message.
_check = Primitive("jaxsim_check")
_check.def_impl(lambda ok, *values, **_: ok)
_check.def_abstract_eval(lambda ok, *values, **_: ok)
mlir.register_lowering(_check, lambda context, ok, *values, **_: [ok])
batching.primitive_batchers[_check] = _batched


@functools.cache
def _hooked() -> bool:
    """Give checkify its rule, and say whether that works in this version of JAX."""
    try:
        private = importlib.import_module("jax._src.checkify")

        def rule(*arguments: Any, message: str, names: tuple[str, ...]) -> Any:
            # Newer versions put a context in front.
            *context, error, enabled = arguments[: -1 - len(names)]
            operands = arguments[-1 - len(names) :]
            check = functools.partial(_debug_check, message=message, names=names)
            program = jax.make_jaxpr(check)(*operands)
            error, _ = private.checkify_jaxpr(*context, program, enabled, error, *operands)
            return error, operands[0]

        private.error_checks[_check] = rule
        # Keep a check whose result is not used, as in a gradient. The call is the last argument.
        partial_eval.dce_rules[_check] = lambda *given: ([True] * len(given[-1].invars), given[-1])
        trial = functools.partial(_check.bind, message="", names=())
        with jax.core.eval_context():
            partial_eval.dce_jaxpr(jax.make_jaxpr(trial)(np.True_).jaxpr, [False])
            return bool(jax.tree.leaves(jax.eval_shape(checkify.checkify(trial), np.True_)[0]))
    except Exception:  # private code may change in any way
        return False


def report(ok: Array, message: str, values: dict[str, Any]) -> Array:
    """`ok`. Under checkify, its first false element gives `message`, formatted with `values`."""
    shown = [jnp.broadcast_to(lax.stop_gradient(jnp.asarray(x)), ok.shape) for x in values.values()]
    if _hooked():
        return _check.bind(ok, *shown, message=message, names=tuple(values))
    _debug_check(ok, *shown, message=message, names=tuple(values))
    return ok
