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
from .._core.mixer import GOLDEN
from .._execution import control
from .._execution.compiling import compiled
from .._special.elementary import hazard
from ..generators._bits import Bits
from ..generators._state import State
from ..generators._threefry import block_at
from ._products import Products, Rates, stacked

# With more reactions than this, a search in float32 as well would take too long to compile.
_FEW_REACTIONS = 32


def _fastest() -> float:
    """At a higher rate so many waits would underflow to 0 that results would be biased."""
    return float(np.finfo(checks.float_dtype()).max) * 2.0**-18


@compiled(draws=True)
def _two_draws(state: State) -> tuple[State, tuple[Array, Array]]:
    """An exponential, and the first 32 bits of a uniform. XLA would repeat the cipher for more."""
    state, first = state.draw(())
    state, second = state.draw(())
    return state, (hazard(first.folded(checks.float_dtype())), second.filled()[1])


def _in_float64(rates: Rates, exponential: Array, word: Array) -> tuple[Array, Array]:
    """The total rate and the choice, in which even a tiny share of that total has its chance.

    The uniform's further bits are a hash of the exponential. They are spread evenly over any range
    of waits, and move a chance by less than 2**-32.
    """
    low = lax.bitcast_convert_type(exponential.astype(np.float32), np.uint32)
    bits = Bits(word, low * np.uint32(GOLDEN >> 32))
    with jax.enable_x64():
        if isinstance(rates, Products):
            sums = rates.running_sums()
            total = sums[-1]
        else:
            wide = [x.astype(np.float64) for x in rates]
            total = functools.reduce(lax.add, wide)
        before = jnp.float64(0)
        if total.ndim:
            ends = lax.cumsum(total.ravel())
            total, before = ends[-1], jnp.pad(ends[:-1], (1, 0)).reshape(total.shape)
        target = bits.precise() * total - before
        # Only a rate that is not finite stops the search for so large a target.
        target = jnp.where((total < np.inf) & (target >= 0), target, np.finfo(np.float64).max)
        if not isinstance(rates, Products):
            return total.astype(exponential.dtype), _search(wide, target)[0]
        first, wide, target = rates.block_at(sums, target)
        return total.astype(exponential.dtype), jnp.minimum(
            first + _search(wide, target)[0], len(rates)
        )


def _search(rates: list[Array], target: Array) -> tuple[Array, list[Array]]:
    """How many running sums of the rates are at most the `target`, and how far below it each is."""
    _, *rests = itertools.accumulate(rates, lax.sub, initial=target)
    return functools.reduce(lax.add, ((x >= 0).astype(np.int32) for x in rests)), rests


def _in_float32(rates: list[Array], exponential: Array, word: Array) -> tuple[Array, Array]:
    """The same choice, in vectors twice as long. It is made again if rounding could change it."""
    total = functools.reduce(lax.add, rates)
    u = (word >> 8).astype(np.int32).astype(np.float32) * 2.0**-24
    reaction, rests = _search(rates, u * total)
    # Each sum and difference is off by at most 2**-24 of the total, unless it underflows.
    error = total * ((2 * len(rates) + 4) * 2.0**-24) + 2.0**-100
    reaction = jnp.where(functools.reduce(lax.min, map(abs, rests)) > error, reaction, -1)
    exactly = functools.partial(_in_float64, rates, exponential, word)
    return total, control.shortcut(reaction < 0, lambda: exactly()[1], lambda: reaction)


@compiled()
def _by_sums(rates: Rates, exponential: Array, word: Array) -> tuple[Array, Array]:
    is_short = len(rates) <= _FEW_REACTIONS and not checks.x64()
    if is_short and isinstance(rates, list) and not rates[0].ndim:
        total, reaction = _in_float32(rates, exponential, word)
    else:
        total, reaction = _in_float64(rates, exponential, word)
    wait = jnp.where(total > 0, exponential / total, np.inf)
    return jnp.where(total < _fastest(), wait, np.nan), reaction


class Direct(NamedTuple):
    """Gillespie's direct method: a wait for the total rate, and a choice in proportion."""

    @classmethod
    def start(cls, key: Limbs, shape: tuple[int, ...]) -> "Direct":
        return cls()

    def propose(self, state: State, rates: Rates) -> tuple[State, Array, Array]:
        state, draws = _two_draws(state)
        return state, *_by_sums(rates, *draws)

    def after(self, rates: Rates, elapsed: Array, reaction: Array) -> "Direct":
        return self


def _exponentials(key: Limbs, stream: Array, position: Array) -> Array:
    return hazard(block_at(key, (position, stream)).marked().folded(checks.float_dtype()))


@compiled()
def _soonest(rates: Rates, ahead: Array) -> tuple[Array, Array]:
    rate = stacked(rates)
    waits = jnp.where(rate == 0, np.inf, jnp.maximum(ahead, 0) / rate)
    waits = jnp.where(rate < _fastest(), waits, np.nan)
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

    def propose(self, state: State, rates: Rates) -> tuple[State, Array, Array]:
        return state, *_soonest(rates, self.ahead.high)

    @compiled()
    def after(self, rates: Rates, elapsed: Array, reaction: Array) -> "NextReaction":
        is_fired = lax.broadcasted_iota(np.int32, self.fired.shape, 0) == reaction[None]
        fired = self.fired + is_fired.astype(np.uint32)
        element = jnp.arange(reaction.size, dtype=np.uint32).reshape(reaction.shape)
        stream = reaction.astype(np.uint32) * reaction.size + element
        new = _exponentials(self.key, stream, jnp.where(is_fired, fired, 0).max(0))
        # A window that was of no use takes no time, and its bounds may be NaN.
        rest = self.ahead + jnp.where(elapsed > 0, -elapsed * stacked(rates), 0)
        ahead = control.where_rows(is_fired, DoubleWord(new[None], 0), rest)
        return NextReaction(self.key, fired, ahead)


Algorithm = Direct | NextReaction
ALGORITHMS: dict[str, type[Algorithm]] = {"direct": Direct, "next_reaction": NextReaction}
