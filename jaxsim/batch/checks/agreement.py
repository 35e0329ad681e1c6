"""Checking on the user's own device that Pallas and the default back end agree on a new model."""

import collections
import contextlib
import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core import checks, limbs
from ..._execution.executables import compiled_per_program
from ..._programs.backends import PALLAS, XLA
from ..._programs.choice import programs_in
from ..._programs.nudging import nudged
from ..._programs.program import Code, Program
from ..arguments.options import Options
from ..arguments.sweep import Sweep, evenly
from ..stepping.replicas import Replicas

# From the options and a source of states, a pytree that is called as a runner is. Each array of its
# result has the replicas of all the cases on the first axis.
Sampler = Callable[[Options, Replicas], Any]
# A stepped model takes up to so many steps.
STEPS = 16
_REPLICAS, _CASES = 64, 4
# Rounding may move a draw across a threshold in a rare replica.
_MOST_APART = 1 / 32
# Results may differ by this many times as much as an ulp in each operation moves them.
_MARGIN = 16

_agreed: dict[Any, weakref.WeakSet[Code]] = collections.defaultdict(weakref.WeakSet)


@compiled_per_program()
def _run(runner: Any) -> Any:
    return runner(limbs.constant(0), _REPLICAS, jnp.int32(_REPLICAS))


def _results(runner: Any) -> list[np.ndarray]:
    with jax.debug_nans(False), jax.debug_infs(False):
        leaves = jax.tree.leaves(_run(runner))
    return [np.asarray(x).reshape(len(x), x[0].size) for x in map(np.asarray, leaves)]


def _gap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Infinite between a number and NaN. Integers that differ are at least 1 apart."""
    with np.errstate(all="ignore"):
        gap = np.nan_to_num(abs(a.astype(float) - b.astype(float)), nan=np.inf, posinf=np.inf)
    return np.where((a == b) | ((a != a) & (b != b)), 0, np.maximum(gap, a.dtype.kind in "iu"))


def _rounding(x: np.ndarray) -> Any:
    """What rounding may do to these values in a model that does not amplify it."""
    if not checks.is_float(x.dtype):
        return 0
    size = np.where(np.isfinite(x), abs(x.astype(float)), 0)
    return float(jnp.finfo(x.dtype).eps) ** 0.6 * np.maximum(size, np.median(size, 0))


def _apart(ours: list[np.ndarray], usual: list[np.ndarray], moved: list[np.ndarray]) -> np.ndarray:
    """For each replica, whether ours differ from the usual by far more than the `moved` do."""
    masks = [
        (_gap(a, b) > _rounding(b) + _MARGIN * _gap(c, b).max(0)).any(1)
        for a, b, c in zip(ours, usual, moved, strict=True)
    ]
    return np.any(masks, 0)


def _share_apart(sampler: Sampler, source: Replicas, to_device: Callable[[Any], Any]) -> float:
    ours, usual = (
        to_device(sampler(Options(backend=x), dataclasses.replace(source, backend=x)))
        for x in (PALLAS, XLA)
    )
    found, expected = _results(ours), _results(usual)
    if (share := _apart(found, expected, expected).mean()) <= _MOST_APART:
        return share
    # The model may be chaotic, so that no two compilers would agree on it.
    leaves, structure = jax.tree.flatten(usual, lambda x: isinstance(x, Program))
    moved = jax.tree.unflatten(
        structure, (nudged(x) if isinstance(x, Program) else x for x in leaves)
    )
    return _apart(found, expected, _results(moved)).mean()


def check_agreement(
    runner: Any, sampler: Sampler, source: Replicas, sweep: Sweep | None, options: Options
) -> None:
    """Raise unless a few replicas agree, or the programs of this `runner` have done so before."""
    device = None if options.mesh is None else options.mesh.local_devices[0]
    agreed = _agreed[device or jax.default_device.value]
    if all(x.code in agreed for x in programs_in(runner)):
        return
    if sweep is not None:
        numbers = evenly(sweep.rows * sweep.cases_per_row, _CASES).astype(np.int32)
        source = dataclasses.replace(source, cases=sweep.cases(numbers))
    with contextlib.ExitStack() as stack:
        if device is not None:
            stack.enter_context(jax.set_mesh(None))
            stack.enter_context(jax.default_device(device))
        share = _share_apart(sampler, source, jax.device_get if device else lambda x: x)
    if share > _MOST_APART:
        raise RuntimeError(
            f'backend="pallas" and the default disagree by more than rounding in {share:.0%} of a '
            "few replicas of this model, so Pallas cannot be trusted with it on this device. Use "
            'backend="xla", and please report the model, the device and the version of JAX'
        )
    agreed.update(x.code for x in programs_in(runner))
