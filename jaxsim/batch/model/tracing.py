"""Tracing a user's functions into a `Model`, with an error for each of the usual slips."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import checks
from ..._core.double_word import DoubleWord, low_words
from ..._core.tracing import tracing
from ..._execution import plan
from ..._programs.dataflow import inputs_reaching, returns_unchanged
from ..._programs.draws import repositions_a_state
from ..._programs.failures import possible_causes
from ..._programs.narrowing import narrows_anything
from ..._programs.program import Program
from ...generators._state import State
from ..arguments.clock import on_the_clock
from ..arguments.params import Params
from ..arguments.series import Inputs
from ..arguments.snapshots import TABLE, padded, size_class
from ..arguments.values import called_as, checked_result, one_boolean, takes
from .averaging import Windows, with_averages
from .forms import Form, Layout
from .model import Model, Programs, carried_types
from .observers import TimeAverage, observers_in, with_functions
from .starts import taking_rows


class Functions(NamedTuple):
    """The arguments of `simulate` that define a model."""

    start: Callable[..., Any]
    step: Callable[..., Any]
    until: Callable[..., Any] | None
    observe: Any
    clock: Callable[..., Any] | None
    where: Callable[..., Any] | None
    params: Params
    inputs: Inputs
    # False if the user gave a horizon.
    steps_are_cap: bool
    # The steps of the snapshots, or their times on the clock.
    times: np.ndarray | None
    # The clock's readings up to which they see, if those have been moved to allow for its ticks.
    limits: Any = None


def checked_cast(path: str, leaf: Any, form: Form) -> Any:
    """A leaf of x, as it will be carried in this `form`. A weak integer must not wrap."""
    array = jnp.asarray(leaf)
    if not form.would_wrap(Form.of(array)):
        return array
    info, value = np.iinfo(form.dtype), leaf if isinstance(leaf, int) else array
    fits = (value >= info.min) & (value <= min(info.max, np.iinfo(array.dtype).max))
    message = f"x{path} is {form.dtype}, and must be given a wider dtype to hold its values"
    message = checks.verbatim(message) + ", got {value}"
    ok = checks.require(fits, message, value=value)
    return array if ok is True else checks.mark(array.astype(form.dtype), ok)


def _state_and_x(name: str, returned: Any) -> tuple[State, Any]:
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    if not (is_pair and isinstance(returned[0], State)):
        if isinstance(returned, State):
            slip = "it returned the state alone"
        elif is_pair and isinstance(returned[1], State):
            slip = "it returned them the other way round"
        elif isinstance(returned, tuple | list) and returned and isinstance(returned[0], State):
            slip = f"it returned {len(returned)} values: put those after the state in one tuple"
        else:
            slip = "it returned nothing" if returned is None else "it did not return the state"
        raise TypeError(f"{name} must return (state, x), but {slip}")
    if jnp.ndim(returned[0].valid):
        raise TypeError(f"{name} must return (state, x) with a single state, not a batch")

    for leaf in jax.tree.leaves(returned[1]):
        if not isinstance(leaf, Array | np.ndarray | np.generic | int | float | complex):
            raise TypeError(f"each leaf of {name}'s x must be a number or an array, got {leaf!r}")
    return returned[0], returned[1]


def _check_state_moves(name: str, program: Program, count: int) -> None:
    """Refuse a function that draws but returns the state it was given, which has `count` leaves.

    One that draws from `stream(state, time)` or `advance(state, time)` may do so.
    """
    if not all(returns_unchanged(program)[:count]) or repositions_a_state(program.jaxpr):
        return
    outputs = range(count, len(program.jaxpr.outvars))
    if any(any(inputs_reaching(program, i)[:count]) for i in outputs):
        raise ValueError(
            f"{name} draws, but returns the state that it was given, so the next step would "
            "repeat those draws; return the state that the last draw gave"
        )


def _trace_drawing(
    name: str, function: Callable[..., Any], params: Params, carried: Layout | None, *given: Any
) -> tuple[Program, Layout]:
    """`start` or `step`, as a program that gives a state and plain leaves, and x's layout.

    Once it is known how x is `carried`, the program checks that its values fit.
    """
    layouts = []

    def flat(*arguments: Any) -> tuple[State, list[Array]]:
        state, x = _state_and_x(name, function(*arguments))
        leaves, structure = jax.tree.flatten(x)
        if carried is None:
            leaves = list(map(jnp.asarray, leaves))
        else:
            leaves = list(map(checked_cast, carried.paths, leaves, carried.forms))
        layouts.append(Layout(structure, tuple(map(Form.of, leaves))))
        return state, list(map(Form.to_plain, layouts[0].forms, leaves))

    program = params.trace(name, flat, *given)
    _check_state_moves(name, program, len(jax.tree.leaves(given[0])))
    return program, layouts[0]


def _one_time(answer: Any) -> Array | DoubleWord:
    if isinstance(answer, DoubleWord):
        return answer
    is_number = isinstance(answer, Array | np.ndarray | np.generic | int | float)
    if not is_number or (time := jnp.asarray(answer)).size != 1 or time.dtype.kind in "bc":
        shown = Form.of(time) if is_number else repr(answer)
        raise TypeError(f"clock must return one real number, got {shown}")
    return lax.convert_element_type(time.reshape(()), time.dtype)


def _observed(observe: Any, x: Any, *params: Any) -> Any:
    """The result, with the present value in the place of a time average."""
    if observe is not None:
        observers, structure = observers_in(observe)
        found = [(f.fn if isinstance(f, TimeAverage) else f)(x, *params) for f in observers]
        result = checked_result("observe", structure.unflatten(found))
    elif any(
        isinstance(node, State) for node in jax.tree.leaves(x, lambda x: isinstance(x, State))
    ):
        raise TypeError("x holds a state, so give an observe that leaves it out")
    else:
        result = checked_result("step", x)
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), result)


def _clock_takes_params(functions: Functions) -> bool:
    clock = functions.clock
    return callable(clock) and takes(clock, 2) and not takes(clock, 1)


def _with_signatures(functions: Functions) -> Functions:
    last, inputs = functions.params.names, functions.inputs.names
    arguments = {
        "start": ("state", *last),
        "step": ("state", "x", *inputs, *last),
        "until": ("x", *last),
        "where": ("x", *last),
        "clock": ("x", *last) if _clock_takes_params(functions) else ("x",),
    }
    checked: dict[str, Any] = {
        name: called_as(name, getattr(functions, name), *arguments[name])
        for name in arguments
        if getattr(functions, name) is not None or name in ("start", "step")
    }
    if (observe := functions.observe) is not None:
        checked["observe"] = with_functions(lambda f: called_as("observe", f, "x", *last), observe)
    return functions._replace(**checked)


def _windows(functions: Functions, clock: Program | None) -> Windows | None:
    if functions.times is None:
        return None
    times, limits = DoubleWord.of(functions.times), functions.limits
    if limits is None:
        limits = times if clock is None else on_the_clock(functions.times, clock.example)
    windows = Windows(times, limits)
    if tracing() or not plan.on_cpu():
        return windows
    return padded(windows, size_class(len(times), TABLE))


def trace_model(functions: Functions, state: State) -> Model:
    """For a replica's `state`, of which only the shapes are used."""
    return model_and_layout(functions, state)[0]


def model_and_layout(functions: Functions, state: State) -> tuple[Model, Layout]:
    """The layout is that of the user's x. The sums of any time averages come after its leaves."""
    given = _with_signatures(functions)
    params, inputs = given.params, given.inputs

    def flat_step(state: State, x: list[Array], row: list[Array], *last: Any) -> Any:
        return given.step(state, layout.unflatten(x), *inputs.unflatten(row), *last)

    start, first = _trace_drawing("start", given.start, params, None, parent := state)
    layout = first
    while True:  # until the Python numbers in x have the dtypes that steps give them
        dtypes = tuple(form.plain_dtype for form in layout.forms)
        state, x = carried_types(start, dtypes)
        step, stepped = _trace_drawing("step", flat_step, params, None, state, x, inputs.types)
        if jax.tree.structure(step.example[0]) != jax.tree.structure(state):  # type: ignore[operator]
            raise TypeError(
                "step must return the kind of state that it was given: use spawn, and return "
                "the parent and not one of its streams"
            )
        layout, previous = layout.after("step", stepped), layout
        # A weak type acts as a strong one unless it is narrowed, so that trace would be the same.
        is_settled = layout.is_strong_form_of(previous) and not narrows_anything(step)
        if layout == previous or is_settled:
            break
    if any(map(Form.would_wrap, layout.forms, first.forms)):
        start, _ = _trace_drawing("start", given.start, params, layout, parent)
    if any(map(Form.would_wrap, layout.forms, stepped.forms)):
        step, _ = _trace_drawing("step", flat_step, params, layout, state, x, inputs.types)

    def condition(name: str) -> Program | None:
        if (test := getattr(given, name)) is None:
            return None
        return params.trace(name, lambda x, *p: one_boolean(name, test(layout.unflatten(x), *p)), x)

    until, clock = condition("until"), None
    if (time := given.clock) is not None:
        trace = params.trace if _clock_takes_params(functions) else Program.trace
        clock = trace("clock", lambda x, *p: _one_time(time(layout.unflatten(x), *p)), x)
    observe = params.trace(
        "observe", lambda x, *p: _observed(given.observe, layout.unflatten(x), *p), x
    )
    start, tables = taking_rows(start, params, parent)
    programs = Programs(start, step, until, observe, clock)
    has_cap = given.steps_are_cap and not (until is None and clock is None)
    fixed = dtypes, possible_causes(*programs), has_cap, tables, low_words(layout.structure)
    model = Model(programs, condition("where"), None, params.arrays, inputs.arrays, *fixed)

    observers, structure = observers_in(given.observe)
    if not (averages := [f for f in observers if isinstance(f, TimeAverage)]):
        return model, layout
    values = params.trace("observe", lambda x, *p: _observed(averages, layout.unflatten(x), *p), x)
    parts = zip(observers, structure.flatten_up_to(observe.example), strict=True)
    averaged = [isinstance(f, TimeAverage) for f, part in parts for _ in jax.tree.leaves(part)]
    windows = _windows(given, clock)
    return with_averages(model, values, averaged, windows, params, (parent, inputs.types)), layout
