"""Which inputs of a traced program may affect which of its outputs."""

import jax
import pytest
from jax import lax

from jaxsim._programs.dataflow import passed_on
from jaxsim._programs.program import Program


def through_a_ref(a, b, c):
    ref = jax.new_ref(a)
    ref[...] += b
    return ref[...], c


def handed_down(a, b, c):
    return lax.fori_loop(0, 9, lambda _, x: (x[1], x[2], x[2]), (a, b, c))[:2]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (jax.jit(lambda a, b, c: (a + b, 1.0)), ["ab", ""]),
        (lambda a, b, c: (lax.cond(a > 0, lambda: 1.0, lambda: b), c), ["ab", "c"]),
        (lambda a, b, c: (lax.while_loop(lambda x: x < a, lambda x: x + 1, 0.0), c), ["a", "c"]),
        (handed_down, ["abc", "bc"]),
        (through_a_ref, ["ab", "c"]),
    ],
    ids=["jit", "cond", "while", "scan", "ref"],
)
def test_labels_follow_values_and_control_flow(function, expected):
    program = Program.trace("function", function, 1.0, 1.0, 1.0)
    assert passed_on(program, list(map(frozenset, "abc"))) == list(map(frozenset, expected))
