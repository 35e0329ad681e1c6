"""The findings that follow from a run's counts of what went wrong, or from its arguments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.findings import Kind, report
from ..._core.tracing import traced, tracing
from ..._programs.failures import Causes, causes_named
from ...generators._state import State
from ..statistics.report import Report

_FEW_REPLICAS, _MANY_ROWS = 32, 200
_BAD_CLOCK = Kind.BAD_CLOCK.value


def share_of(counts: Any, count: int) -> str:
    """How many of the replicas these are. In a sweep, `counts` has those of each row."""
    text = f"{np.sum(counts):,} of {count * np.size(counts):,} replicas"
    return f"{text} (first in row {np.argmax(counts > 0)})" if np.size(counts) > 1 else text


def report_invalid(name: str, invalid: Any, count: int, rows: tuple[int, ...] = ()) -> None:
    for at, leaf in jax.tree.leaves_with_path(invalid):
        text = f"{name}{jax.tree_util.keystr(at)} is NaN, infinite or invalid"
        if not traced(leaf):
            text += f" in {np.max(leaf, initial=0):,} of {count:,} cases, so its mean is NaN"
        report(Kind.INVALID_RESULT, text, (leaf > 0).any(tuple(range(len(rows), leaf.ndim))))


def report_clocks(bad: Any, coarse: Any, count: int) -> None:
    """From the counts of the replicas whose clock is `bad` or `coarse`."""
    report(
        Kind.BAD_CLOCK,
        lambda: f"{_BAD_CLOCK} in {share_of(bad, count)}, so the estimates are NaN",
        bad > 0,
    )
    report(
        Kind.COARSE_CLOCK,
        lambda: f"in {share_of(coarse, count)}, {Kind.COARSE_CLOCK.value}",
        coarse > 0,
    )


def failed_in(found: Report, count: int, rows: tuple[int, ...], parent: State) -> Any:
    """The replicas with a failed draw. Every draw from a state with a bad seed has failed too."""
    failed, causes = found.get("failed", np.zeros(rows, int)), found.get("causes")
    if tracing():
        integer = checks.int_dtype()
        everyone = integer.type(min(count, np.iinfo(integer).max))
        failed = jnp.where(parent.valid, failed.astype(integer), everyone)
    elif not parent.valid:
        failed = np.full(rows, count)
        causes = ["the state comes from a seed or an index that was out of range"]

    def message() -> str:
        text = f"a draw failed in {share_of(failed, count)}. That does not drop them from the mean"
        return ". ".join([text, *(causes or [])])

    report(Kind.FAILED_DRAW, message, failed > 0)
    return failed


def report_derivative(
    name: Any, run: Report, found: Report, causes: Causes, pathwise: bool
) -> None:
    """`found` is what `Derivative` has added to the report of the `run`."""
    start = f"with {name!r} moved by its step, "
    advice = "so its derivative is NaN. Give it a smaller step, or move it away from its bound"
    xp: Any = jnp if tracing() else np

    def failure() -> str:
        if bits := int(np.bitwise_or.reduce(found["new_failure_bits"], None)):
            return f"{start}a draw failed, {advice}. " + ". ".join(causes_named(bits, causes))
        return f"{start}{_BAD_CLOCK}, {advice}"

    def unless_in_the_run(flag: str, rows: Any) -> Any:
        return rows & ~xp.any(run.get("flagged", {}).get(flag, 0) > 0)

    fails = ~found["ok"].all(1)
    is_new = (found["new_failure_bits"] != 0).any(1) | unless_in_the_run("bad clock", fails)
    text = f"{start}the model fails, {advice}" if traced(is_new) else failure
    report(Kind.INVALID_DERIVATIVE, text, is_new)

    lost = [
        (xp.isfinite(mean)[..., None] & ~xp.isfinite(x)).any(tuple(range(1, x.ndim)))
        for mean, x in zip(run["mean"], found["mean"], strict=True)
    ]
    no_slope = (
        f"the pathwise derivative in {name!r} is NaN or infinite in some replicas, as that of "
        "sqrt(max(v, 0)) is below zero. Keep such a function away from that point, or use "
        f"derivatives=[{name!r}]"
    )
    text = no_slope if pathwise else f"{start}some result is invalid, {advice}"
    report(Kind.INVALID_DERIVATIVE, text, xp.stack(lost).any(0) & ~fails.any())

    text = f"{start}some replicas were unfinished, and count with the x that they had reached"
    report(Kind.UNFINISHED, text, unless_in_the_run("unfinished", found["unfinished"]))


def report_shared_noise(rows: int, count: int) -> None:
    """For a sweep whose rows share their random numbers, although the user has not asked for it."""
    if count <= _FEW_REPLICAS and rows >= max(_MANY_ROWS, 50 * count):
        report(
            Kind.SHARED_DRAWS,
            f"all {rows:,} rows share the random numbers of the same {count} "
            f"replica{'s' * (count > 1)}, so they are not independent draws. Pass common=False if "
            "they should be, as in approximate Bayesian computation, or else common=True",
        )
