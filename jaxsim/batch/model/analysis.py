"""What the traced programs of a stepped model show of it, before it runs."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._core.checks import is_float
from ..._core.double_word import DoubleWord
from ..._core.findings import Kind, report
from ..._execution.structure import size_of
from ..._programs.dataflow import NO_LABELS, Labels, passed_on, returns_unchanged
from ..._programs.draws import CONTINUOUS, SERIES, SET_BY_SERIES, draws_reaching, origins_of
from ..._programs.program import Program
from ..arguments.params import Params
from ..arguments.series import Inputs
from .flow import STATE, Through, numbered, state_labels
from .model import Model, Programs
from .unread import report_unread_inputs, report_unread_sweep


def labels_of_x(
    model: Model, through: Through, series: list[Labels], steps: bool = True
) -> list[Labels]:
    """The labels of x at the start, or after any number of `steps`."""
    start, step = model.programs[:2]
    params = numbered(0, len(model.params))
    carry = through(start, state_labels(start, len(params)) + params)
    while steps:
        after = through(step, carry + series + params)
        grown = [old | new for old, new in zip(carry, after, strict=True)]
        steps, carry = grown != carry, grown
    return carry[len(carry) - len(model.dtypes) :]


def _for_clock(clock: Program, x: list[Labels], params: list[Labels] | None = None) -> list[Labels]:
    """The labels of the clock's inputs. It may take the params too, which by default have none."""
    count = len(clock.jaxpr.invars)
    return (x + (params or [NO_LABELS] * count))[:count]


def _changed(model: Model) -> list[bool]:
    """For each leaf of the state and then of x, whether a step may change it."""
    return [not same for same in returns_unchanged(model.programs.step)]


class TracedModel(NamedTuple):
    """A model as a `Traced`."""

    model: Model

    @property
    def programs(self) -> Programs:
        return self.model.programs

    def labels(self, through: Through, steps: bool = True) -> list[Labels]:
        model, (_, step, until, observe, clock) = self.model, self.programs
        params = numbered(0, len(model.params))
        x = labels_of_x(model, through, numbered(len(params), len(model.inputs)), steps)
        stopping = (through(until, x + params) if until else []) + (
            through(clock, _for_clock(clock, x, params)) if clock else []
        )
        if steps:  # whatever a step changes depends on when the steps end
            pairs = zip(x, _changed(model)[len(step.jaxpr.outvars) - len(x) :], strict=True)
            x = [own.union(*stopping) if changes else own for own, changes in pairs]
        return through(observe, x + params)


def _tested_by(model: Model, condition: Program | None) -> list[bool]:
    """For each leaf of the result, whether it is the one leaf of x that the `condition` reads."""
    observe = model.programs.observe
    given = numbered(0, len(model.dtypes)) + [NO_LABELS] * len(model.params)
    (read,) = [NO_LABELS] if condition is None else passed_on(condition, given)
    is_x = all(x.primitive.name == "convert_element_type" for x in observe.jaxpr.eqns)
    return [is_x and len(read) == 1 and x == read for x in passed_on(observe, given)]


def result_labels(model: Model, only_at_stops: bool) -> list[Labels]:
    """What may change each leaf of the result.

    If x is observed `only_at_stops`, and `until` reads one leaf of it, then a value of that leaf
    which never varies is just what `until` has waited for. So it does not count as random.
    """
    labels, until = TracedModel(model).labels(passed_on), model.programs.until
    pairs = zip(labels, _tested_by(model, until if only_at_stops else None), strict=True)
    return [own - {STATE} if is_tested else own for own, is_tested in pairs]


def _clock_labels(model: Model) -> Labels:
    clock = model.programs.clock
    assert clock is not None
    (read,) = passed_on(clock, _for_clock(clock, numbered(0, len(model.dtypes))))
    times = {i - len(model.dtypes) for i in read if size_of(clock.jaxpr.invars[i]) == 1}

    def through(program: Program, inputs: list[Labels]) -> list[Labels]:
        # An input may be added to the time. A rate that follows the time is then still right.
        carry = draws_reaching(program, inputs)
        return [x - {SERIES} if i - len(carry) in times else x for i, x in enumerate(carry)]

    x = labels_of_x(model, through, [frozenset([SERIES])] * len(model.inputs))
    return draws_reaching(clock, _for_clock(clock, x))[0]


def clock_is_discrete(model: Model) -> bool:
    """Whether it is sure that no continuous draw moves the clock."""
    return CONTINUOUS not in _clock_labels(model)


def may_have_ticks(model: Model) -> bool:
    """Whether it has a float clock that is discrete, or may be since it is one element of many."""
    clock = model.programs.clock
    if clock is None or not model.has_float_clock or isinstance(clock.example, DoubleWord):
        return False
    arrays = [frozenset([True] * (size_of(x) > 1)) for x in clock.jaxpr.invars]
    given = _for_clock(clock, arrays[: len(model.dtypes)])
    return clock_is_discrete(model) or bool(passed_on(clock, given)[0])


def clock_adds_up(model: Model) -> bool:
    """Whether a step computes the clock from a float in x that it changes."""
    _, step, _, _, clock = model.programs
    assert clock is not None
    carried = zip(step.jaxpr.outvars, _changed(model), strict=True)
    given = [frozenset([True] * (changes and is_float(x.aval.dtype))) for x, changes in carried]
    after = passed_on(step, given + [NO_LABELS] * (len(step.jaxpr.invars) - len(given)))
    return bool(passed_on(clock, _for_clock(clock, after[len(after) - len(model.dtypes) :]))[0])


def warn_of_slips(model: Model) -> None:
    start, step = map(origins_of, model.programs[:2])
    if any(step.outer) and not any(step.own):
        report_outer_draws("step")
    elif any(start.outer) and not any(start.own + step.own):
        report_outer_draws("start")
    if model.programs.clock and model.inputs and SET_BY_SERIES in _clock_labels(model):
        report(
            Kind.DOUBTFUL_ARGUMENT,
            "an input sets the rate of a draw that moves the clock, but row t of inputs belongs "
            "to event t and not to time t. For rates that change with time, use jaxsim.Network "
            "with input_times, or look them up by the clock and cut each wait at the next change",
        )


def report_unread_arguments(
    model: Model, params: Params, inputs: Inputs, *others: Program | None
) -> None:
    """The `others` are further programs that take the params last."""
    start, step, until, observe, _ = model.programs
    programs = [start, step, until, observe, model.clock_with_params, model.where, *others]
    report_unread_sweep(params, programs)
    report_unread_inputs(inputs, params, step, programs)


def constant_results(model: Model, times: Any) -> list[Any]:
    """For each leaf of the result, where it depends on no random draw, or `where` may fix it."""
    first, later = (
        [STATE not in own for own in TracedModel(model).labels(passed_on, steps)]
        for steps in (False, True)
    )
    later = [
        x or is_tested for x, is_tested in zip(later, _tested_by(model, model.where), strict=True)
    ]
    if times is None or times[0]:
        return later
    leaves = zip(first, later, jax.tree.leaves(model.programs.observe.example), strict=True)
    return [np.where(times == 0, a, b).reshape(-1, *(1,) * leaf.ndim) for a, b, leaf in leaves]


def report_outer_draws(name: str) -> None:
    report(
        Kind.SHARED_DRAWS,
        f"{name} draws from a state or key that is not its argument, so every replica gets the "
        "same numbers. Draw from the state that it is given, or if they are meant to be shared, "
        "draw them outside it",
    )
