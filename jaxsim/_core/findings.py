"""What a run can discover about its own result, and the one way in which that reaches the user.

Code anywhere in a run calls `report`. A finding that is known at once becomes a warning, and a
traced one becomes a check for `checkify`. Either way it sets a bit in the result's `problems`,
which is an array, and so can leave `jit`.
"""

import contextvars
import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax.numpy as jnp
import numpy as np

from . import checks, reporting
from .tracing import inside_program, traced, tracing
from .warning import warn

P = ParamSpec("P")
T = TypeVar("T")


class Kind(enum.Enum):
    """Each value says what happened, and the way out.

    A kind's place here is its bit in stored results, so add a new one at the end.
    """

    FAILED_DRAW = "a draw failed, because of a bad parameter or a count that overflowed"
    INVALID_RESULT = "a result is NaN, infinite or invalid, so its mean is NaN"
    UNFINISHED = (
        "some replicas were unfinished after the last step, and count with the x that they had "
        "reached. Raise steps, or give horizon in its place if that is their natural end"
    )
    BAD_CLOCK = "the clock was NaN, ran backwards or started after the first snapshot"
    COARSE_CLOCK = (
        "the clock's dtype is too coarse for its waits, so that many are rounded or lost. Start "
        "the clock near zero, count its ticks in integers, or turn x64 on"
    )
    NONE_SELECTED = "where selected no replica, so the estimates are NaN"
    THIN_TAIL = "too few replicas lie beyond a quantile for its error to mean anything"
    NEVER_VARIED = (
        "a random result has shown only one value, so its error is not known. If it is a rare "
        "event, run more replicas, or use exceedance_probability or hitting_probability"
    )
    HEAVY_TAIL = (
        "a few replicas hold most of a result's variance, so no error can be trusted. Run more "
        "replicas, make large values likelier and weight the results, or estimate quantiles"
    )
    TOLERANCE_NOT_MET = "the run ended before its tolerance was met"
    INVALID_DERIVATIVE = "a derivative is NaN, because the model fails as its parameter moves"
    BIASED = "a derivative or a difference is biased, and its standard error has been widened"
    UNMOVED = (
        "no replica's result moved with a parameter, so a derivative or a difference of 0 has no "
        "known error. Move the parameter further, or run more replicas"
    )
    NOT_LINEAR = "a function of the means is far from linear within their errors"
    SHARED_DRAWS = "replicas or rows that look independent get the same random numbers"
    DOUBTFUL_ARGUMENT = "an argument is probably not read as it was meant"
    BAD_SCORE = "log_likelihood gave NaN or +inf"
    IMPOSSIBLE_ROW = "no particle can explain a row of the data, so the log likelihood is -inf"
    COLLAPSE = (
        "few particles can explain a row of the data, so the log likelihood is noisy and probably "
        "too low. Check those data and the params, allow for more noise, or use more particles"
    )
    FEW_FILTERS = (
        "a few filters hold most of the likelihood, so it is probably too low. Check the data and "
        "the params, allow for more noise, or use more particles"
    )
    NOT_CONVERGED = (
        "independent starts or chains do not agree, or have not run for long enough. Give more "
        "iterations or particles, fix a parameter, or narrow the bounds"
    )
    AT_BOUND = "the maximum is at a bound. Widen the bounds, or fix that parameter there"
    STUCK_CHAIN = (
        "a chain was stuck at one point for many of its draws. Use more particles, or allow for "
        "more noise in the model"
    )
    NO_WAY_UP = (
        "the score gave no way upward to the level. If the event is possible, give a score that "
        "rises bit by bit as it comes nearer"
    )
    FEW_REPEATS = (
        "a few repeats hold most of a probability, so it is probably too low. Give a score that "
        "says better how likely the event has become"
    )
    BAD_CONTROL = (
        "a control's mean is plainly not zero, so an estimate that it corrects is wrong. Subtract "
        "its true mean, or leave it out"
    )

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


_BITS = {kind: np.uint32(1 << place) for place, kind in enumerate(Kind)}
# A run inside a replica fails that replica by any check that it makes. These leave its values
# sound, or have failed the replica already, so there they are not checked.
_ONLY_OUTERMOST = {
    Kind.FAILED_DRAW,
    Kind.NEVER_VARIED,
    Kind.HEAVY_TAIL,
    Kind.UNMOVED,
    Kind.COLLAPSE,
}
# The value -inf says this by itself, and a sampler just rejects it.
_NEVER_CHECKED = {Kind.IMPOSSIBLE_ROW}


class Finding(NamedTuple):
    """Something that a run has discovered, which makes its result less than it seems.

    Attributes:
        kind: A short name, such as "unfinished". [The manual](../estimates.md#findings) lists them.
        message: What happened, and the way out.
        where: Where it happened, as booleans for the rows of a sweep and the members of a `vmap`.

    Examples:
        >>> import jax
        >>> import jaxsim as js
        >>> options = {"steps": 5, "until": lambda x: x > 2}
        >>> run = jax.jit(lambda state: js.simulate(state, js.normal, js.normal, 99, **options)[1])
        >>> [finding.kind for finding in run(js.seed(0)).findings]
        ['unfinished']
    """

    kind: str
    message: str
    where: Any


def findings_in(problems: Any) -> tuple[Finding, ...]:
    """From the bits that a result holds, which are None if an older release has stored it."""
    if traced(problems):
        raise TypeError("findings can be read once the result has left jit. Inside, test problems")
    bits = np.asarray(0 if problems is None else problems).astype(np.uint32)
    each = (Finding(kind.label, kind.value, bits & bit != 0) for kind, bit in _BITS.items())
    return tuple(x for x in each if x.where.any())


# What has been reported so far in the innermost run that is under way.
_reported = contextvars.ContextVar[list[tuple[Kind, Any]] | None]("reported", default=None)


def report(
    kind: Kind, message: str | Callable[[], str] | None = None, where: Any = True, **values: Any
) -> bool:
    """Tell the user of a finding, if it holds any`where`. It returns whether it has warned.

    `where` is one boolean, or has one for each row of the run. A `message` that needs concrete
    numbers is a function, and if `where` is traced the kind's own text takes its place. Only that
    text or a plain message is followed by the traced `values`.
    """
    if (reported := _reported.get()) is not None:
        reported.append((kind, where))
    if not traced(where):
        if has_happened := bool(np.any(where)):
            warn(message() if callable(message) else message or kind.value)
        return has_happened
    if not (kind in _NEVER_CHECKED or (kind in _ONLY_OUTERMOST and inside_program.value)):
        text = checks.verbatim(message if isinstance(message, str) else kind.value)
        text += "".join(f" at {name} {{{name}}}" for name in values)
        reporting.report(~where.any(), text, values, is_kept=kind not in _ONLY_OUTERMOST)
    return False


def _bits(reported: list[tuple[Kind, Any]], rows: tuple[int, ...]) -> Any:
    bits: Any = np.zeros(rows, np.uint32)
    for kind, where in reported:
        xp: Any = jnp if traced(where) else np
        where = where if np.shape(where) == rows else xp.any(where)
        bits = xp.where(where, _BITS[kind], np.uint32(0)) | bits
    return jnp.asarray(bits) if tracing() else bits[()]


def holding_findings(run: Callable[P, tuple[T, Any]]) -> Callable[P, tuple[T, Any]]:
    """`run`, whose result now has in its field `problems` all that was reported meanwhile."""

    @functools.wraps(run)
    def call(*args: P.args, **kwargs: P.kwargs) -> tuple[T, Any]:
        reported: list[tuple[Kind, Any]] = []
        token = _reported.set(reported)
        try:
            state, result = run(*args, **kwargs)
        finally:
            _reported.reset(token)
        rows = np.shape(getattr(result, "failed", 0))
        return state, dataclasses.replace(result, problems=_bits(reported, rows))

    return call


class HoldsFindings:
    """The base of the results that have the field `problems`."""

    def __post_init__(self: Any) -> None:
        # Without its newest fields, a result has the structure that older exports expect.
        for field in reversed([x for x in dataclasses.fields(self) if x.metadata.get("added")]):
            if not field.metadata.get("only_if_set") or getattr(self, field.name) is not None:
                break
            del vars(self)[field.name]

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What the run has discovered. It can be read from a result that has left `jit` too."""
        return findings_in(vars(self).get("problems"))
