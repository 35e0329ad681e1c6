"""Running a traced program while noting which of the samplers' checks fail.

A check is an identity in the jaxpr, so it costs nothing in the user's own code. Here each one also
sets a bit in a uint32, which is threaded through the calls, branches and loops around it. With
more than 32 causes, each sets a few bits, which spell its number.
"""

import dataclasses
import functools
import itertools
import re
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .._core.reporting import check_p
from .._execution import control
from .._execution.evaluator import Evaluator, Rule, into_call, into_cond, into_scan
from .._execution.structure import bind, called, once_per_jaxpr, while_inputs
from .program import Program

_WIDTH = 32
# The type of a set of failures.
BITS: Any = jax.ShapeDtypeStruct((), np.uint32)
# The messages of each check. Most have just one.
Causes = tuple[tuple[str, ...], ...]


def _cause(check: Any) -> tuple[str, ...]:
    """A check's messages without the values, which are not kept."""
    if isinstance(message := check.params["message"], tuple):
        return message
    message = re.sub(r", got [^;]*", "", message)
    return (f"{check.params['sampler']}: {re.sub(r'{[a-z_]+}', '...', message)}",)


def _causes_in(equation: Any) -> list[tuple[str, ...]]:
    if equation.primitive is check_p:
        return [_cause(equation)]
    return [x for inner in jaxprs_in_params(equation.params) for x in _causes_of_jaxpr(inner)]


@once_per_jaxpr
def _causes_of_jaxpr(jaxpr: Any) -> Causes:
    return tuple(dict.fromkeys(x for equation in jaxpr.eqns for x in _causes_in(equation)))


def possible_causes(*programs: Program | None) -> Causes:
    """What can fail in these programs, in order."""
    jaxprs = (program.jaxpr for program in programs if program is not None)
    return tuple(dict.fromkeys(x for jaxpr in jaxprs for x in _causes_of_jaxpr(jaxpr)))


def _bits_of(number: Any, causes: Causes) -> Any:
    """For the message of this uint32 `number`. Each of its digits sets one of `base` bits."""
    count = sum(map(len, causes))
    base = next((x for x in (32, 16, 8) if x ** (_WIDTH // x) >= count), 4)
    size, digits = base.bit_length() - 1, range(_WIDTH // base)
    bits = (np.uint32(1 << i * base) << (number >> i * size & base - 1) for i in digits)
    return functools.reduce(lambda a, b: a | b, bits)


def causes_named(bits: int, causes: Causes) -> list[str]:
    messages = list(itertools.chain(*causes))
    codes = _bits_of(np.arange(len(messages), dtype=np.uint32), causes).tolist()
    found = [x for x, code in zip(messages, codes, strict=True) if code & bits == code]
    # The digits of several numbers can spell others too.
    if len(messages) > _WIDTH and len(found) > 2:
        found[0] = f"Not all of these need have happened: {found[0]}"
    return found


def _check(self: "_Noting", check: JaxprEqn, inputs: list[Any]) -> list[Any]:
    ok = jnp.asarray(inputs[0])
    if self.active is not None and ok.shape[: self.active.ndim] == self.active.shape:
        ok |= ~jnp.expand_dims(self.active, range(self.active.ndim, ok.ndim))
    first = np.uint32(sum(map(len, self.causes[: self.causes.index(_cause(check))])))
    if isinstance(check.params["message"], tuple):
        own = _bits_of(jnp.asarray(inputs[1]).astype(np.uint32) + first, self.causes)
        self.carried |= lax.reduce_or(jnp.where(ok, np.uint32(0), own), range(ok.ndim))
    else:
        self.carried |= jnp.where(ok.all(), np.uint32(0), _bits_of(first, self.causes))
    return bind(check, inputs)


def _while(self: "_Noting", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """The condition may hold a check too, so it is tested at the end of the body."""
    for_condition, for_body, carry = while_inputs(equation, inputs)

    def tested(carry: list[Any], bits: Array) -> tuple[list[Any], Array, Array]:
        (going,), bits = self.carrying(equation.params["cond_jaxpr"], for_condition + carry, bits)
        return carry, bits, jnp.asarray(going)

    def body(loop: tuple[list[Any], Array, Array]) -> tuple[list[Any], Array, Array]:
        old, bits, going = loop
        inner = _Noting(self.causes, self.differentiable, going) if going.ndim else self
        new, bits = inner.carrying(equation.params["body_jaxpr"], for_body + old, bits)
        return tested(control.where_rows(going, new, old) if going.ndim else new, bits)

    last, self.carried, _ = lax.while_loop(lambda x: x[2].any(), body, tested(carry, self.carried))
    return last


def _remat(self: "_Noting", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    # There may be a flag for each input, and the new call has other inputs.
    params, call = equation.params, functools.partial(self.carrying, called(equation))
    options = {"prevent_cse": bool(np.any(params["prevent_cse"])), "policy": params["policy"]}
    results, self.carried = jax.checkpoint(call, **options)(inputs, self.carried)
    return results


def _shard_map(self: "_Noting", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    params, places, before = equation.params, np.arange(_WIDTH, dtype=np.uint32), self.carried
    axes = tuple(x for x in params["mesh"].axis_names if x in params["newly_manual_axes"])

    def on_shard(*given: Any) -> tuple[tuple[Any, ...], Array]:
        none = lax.pcast(jnp.uint32(0), axes, to="varying")
        results, own = self.carrying(params["jaxpr"], given, none)
        # JAX has no collective for a union, so the shards are counted for each bit.
        anywhere = lax.psum(own >> places & 1, axes) > 0
        return tuple(results), (anywhere.astype(np.uint32) << places).sum(dtype=np.uint32)

    results, found = jax.shard_map(
        on_shard,
        mesh=params["mesh"],
        in_specs=params["in_specs"],
        out_specs=(params["out_specs"], jax.P()),
        axis_names=frozenset(axes),
        check_vma=params["check_vma"],
    )(*inputs)
    self.carried = before | found
    return list(results)


def _beside_call(self: "_Noting", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """The call must keep its own rule for vmap or for derivatives, so the checks run beside it."""
    into_call(self, equation, list(map(lax.stop_gradient, inputs)))
    return bind(equation, inputs)


def _custom_derivative(self: "_Noting", equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    return (_beside_call if self.differentiable else into_call)(self, equation, inputs)


@dataclasses.dataclass
class _Noting(Evaluator):
    """It carries the bits of the checks that have failed so far."""

    causes: Causes
    differentiable: bool
    # Inside a loop that the user has put under vmap, the members that still run.
    active: Array | None = None

    rules: ClassVar[dict[str, Rule]] = {
        check_p.name: _check,
        "jit": into_call,
        "closed_call": into_call,
        "cond": into_cond,
        "scan": into_scan,
        "while": _while,
        "remat2": _remat,
        "shard_map": _shard_map,
        "custom_jvp_call": _custom_derivative,
        "custom_vjp_call": _custom_derivative,
        "custom_vmap_call": _beside_call,
    }

    def apply(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        return super().apply(equation, inputs) if _causes_in(equation) else bind(equation, inputs)


def run_noting_failures(
    program: Program, causes: Causes, *arguments: Any
) -> tuple[Any, Array | None]:
    """`program(*arguments)`, and the bits of those `causes` that failed. None if none could."""
    if not possible_causes(program):
        return program(*arguments), None
    noting = _Noting(causes, program.code.differentiable)
    noting.carried = control.vary_like(jnp.zeros((), jnp.uint32), (program.arrays, arguments))
    results = noting.evaluate(program.jaxpr, [*program.constants, *jax.tree.leaves(arguments)])
    return program.code.structure.unflatten(results), noting.carried


def either(*bits: Array | None) -> Array | None:
    """The union of several sets of failures, each of which may be None."""
    given = [x for x in bits if x is not None]
    return functools.reduce(jnp.bitwise_or, given) if given else None
