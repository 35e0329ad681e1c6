"""A program with every rounding error made larger, which shows how much its results can bear."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from .._core.checks import is_float
from .._core.reporting import is_internal
from .._execution.evaluator import Evaluator, Rule, into_call, into_cond, into_scan, into_while
from .._execution.structure import bind
from .lanes.evaluation import CALLS
from .program import Program
from .threads.arithmetic import LIBRARY

_ROUNDING = LIBRARY - {"abs"} | set(
    """add add_any cumprod cumsum dot_general integer_pow logistic mul polynomial reduce_prod
    reduce_sum square sub""".split()  # noqa: SIM905
)


def _larger(x: Any) -> Any:
    """By an ulp. A whole number is taken to be exact."""
    if not is_float(x.dtype):
        return x
    return jnp.where(x == jnp.round(x), x, x * (1 + float(jnp.finfo(x.dtype).eps)))


def _rounded(self: Evaluator, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    return list(map(_larger, bind(equation, inputs)))


def _call(self: Evaluator, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """A sampler counts as one operation."""
    return (_rounded if is_internal(equation) else into_call)(self, equation, inputs)


class _Nudging(Evaluator):
    rules: ClassVar[dict[str, Rule]] = {
        **dict.fromkeys(_ROUNDING, _rounded),
        **dict.fromkeys(("jit", *CALLS), _call),
        "cond": into_cond,
        "scan": into_scan,
        "while": into_while,
    }


def nudged(program: Program) -> Program:
    def run(*inputs: Any) -> Any:
        results = _Nudging().evaluate(program.jaxpr, [*program.constants, *inputs])
        return program.code.structure.unflatten(results)

    types = [x.aval for x in program.jaxpr.invars]
    given = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
    return Program.trace(
        "step" if program.code.is_step else "the model", run, *given, shared=program.code.shared
    )
