"""Running a traced program while noting which of the samplers' checks fail.

A check is an identity in the jaxpr, so it costs nothing in the user's own code. Here each one also
sets a bit in a uint32, which is threaded through the calls, branches and loops around it.
On the way, values that XLA would otherwise compute several times are written to memory.
"""

import functools
import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import jaxprs_in_params

from .._core.reporting import check_p
from .._execution import control, layout
from .program import Program
from .reuse import stores_anything, stores_inside, worth_storing
from .structure import (
    allowing_wide_types,
    bind,
    called,
    once_per_jaxpr,
    opened,
    read,
    scan_inputs,
    while_inputs,
)

_BITS = 32


def _cause(check: Any) -> str:
    """A check's message without the values, which are not kept."""
    message = re.sub(r", got [^;]*", "", check.params["message"])
    return f"{check.params['sampler']}: {re.sub(r'{[a-z_]+}', '...', message)}"


def _causes_in(equation: Any) -> list[str]:
    if equation.primitive is check_p:
        return [_cause(equation)]
    return [x for inner in jaxprs_in_params(equation.params) for x in _causes_of_jaxpr(inner)]


@once_per_jaxpr
def _causes_of_jaxpr(jaxpr: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(x for equation in jaxpr.eqns for x in _causes_in(equation)))


def possible_causes(*programs: Program | None) -> tuple[str, ...]:
    """What can fail in these programs, in order. Cause i sets the bit i % 32."""
    jaxprs = (program.jaxpr for program in programs if program is not None)
    return tuple(dict.fromkeys(x for jaxpr in jaxprs for x in _causes_of_jaxpr(jaxpr)))


def causes_named(bits: int, causes: Sequence[str]) -> list[str]:
    return [cause for i, cause in enumerate(causes) if bits >> i % _BITS & 1]


class _Interpreter:
    """Each method takes the bits so far, and returns them after the results.

    Inside a loop that the user has put under vmap, `active` says which members still run.
    """

    def __init__(self, causes: Sequence[str], differentiable: bool, active: Any = None) -> None:
        self.causes, self.differentiable, self.active = causes, differentiable, active

    def run(self, closed: Any, inputs: list[Any], bits: Array) -> tuple[list[Any], Array]:
        jaxpr, constants = opened(closed)
        return self.jaxpr(jaxpr, [*constants, *inputs], bits)

    def jaxpr(self, jaxpr: Any, inputs: list[Any], bits: Array) -> tuple[list[Any], Array]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        to_store = worth_storing(jaxpr) if layout.ends_fusions() else frozenset()

        for equation in jaxpr.eqns:
            with (
                source_info_util.user_context(equation.source_info.traceback),
                equation.ctx.manager,
                allowing_wide_types(equation),
            ):
                results, bits = self.equation(equation, read(values, equation.invars), bits)
                values.update(zip(equation.outvars, results, strict=True))
                for x in filter(to_store.__contains__, equation.outvars):
                    values[x] = layout.materialize(functools.partial(values.get, x))
        return read(values, jaxpr.outvars), bits

    def equation(self, equation: Any, inputs: list[Any], bits: Array) -> tuple[list[Any], Array]:
        name, params, body = equation.primitive.name, equation.params, called(equation)
        if not (_causes_in(equation) or stores_inside(equation)):
            return bind(equation, inputs), bits
        if equation.primitive is check_p:
            return bind(equation, inputs), bits | self.bit(equation, inputs[0])
        if name == "scan":
            return self.scan(equation, inputs, bits)
        if name == "while":
            return self.while_loop(equation, inputs, bits)
        if name == "cond":
            branches = [functools.partial(self.run, x, inputs[1:]) for x in params["branches"]]
            return lax.switch(inputs[0], branches, bits)
        if name == "remat2":
            # There may be a flag for each input, and the new call has other inputs.
            options = {
                "prevent_cse": bool(np.any(params["prevent_cse"])),
                "policy": params["policy"],
            }
            return jax.checkpoint(functools.partial(self.run, body), **options)(inputs, bits)
        if name == "shard_map":
            return self.shard_map(equation, inputs, bits)
        if name == "jit" or (body is not None and "vmap" not in name and not self.differentiable):
            return self.run(body, inputs, bits)
        if body is not None:  # the call must keep its own rule, so the checks run beside it
            bits = self.run(body, list(map(lax.stop_gradient, inputs)), bits)[1]
        return bind(equation, inputs), bits

    def bit(self, check: Any, ok: Array) -> Array:
        ok = jnp.asarray(ok)
        if self.active is not None and ok.shape[: self.active.ndim] == self.active.shape:
            ok |= ~jnp.expand_dims(self.active, range(self.active.ndim, ok.ndim))
        own = np.uint32(1 << self.causes.index(_cause(check)) % _BITS)
        return jnp.where(ok.all(), np.uint32(0), own)

    def scan(self, equation: Any, inputs: list[Any], bits: Array) -> tuple[list[Any], Array]:
        constants, carry, rows = scan_inputs(equation, inputs)

        def body(old: tuple[list[Any], Array], row: list[Any]) -> Any:
            results, bits = self.run(equation.params["jaxpr"], constants + old[0] + row, old[1])
            return (results[: len(carry)], bits), results[len(carry) :]

        options = {option: equation.params[option] for option in ("length", "reverse", "unroll")}
        (last, bits), stacked = lax.scan(body, (carry, bits), rows, **options)
        return last + stacked, bits

    def shard_map(self, equation: Any, inputs: list[Any], bits: Array) -> tuple[list[Any], Array]:
        params, places = equation.params, np.arange(_BITS, dtype=np.uint32)
        axes = tuple(x for x in params["mesh"].axis_names if x in params["newly_manual_axes"])

        def on_shard(*given: Any) -> tuple[tuple[Any, ...], Array]:
            none = lax.pcast(jnp.uint32(0), axes, to="varying")
            results, own = self.run(params["jaxpr"], list(given), none)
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
        return list(results), bits | found

    def while_loop(self, equation: Any, inputs: list[Any], bits: Array) -> tuple[list[Any], Array]:
        for_condition, for_body, carry = while_inputs(equation, inputs)

        def tested(carry: list[Any], bits: Array) -> tuple[list[Any], Array, Array]:
            (going,), bits = self.run(equation.params["cond_jaxpr"], for_condition + carry, bits)
            return carry, bits, jnp.asarray(going)

        def body(loop: tuple[list[Any], Array, Array]) -> tuple[list[Any], Array, Array]:
            old, bits, going = loop
            inner = _Interpreter(self.causes, self.differentiable, going) if going.ndim else self
            new, bits = inner.run(equation.params["body_jaxpr"], for_body + old, bits)
            return tested(control.where_rows(going, new, old) if going.ndim else new, bits)

        return lax.while_loop(lambda loop: loop[2].any(), body, tested(carry, bits))[:2]


def run_noting_failures(
    program: Program, causes: Sequence[str], *arguments: Any
) -> tuple[Any, Any]:
    """`program(*arguments)`, and the bits of those `causes` that failed. None if none could."""
    can_fail = bool(possible_causes(program))
    if not (can_fail or stores_anything(program.jaxpr)):
        return program(*arguments), None
    inputs = [*program.constants, *jax.tree.leaves(arguments)]
    none = control.vary_like(jnp.zeros((), jnp.uint32), (program.arrays, arguments))
    interpreter = _Interpreter(causes, program.code.differentiable)
    results, bits = interpreter.jaxpr(program.jaxpr, inputs, none)
    return program.code.structure.unflatten(results), bits if can_fail else None


def either(*bits: Array | None) -> Array | None:
    """The union of several sets of failures, each of which may be None."""
    given = [x for x in bits if x is not None]
    return functools.reduce(jnp.bitwise_or, given) if given else None
