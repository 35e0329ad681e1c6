"""What depends on what in a traced program."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Literal
from jax.interpreters import partial_eval

from .._core.discreteness import discrete_p
from .._core.reporting import check_p
from .program import Program
from .structure import called, inner_equations, opened, scan_inputs, while_inputs

Labels = frozenset[Any]
# Gives the labels of an equation's results from those of its inputs, or None to look inside it.
Rule = Callable[[Any, list[Labels]], list[Labels] | None]
_NONE: Labels = frozenset()
_COMPUTED: Labels = frozenset(["computed"])
_COPIES = {"copy", "convert_element_type", "pvary", "reshard", "device_put", "stop_gradient"}
_COPIES |= {"optimization_barrier", "sharding_constraint", "name"}
_CONTROL_FLOW = ("cond", "scan", "while")


def inputs_reaching(program: Program, output: int | None = None) -> list[bool]:
    """Which of a program's inputs may affect one of its outputs, or by default any of them."""
    jaxpr = program.jaxpr
    wanted = [output in (i, None) for i in range(len(jaxpr.outvars))]
    used = partial_eval.dce_jaxpr(jaxpr, wanted)[1]
    return list(used[len(used) - len(jaxpr.invars) :])


def _inside(equation: Any, inputs: list[Labels], rule: Rule) -> list[Labels]:
    """The labels of the results of a call, a branch or a loop."""
    params = equation.params

    def run(closed: Any, inputs: list[Labels]) -> list[Labels]:
        jaxpr, constants = opened(closed)
        return _propagate(jaxpr, [_COMPUTED] * len(constants) + inputs, rule)

    def settled(body: Any, before: list[Labels], carry: list[Labels], after: Any) -> list[Labels]:
        while True:
            results = run(body, before + carry + after)
            grown = [old | new for old, new in zip(carry, results, strict=False)]
            if grown == carry:
                return carry + results[len(carry) :]
            carry = grown

    if equation.primitive.name == "cond":
        branches = (run(branch, inputs[1:]) for branch in params["branches"])
        return [_NONE.union(*labels) for labels in zip(*branches, strict=True)]
    if equation.primitive.name == "scan":
        return settled(params["jaxpr"], *scan_inputs(equation, inputs))
    if equation.primitive.name == "while":
        for_condition, for_body, carry = while_inputs(equation, inputs)
        carry = settled(params["body_jaxpr"], for_body, carry, [])
        run(params["cond_jaxpr"], for_condition + carry)
        return carry
    return run(called(equation), inputs)


def _propagate(jaxpr: Any, inputs: list[Labels], rule: Rule) -> list[Labels]:
    """Push sets of labels from the constants and inputs of `jaxpr` to its outputs."""
    labels = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Any) -> list[Labels]:
        return [_COMPUTED if isinstance(x, Literal) else labels[x] for x in atoms]

    for equation in jaxpr.eqns:
        given = read(equation.invars)
        results = rule(equation, given)
        results = _inside(equation, given, rule) if results is None else results
        labels.update(zip(equation.outvars, results, strict=True))
        for x in equation.invars:
            if hasattr(x.aval, "inner_aval"):  # the equation may have written to this Ref
                labels[x] = labels[x].union(*given)
    return read(jaxpr.outvars)


def _is_nested(equation: Any) -> bool:
    return equation.primitive.name in _CONTROL_FLOW or called(equation) is not None


def returns_unchanged(program: Program, count: int) -> bool:
    """Whether the first `count` outputs are mere copies of the first `count` inputs."""

    def rule(equation: Any, inputs: list[Labels]) -> list[Labels] | None:
        name = equation.primitive.name
        if name in _COPIES and len(inputs) == len(equation.outvars):
            return inputs
        if name == "select_n":
            return [_NONE.union(*inputs[1:])]
        if _is_nested(equation) and any(labels != _COMPUTED for labels in inputs):
            return None
        return [_COMPUTED] * len(equation.outvars)

    jaxpr, own = program.jaxpr, [frozenset([i]) for i in range(count)]
    rest = [_COMPUTED] * (len(jaxpr.invars) - count)
    return _propagate(jaxpr, [_COMPUTED] * len(jaxpr.constvars) + own + rest, rule)[:count] == own


def _dependence(jaxpr: Any, inputs: slice, primitive: Any = None) -> tuple[list[bool], bool]:
    """Which outputs these `inputs` may affect, and whether they may affect a sampler's check.

    The results of a `primitive` count as those inputs do.
    """
    checked: set[Any] = set()

    def rule(equation: Any, given: list[Labels]) -> list[Labels] | None:
        name = equation.primitive.name
        if equation.primitive is check_p:
            checked.update(given[0])
        if not _is_nested(equation):
            return [_NONE.union([equation.primitive is primitive], *given)] * len(equation.outvars)
        # A result depends on which branch is taken, and on when a loop ends.
        results = _inside(equation, given, rule)
        deciding = {"cond": given[:1], "while": given}.get(name, [])
        if name == "while" and any(x.primitive is primitive for x in inner_equations(equation)):
            deciding.append(frozenset([True]))
        return [labels.union(*deciding) for labels in results]

    chosen = range(len(jaxpr.invars))[inputs]
    own = [frozenset([i in chosen]) for i in range(len(jaxpr.invars))]
    outputs = _propagate(jaxpr, [_NONE] * len(jaxpr.constvars) + own, rule)
    return [True in labels for labels in outputs], True in checked


def outputs_reached_by(jaxpr: Any, primitive: Any) -> list[bool]:
    """Which outputs may depend on a result of this primitive."""
    return _dependence(jaxpr, slice(0), primitive)[0]


def outputs_depending_on(program: Program, inputs: slice) -> list[bool]:
    return _dependence(program.jaxpr, inputs)[0]


def constant_outputs(program: Program, count: int | None = None) -> list[bool]:
    """Which outputs depend on no input, or on none of the first `count`."""
    return [not depends for depends in outputs_depending_on(program, slice(count))]


def checks_depend_on(program: Program, count: int) -> bool:
    """Whether any of the first `count` inputs may decide if a sampler's check passes."""
    return _dependence(program.jaxpr, slice(count))[1]


def discrete_draws_reached(program: Program) -> list[set[str]]:
    """For each constant and then each input, the discrete samplers that its derivative reaches."""
    jaxpr = program.jaxpr
    variables = [*jaxpr.constvars, *jaxpr.invars]
    reached: list[set[str]] = [set() for _ in variables]

    def rule(equation: Any, inputs: list[Labels]) -> list[Labels] | None:
        name, sources = equation.primitive.name, _NONE.union(*inputs) - _COMPUTED
        if equation.primitive is discrete_p:
            for source in sources:
                reached[source].add(equation.params["sampler"])
        # Whoever gives a function its own derivative has answered for the draws in it.
        if sources and _is_nested(equation) and name not in ("custom_jvp_call", "custom_vjp_call"):
            return None
        return [
            sources if name != "stop_gradient" and _has_derivative(x) else _NONE
            for x in equation.outvars
        ]

    sources = [frozenset([i] if _has_derivative(x) else []) for i, x in enumerate(variables)]
    _propagate(jaxpr, sources, rule)
    return reached


def _has_derivative(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)
