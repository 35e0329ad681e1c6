"""What a replica's traced program says: how large a chunk may be, and which program it is."""

import functools
import hashlib
import importlib.resources
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from .._core.tracing import tracing
from .._execution import plan

_UNKNOWN_LOOP = 16  # a guess at the turns of a while loop


def _arrays(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[int, int]]:
    """The size of each array that the program makes, and how often it is made."""
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            yield math.prod(getattr(variable.aval, "shape", ())), repeats
        turns = {"scan": equation.params.get("length"), "while": _UNKNOWN_LOOP}.get(
            equation.primitive.name
        ) or 1
        for inner in jaxprs_in_params(equation.params):
            yield from _arrays(inner, repeats * turns)


class Pace(NamedTuple):
    """The most replicas to run at a time, and the most such chunks between visits to Python."""

    chunk: int
    turns: int = 1


def suitable_pace(program: Any, copies: int = 1) -> Pace:
    """Chunks of the plan's size, in rounds that let a bar move, for `copies` runs a replica."""
    given = (*program.in_avals, *program.out_avals)
    arrays = [*_arrays(program.jaxpr), *((math.prod(x.shape), 1) for x in given), (1, 1)]
    largest = copies * max(size for size, _ in arrays)
    work = copies * sum(size * repeats for size, repeats in arrays)
    sizes = plan.current()
    affordable = max(sizes.round_operations // work, sizes.least_chunk)
    chunk = max(min(sizes.chunk_elements // largest, affordable), 1)
    chunk = 1 << chunk.bit_length() - 1
    return Pace(chunk, min(max(sizes.round_operations // (work * chunk), 1), sizes.round_chunks))


def _content(value: Any) -> bytes:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value).tobytes()


def _plain(value: Any) -> bool:
    """Whether its repr is the same in every process."""
    if isinstance(value, tuple):
        return all(map(_plain, value))
    return isinstance(value, int | float | np.dtype)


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
            plain = sorted((key, value) for key, value in equation.params.items() if _plain(value))
            yield f"{equation.primitive.name} {plain}".encode()
            yield from map(use, (*equation.outvars, *equation.invars))
            for value in equation.params.values():
                for inner in value if isinstance(value, tuple) else (value,):
                    if hasattr(getattr(inner, "jaxpr", inner), "eqns"):
                        yield from _parts(inner)


def _hash(parts: Iterator[bytes]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part).digest())
    return total.hexdigest()


def digest(program: Any) -> str | None:
    """Comparable only between runs of the same `build`. None under a transformation."""
    return None if tracing() else _hash(_parts(program))


@functools.cache
def build() -> str:
    """Identifies the code that turns a function into a program: JAX's release and our source."""

    def sources(folder: Any) -> Iterator[bytes]:
        for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
            if entry.is_dir():
                yield from sources(entry)
            elif entry.name.endswith(".py"):
                yield entry.read_bytes()

    return f"{jax.__version__} {_hash(sources(importlib.resources.files('jaxsim')))}"
