"""How far the draws of Markov chains can be trusted.

The methods are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Each function takes
the draws of one number, with the axes [chains, draws].
"""

import numpy as np


def _halves(draws: np.ndarray) -> np.ndarray:
    """As chains of their own, the two halves of a chain that drifts disagree."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Equal draws share their mean rank."""
    from scipy.special import ndtri

    _, place, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[place].reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[float, float]:
    """The mean of those within the chains, and an estimate of the whole distribution's."""
    length, within = draws.shape[1], draws.var(1, ddof=1).mean()
    return within, within * (length - 1) / length + draws.mean(1).var(ddof=1)


def r_hat(draws: np.ndarray) -> float:
    """The larger of those for the location and for the spread. It is infinite if nothing moves."""
    if draws.shape[1] < 4:
        return np.inf
    halves = _halves(draws)
    both = (_variances(_normal_scores(x)) for x in (halves, abs(halves - np.median(halves))))
    return max(
        float(np.sqrt(whole / within)) if within > 1e-12 else np.inf for within, whole in both
    )


def _effective_size(draws: np.ndarray) -> float:
    length, (within, whole) = draws.shape[1], _variances(draws)
    if not whole > 0:
        return 1.0
    spectrum = np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(abs(spectrum) ** 2)[:, :length].mean(0) / length
    correlations = np.hstack([1, 1 - (within - covariances[1:]) / whole])
    # The sums of neighbouring pairs are positive and fall, until noise takes over.
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(1)
    return draws.size / max(2 * np.minimum.accumulate(pairs).clip(0).sum() - 1, 1.0)


def effective_size(draws: np.ndarray) -> float:
    """How many independent draws would tell as much of the middle of the distribution."""
    return _effective_size(_normal_scores(_halves(draws))) if draws.shape[1] >= 4 else 1.0


def tail_size(draws: np.ndarray) -> float:
    """The same for the quantiles at 5% and 95%."""
    if draws.shape[1] < 4:
        return 1.0
    low, high = np.quantile(halves := _halves(draws), [0.05, 0.95])
    return min(_effective_size(x.astype(float)) for x in (halves <= low, halves >= high))
