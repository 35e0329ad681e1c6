"""One event of an exact path, which `simulate` and `advance` both repeat."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.double_word import DoubleWord
from .._execution.control import where_rows
from ..generators._keys import draw_key
from ..generators._state import State
from ._algorithms import ALGORITHMS, Algorithm
from ._scheme import NO_FAULT, Fault, Scheme

# A network that explodes is stopped after so many events, unless the user gives another cap.
MOST_EVENTS = 2**28


class Path(NamedTuple):
    counts: Array
    time: DoubleWord
    algorithm: Algorithm


def first_path(state: State, scheme: Scheme, counts: Array, algorithm: str) -> tuple[State, Path]:
    state, key = draw_key(state)
    own = ALGORITHMS[algorithm].start(key, (len(scheme.equations), *counts.shape[1:]))
    zero = jnp.zeros((), checks.float_dtype())
    return state, Path(counts, DoubleWord(zero, zero), own)


def never() -> np.ndarray:
    """A wait that stands for an infinite one, and keeps the arithmetic of the clock finite."""
    return np.finfo(checks.float_dtype()).max / 4


def next_event(
    state: State, scheme: Scheme, path: Path, rates: list[Array], limit: DoubleWord | None
) -> tuple[State, Path, Array]:
    """The path after its next event, or at the `limit` if that comes first, and any fault."""
    state, wait, reaction = path.algorithm.propose(state, rates)
    none, is_bad, fires = len(rates), jnp.isnan(wait), wait < never()
    bad_rate = scheme.fault(Fault.RATE, reaction, is_bad & (reaction < none), NO_FAULT)
    wait = jnp.where(is_bad, 0, jnp.minimum(wait, never()))
    time = path.time + wait
    if limit is not None:
        is_cut = limit <= time
        time, wait = where_rows(is_cut, (limit, limit - path.time), (time, wait))
        fires &= ~is_cut
    reaction = jnp.where(fires, reaction, none)
    counts, fault = scheme.fire(path.counts, reaction)
    after = Path(counts, time, path.algorithm.after(rates, wait, reaction))
    return state, after, jnp.maximum(bad_rate, fault).max()
