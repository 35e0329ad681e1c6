"""A hash of what traced programs compute, which another process can compare with its own."""

import functools
import hashlib
import re
from typing import Any, NamedTuple

import jax

from .equality import content
from .program import Program
from .structure import equations

_FUNCTION = re.compile(r"^  func\.func \w+ @(\S+?)\(", re.MULTILINE)
_CALL = re.compile(r"\bcall @(\S+?)\(")
_OUTSIDE_CODE = {"pure_callback", "io_callback", "ffi_call", "buffer_callback", "call_tf"}


class Digest(NamedTuple):
    """Equal `text` proves that two programs are the same, unless they call `outside_code`.

    Unequal `text` proves nothing if they were lowered for different `meshes`.
    """

    text: str
    outside_code: bool
    meshes: str


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _hash_of_module(text: str) -> str:
    """Each call counts by the body that it calls.

    So neither the names of functions matter, nor whether JAX's caches let two calls share one.
    """
    parts = _FUNCTION.split(text.rstrip().removesuffix("}"))
    bodies = dict(zip(parts[1::2], parts[2::2], strict=True))

    @functools.cache
    def hash_of(name: str) -> str:
        return _hash(_CALL.sub(lambda call: hash_of(call[1]), bodies[name]))

    return hash_of("main")


def _lowered(program: Program) -> str:
    jaxpr = program.jaxpr

    def run(constants: list[Any], inputs: list[Any]) -> Any:
        return jax.core.eval_jaxpr(jaxpr, constants, *inputs)

    inputs = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in jaxpr.invars]
    return jax.jit(run, keep_unused=True).lower(program.constants, inputs).as_text()


def digest_of(*programs: Program | None) -> Digest:
    """From JAX's own lowering, which holds all that the compiler will see, and the constants."""
    given = [program for program in programs if program is not None]
    texts = list(map(_lowered, given))
    constants = [content(x).hex() for program in given for x in program.constants]
    names = {e.primitive.name for program in given for e in equations(program.jaxpr)}
    meshes = sorted({x for text in texts for x in re.findall(r"sdy\.mesh @\S+ = (<.*?>)", text)})
    parts = [*map(_hash_of_module, texts), *constants]
    return Digest(_hash(" ".join(parts)), bool(names & _OUTSIDE_CODE), "".join(meshes))
