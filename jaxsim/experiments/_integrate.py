"""Monte Carlo integration over a box."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .. import batch
from .._core import checks, findings, limbs
from .._core.findings import HoldsFindings, Kind, holding_findings
from .._core.limbs import Limbs
from .._core.parameters import numeric
from .._core.pytree import added, pytree, static
from .._core.tracing import traced, tracing
from .._execution import control, layout, plan
from .._programs.cost import cost_of
from .._programs.dataflow import constant_outputs
from .._programs.program import Program
from ..generators import _sobol
from ..generators._bits import Bits
from ..generators._operations import advance_far, check_capacity
from ..generators._sobol import SCRAMBLES
from ..generators._state import State, check_state
from ._box import Box, Extent, box_between


@pytree
class Integral(HoldsFindings):
    """What `integrate` returns.

    The arrays are NumPy's, in float64, except under a JAX transformation.

    Attributes:
        value: The estimate, shaped like the function's result.
        stderr: Its standard error, which allows for rounding in the function.
        n: The number of points that were evaluated.
        method: The method that chose them.
        problems: A bit for each of the `findings`, so it is 0 if the run has discovered nothing.

    Examples:
        >>> import jaxsim as js
        >>> state, area = js.experiments.integrate(js.seed(0), lambda x: x[0], 0, 1, n=100)
        >>> area.n, area.method
        (100, 'plain')
    """

    value: Any
    stderr: Any
    n: int = static()
    method: str = static()
    problems: Any = added(only_if_set=True)


@pytree
class _Evaluations:
    """The runner of `integrate`. Each evaluation of f is one replica.

    Group i of plain or antithetic points takes row i of the uniforms of `state`. Sobol points come
    from `basis` and the `seeds` of the scrambles.
    """

    f: Program
    box: Box
    state: State
    basis: Any
    seeds: Bits | None
    method: str = static()

    def _groups(self, first: Limbs, size: int, count: Any) -> Bits:
        """The uniforms of `size` groups. Those after `count` repeat the first."""
        offsets, dim = jnp.arange(size, dtype=jnp.uint32), len(self.box.lower)
        used = offsets.astype(jnp.int32) < count
        if self.basis is not None and self.seeds is not None:
            return _sobol.points(self.basis, first[0] + jnp.where(used, offsets, 0), self.seeds)
        start = self.state.jump(first, dim * self.state.outputs_per_uniform)
        bits = start.draw((size, dim))[1]
        # The padding can be left as it is, unless a gradient or checkify would see it.
        if not self.f.code.differentiable:
            return bits
        return control.where_rows(used, bits, layout.materialize(lambda: start.draw((1, dim))[1]))

    def _weighted(self, bits: Bits) -> Array:
        """f at the points on the last axis, times the Jacobian of any infinite limits."""
        if len(bits.shape) > 1:
            return jax.vmap(self._weighted)(bits)
        x, weight = self.box.place(bits)
        value = self.f(x)
        if weight is None:
            return value
        return value * jnp.where(jnp.isinf(weight) & (value == 0), 0, weight)

    def __call__(self, first: Limbs, size: int, count: Any) -> batch.Outcome:
        group = batch.GROUP_SIZES[self.method]
        for _ in range(group.bit_length() - 1):
            first = limbs.halve(first)
        groups = functools.partial(self._groups, first, size // group, count // group)
        # f would not vectorise if it were fused with a stack, or with a cipher for several axes.
        store = self.method == "antithetic" or (self.method == "plain" and len(self.box.lower) > 1)
        bits = layout.materialize(groups) if store else groups()
        if self.method == "antithetic":
            sides = bits, Bits(~bits.high, ~bits.low)
            values = jnp.stack(layout.materialize(lambda: list(map(self._weighted, sides))), 1)
        else:
            values = self._weighted(bits)
        return batch.Outcome(values.reshape(size, *self.f.example.shape))


def _trace(f: Callable[[Array], Any], box: Box, state: State) -> Program:
    def checked(x: Array) -> Array:
        return jnp.asarray(numeric("f's result", f(x))).astype(x.dtype)

    point = jax.ShapeDtypeStruct(box.lower.shape, box.lower.dtype)
    if control.in_shard_map() and traced((box, state)):
        point = jax.eval_shape(
            lambda box, state: box.place(state.draw(point.shape)[1])[0], box, state
        )
    return Program.trace("f", checked, point)


@jax.jit
def _probe(runner: _Evaluations) -> Array:
    size = batch.PROBES * batch.GROUP_SIZES[runner.method]
    values = runner(limbs.constant(0), size, size).values
    groups = values.reshape(batch.PROBES, -1, *values.shape[1:])
    return batch.sample_of(groups if runner.method == "sobol" else groups.mean(1))


def _identity(f: Callable[[Array], Any], runner: _Evaluations) -> batch.Identity:
    """A checkpoint's replica is a group: the mean of a pair, or a point of every scramble."""
    box, state, method, result = runner.box, runner.state, runner.method, runner.f.example
    shape = [SCRAMBLES] * (method == "sobol") + list(result.shape)
    settings = {"run": "integrate", "lower": box.lower, "upper": box.upper}
    return batch.Identity(
        state,
        settings | {"method": method, "results": [f"{result.dtype}{shape}"]},
        programs=lambda: [_trace(f, box, state)],
        probe=lambda *_: _probe(dataclasses.replace(runner, f=_trace(f, box, state))),
    )


def _estimate(report: batch.Report, extent: Extent, valid: Any) -> batch.Precision:
    """The integral and its precision, from the engine's report on the mean of f."""
    xp: Any = jnp if tracing() else np
    (mean,), (variance,), (stderr,) = report["mean"], report["variance"], report["stderr"]
    with np.errstate(all="ignore"):
        volume = xp.prod(xp.asarray(extent.widths, mean.dtype))
        volume = xp.where(extent.ok & xp.asarray(valid), volume, np.nan)[()]
        stderr = batch.with_rounding(stderr, mean, xp, extent.rounding)
        return batch.Precision(stderr * abs(volume), xp.sqrt(variance) * abs(volume), mean * volume)


def _report_if_never_hit(report: batch.Report, extent: Extent, n: int) -> None:
    xp: Any = jnp if tracing() else np
    is_hit = xp.any(report["mean"][0] != 0) | xp.any(report["variance"][0] != 0)
    findings.report(
        Kind.NEVER_VARIED,
        f"f has shown only one value, 0, at {n:,} points, so the integral's error is unknown. "
        "Use more points, or a box that fits more closely around where f is not 0",
        ~is_hit & xp.all(xp.asarray(extent.widths) != 0),
    )


@plan.follows_mesh
@holding_findings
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
    checkpoint: batch.FilePath | None = None,
) -> tuple[State, Integral]:
    """Estimate the integral of a function over a box, by Monte Carlo.

    A limit may be infinite, and each pair of limits in falling order changes the sign. Gradients
    reach the limits and whatever `f` closes over.

    Args:
        state: The generator's state.
        f: A function from one point, which is a vector, to a number or an array.
        lower: The lower limit in each dimension.
        upper: The upper limit in each dimension.
        n: The number of points, or the cap if there is a tolerance.
        method: "plain", "antithetic" to pair each point with its mirror image, or "sobol" for 32
            scrambles of Sobol's points. Those two round `n` up to a multiple of 2 and of 32.
        tolerance: Stop once every standard error is this small.
        chunk: How many a device runs at a time; see `jaxsim.replicate`.
        mesh: The devices to spread the work over; see `jaxsim.replicate`.
        progress: Whether to show a progress bar.
        checkpoint: A path to save to and resume from; see `jaxsim.replicate`.

    Returns:
        A state that shares nothing with the points, and an `Integral`.

    Raises:
        ValueError: If an argument is outside its range, or the checkpoint is of another run.

    Examples:
        >>> import jaxsim as js
        >>> f = lambda x: x[1] ** x[0]
        >>> state, area = js.experiments.integrate(js.seed(0), f, 0, [1, 1], n=2**16)
        >>> round(float(area.value), 2)  # log 2
        0.69
    """
    check_state(state)
    checks.check_function("f", f)
    n = batch.whole_groups("n", n, method, is_cap=tolerance is not None)
    group, options = batch.GROUP_SIZES[method], batch.Options.of(chunk, mesh, progress, checkpoint)
    options = options._replace(chunk=options.chunk and min(options.chunk * group, 2**30))
    box, extent = box_between(lower, upper)
    dim, basis, seeds = len(box.lower), None, None
    with options.as_on_devices():
        program = _trace(f, box, state)
    if method == "sobol":
        checks.integer("the dimension, for sobol,", dim, 1, _sobol.MAX_DIM)
        check_capacity(state, SCRAMBLES * dim)
        after, seeds = state.draw((SCRAMBLES, dim))
        basis = _sobol.basis(dim, max((n // group - 1).bit_length(), 1))
    else:
        check_capacity(state, n // group * dim)

    runner, shapes = (
        _Evaluations(program, box, state, basis, seeds, method),
        batch.shapes_of(program.example),
    )
    plain = [batch.MeanAndVariance(shapes)]
    statistics: list[Any] = [
        *(plain if method == "plain" else batch.group_statistics(shapes, method))
    ]
    statistics.append(skewness := batch.Skewness(shapes, None))
    job, rule = batch.Job.giving(program.example, runner, statistics, method=method), None
    if tolerance is not None:
        rule = batch.StoppingRule(
            tolerance,
            job,
            lambda *progress: [_estimate(job.report(*progress), extent, state.valid)],
            lambda: [constant_outputs(program)[0] or not np.all(extent.widths)],
        )
    pace = batch.pace_for(cost_of(program, inputs=dim))
    totals, n = batch.run(job, n, options, pace, _identity(f, runner), rule)

    report = job.report(totals, n)
    batch.report_invalid(
        "f's result", report["invalid"][0], n // 2 if method == "antithetic" else n
    )
    skewness.warn(report | {"names": ["f's result"]})
    if tolerance is None and not constant_outputs(program)[0]:
        _report_if_never_hit(report, extent, n)
    if method != "sobol":
        after = advance_far(state, n // group * dim * state.outputs_per_uniform)
    found = _estimate(report, extent, state.valid)
    return after, Integral(found.mean, found.stderr, n, method, problems=None)
