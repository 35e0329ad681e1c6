"""What a replica's traced program says: how large it is, what it depends on, and which it is."""

import enum
import functools
import hashlib
import importlib.resources
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params
from jax.interpreters import partial_eval

from .._core.tracing import tracing
from .._execution import plan

T = TypeVar("T")
_UNKNOWN_LOOP = 16  # a guess at the turns of a while loop


def _remembered(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """For a function of a program. Those of the samplers recur in every trace."""
    known: weakref.WeakKeyDictionary[Any, T] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def call(program: Any) -> T:
        if program not in known:
            known[program] = function(program)
        return known[program]

    return call


@_remembered
def _extent(jaxpr: Any) -> tuple[int, int]:
    sizes = [math.prod(getattr(x.aval, "shape", ())) for e in jaxpr.eqns for x in e.outvars]
    largest, work = max(sizes, default=1), sum(sizes)
    for equation in jaxpr.eqns:
        loops = {"scan": equation.params.get("length"), "while": _UNKNOWN_LOOP}
        for inner in jaxprs_in_params(equation.params):
            size, operations = _extent(inner)
            largest = max(largest, size)
            work += operations * (loops.get(equation.primitive.name) or 1)
    return largest, work


def extent(program: Any) -> tuple[int, int]:
    """The size of a program's largest array, and about how many operations it does."""
    given = [1, *(math.prod(x.shape) for x in (*program.in_avals, *program.out_avals))]
    largest, work = _extent(program.jaxpr)
    return max(largest, *given), work + sum(given)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def calls(program: Any) -> set[str]:
    """The names of the jitted functions that a program calls."""
    return {str(equation.params.get("name")) for equation in _equations(program.jaxpr)}


def calls_out(program: Any) -> bool:
    """Whether its results come from code that the program does not show."""
    hidden = {"pure_callback", "io_callback", "ffi_call"}
    return any(equation.primitive.name in hidden for equation in _equations(program.jaxpr))


def inputs_of(program: Any, output: int) -> list[bool]:
    """Which of a program's inputs may reach one of its outputs."""
    jaxpr = program.jaxpr
    wanted = [i == output for i in range(len(jaxpr.outvars))]
    used = partial_eval.dce_jaxpr(jaxpr, wanted)[1]
    return list(used[len(used) - len(program.in_avals) :])


def certain_outputs(program: Any) -> list[bool]:
    """Which outputs depend on no input."""
    return [not any(inputs_of(program, i)) for i in range(len(program.out_avals))]


def _content(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _plain(value: Any) -> bool:
    """Whether its repr is the same in every process."""
    if isinstance(value, tuple):
        return all(map(_plain, value))
    return value is None or isinstance(value, int | float | str | enum.Enum | np.dtype)


def _parts(program: Any) -> Iterator[bytes]:
    """The operations and constants on which the results depend."""
    yield from map(_content, getattr(program, "consts", ()))
    jaxpr = getattr(program, "jaxpr", program)
    live: dict[Any, int] = {}

    def use(atom: Any) -> bytes:
        if isinstance(atom, Literal):
            return _content(atom.val)
        return f"{live.setdefault(atom, len(live))} {getattr(atom.aval, 'shape', ())}".encode()

    yield from map(use, jaxpr.outvars)
    for equation in reversed(jaxpr.eqns):
        if any(variable in live for variable in equation.outvars):
            settings = sorted(equation.params.items())
            plain = [(key, value) for key, value in settings if key != "name" and _plain(value)]
            yield f"{equation.primitive.name} {plain}".encode()
            yield from map(use, (*equation.outvars, *equation.invars))
            for value in equation.params.values():
                for inner in value if isinstance(value, tuple) else (value,):
                    if hasattr(getattr(inner, "jaxpr", inner), "eqns"):
                        yield _digest(inner).encode()


def _hash(parts: Iterator[bytes]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part).digest())
    return total.hexdigest()


@_remembered
def _digest(program: Any) -> str:
    return _hash(_parts(program))


def digest(program: Any) -> str | None:
    """Comparable only between runs of the same `build`. None under a transformation."""
    return None if tracing() else _digest(program)


def build() -> str:
    """Identifies what turns a function into a program: JAX's release, our source and the plan."""
    return _build(plan.current())


@functools.cache
def _build(chosen: plan.Plan) -> str:
    def sources(folder: Any) -> Iterator[bytes]:
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
            if entry.is_dir():
                yield from sources(entry)
            elif entry.name.endswith(".py"):
                yield entry.read_bytes()

    parts = [repr(chosen).encode(), *sources(importlib.resources.files("jaxsim"))]
    return f"{jax.__version__} {_hash(iter(parts))}"
