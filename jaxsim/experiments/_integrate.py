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
from .._execution import plan
from ..batch import _engine
from ..batch._identity import Identity
from ..batch._job import Job, Totals
from ..batch._methods import GROUPS, across_scrambles, whole_groups
from ..batch._moments import Moments, estimates
from ..batch._pace import suitable_pace
from ..batch._program import certain_outputs, digest
from ..batch._summary import report_invalid
from ..batch._tolerance import Goal, Precision, limits_by_leaf
from ..generators import _sobol
from ..generators._bits import Bits
from ..generators._operations import advance_far, check_capacity
from ..generators._sobol import SCRAMBLES
from ..generators._state import State, check_state
from ._box import Box, Extent, box_between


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


def _estimate(
    moments: Moments, count: int, method: str, extent: Extent, ok: Any
) -> tuple[Any, Precision]:
    """The integral, from the moments of `count` groups of evaluations."""
    xp: Any = jnp if tracing() else np
    with np.errstate(all="ignore"):
        mean, variance, error = estimates(moments, count, xp)
        if method == "sobol":
            mean, error = across_scrambles(moments, xp)
            variance = variance.mean(0)
        volume = xp.prod(xp.asarray(extent.widths, mean.dtype))
        volume = xp.where(extent.ok & ok, volume, np.nan)[()]
        rounding = mean * (float(np.finfo(checks.float_dtype()).eps) / 4 + extent.rounding)
        errors = error, xp.hypot(error, rounding), xp.sqrt(variance)
        return mean * volume, Precision(*(x * abs(volume) for x in errors))


@plan.follows_mesh
def integrate(
    state: State,
    f: Callable[[Array], Any],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    n: int,
    method: str = "plain",
    tolerance: ArrayLike | None = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: _engine.FilePath | None = None,
) -> tuple[State, Integral]:
    """The integral over a box of `f`, which maps one point [d] to a number or an array.

    A limit may be infinite, and each pair of limits in falling order changes the sign.
    "antithetic" pairs each point with its mirror image, and "sobol" takes 32 independent
    scrambles of one sequence, so they round `n` up to a multiple of 2 or 32. The standard error
    allows for rounding in f. A `tolerance` stops the run once every standard error is that small,
    with `n` as the cap. The last four arguments are those of `replicate`.

    >>> import jaxsim as js
    >>> f = lambda x: x[1] ** x[0]
    >>> state, area = js.experiments.integrate(js.seed(0), f, 0, [1, 1], n=2**16, method="sobol")
    >>> round(float(area.value), 3)  # log 2
    0.693
    """
    check_state(state)
    n = whole_groups("n", n, method, is_cap=tolerance is not None)
    group, how = GROUPS[method], _engine.options(chunk, mesh, progress, checkpoint)
    count = n // group  # a group of evaluations is one replica for the engine
    box, extent = box_between(lower, upper)
    lower, upper = box.lower, box.upper
    dim, integrand = len(lower), _Integrand(checks.static_function("f", f), box)
    with checks.naming_trace_errors("f"):
        program, result = jax.make_jaxpr(lambda x: integrand.at(x), return_shape=True)(lower)

    if method == "sobol":
        checks.integer("the dimension, for sobol,", dim, 1, _sobol.MAX_DIM)
        check_capacity(state, SCRAMBLES * dim)
        after, seeds = state.draw((SCRAMBLES, dim))
        basis = _sobol.basis(dim, max((count - 1).bit_length(), 1))
        kernel = Partial(_scrambled, integrand, basis, seeds)
        example = jax.ShapeDtypeStruct((SCRAMBLES, *result.shape), result.dtype)
    else:
        check_capacity(state, count * dim)
        kernel = Partial(_plain if method == "plain" else _antithetic, integrand, state)
        example = result

    def precision(totals: Totals, count: int) -> list[Precision]:
        return [_estimate(totals.moments, count, method, extent, np.asarray(state.valid))[1]]

    goal = None
    if tolerance is not None:
        limits = limits_by_leaf(tolerance, result)
        certain = certain_outputs(program)[0] or not np.all(extent.widths)
        goal = Goal(result, limits, [certain], precision, method == "sobol", group)
    settings = {"run": "integrate", "method": method, "lower": lower, "upper": upper}
    job, pace = Job.giving(example, kernel, digest=digest(program)), suitable_pace(program, group)
    totals, count = _engine.run(job, count, how, pace, Identity(state, settings, program), goal)

    invalid = totals.moments.invalid
    if method == "sobol":
        report_invalid("f's result", invalid.sum(0), count * group)
    else:
        report_invalid("f's result", invalid, count)
        after = advance_far(state, count * dim * state.outputs_per_uniform)
    valid = state.valid if tracing() else np.asarray(state.valid)
    value, found = _estimate(totals.moments, count, method, extent, valid)
    return after, Integral(value, found.stderr, count * group, method)
