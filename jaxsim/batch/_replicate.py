"""Any simulation, run for any number of replicas."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from .._core import checks
from .._core.limbs import Limbs
from .._core.parameters import numeric
from .._core.pytree import pytree, static
from .._core.tracing import traced, tracing
from .._execution import layout
from ..generators._operations import check_streams, stream, streams
from ..generators._state import State, check_state
from . import _engine
from ._job import Job, map_moments
from ._moments import estimates
from ._program import digest, suitable_pace


@pytree
class Summary:
    """What `replicate` returns. Every field but `count` is shaped like one replica's result.

    `variance` divides by count - 1. `invalid` counts the replicas that gave NaN, an infinity or
    the marker of a failed integer draw; the mean is NaN wherever there is one. `histogram` adds a
    last axis and `values` a first one. They are NumPy arrays, the statistics in float64, except
    under a JAX transformation.
    """

    count: int = static()
    mean: Any
    variance: Any
    stderr: Any
    invalid: Any
    histogram: Any
    values: Any


def _result(fn: Callable[[State], Any], state: State) -> Any:
    result = fn(state)
    for leaf in jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, State)):
        if isinstance(leaf, State):
            raise TypeError("fn must return its result alone, without the state")
        numeric("each leaf of fn's result", leaf)
    if not jax.tree.leaves(result):
        raise TypeError(f"fn must return an array or a pytree of arrays, got {result!r}")
    return jax.tree.map(jnp.asarray, result)


def _kernel(fn: Partial, state: State, first: Limbs, size: int) -> Any:
    # Left in one loop with the draws, the streams can take the compiler half a minute.
    states = layout.shared(lambda: streams(state, first, size))
    return jax.vmap(lambda one: _result(fn, one))(states)


def _edges(given: Any) -> Array | None:
    if given is None:
        return None
    edges = numeric("histogram", given).astype(checks.float_dtype())
    if edges.ndim != 1 or len(edges) < 2:
        raise ValueError(f"histogram must be a vector of at least two bin edges, got {given!r}")
    checks.require(
        edges[1:] > edges[:-1], "histogram's edges must rise, got {edge}", edge=edges[1:]
    )
    return edges


def _edges_by_leaf(histogram: Any, example: Any) -> tuple[Array | None, ...]:
    structure: Any = jax.tree.structure(example)
    if histogram is None:
        return ()
    listed = isinstance(histogram, list | tuple | range) and all(map(np.isscalar, histogram))
    if listed or jax.tree_util.all_leaves([histogram]):
        return (_edges(histogram),) * structure.num_leaves
    try:
        parts = structure.flatten_up_to(histogram)
    except ValueError:
        raise ValueError(
            f"histogram must be one vector of edges, or have the structure {structure}"
        ) from None
    return tuple(map(_edges, parts))


def report_invalid(name: str, invalid: Any, count: int) -> None:
    for at, leaf in jax.tree.leaves_with_path(invalid):
        where = f"{name}{jax.tree_util.keystr(at)} is NaN, infinite or invalid"
        if traced(leaf):
            checks.require(leaf == 0, where.replace("{", "{{").replace("}", "}}"))
        elif np.any(leaf):
            message = f"{where} in {np.max(leaf):,} of {count:,} cases, so its mean is NaN"
            warnings.warn(message, RuntimeWarning, stacklevel=4)


def replicate(
    state: State,
    fn: Callable[[State], Any],
    replicas: int,
    *,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: _engine.FilePath | None = None,
    histogram: Any = None,
    keep: bool = False,
) -> tuple[State, Summary]:
    """Summarise `fn(stream(state, i))` for i below `replicas`, in memory that does not grow.

    Each device of `mesh` runs `chunk` replicas at a time. With a `checkpoint` path the same call
    resumes a run that was stopped. `histogram` is a vector of bin edges, or a pytree with one (or
    None) for each leaf. `keep` returns every replica's result as well.

    >>> import jaxsim as js
    >>> state, summary = js.replicate(js.seed(0), lambda s: js.poisson(s, 3.0)[1], 100_000)
    >>> bool(abs(summary.mean - 3) < 4 * summary.stderr)
    True
    """
    check_state(state)
    replicas = checks.integer("replicas", replicas, 1, _engine.MAX_REPLICAS)
    check_streams(state, "replicas", replicas)
    how = _engine.options(chunk, mesh, progress, checkpoint)
    function = checks.static_function("fn", fn)
    with checks.naming_trace_errors("fn"):
        program, example = jax.make_jaxpr(
            lambda state: _result(function, stream(state, 0)), return_shape=True
        )(state)
    edges = _edges_by_leaf(histogram, example)
    kernel = Partial(_kernel, function, state)
    job = Job.giving(
        example, kernel, edges=edges, keep=checks.flag("keep", keep), digest=digest(program)
    )
    totals = _engine.run(state, job, replicas, how, suitable_pace(program), {"run": "replicate"})

    xp = jnp if tracing() else np
    with np.errstate(all="ignore"):
        by_leaf = map_moments(lambda x: estimates(x, replicas, xp), totals.moments)
    mean, variance, stderr = jax.tree.transpose(job.structure, None, by_leaf)
    invalid = map_moments(lambda x: x.invalid, totals.moments)
    report_invalid("fn's result", invalid, replicas)
    summary = Summary(replicas, mean, variance, stderr, invalid, totals.histogram, totals.values)
    return state.after_streams(replicas), summary
