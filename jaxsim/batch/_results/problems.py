"""Warnings of what makes a result less than it seems. Under jit, `checkify` gets some of them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks
from ..._core.tracing import traced, tracing
from ..._core.warning import warn
from ..._programs.failures import Causes, causes_named
from ...generators._state import State
from .._statistics.statistic import Report

_FEW_REPLICAS, _MANY_ROWS = 32, 200
_BAD_CLOCK = "the clock was NaN, ran backwards or started after the first snapshot"
_COARSE_CLOCK = (
    "the clock's dtype is too coarse for its waits, so that many are rounded or lost. Start the "
    "clock near zero, count its ticks in integers, or turn x64 on"
)


def share_of(counts: Any, count: int) -> str:
    """How many of the replicas these are. In a sweep, `counts` has those of each row."""
    text = f"{np.sum(counts):,} of {count * np.size(counts):,} replicas"
    return f"{text} (first in row {np.argmax(counts > 0)})" if np.size(counts) > 1 else text


def report_invalid(name: str, invalid: Any, count: int) -> None:
    for at, leaf in jax.tree.leaves_with_path(invalid):
        where = f"{name}{jax.tree_util.keystr(at)} is NaN, infinite or invalid"
        if traced(leaf):
            checks.require(leaf == 0, checks.verbatim(where))
        elif np.any(leaf):
            warn(f"{where} in {np.max(leaf):,} of {count:,} cases, so its mean is NaN")


def report_bad_clocks(counts: Any, count: int) -> None:
    if traced(counts):
        checks.require(counts == 0, _BAD_CLOCK)
    elif np.any(counts):
        warn(f"{_BAD_CLOCK} in {share_of(counts, count)}, so the estimates are NaN")


def report_coarse_clocks(counts: Any, count: int) -> None:
    if traced(counts):
        checks.require(counts == 0, _COARSE_CLOCK)
    elif np.any(counts):
        warn(f"in {share_of(counts, count)}, {_COARSE_CLOCK}")


def failed_in(report: Report, count: int, rows: tuple[int, ...], parent: State) -> Any:
    """The replicas with a failed draw. Every draw from a state with a bad seed has failed too."""
    failed, causes = report.get("failed", np.zeros(rows, int)), report.get("causes")
    if tracing():
        integer = checks.int_dtype()
        everyone = integer.type(min(count, np.iinfo(integer).max))
        return jnp.where(parent.valid, failed.astype(integer), everyone)
    if not parent.valid:
        failed = np.full(rows, count)
        causes = ["the state comes from a seed or an index that was out of range"]
    if np.any(failed):
        warn(
            f"a draw failed in {share_of(failed, count)}. That does not drop them from the mean. "
            + ". ".join(causes or [])
        )
    return failed


def report_derivative(
    name: Any, report: Report, found: Report, causes: Causes, pathwise: bool
) -> None:
    """`found` is what `Derivative` has added to the `report`."""
    start = f"with {name!r} moved by its step, "
    advice = "so its derivative is NaN. Give it a smaller step, or move it away from its bound"
    no_slope = (
        f"the pathwise derivative in {name!r} is NaN or infinite in some replicas, as that of "
        "sqrt(max(v, 0)) is below zero. Keep such a function away from that point, or use "
        f"derivatives=[{name!r}]"
    )
    if tracing():
        checks.require(found["ok"], checks.verbatim(f"{start}the model fails, {advice}"))
        for mean, x in zip(report["mean"], found["mean"], strict=True) if pathwise else ():
            checks.require(
                ~jnp.isfinite(mean)[..., None] | jnp.isfinite(x), checks.verbatim(no_slope)
            )
        return
    if bits := int(np.bitwise_or.reduce(found["new failure bits"], None)):
        warn(f"{start}a draw failed, {advice}. " + ". ".join(causes_named(bits, causes)))
    elif not found["ok"].all() and not np.any(report["bad clock"]):
        warn(f"{start}{_BAD_CLOCK}, {advice}")
    elif found["ok"].all():
        pairs = zip(report["mean"], found["mean"], strict=True)
        if any((np.isfinite(mean)[..., None] & ~np.isfinite(x)).any() for mean, x in pairs):
            warn(no_slope if pathwise else f"{start}some result is invalid, {advice}")
    if found["unfinished"].any() and not np.any(report["unfinished"]):
        warn(f"{start}some replicas were unfinished, and count with the x that they had reached")


def report_shared_noise(rows: int, count: int) -> None:
    """For a sweep whose rows share their random numbers, although the user has not asked for it."""
    if count <= _FEW_REPLICAS and rows >= max(_MANY_ROWS, 50 * count):
        warn(
            f"all {rows:,} rows share the random numbers of the same {count} "
            f"replica{'s' * (count > 1)}, so they are not independent draws. Pass common=False if "
            "they should be, as in approximate Bayesian computation, or else common=True"
        )


def report_outer_draws(name: str) -> None:
    warn(
        f"{name} draws from a state or key that is not its argument, so every replica gets the "
        "same numbers. Draw from the state that it is given, or if they are meant to be shared, "
        "draw them outside it"
    )
