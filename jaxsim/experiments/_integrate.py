"""Monte Carlo integration over a box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._core import checks
from .._core.limbs import Limbs
from .._core.parameters import numeric
from .._core.pytree import pytree, static
from .._core.tracing import tracing
from ..batch import _engine
from ..batch._job import Job
from ..batch._moments import estimates
from ..batch._program import digest, suitable_pace
from ..batch._replicate import report_invalid
from ..generators._bits import Bits
from ..generators._operations import advance_far, check_capacity
from ..generators._state import State, check_state
from . import _sobol
from ._box import Box, box_between

_SCRAMBLES = 32
# How many evaluations make one replica for the engine.
_GROUPS = {"plain": 1, "antithetic": 2, "sobol": _SCRAMBLES}


@pytree
class Integral:
    """`value` and `stderr` are shaped like f's result; `n` counts the evaluations of f.

    They are NumPy float64 values, except under a JAX transformation.
    """

    value: Any
    stderr: Any
    n: int = static()
    method: str = static()


@pytree
class _Integrand:
    f: Partial
    box: Box

    def at(self, x: Array) -> Array:
        result = numeric("f's result", self.f(x))
        return jnp.asarray(result).astype(self.box.lower.dtype)

    def __call__(self, bits: Bits) -> Array:
        """f at the points on the last axis, times their weights."""

        def evaluate(bits: Bits) -> Array:
            x, weight = self.box.place(bits)
            value = self.at(x)
            return (
                value
                if weight is None
                else value * jnp.where(jnp.isinf(weight) & (value == 0), 0, weight)
            )

        for _ in range(len(bits.shape) - 1):
            evaluate = jax.vmap(evaluate)
        return evaluate(bits)


def _uniforms(state: State, dim: int, first: Limbs, size: int) -> Bits:
    return state.jump(first, dim * state.outputs_per_uniform).draw((size, dim))[1]


def _plain(f: _Integrand, state: State, first: Limbs, size: int) -> Array:
    return f(_uniforms(state, len(f.box.lower), first, size))


def _antithetic(f: _Integrand, state: State, first: Limbs, size: int) -> Array:
    bits = _uniforms(state, len(f.box.lower), first, size)
    return f(bits) / 2 + f(Bits(~bits.high, ~bits.low)) / 2


def _scrambled(f: _Integrand, basis: Array, seeds: Bits, first: Limbs, size: int) -> Array:
    return f(_sobol.points(basis, first[0] + jnp.arange(size, dtype=jnp.uint32), seeds))


def _across_scrambles(moments: Any, xp: Any) -> tuple[Any, Any]:
    """The mean of the scrambles' means and its standard error."""
    gaps = (moments.mean - moments.mean[:1]) + moments.mean_error
    scale = moments.scale.max(0)
    spread = (gaps / scale[None]).var(0, ddof=1) / len(gaps)
    # The square root has no derivative at 0.
    return moments.mean[0] + gaps.mean(0), xp.sqrt(xp.maximum(spread, 1e-36)) * scale


def integrate(
    state: State,
    f: Callable[[Array], Any],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    n: int,
    method: str = "plain",
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: _engine.FilePath | None = None,
) -> tuple[State, Integral]:
    """The integral over a box of `f`, which maps one point [d] to a number or an array.

    A limit may be infinite, and each pair of limits in falling order changes the sign.
    "antithetic" pairs each point with its mirror image, and "sobol" takes 32 independent
    scrambles of one sequence, so they round `n` up to a multiple of 2 or 32. The standard error
    allows for rounding in f. The last four arguments are those of `replicate`.

    >>> import jaxsim as js
    >>> f = lambda x: x[1] ** x[0]
    >>> state, area = js.experiments.integrate(js.seed(0), f, 0, [1, 1], n=2**16, method="sobol")
    >>> round(float(area.value), 3)  # log 2
    0.693
    """
    check_state(state)
    group = _GROUPS[checks.choice("method", method, _GROUPS)]
    n = checks.integer("n", n, 1, 2**32 * _SCRAMBLES if method == "sobol" else _engine.MAX_REPLICAS)
    count, how = -(-n // group), _engine.options(chunk, mesh, progress, checkpoint)
    box, extent = box_between(lower, upper)
    lower, upper = box.lower, box.upper
    dim, integrand = len(lower), _Integrand(checks.static_function("f", f), box)
    with checks.naming_trace_errors("f"):
        program, example = jax.make_jaxpr(lambda x: integrand.at(x), return_shape=True)(lower)

    if method == "sobol":
        checks.integer("the dimension, for sobol,", dim, 1, _sobol.MAX_DIM)
        check_capacity(state, _SCRAMBLES * dim)
        after, seeds = state.draw((_SCRAMBLES, dim))
        basis = _sobol.basis(dim, max((count - 1).bit_length(), 1))
        kernel = Partial(_scrambled, integrand, basis, seeds)
        example = jax.ShapeDtypeStruct((_SCRAMBLES, *example.shape), example.dtype)
    else:
        check_capacity(state, count * dim)
        after = advance_far(state, count * dim * state.outputs_per_uniform)
        kernel = Partial(_plain if method == "plain" else _antithetic, integrand, state)
    settings = {"run": "integrate", "method": method, "lower": lower, "upper": upper}
    job, pace = Job.giving(example, kernel, digest=digest(program)), suitable_pace(program, group)
    moments = _engine.run(state, job, count, how, pace, settings).moments

    xp: Any = jnp if tracing() else np
    with np.errstate(all="ignore"):
        if method == "sobol":
            mean, error = _across_scrambles(moments, xp)
            report_invalid("f's result", moments.invalid.sum(0), count * group)
        else:
            mean, _, error = estimates(moments, count, xp)
            report_invalid("f's result", moments.invalid, count)
        volume = xp.prod(xp.asarray(extent.widths, mean.dtype))
        volume = xp.where(extent.ok & state.valid, volume, np.nan)[()]
        error = xp.hypot(error, mean * (float(np.finfo(lower.dtype).eps) / 4 + extent.rounding))
    return after, Integral(mean * volume, error * abs(volume), count * group, method)
