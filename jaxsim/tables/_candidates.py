"""What trial candidates show of a user's proposal and density."""

import functools
import math
import operator
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._core import checks
from .._core.tracing import traced, tracing
from .._execution import plan
from .._programs.equality import content
from .._programs.program import Program
from ..generators._bits import Bits
from ..generators._replay import Replay
from ..generators._threefry import threefry

_TRIALS = 1024


def _trace_proposal(proposal: Partial) -> Program:
    word = np.zeros(1, np.uint32)
    start = Replay(Bits(word, word), np.True_)  # type: ignore[arg-type]
    program = Program.trace("proposal", operator.call, proposal, start)
    is_pair = isinstance(program.example, tuple) and len(program.example) == 2
    state, x = program.example if is_pair else (None, None)
    if not (isinstance(state, Replay) and state.used and hasattr(x, "shape")):
        raise TypeError("proposal must return (state, candidate), with the state after its draws")
    return program


def measure(proposal: Partial) -> tuple[int, Any]:
    """The uniforms that one candidate takes, and its shape and dtype."""
    state, x = _trace_proposal(proposal).example
    return state.used, x


def version_of(pdf: Partial, proposal: Partial, proposal_pdf: Partial | None) -> Hashable:
    """A value that changes with what the functions compute, as when they read a new global."""
    programs = [_trace_proposal(proposal)]
    for name, function in (("pdf", pdf), ("proposal_pdf", proposal_pdf)):
        if function is not None:
            programs.append(Program.trace(name, operator.call, function, programs[0].example[1]))
            if math.prod(getattr(result := programs[-1].example, "shape", (0,))) != 1:
                raise ValueError(f"{name} must return one number for one candidate, got {result}")
    arrays = [x for program in programs for x in program.arrays]
    return *(x.code for x in programs), *(object() if traced(x) else content(x) for x in arrays)


@functools.partial(jax.jit, static_argnames=("log", "version"))
def _lost_share(pdf: Partial, proposal: Partial, log: bool, version: Hashable) -> Array:
    """The share of the density on trial candidates that float64 sees and float32 does not."""
    width, _ = measure(proposal)
    _, bits = threefry(0).draw((_TRIALS, width))
    x = jax.vmap(lambda bits: proposal(Replay(bits, jnp.asarray(True)))[1])(bits)
    if not checks.is_float(x.dtype):
        return jnp.zeros(())
    vanished = (jax.vmap(pdf)(x).astype(np.float32) == (-np.inf if log else 0)).ravel()
    with jax.enable_x64(), jax.numpy_dtype_promotion("standard"):
        try:
            exact = jax.vmap(pdf)(x.astype(np.float64)).astype(np.float64).ravel()
        except (TypeError, ValueError):
            # The density cannot be run in float64, so there is nothing to compare.
            return jnp.zeros((), np.float32)
        mass = jnp.exp(exact - exact.max()) if log else exact
        lost = jnp.where(vanished, mass, 0)
        # One candidate may lie within rounding of a true jump.
        return ((lost.sum() - lost.max()) / mass.sum()).astype(np.float32)


def check_single_precision(pdf: Partial, proposal: Partial, log: bool, version: Hashable) -> None:
    """Refuse a concrete density that float32 cuts short, at no cost to a compiled program."""
    if traced((pdf, proposal)):
        return
    with jax.debug_nans(False), jax.debug_infs(False):
        if tracing() and traced(
            jax.make_jaxpr(lambda: _lost_share(pdf, proposal, log, version))().consts
        ):
            return
        with jax.core.eval_context(), plan.on_the_host():
            share = float(_lost_share(*jax.device_get((pdf, proposal)), log, version))
    if share > 1e-6:
        raise ValueError(
            f"a term of pdf overflows or underflows float32, which loses {share:.1g} of "
            "its mass; write it as a sum of logarithms, with log=True"
        )
