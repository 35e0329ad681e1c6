"""A hash of what traced programs compute, which another process can compare with its own."""

import functools
import hashlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from .._execution.fingerprint import Unidentified, fingerprint
from .._execution.structure import calls_outside_code, equations
from .equality import content
from .program import Program

_FUNCTION = re.compile(r"^  func\.func \w+ @(\S+?)\(", re.MULTILINE)
_CALL = re.compile(r"\bcall @(\S+?)\(")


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


def _lowered(program: Program, moving: Sequence[bool] = ()) -> str:
    """With any inputs that are `moving`, this is the program's derivative in those."""
    jaxpr, places = program.jaxpr, [i for i, moves in enumerate(moving) if moves]

    def run(constants: list[Any], inputs: list[Any]) -> Any:
        def of_moving(*own: Any) -> Any:
            given = dict(enumerate(inputs)) | dict(zip(places, own, strict=True))
            return jax.core.eval_jaxpr(jaxpr, constants, *given.values())

        own = [inputs[i] for i in places]
        if not own:
            return of_moving()
        return [x for x in jax.jvp(of_moving, own, own)[1] if x.dtype != jax.dtypes.float0]

    inputs = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in jaxpr.invars]
    return jax.jit(run, keep_unused=True).lower(program.constants, inputs).as_text()


def _large_literals(program: Program) -> list[Any]:
    """With `jax_use_simplified_jaxpr_constants`, arrays are literals that lowering leaves out."""
    atoms = [*program.jaxpr.outvars]
    for equation in equations(program.jaxpr):
        atoms += equation.invars
        atoms += [x for inner in jaxprs_in_params(equation.params) for x in inner.outvars]
    return [x.val for x in atoms if isinstance(x, Literal) and np.ndim(x.val)]


def digest_of(*programs: Program | None) -> Digest:
    """From JAX's own lowering, which holds all that the compiler will see, and the constants."""
    given = [program for program in programs if program is not None]
    texts = list(map(_lowered, given))
    constants = [content(x).hex() for one in given for x in one.constants + _large_literals(one)]
    calls_out = any(calls_outside_code(program.jaxpr) for program in given)
    meshes = sorted({x for text in texts for x in re.findall(r"sdy\.mesh @\S+ = (<.*?>)", text)})
    parts = [*map(_hash_of_module, texts), *constants]
    return Digest(_hash(" ".join(parts)), calls_out, "".join(meshes))


def quick_digest_of(*programs: Program | None) -> Digest:
    """From the programs' fingerprints, which need no lowering, if they have any."""
    given = [program for program in programs if program is not None]
    constants = [content(x) for one in given for x in one.constants]
    try:
        text = fingerprint(([one.code.computation() for one in given], constants))
    except Unidentified:
        return digest_of(*programs)
    mesh = jax.sharding.get_abstract_mesh()
    return Digest(text, False, "" if mesh.empty else repr(mesh))


def digest_of_derivatives(programs: Sequence[Program], moving: Sequence[Sequence[bool]]) -> str:
    """For the derivative of each program in those of its inputs that are `moving`.

    A `stop_gradient` or a custom rule changes it, although it leaves the program's lowering alone.
    """
    return _hash(" ".join(map(_hash_of_module, map(_lowered, programs, moving))))
