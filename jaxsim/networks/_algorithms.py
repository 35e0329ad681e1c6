"""The two exact ways to find which reaction fires next, and when.

Each gives a wait, and for each element of the counts the number of the reaction that then fires
there, or the number past the last. If a rate is not valid, the wait is NaN and the number is that
reaction's.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._core.double_word import DoubleWord
from .._core.limbs import Limbs
from .._execution.compiling import compiled
from .._execution.control import where_rows
from .._special.elementary import hazard
from ..generators._state import State
from ..generators._threefry import block_at


@compiled(draws=True)
def _two_draws(state: State) -> tuple[State, tuple[Array, Limbs]]:
    state, first = state.draw(())
    state, second = state.draw(())
    return state, (hazard(first.folded(checks.float_dtype())), second.filled())


@compiled()
def _by_sums(rates: list[Array], exponential: Array, words: Limbs) -> tuple[Array, Array]:
    """The sums are in float64, so that a tiny share of the total still has its chance."""
    with jax.enable_x64():
        wide = [x.astype(np.float64) for x in rates]
        total, before = functools.reduce(lax.add, wide), jnp.float64(0)
        if total.ndim:
            ends = lax.cumsum(total.ravel())
            total, before = ends[-1], jnp.pad(ends[:-1], (1, 0)).reshape(total.shape)
        u = words[1].astype(np.float64) * 2.0**-32 + words[0].astype(np.float64) * 2.0**-64
        target = jnp.minimum(u, 1 - 2.0**-52) * total - before
        # Only a rate that is not finite stops the search for so large a target.
        target = jnp.where((total < np.inf) & (target >= 0), target, np.finfo(np.float64).max)
        _, *rests = itertools.accumulate(wide, lax.sub, initial=target)
        reaction = functools.reduce(lax.add, ((x >= 0).astype(np.int32) for x in rests))
        is_sound, total = total < np.inf, total.astype(exponential.dtype)
    wait = jnp.where(total > 0, exponential / total, np.inf)
    return jnp.where(is_sound, wait, np.nan), reaction


class Direct(NamedTuple):
    """Gillespie's direct method: a wait for the total rate, and a choice in proportion."""

    @classmethod
    def start(cls, key: Limbs, shape: tuple[int, ...]) -> "Direct":
        return cls()

    def propose(self, state: State, rates: list[Array]) -> tuple[State, Array, Array]:
        state, draws = _two_draws(state)
        return state, *_by_sums(rates, *draws)

    def after(self, rates: list[Array], elapsed: Array, reaction: Array) -> "Direct":
        return self


def _exponentials(key: Limbs, stream: Array, position: Array) -> Array:
    return hazard(block_at(key, (position, stream)).marked().folded(checks.float_dtype()))


@compiled()
def _soonest(rates: list[Array], ahead: Array) -> tuple[Array, Array]:
    rate = jnp.stack(rates)
    waits = jnp.where(rate == 0, np.inf, jnp.maximum(ahead, 0) / rate)
    waits = jnp.where(rate < np.inf, waits, np.nan)
    own, reaction = waits.min(0), lax.argmin(waits, 0, np.int32)
    wait = own.min()
    return wait, jnp.where((own == wait) | jnp.isnan(own), reaction, len(rates))


class NextReaction(NamedTuple):
    """Anderson's modified next-reaction method.

    Each reaction in each element has a Poisson process of its own, which it runs through at its
    rate. So with slightly other rates it fires at nearly the same times.
    """

    key: Limbs
    # For each of those processes: how often it has fired, and how far its next point lies ahead.
    fired: Array
    ahead: DoubleWord

    @classmethod
    def start(cls, key: Limbs, shape: tuple[int, ...]) -> "NextReaction":
        fired = jnp.zeros(shape, np.uint32)
        streams = jnp.arange(fired.size, dtype=np.uint32).reshape(shape)
        return cls(key, fired, DoubleWord.of(_exponentials(key, streams, fired)))

    def propose(self, state: State, rates: list[Array]) -> tuple[State, Array, Array]:
        return state, *_soonest(rates, self.ahead.high)

    @compiled()
    def after(self, rates: list[Array], elapsed: Array, reaction: Array) -> "NextReaction":
        is_fired = lax.broadcasted_iota(np.int32, self.fired.shape, 0) == reaction[None]
        fired = self.fired + is_fired.astype(np.uint32)
        element = jnp.arange(reaction.size, dtype=np.uint32).reshape(reaction.shape)
        stream = reaction.astype(np.uint32) * reaction.size + element
        new = _exponentials(self.key, stream, jnp.where(is_fired, fired, 0).max(0))
        rest = self.ahead + -elapsed * jnp.stack(rates)
        ahead = where_rows(is_fired, DoubleWord(new[None], 0), rest)
        return NextReaction(self.key, fired, ahead)


Algorithm = Direct | NextReaction
ALGORITHMS: dict[str, type[Algorithm]] = {"direct": Direct, "next_reaction": NextReaction}
