"""`posterior`: finding the modes, warming the chains up, and running them until they have mixed."""

from typing import NamedTuple

import numpy as np

from .._core.findings import Kind, report
from ..batch import ChainDraws, effective_size, r_hat, tail_size
from ._chain import Prior, Sampler
from ._checkpoint import Arrays
from ._likelihood import (
    FIRST_PARTICLES,
    MOST_PARTICLES,
    PILOTS,
    Likelihood,
    log_mean,
    particles_for,
    typical_variance,
)
from ._maximum import are_together
from ._proposal import Mixture
from ._results import Posterior
from ._search import HOT, Search

# The chains run until every element has these, as Vehtari and others (2021) advise.
_SIZE, _R_HAT = 400, 1.01
_FIRST_DRAWS, _MOST_DRAWS = 500, 20_000
_STARTS, _FEWEST_PARTICLES = 8, 64
# The warm-up's windows double in length, until one has this effective size for each chain.
_FEWEST_WINDOWS, _MOST_WINDOWS, _WARM_SIZE = 3, 6, 15
# If a chain then stays at one point for so long, it gets up to so many times as many particles.
_LONG_STAY, _MORE_PARTICLES = 80, 16
# A mode is left out if its posterior density is lower than the best by this much in the logarithm.
_NEGLIGIBLE = 15.0


def _first_mixture(search: Search, prior: Prior, particles: int, is_brief: bool) -> Mixture | None:
    """With a component for each mode that searches find, from the highest to the lowest."""
    free, first = search.free, search.dispersed(_STARTS, particles)
    ends = search.run(first, particles, HOT, 10) if is_brief else None
    ends = ends or search.until_settled(first, particles)[-1]
    # The searches do not know the prior, which may rule out all that they find.
    ends = ends._replace(
        points=np.vstack([ends.points, free.first]),
        covariances=np.concatenate([ends.covariances, [free.first_spread(free.first)]]),
    )
    heights = log_mean(search.likelihood.logs(ends.points, particles, 4))
    heights += [prior.at(x) for x in ends.points]
    left, modes = heights > heights.max() - _NEGLIGIBLE, []
    while left.any():
        best = np.where(left, heights, -np.inf).argmax()
        own = left & are_together(free, ends, best, np.ones(free.size, bool))
        modes.append((ends.points[best], ends.covariances[own].mean(0)))
        left &= ~own
    if not modes:
        return None
    points, covariances = map(np.array, zip(*modes, strict=True))
    return Mixture(np.full(len(modes), 1 / len(modes)), points, covariances)


def _variance(own: Sampler, carried: list[Arrays]) -> float:
    """That of one filter's log likelihood, where the chains are."""
    stage = own.likelihood.work.begin("filtering", own.iterations(stays=True), carried[:4])
    return typical_variance(stage.extend(PILOTS)["log"])


def _warmed_up(
    own: Sampler, chains: int, may_choose: bool, most: int | None
) -> tuple[Sampler, list[Arrays], int]:
    """The sampler, what its chains carry, and their iterations so far, of at `most` so many."""
    work, means, size = own.likelihood.work, own.mixture.means, own.prior.free.size
    carried = [own.unscored(means[i % len(means)]) for i in range(chains)]
    window, done, limit = 25 * (size + 1), 0, min(_MORE_PARTICLES * own.particles, MOST_PARTICLES)
    window = window if most is None else max(min(window, most // 7), 2)
    for number in range(1, _MOST_WINDOWS + 1):
        stage = work.begin("warming up", own.iterations(), carried)
        records = {name: x[:, window // 4 :] for name, x in stage.extend(window).items()}
        flags, found = (records[x].ravel() for x in ("fresh", "moved")), _Diagnosis.of(records)
        own = own._replace(mixture=own.mixture.fitted(records["point"].reshape(-1, size), *flags))
        carried, done, window = stage.carried, done + window, 2 * window
        is_last = number == _MOST_WINDOWS or done + window > (most or np.inf)
        # Some parts of the posterior may need more particles than its mode does.
        is_sticky = number >= _FEWEST_WINDOWS and found.stays.max() > _LONG_STAY
        if may_choose and own.particles < limit and number > 1 and not is_last:
            # With so little noise, it is the proposal that makes a chain stick.
            factor = max(variance := _variance(own, carried), 4 * (is_sticky and variance > 0.1))
            if factor > 2:
                own = own._replace(particles=min(particles_for(own.particles, factor), limit))
                carried = [own.unscored(x["point"]) for x in carried]
                continue
        has_mixed = found.r_hats.max() < 1.1 and found.least_sizes.min() > _WARM_SIZE * chains
        if is_last or (number >= _FEWEST_WINDOWS and has_mixed):
            break
    return own, carried, done


class _Diagnosis(NamedTuple):
    """Each array has an entry for each element."""

    r_hats: np.ndarray
    sizes: np.ndarray
    tail_sizes: np.ndarray
    # For each chain, the most iterations for which it has stayed at one point.
    stays: np.ndarray
    draws: int

    @classmethod
    def of(cls, records: Arrays) -> "_Diagnosis":
        elements, moved = np.moveaxis(records["point"], -1, 0), records["moved"]
        stays = [np.diff(np.flatnonzero(np.r_[True, x[1:], True])).max() for x in moved]
        r_hats, sizes, tails = np.array(
            [(r_hat(x), effective_size(x), tail_size(x)) for x in elements]
        ).T
        return cls(r_hats, sizes, tails, np.array(stays), moved.shape[1])

    @property
    def least_sizes(self) -> np.ndarray:
        return np.minimum(self.sizes, self.tail_sizes)

    @property
    def is_stuck(self) -> bool:
        return bool(self.stays.max() > max(self.draws / 10, min(100, self.draws - 1)))

    @property
    def has_mixed(self) -> bool:
        return bool(self.r_hats.max() < _R_HAT and self.least_sizes.min() >= _SIZE)

    def report(self, labels: list[str], particles: int, deviation: float) -> None:
        advice = "Give more iterations, or make the prior or the bounds narrower"
        if deviation > 1.7:
            advice = (
                f"One filter's log likelihood has a deviation of {deviation:.1f}, so use over "
                f"{particles:,} particles, or allow for more noise in the model"
            )
        report(
            Kind.STUCK_CHAIN,
            f"chain {self.stays.argmax()} was stuck at one point for {self.stays.max():,} of its "
            f"{self.draws:,} draws, so the posterior cannot be trusted. {advice}",
            self.is_stuck,
        )
        worst, least = self.r_hats.argmax(), self.least_sizes.argmin()
        report(
            Kind.NOT_CONVERGED,
            f"the chains have not converged in {self.draws:,} draws each. R-hat is "
            f"{self.r_hats[worst]:.3f} for {labels[worst]}, and should be below {_R_HAT}. The "
            f"effective size is {self.least_sizes[least]:.0f} for {labels[least]}, and should be "
            f"{_SIZE} or more. {advice}",
            not self.has_mixed,
        )


def _sampled(own: Sampler, carried: list[Arrays], draws: int | None) -> tuple[Arrays, _Diagnosis]:
    stage, count = (
        own.likelihood.work.begin("sampling", own.iterations(), carried),
        draws or _FIRST_DRAWS,
    )
    while True:
        found = _Diagnosis.of(records := stage.extend(count))
        if draws or count == _MOST_DRAWS or (found.has_mixed and not found.is_stuck):
            return records, found
        growth = np.clip(1.1 * _SIZE / found.least_sizes.min(), 1.25, 2)
        count = min(100 * int(np.ceil(count * growth / 100)), _MOST_DRAWS)


def short_warm_up(draws: int | None) -> int | None:
    """The limit for a short run. All longer ones warm up alike, so a checkpoint can be extended."""
    return draws if draws is not None and draws < _FIRST_DRAWS else None


def posterior(
    jittered: Likelihood,
    plain: Likelihood,
    prior: Prior,
    chains: int,
    particles: int | None,
    draws: int | None,
) -> Posterior:
    free, count = prior.free, particles or FIRST_PARTICLES
    most = short_warm_up(draws)
    if (mixture := _first_mixture(Search.of(jittered), prior, count, bool(most))) is None:
        jittered.filters.report(jittered.one(free.first, count, plain.work.randomness()), count)
        raise ValueError(
            "no params were found that explain the data and that the prior allows. Try another "
            "guess or other bounds, or more particles"
        )
    if particles is None:
        count, variance = jittered.enough_particles(mixture.means[:1], count, 1.0)
        count = max(particles_for(count, variance / 0.8), _FEWEST_PARTICLES)
    own = Sampler(plain, prior, mixture, count)
    own, carried, warm_up = _warmed_up(own, chains, particles is None, most)
    deviation = _variance(own, carried) ** 0.5
    records, found = _sampled(own, carried, draws)

    found.report(free.labels, own.particles, deviation)
    report(
        Kind.FAILED_DRAW,
        f"a draw failed, or log_likelihood gave NaN or +inf, at {records['failed'].sum():,} of the "
        "points that the chains proposed. They were rejected, as if the prior were 0 there. Narrow "
        "the bounds to where the model is valid, or let log_likelihood give -inf",
        records["failed"].any(),
    )
    return Posterior(
        draws=ChainDraws(free.by_name(free.values(records["point"]))),
        r_hat={name: x[()] for name, x in free.by_name(found.r_hats).items()},
        effective_size={name: x[()] for name, x in free.by_name(found.sizes).items()},
        last=plain.filters.as_x(own.x_in(records)),
        log_likelihood=records["log"],
        accepted=records["moved"],
        particles=own.particles,
        deviation=deviation,
        warm_up=warm_up,
        problems=None,
    )
