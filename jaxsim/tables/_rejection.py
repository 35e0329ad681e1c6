"""Acceptance and rejection: the textbook loop, run a block of candidates at a time."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike

from .._core import checks, limbs
from .._core.checks import Shape
from .._core.discreteness import mark_discrete
from .._core.limbs import Limbs
from .._core.parameters import FINITE, POSITIVE, Parameters
from .._core.tracing import traced
from .._execution import control, layout, plan
from .._execution.compiling import compiled
from .._special.rounding import narrow
from ..generators._bits import Bits
from ..generators._replay import Replay
from ..generators._state import State, check_state
from ..laws._drawing import Draws
from ..laws._uniform import stretch
from ._candidates import check_single_precision, measure, version_of

PATIENCE = 2**22
_EMPTY = "support needs low < high in {}, got low={{low}} and high={{high}}"
_BITS = np.arange(32, dtype=np.uint32)[None]


class RejectionInfo(NamedTuple):
    """What `rejection` returns beside its draws, if it is asked for `info`.

    Attributes:
        candidates: The number of candidates up to the last one that was accepted.
        acceptance_rate: The share of them that were accepted.

    Examples:
        >>> import jaxsim as js
        >>> state, (x, info) = js.rejection(js.seed(0), lambda x: 1.0, (0, 1), 1, True, shape=5)
        >>> int(info.candidates)
        5
    """

    candidates: Array
    acceptance_rate: Array


jax.export.register_namedtuple_serialization(RejectionInfo, serialized_name="jaxsim.RejectionInfo")


class _Loop(NamedTuple):
    state: State
    draws: Array
    filled: Array
    used: Limbs
    drought: Array
    broken: Array
    # The density and its bound, at the first point where it was negative or above that bound.
    seen: Array


def _in_box(low: Array, high: Array, state: State) -> Draws:
    state, bits = state.draw(low.shape)
    return state, stretch(bits.uniform(low.dtype), low, high)


def _pack(flags: Array) -> Array:
    """The flags as words, on which scans cost a 32nd."""
    flags = jnp.pad(flags, (0, -len(flags) % 32)) if len(flags) % 32 else flags
    return (flags.reshape(-1, 32).astype(jnp.uint32) << _BITS).sum(1, dtype=jnp.uint32)


def _first(flags: Array) -> Array:
    """The index of the first flag that is set, or their number."""
    words = _pack(flags)
    inside = lax.population_count((words & -words) - 1).astype(jnp.int32)
    starts = jnp.arange(0, len(flags), 32, dtype=jnp.int32)
    return jnp.where(words != 0, starts + inside, len(flags)).min()


def _positions(accepted: Array) -> tuple[Array, Array]:
    """How many candidates are accepted before each, and in all."""
    words = _pack(accepted)
    counts = lax.population_count(words).astype(jnp.int32)
    totals = jnp.cumsum(counts, dtype=jnp.int32)
    inside = lax.population_count(words[:, None] & ((1 << _BITS) - 1)).astype(jnp.int32)
    return ((totals - counts)[:, None] + inside).ravel()[: len(accepted)], totals[-1]


@compiled("count", "log", "version", runs_user_code=True, draws=True)
def _run(
    state: State,
    pdf: Partial,
    proposal: Partial,
    proposal_pdf: Partial | None,
    bound: Array,
    ok: Array,
    count: int,
    log: bool,
    version: Hashable,
) -> _Loop:
    """`version` is from `version_of`. It only has jit trace the functions again if they change."""
    width, example = measure(proposal)
    block = 32 * -(-min(2 * count + 16, max(plan.current().rejection_block // width, 1)) // 32)
    block = 1 if plan.current().in_thread else block
    slack = 16 * np.finfo(bound.dtype).eps

    def judge(bits: Bits) -> tuple[Array, ...]:
        _, x = proposal(Replay(bits[:width], jnp.asarray(True)))
        density = jnp.asarray(pdf(x), bound.dtype).reshape(())
        y, ceiling, envelope = bits[width].uniform(bound.dtype), bound, bound
        if proposal_pdf is not None:
            envelope = jnp.asarray(proposal_pdf(x), bound.dtype).reshape(())
            ceiling = bound + envelope if log else bound * envelope
        if log:
            sound = density <= ceiling + slack * jnp.maximum(abs(ceiling), 1)
            return x, jnp.log(y) + ceiling < density, sound | (density == -np.inf), density, ceiling
        sound = (density >= 0) & (density <= ceiling * (1 + slack))
        # If both sides underflow, nothing says which is the larger.
        unknown = (density == 0) & (y > 0) & (envelope > 0) & (y * ceiling == 0)
        return x, y * ceiling < density, sound & ~unknown, density, ceiling

    def working(loop: _Loop) -> Array:
        return ok & state.valid & (loop.filled < count) & ~loop.broken & (loop.drought < PATIENCE)

    def step(loop: _Loop) -> _Loop:
        bits = layout.materialize(lambda: loop.state.draw((block * (width + 1),))[1])
        bits = jax.tree.map(lambda word: word.reshape(block, width + 1), bits)

        def verdicts() -> tuple[Array, Array]:
            x, accepted, sound, *_ = jax.vmap(judge)(bits)
            return x, jnp.where(sound, accepted.astype(jnp.int32), -1)

        x, verdict = layout.materialize(verdicts)
        wanted = jnp.where(working(loop), count - loop.filled, 0)
        before, found = _positions(verdict > 0)
        spent, gained = _first(before >= wanted), jnp.minimum(found, wanted)
        fault = _first(verdict < 0)
        *_, density, ceiling = judge(bits[jnp.minimum(fault, block - 1)])
        place = jnp.where((verdict > 0) & (before < wanted), loop.filled + before, count)
        return _Loop(
            loop.state.skip(spent * (width + 1), block * (width + 1)),
            control.scatter(loop.draws, place, x, "promise_in_bounds"),
            loop.filled + gained,
            limbs.add(loop.used, (spent.astype(jnp.uint32),)),
            jnp.where(gained > 0, 0, loop.drought + spent),
            loop.broken | (fault < spent),
            jnp.where(fault < spent, jnp.stack([density, ceiling]), loop.seen),
        )

    # Rejected candidates go to a spare row, since skipping them would cost a branch each.
    zero, draws = jnp.int32(0), jnp.zeros((count + 1, *example.shape), example.dtype)
    none = limbs.from_array(zero)
    start = _Loop(state, draws, zero, none, zero, jnp.asarray(False), jnp.zeros(2, bound.dtype))
    loop = control.while_loop(working, step, start) if count else start
    whole = ok & state.valid & ~loop.broken & (loop.filled == count)
    return loop._replace(draws=checks.mark(loop.draws[:count], whole))


def _check_verdicts(loop: _Loop, dtype: np.dtype) -> Any:
    density, ceiling = loop.seen
    message = f"pdf and bound underflow {dtype.name}; give their logarithms with log=True"
    ok = checks.require(~(loop.broken & (density == 0) & (ceiling >= 0)), message)
    message = (
        "pdf must not be NaN, negative or above the bound: it is {density} where the bound gives "
        "{ceiling}. If it overflows, give logarithms with log=True"
    )
    ok &= checks.require(~loop.broken, message, density=density, ceiling=ceiling)
    message = "2**22 candidates in a row were rejected: pdf is 0 there, or bound is far too high"
    return ok & checks.require(loop.drought < PATIENCE, message)


def rejection(
    state: State,
    pdf: Callable[[Array], Any],
    support: tuple[ArrayLike, ArrayLike] | None = None,
    bound: ArrayLike | None = None,
    info: bool = False,
    *,
    proposal: Callable[[State], Draws] | None = None,
    proposal_pdf: Callable[[Array], Any] | None = None,
    log: bool = False,
    shape: Shape | None = None,
    dtype: DTypeLike | None = None,
) -> tuple[State, Any]:
    """Draw from any bounded density, by acceptance and rejection.

    The candidates are uniform in the box `support`, or come from `proposal`. The draws are those of
    the loop that tries one candidate at a time. Gradients do not see the density.

    Args:
        state: The generator's state.
        pdf: The density of one candidate, which need not be normalised.
        support: The lower and upper ends of the box, as numbers or vectors.
        bound: A bound on `pdf`, or with a proposal on `pdf / proposal_pdf`.
        info: Whether to return a `RejectionInfo` as well.
        proposal: A function from a state to the next state and one candidate.
        proposal_pdf: The density of those candidates, which need not be normalised.
        log: Whether both densities and the bound are logarithms.
        shape: The shape of the draws. The axes of a candidate come after it.
        dtype: The float dtype of the draws.

    Returns:
        The next state and the draws, or with `info` the next state and `(draws, info)`.

    Raises:
        ValueError: If a density is seen to pass the bound, be negative or underflow, or after
            `2**22` rejections in a row. Under `jit`, all the draws are then NaN.

    Examples:
        >>> import jaxsim as js
        >>> hat = lambda x: 1 - abs(x)
        >>> state, (x, info) = js.rejection(js.seed(0), hat, (-1, 1), 1, True, shape=10_000)
        >>> round(float(info.acceptance_rate), 1)
        0.5
    """
    check_state(state)
    shape, result = checks.shape(shape), checks.float_dtype(dtype)
    dtype = checks.working_dtype(result)
    info, log = checks.flag("info", info), checks.flag("log", log)
    limit = Parameters(dtype)
    limit.scalar("bound", bound, FINITE if log else POSITIVE)
    ok, ends = limit.ok, []
    if support is not None and proposal is None and proposal_pdf is None:
        box = Parameters(dtype)
        for name, end in zip(("low", "high"), checks.pair("support", support), strict=True):
            box.real(name, end, FINITE)
        box.require(lambda a, b: a < b, _EMPTY.format(dtype.name), low=0.0, high=1.0)
        xp = jnp if traced(box.values) else np
        ends = [xp.broadcast_to(end, box.shape) for end in box.values.values()]
        source, envelope, ok = Partial(_in_box, *ends), None, ok & jnp.all(box.ok)
    elif support is None and proposal is not None and proposal_pdf is not None:
        source = checks.static_function("proposal", proposal)
        envelope = checks.static_function("proposal_pdf", proposal_pdf)
    else:
        raise TypeError("give either support, or both proposal and proposal_pdf")

    count, density = math.prod(shape), checks.static_function("pdf", pdf)
    version = version_of(density, source, envelope)
    loop = _run(state, density, source, envelope, limit.values["bound"], ok, count, log, version)
    # This value depends on the densities, and what is accepted jumps as they change.
    mark_discrete(loop.seen)
    ok = _check_verdicts(loop, dtype)
    if dtype == np.float32:
        check_single_precision(density, source, log, version)
    draws = loop.draws.reshape(shape + loop.draws.shape[1:])
    if result != dtype and checks.is_float(draws.dtype):
        draws = narrow(draws, result, *ends)
    draws = draws if ok is True else checks.mark(draws, ok)
    if not info:
        return loop.state, draws
    integer = checks.int_dtype()
    used = limbs.to_array(loop.used[: integer.itemsize // 4]).astype(integer)
    fits = limbs.less(loop.used, limbs.constant(np.iinfo(integer).max))
    rate = loop.filled.astype(dtype) / limbs.to_float(loop.used, dtype)
    return loop.state, (draws, RejectionInfo(checks.mark(used, fits), rate))
