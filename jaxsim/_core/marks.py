"""Marks by which a traced program shows where it draws. They compile to nothing."""

import enum
from typing import Any

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, partial_eval


class Mark(enum.Enum):
    # The operands are random words, straight from a generator.
    WORDS = enum.auto()
    # The function around the mark is a sampler.
    SAMPLER = enum.auto()
    # The function around the mark takes a state to another stream or place.
    MOVE = enum.auto()
    # The two operands are equal. The first is used, except in a kernel, which takes the second.
    EITHER = enum.auto()
    # The operands are the two words of an address, and then those of the uniform that has it.
    ADDRESS = enum.auto()


mark_p = Primitive("jaxsim_mark")
mark_p.multiple_results = True
mark_p.def_impl(lambda *words, kind: words)
mark_p.def_abstract_eval(lambda *words, kind: words)
mlir.register_lowering(mark_p, lambda context, *words, kind: words)
batching.primitive_batchers[mark_p] = lambda words, axes, kind: (mark(kind, *words), axes)


def _without_dead_code(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """A mark without operands has no results to be used, and must stay all the same."""
    equation = others[-1]  # from JAX 0.12 on, another argument comes before it
    stays = any(used) or not used
    return [stays] * len(used), equation if stays else None


partial_eval.dce_rules[mark_p] = _without_dead_code


def mark(kind: Mark, *words: Array) -> list[Array]:
    """The `words`, unchanged. In a trace they have passed through a mark of this `kind`."""
    return mark_p.bind(*words, kind=kind)


def is_mark(equation: Any, kind: Mark) -> bool:
    return equation.primitive is mark_p and equation.params["kind"] is kind
