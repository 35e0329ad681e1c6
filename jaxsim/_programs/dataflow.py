"""What depends on what in a traced program."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal
from jax.interpreters import partial_eval

from .._execution.structure import (
    called,
    is_ref,
    once_per_jaxpr,
    opened,
    scan_inputs,
    while_inputs,
)
from .program import Program

Labels = frozenset[Any]
# Gives the labels of an equation's results from those of its inputs, or None to look inside it.
Rule = Callable[[Any, list[Labels]], list[Labels] | None]
NO_LABELS: Labels = frozenset()
# The label of a literal or a constant.
COMPUTED: Labels = frozenset(["computed"])
_COPIES = {"copy", "convert_element_type", "pvary", "reshard", "device_put", "stop_gradient"}
_COPIES |= {"optimization_barrier", "sharding_constraint", "name"}
_CONTROL_FLOW = ("cond", "scan", "while")


def inputs_reaching(program: Program, output: int | None = None) -> list[bool]:
    """Which of a program's inputs may affect one of its outputs, or by default any of them."""
    jaxpr = program.jaxpr
    wanted = [output in (i, None) for i in range(len(jaxpr.outvars))]
    used = partial_eval.dce_jaxpr(jaxpr, wanted)[1]
    return list(used[len(used) - len(jaxpr.invars) :])


def _inside(equation: Any, inputs: list[Labels], rule: Rule) -> tuple[list[Labels], Labels]:
    """The labels of the results of a call, a branch or a loop, and of what chooses its path."""
    params = equation.params

    def run(closed: Any, inputs: list[Labels]) -> list[Labels]:
        jaxpr, constants = opened(closed)
        return propagate(jaxpr, [COMPUTED] * len(constants) + inputs, rule)

    def settled(body: Any, before: list[Labels], carry: list[Labels], after: Any) -> list[Labels]:
        while True:
            results = run(body, before + carry + after)
            grown = [old | new for old, new in zip(carry, results, strict=False)]
            if grown == carry:
                return carry + results[len(carry) :]
            carry = grown

    if equation.primitive.name == "cond":
        branches = (run(branch, inputs[1:]) for branch in params["branches"])
        return [NO_LABELS.union(*labels) for labels in zip(*branches, strict=True)], inputs[0]
    if equation.primitive.name == "scan":
        return settled(params["jaxpr"], *scan_inputs(equation, inputs)), NO_LABELS
    if equation.primitive.name == "while":
        for_condition, for_body, carry = while_inputs(equation, inputs)
        carry = settled(params["body_jaxpr"], for_body, carry, [])
        return carry, run(params["cond_jaxpr"], for_condition + carry)[0]
    return run(called(equation), inputs), NO_LABELS


def propagate(jaxpr: Any, inputs: list[Labels], rule: Rule) -> list[Labels]:
    """Push sets of labels from the constants and inputs of `jaxpr` to its outputs."""
    labels = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Any) -> list[Labels]:
        return [COMPUTED if isinstance(x, Literal) else labels[x] for x in atoms]

    for equation in jaxpr.eqns:
        given = read(equation.invars)
        results = rule(equation, given)
        results = _inside(equation, given, rule)[0] if results is None else results
        labels.update(zip(equation.outvars, results, strict=True))
        for x in equation.invars:
            if is_ref(x):  # the equation may have written to this Ref
                labels[x] = labels[x].union(*given)
    return read(jaxpr.outvars)


def is_nested(equation: Any) -> bool:
    return equation.primitive.name in _CONTROL_FLOW or called(equation) is not None


def returns_unchanged(program: Program) -> list[bool]:
    """Whether each output is a mere copy of the input in its place."""
    return _unchanged(program.jaxpr)


@once_per_jaxpr
def _unchanged(jaxpr: Any) -> list[bool]:
    def rule(equation: Any, inputs: list[Labels]) -> list[Labels] | None:
        name = equation.primitive.name
        if name in _COPIES and len(inputs) == len(equation.outvars):
            return inputs
        if name == "select_n":
            return [NO_LABELS.union(*inputs[1:])]
        if is_nested(equation) and any(labels != COMPUTED for labels in inputs):
            return None
        return [COMPUTED] * len(equation.outvars)

    own = [frozenset([i]) for i in range(len(jaxpr.invars))]
    outputs = propagate(jaxpr, [COMPUTED] * len(jaxpr.constvars) + own, rule)
    return [labels == {i} for i, labels in enumerate(outputs)]


def following_control(rule: Rule) -> Rule:
    """`rule`, or else each result gets the labels of all that may decide its value."""

    def whole(equation: Any, given: list[Labels]) -> list[Labels]:
        if (results := rule(equation, given)) is not None:
            return results
        if not is_nested(equation):
            return [NO_LABELS.union(*given)] * len(equation.outvars)
        # A result depends on which branch is taken, and on when a loop ends.
        results, deciding = _inside(equation, given, whole)
        return [labels | deciding for labels in results]

    return whole


def labels_of_outputs(jaxpr: Any, inputs: Sequence[Labels], rule: Rule) -> list[Labels]:
    """What `rule` makes of the labels of the inputs. The constants have none."""
    outputs = propagate(jaxpr, [NO_LABELS] * len(jaxpr.constvars) + list(inputs), rule)
    return [labels - COMPUTED for labels in outputs]


@once_per_jaxpr
def inputs_behind(jaxpr: Any) -> list[Labels]:
    """The numbers of the inputs that may affect each output."""
    own = [frozenset([i]) for i in range(len(jaxpr.invars))]
    return labels_of_outputs(jaxpr, own, following_control(lambda *_: None))


def passed_on(program: Program, inputs: Sequence[Labels]) -> list[Labels]:
    """For each output, the labels of all the `inputs` that may affect it."""
    behind = inputs_behind(program.jaxpr)
    return [NO_LABELS.union(*(inputs[i] for i in numbers)) for numbers in behind]


def outputs_depending_on(program: Program, inputs: slice) -> list[bool]:
    chosen = range(len(program.jaxpr.invars))[inputs]
    return [not x.isdisjoint(chosen) for x in inputs_behind(program.jaxpr)]


def constant_outputs(program: Program) -> list[bool]:
    """Which outputs depend on no input."""
    return [not depends for depends in outputs_depending_on(program, slice(None))]
