"""Any simulation, run for any number of replicas."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh
from jax.tree_util import Partial

from .._core import checks
from .._core.limbs import Limbs
from .._execution import plan
from ..generators._operations import stream
from ..generators._state import State, check_state
from . import _engine
from ._identity import Identity
from ._job import Job
from ._methods import Replicas, whole_groups
from ._pace import suitable_pace
from ._program import certain_outputs, digest
from ._summary import Summary, checked_result, edges_by_leaf, goal_for, summary_fields
from ._tolerance import limits_by_leaf


def _kernel(fn: Partial, replicas: Replicas, first: Limbs, size: int) -> Any:
    return replicas.map(lambda state: checked_result("fn", fn(state)), first, size)


@plan.follows_mesh
def replicate(
    state: State,
    fn: Callable[[State], Any],
    replicas: int,
    *,
    method: str = "plain",
    tolerance: Any = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: _engine.FilePath | None = None,
    histogram: Any = None,
    keep: bool = False,
) -> tuple[State, Summary]:
    """Summarise `fn(stream(state, i))` for i below `replicas`, in memory that does not grow.

    With the `method` "antithetic" replicas come in mirrored pairs, and with "sobol" their uniforms
    are the coordinates of points from 32 scrambles; `replicas` is rounded to a multiple of 2 or
    32. A `tolerance` stops the run once every standard error is that small, with `replicas` as the
    cap.

    Each device of `mesh` runs `chunk` replicas at a time. With a `checkpoint` path the same call
    resumes a run that was stopped, and a call for more extends it. `histogram` is a vector of bin
    edges. It and `tolerance` may be pytrees with one (or None) for each leaf. `keep` returns every
    replica's result as well.

    >>> import jaxsim as js
    >>> state, summary = js.replicate(js.seed(0), lambda s: js.poisson(s, 3.0)[1], 100_000)
    >>> bool(abs(summary.mean - 3) < 4 * summary.stderr)
    True
    """
    check_state(state)
    count = whole_groups("replicas", replicas, method, is_cap=tolerance is not None)
    source = Replicas.of(state, method, count)
    how = _engine.options(chunk, mesh, progress, checkpoint)
    function = checks.static_function("fn", fn)
    with checks.naming_trace_errors("fn"):
        program, example = jax.make_jaxpr(
            lambda state: checked_result("fn", function(stream(state, 0))), return_shape=True
        )(state)
    job = Job.giving(
        example,
        Partial(_kernel, function, source),
        edges=edges_by_leaf(histogram, example),
        keep=checks.flag("keep", keep),
        method=method,
        digest=digest(program),
    )
    goal = None
    if tolerance is not None:
        goal = goal_for(job, limits_by_leaf(tolerance, example), certain_outputs(program))
    identity = Identity(state, {"run": "replicate"}, program)
    totals, count = _engine.run(job, count, how, suitable_pace(program), identity, goal)
    return source.after(count), Summary(*summary_fields("fn's result", job, totals, count))
