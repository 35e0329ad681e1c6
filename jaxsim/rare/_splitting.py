"""Splitting: copies of the replicas that have reached one level go on to try for the next.

Near a deadline, those that arrive late are of little use, and would crowd out the few early ones.
So particles may be killed at a constant rate, and the estimate is divided by each survivor's chance
of having lived so long. That leaves it unbiased, and the right rate leaves every level enough time.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks
from .._core.findings import Kind
from .._execution import control
from .._execution.executables import compiled_per_program
from .._programs.draws import random_outputs
from .._special.elementary import hazard
from ..batch import Attempts, parted
from ..fitting._work import Randomness
from ..generators._state import State
from ._ladder import (
    Failure,
    Ladder,
    Method,
    Rung,
    Swarm,
    check_scores,
    one_repeat,
    parents_from,
    pilot,
)

# With a higher rate for each step, so few particles would take even one that nothing is gained.
_MOST_PER_STEP = 4
# The most rates to try, and the repeats by which each is judged.
_MOST_PILOTS, _REPEATS = 8, 4
# To begin and end an attempt costs about as much as so many steps.
_OVERHEAD = 8
# An attempt is not killed within so many mean lives. Its hit is instead weighted by the chance that
# it would have lived, which cuts the work for a given error by up to 12 times.
_SPARED = 2


class _Past(NamedTuple):
    """When each particle reached its level, its ancestor at the start, and all the work so far."""

    times: np.ndarray
    roots: np.ndarray
    work: float


class _Round(NamedTuple):
    state: State
    population: Any
    kept: list[Array]
    counts: Array
    steps: Array
    is_unfinished: Array


@compiled_per_program()
def _climbed(
    attempts: Attempts,
    states: tuple[State, State],
    below: list[Array],
    parents: Array,
    rung: Rung,
    killing: tuple[Array, Array, Array],
) -> Any:
    """Negative `parents` stand for a new start.

    `killing` has the mean life, the time for which an attempt is spared, and the deadline.
    """
    population, (life, spared, deadline) = attempts.start(states[0]), killing
    x = control.where_rows(
        parents < 0, population.replicas.x, control.gather(below, parents.clip(0))
    )
    own, first = parted(x)

    def one_round(_: Array, old: _Round) -> _Round:
        state, bits = old.state.draw((2, len(parents)))
        left = spared + life * hazard(bits[0].folded(life.dtype))
        left = jnp.fmin(left, (deadline - first.time).astype(life.dtype))
        # A float may round up the steps that are left.
        left = jnp.minimum(left.astype(deadline.dtype), deadline - first.time)
        progress = first._replace(
            level=jnp.full_like(first.best, rung.high), limit=first.time + left
        )
        population, steps, is_unfinished = attempts.run(old.population, [*own, *progress])
        end = parted(new := population.replicas.x)[1]
        survival = jnp.exp(-jnp.minimum((end.time - first.time).astype(life.dtype), spared) / life)
        counts = old.counts + (weight := jnp.where(end.best < rung.high, 0, survival))
        is_kept = (old.counts == 0) | (bits[1].uniform(life.dtype) * counts < weight)
        kept = control.where_rows(is_kept, new, old.kept)
        steps = old.steps + steps.astype(life.dtype)
        return _Round(state, population, kept, counts, steps, old.is_unfinished | is_unfinished)

    zeros = jnp.zeros(len(parents), life.dtype)
    start = _Round(states[1], population, x, zeros, zeros, zeros > 0)
    last = control.fori(jnp.asarray(rung.rounds), one_round, start)
    return last[2:], last.population.replicas.failures


class Splitting(Method):
    """A step of the `attempts` costs so many `operations`. The `deadline` is in their time."""

    def __init__(self, attempts: Attempts, operations: int, deadline: float) -> None:
        self.attempts, self.operations, self.deadline = attempts, operations, deadline
        model, self.size, self.rate = attempts.course.model, attempts.size, 0.0
        self.blank = [np.zeros((self.size, *x.shape), x.dtype) for x in model.x_types]
        progress = parted(self.blank)[1]
        self.dtype, self.time_dtype = progress.best.dtype, progress.time.dtype

    @property
    def starts_afresh(self) -> bool:
        """All the rounds of a particle begin from its first x, so that must not be random."""
        model = self.attempts.course.model
        return not (self.rate or model.tables or any(random_outputs(model.programs.start.jaxpr)))

    @property
    def _counts_steps(self) -> bool:
        return self.time_dtype.kind == "i"

    @property
    def limit(self) -> Any:
        """The time at which an attempt stops. A model with a clock stops there by itself."""
        return self.time_dtype.type(self.deadline if self._counts_steps else np.inf)

    def climb(self, random: Randomness, below: Swarm | None, rung: Rung) -> Swarm:
        return self._climb(random, below, rung, _SPARED / self.rate if self.rate else 0)

    def _climb(self, random: Randomness, below: Swarm | None, rung: Rung, spared: float) -> Swarm:
        parents, particles = np.full(self.size, -1, np.int32), self.blank
        if below is not None:
            parents, particles = parents_from(random, below.counts), below.particles
        life = 1 / self.rate if self.rate else np.inf
        spared = math.ceil(spared) if self._counts_steps else spared
        killing = *map(checks.float_dtype().type, (life, spared)), self.limit
        states = random.state, random.part(0).state
        (kept, *others), failures = _climbed(
            self.attempts, states, particles, parents, rung.as_arrays(), killing
        )
        counts, steps, is_unfinished, scores, times = map(
            np.asarray, (*others, *parted(kept)[1][2:4])
        )
        check_scores(scores, failures, self.attempts.course.model.causes)
        if is_unfinished.any():
            raise Failure(
                Kind.UNFINISHED,
                f"a particle took {steps.max():,.0f} steps without reaching a level or the end",
            )
        counts = counts.astype(np.float64)
        work = float(steps.sum() + _OVERHEAD * self.size * rung.rounds) * self.operations
        past = _Past(times, np.arange(self.size), work)
        if below is not None:
            past = _Past(times, below.extra.roots[parents], below.extra.work + work)
        return Swarm(kept, counts, scores, work, past)

    def explore(self, random: Randomness, below: Swarm | None, rung: Rung) -> tuple[Swarm, Rung]:
        """Nothing is spared, since the next level is chosen from scores without weights."""
        return self._climb(random, below, rung := rung._replace(rounds=1), 0), rung

    def _weights(self, last: Swarm) -> tuple[np.ndarray, np.ndarray, float]:
        """The times of the hits, their weights, and the logarithm of the unit of those."""
        times, counts = (
            last.extra.times[last.counts > 0].astype(float),
            last.counts[last.counts > 0],
        )
        return times, counts * np.exp(self.rate * (times - times.max())), self.rate * times.max()

    def log_weight(self, last: Swarm) -> float:
        _, weights, unit = self._weights(last)
        return unit + math.log(weights.sum() / last.counts.sum())

    def _best_rate(self, swarms: list[Swarm]) -> float:
        """The rate at which the chance of a hit grows with the time, just before the deadline."""
        times = [np.average(times, weights=x) for times, x, _ in map(self._weights, swarms)]
        spare = max(self.deadline - float(np.mean(times)), 1e-9 * self.deadline, 1e-30)
        return min(math.log1p(1 / spare), _MOST_PER_STEP) if self._counts_steps else 1 / spare

    def _chance_of_kin(self, last: Swarm) -> float:
        """That two hits have the same ancestor. It is about the estimate's relative variance."""
        weights = self._weights(last)[1]
        shares = np.bincount(last.extra.roots[last.counts > 0], weights) / weights.sum()
        return shares @ shares

    def _judged(self, random: Randomness, found: Ladder) -> tuple[float, float]:
        """The work for a given error, and a better rate."""
        if not found.is_whole:
            return math.inf, self._best_rate([found.last])
        swarms = [one_repeat(self, random.part(i), found.rungs).last for i in range(_REPEATS)]
        kin = np.mean([self._chance_of_kin(x) if x else 1 for x in swarms])
        # With so few ancestors, the variance is far larger than they show.
        cost = found.last.extra.work * kin / (1 - kin) ** 3 if kin < 0.8 else math.inf
        return cost, self._best_rate([found.last, *filter(None, swarms)])

    def ladder(self, random: Randomness, target: Any) -> Ladder:
        """Pilots run until the rate of killing is about the one that their hits call for."""
        found = pilot(self, random.part(0), target)
        if len(found.rungs) <= found.is_whole or self._best_rate([found.last]) * self.deadline < 3:
            return found
        low, high, tried = 0.0, math.inf, list[tuple[float, Ladder, float]]()
        for number in range(1, _MOST_PILOTS + 1):
            cost, best = self._judged(random.part(number).part(2**31), found)
            tried.append((cost, found, self.rate))
            is_worse = cost / 2 > min(x[0] for x in tried)
            if is_worse or 1 / 1.2 < self.rate / best < 1.2 or number == _MOST_PILOTS:
                break
            low, high = (self.rate, high) if best > self.rate else (low, self.rate)
            best = min(best, 2 * max(self.rate, 3 / self.deadline))
            self.rate = best if low < best < high else (low + high) / 2
            if not (found := pilot(self, random.part(number), target)).rungs:
                break
        # If no ladder is whole, the first serves for a bound, since killing hides the late hits.
        whole = [x for x in reversed(tried) if x[1].is_whole]
        _, found, self.rate = min(whole, key=lambda x: x[0], default=tried[0])
        return found
