"""Subset simulation (Au and Beck, 2001) on the uniforms of a user's function.

A particle holds a standard normal for each uniform that the function is known to use, and a seed
for any others. A move proposes new ones in a way that keeps their law, and is accepted if the score
stays above the rung's lower level.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks, limbs
from .._core.limbs import Limbs
from .._core.pytree import pytree
from .._execution import control, layout
from .._execution.executables import compiled_per_program
from .._programs.addresses import visiting
from .._programs.cost import cost_of
from .._programs.failures import possible_causes, run_noting_failures
from .._programs.kernel import with_best_mapper
from .._programs.mapping import Mapper
from .._programs.program import Program
from .._programs.recompiling import warn_of_changing_numbers
from ..batch import Function, called_as, first_that_traces, one_score, readings_from
from ..fitting._work import Randomness
from ..generators._addressed import Addressed, from_words
from ..generators._state import State
from ..laws._normal import normal
from ._ladder import Ladder, Method, Rung, Swarm, check_scores, parents_from, pilot

# The most uniforms that get a normal, and the most particles in which to look for further ones.
_MOST_HELD, _PROBES = 2**13, 16
_ACCEPTED, _MOST_PILOTS = 0.35, 6
# A rung has `_REACH / step` rounds. With fewer, copies stay alike and the variance grows tenfold.
_REACH, _FEWEST_ROUNDS, _MOST_ROUNDS = 4.5, 10, 60
_SHORTEST, _LONGEST = 1e-3, 0.95
# The share of the moves that draw a few normals afresh, in place of moving them all a little.
_AFRESH = 0.25
# A float normal fixes so many leading bits of its uniform, and the particle's seed gives the rest.
_EXACT_BITS = {4: 22, 8: 48}


def _uniform_words(normals: Array, spare: Limbs) -> Limbs:
    """The 64 bits of each normal's cdf."""
    tail = lax.erfc(abs(normals) * math.sqrt(0.5)) * 2.0**31
    whole = jnp.floor(tail)
    high = jnp.minimum(whole.astype(np.uint32), np.uint32(2**31 - 1))
    low = ((tail - whole) * 2.0**32).astype(np.uint32)
    length = jnp.where(high > 0, 64 - lax.clz(high), 32 - lax.clz(low)).astype(np.int32)
    loose = jnp.maximum(length - _EXACT_BITS[normals.dtype.itemsize], 0)
    masks = ((np.uint32(1) << jnp.clip(loose - x, 0, 32).astype(np.uint32)) - 1 for x in (0, 32))
    side = -(normals > 0).astype(np.uint32)
    return tuple(
        x ^ (y & mask) ^ side for x, y, mask in zip((low, high), spare, masks, strict=True)
    )


class Particles(NamedTuple):
    """One particle, or many on a first axis."""

    normals: Array
    seeds: Limbs
    scores: Array


@pytree
class Scorer:
    """The user's function of one particle. Its `addresses` are sorted by their high words."""

    program: Program
    params: list[Any]
    addresses: Limbs

    def _held(self, normals: Array, address: Limbs, own: Limbs) -> tuple[Array, Limbs]:
        """Which of these uniforms have a normal, and the words to use for all of them."""
        place = jnp.searchsorted(self.addresses[1], address[1]).astype(np.int32)
        low, high = control.gather(self.addresses, place)
        is_held = (low == address[0]) & (high == address[1])
        taken = layout.materialize(lambda: control.gather(normals, place))
        return is_held, limbs.where(is_held, _uniform_words(taken, own), own)

    def __call__(self, normals: Array, seed: Limbs) -> tuple[Array, Array]:
        """The score, and the bits of any failed draws."""

        def visit(_: None, address: Limbs, own: Limbs) -> tuple[None, Limbs]:
            return None, layout.materialize(lambda: self._held(normals, address, own)[1])

        return visiting(self.program, visit, None, Addressed.of(seed), self.params)[0]

    def unheld(self, normals: Array, seed: Limbs, salt: Array) -> Array:
        """A hash table of the addresses that the function uses and that have no normal.

        Those that collide with one `salt` are found with another.
        """

        def visit(table: Array, address: Limbs, own: Limbs) -> tuple[Array, Limbs]:
            is_held, words = self._held(normals, address, own)
            rows = jnp.stack(address, -1).reshape(-1, 2)[: len(table)]
            places = (rows[:, 1] * salt // np.uint32(2**32 // len(table))).astype(np.int32)
            places = jnp.where(is_held.ravel()[: len(table)], len(table), places)
            return control.scatter(table, places, rows, "drop"), words

        table = jnp.zeros((4 * _MOST_HELD, 2), np.uint32)
        return visiting(self.program, visit, table, Addressed.of(seed), self.params)[1]


@compiled_per_program()
def _unheld(scorer: Scorer, normals: Array, seeds: Limbs, salts: Array) -> Array:
    return lax.map(lambda x: scorer.unheld(*x), (normals, seeds, salts))


class _Chain(NamedTuple):
    """One particle on a rung."""

    state: State
    now: Particles
    kept: Particles
    counts: Array
    # How many of its small moves were accepted, and how many it has tried.
    accepted: Array
    tried: Array
    failures: Array


def _proposed(state: State, old: Particles, step: Array) -> tuple[State, Array, Limbs, Array]:
    """New normals and a seed, and whether all the normals have moved a little.

    That is the preconditioned Crank-Nicolson move. A `step` of 1 or more forgets the old ones.
    """
    held, dtype = len(old.normals), old.normals.dtype
    state, noise = normal(state, shape=held)
    state, picks = state.draw((held,))
    (state, choices), (state, seed) = (first := state.draw(())), first[0].draw(())
    kind, spread, luck = ((choices.high >> 10 * i & 1023).astype(dtype) / 1024 for i in range(3))
    length = jnp.where(step < 1, jnp.minimum(step * jnp.exp2(2 * spread - 1), 1), 1)
    is_small = (kind >= _AFRESH) | (step >= 1)
    is_picked = (picks.high >> 8).astype(dtype) < jnp.maximum(length**2, 1 / held) * 2.0**24
    moved = jnp.sqrt(1 - length**2) * old.normals + length * noise
    normals = jnp.where(is_small, moved, jnp.where(is_picked, noise, old.normals))
    seeds = limbs.where((step >= 1) | (~is_small & (luck < 0.5)), seed.words, old.seeds)
    return state, layout.materialize(lambda: normals), seeds, is_small


def _one_round(scorer: Scorer, rung: Rung, old: _Chain) -> _Chain:
    state, normals, seeds, is_small = _proposed(old.state, old.now, jnp.asarray(rung.step))
    score, failures = scorer(normals, seeds)
    is_accepted = score >= rung.low
    now = control.where_rows(is_accepted, Particles(normals, seeds, score), old.now)
    counts = old.counts + (is_hit := now.scores >= rung.high).astype(np.int32)
    state, bits = state.draw(())
    is_kept = is_hit & (bits.uniform(normals.dtype) * counts.astype(normals.dtype) < 1)
    kept = control.where_rows(is_kept, now, old.kept)
    # A score of NaN is never accepted, but the host must find it.
    is_nan = (score != score) | (old.kept.scores != old.kept.scores)
    kept = kept._replace(scores=jnp.where(is_nan, score + old.kept.scores, kept.scores))
    accepted, tried = (
        old.accepted + (is_accepted & is_small).astype(np.int32),
        old.tried + is_small.astype(np.int32),
    )
    return _Chain(state, now, kept, counts, accepted, tried, old.failures | failures)


@compiled_per_program()
def _climbed(scorer: Scorer, seed: Limbs, below: Particles, parents: Array, rung: Rung) -> Any:
    def chain(seed: Limbs, first: Particles) -> Any:
        zero = jnp.int32(0)
        start = _Chain(from_words(seed), first, first, zero, zero, zero, jnp.uint32(0))
        one_round = functools.partial(_one_round, scorer, rung)
        return control.repeat(jnp.asarray(rung.rounds), one_round, start)[2:]

    rows = from_words(seed).draw(parents.shape)[1].words, control.gather(below, parents)
    program = Program.trace("step", chain, *jax.tree.map(lambda x: x[0], rows))
    example = jax.tree.map(lambda x: x.update(shape=(len(parents), *x.shape)), program.example)

    def for_all(mapper: Mapper, given: tuple[Program, Any]) -> Any:
        return mapper.map(lambda own: given[0](*own), given[1])

    return with_best_mapper(for_all, (program, rows), example, len(parents))


def _seed_of(random: Randomness) -> Any:
    return random.state.key


def _words(addresses: np.ndarray, count: int) -> Any:
    """Padded to so many with the largest address."""
    padded = np.pad(addresses, (0, count - len(addresses)), constant_values=2**64 - 1)
    return padded.astype(np.uint32), (padded >> np.uint64(32)).astype(np.uint32)


def example_state() -> State:
    """The type of the state for which a function is traced."""
    return jax.eval_shape(Addressed.of, (np.uint32(0),) * 2)


class Subset(Method):
    """The `program` takes a state and the flat list of `params`, and gives the score."""

    def __init__(self, program: Program, params: list[Any]) -> None:
        self.causes, self.dtype = possible_causes(program), program.example.dtype
        self.operations, self.params = cost_of(program).operations, params

        def noting(state: State, own: list[Any]) -> tuple[Array, Array]:
            score, bits = run_noting_failures(program, self.causes, state, own)
            return score, jnp.uint32(0) if bits is None else bits

        self.program = Program.trace(
            "fn", noting, example_state(), params, shared=[True] * len(params)
        )
        self._hold(np.zeros(0, np.uint64))

    @classmethod
    def of(cls, fn: Any, params: Any) -> "Subset":
        def trace(flat: Any, _: Any) -> Function:
            call = called_as("fn", fn, "state", *flat.names)
            program = flat.trace("fn", lambda *x: one_score("fn", call(*x)), example_state())
            return Function(program, len(flat.arrays), None)

        readings = readings_from(params, None, True, None)
        flat, _, (program, *_) = first_that_traces(trace, next(readings), readings, [])
        warn_of_changing_numbers([fn], [program])
        return cls(program, flat.arrays)

    def _hold(self, addresses: np.ndarray) -> None:
        """Similar counts of addresses share a compiled program."""
        unit = 2 ** max(len(addresses).bit_length() - 4, 0)
        self.addresses, held = addresses, max(-(-len(addresses) // unit) * unit, 1)
        self.scorer = Scorer(self.program, self.params, _words(addresses, held))
        self.size = 1024 if held <= 128 and self.operations <= 2**16 else 256
        words = np.zeros(self.size, np.uint32)
        normals = np.zeros((self.size, held), checks.float_dtype())
        self.blank = Particles(normals, (words, words), np.zeros(self.size, self.dtype))  # type: ignore[arg-type]

    def _hold_more(self, random: Randomness, swarm: Swarm | None) -> bool:
        """Give a normal to each uniform that a few particles use, unless nearly all have one."""
        words = (random.uniform(3, _PROBES) * 2**32).astype(np.uint32)
        normals, seeds = np.zeros((_PROBES, _MOST_HELD), checks.float_dtype()), tuple(words[:2])
        if swarm is not None and swarm.counts.any():
            chosen = parents_from(random, swarm.counts)[:: self.size // _PROBES]
            own, seeds, _ = jax.tree.map(lambda x: np.asarray(x)[chosen], swarm.particles)
            normals[:, : own.shape[1]] = own
        scorer = Scorer(self.program, self.params, _words(self.addresses, _MOST_HELD))
        found = np.asarray(_unheld(scorer, normals, seeds, words[2] | 1)).view(np.uint64)
        # If there is no room for all, those that most particles use come first.
        new, counts = np.unique(found[found > 0], return_counts=True)
        new = new[np.argsort(-counts, kind="stable")[: _MOST_HELD - len(self.addresses)]]
        if is_worthwhile := len(new) > len(self.addresses) // 8:
            self._hold(np.union1d(self.addresses, new))
        return is_worthwhile

    def ladder(self, random: Randomness, target: Any) -> Ladder:
        """On its way to a rare event, a function that loops may use more uniforms than usual."""
        self._hold_more(random.part(0).part(2**31), None)
        for number in range(1, _MOST_PILOTS + 1):
            found = pilot(self, own := random.part(number), target)
            if (
                number == _MOST_PILOTS
                or len(found.rungs) < 2
                or not self._hold_more(own, found.last)
            ):
                break
        return found

    def climb(self, random: Randomness, below: Swarm | None, rung: Rung) -> Swarm:
        particles, counts = (self.blank, np.ones(self.size, int)) if below is None else below[:2]
        given = _seed_of(random), particles, parents_from(random, counts), rung.as_arrays()
        kept, *others = _climbed(self.scorer, *given)
        scores, counts, accepted, tried, failures = map(np.asarray, (kept.scores, *others))
        check_scores(scores, failures, self.causes)
        work = (self.operations + 200 * kept.normals.shape[1]) * self.size * rung.rounds
        return Swarm(kept, counts, scores, work, accepted.sum() / tried.sum())

    def explore(self, random: Randomness, below: Swarm | None, rung: Rung) -> tuple[Swarm, Rung]:
        if below is None:
            return self.climb(random, None, rung._replace(high=rung.low, rounds=1)), rung._replace(
                rounds=_FEWEST_ROUNDS // 2
            )
        step, rung = (
            min(rung.step, _LONGEST),
            rung._replace(high=rung.low, rounds=_FEWEST_ROUNDS // 2),
        )
        for number in range(4):
            seen = self.climb(random.part(number), below, rung._replace(step=step))
            step = float(
                np.clip(step * math.exp(3 * (seen.extra - _ACCEPTED)), _SHORTEST, _LONGEST)
            )
            if abs(seen.extra - _ACCEPTED) < 0.12 or step in (_SHORTEST, _LONGEST):
                break
        rounds = min(max(round(_REACH / step), _FEWEST_ROUNDS), _MOST_ROUNDS)
        return seen, rung._replace(step=step, rounds=rounds)
