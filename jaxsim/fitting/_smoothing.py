"""Local quadratic regression, which smooths the noisy points of a profile."""

from typing import NamedTuple

import numpy as np

_SPANS, _FEWEST = (1.5, 1.0, 0.7, 0.5, 0.35, 0.25), 6


class Smoother(NamedTuple):
    """Each local fit weighs the nearest `span` of the points, which are in rising order."""

    x: np.ndarray
    y: np.ndarray
    span: float
    # The variance of one y.
    noise: float = 0.0

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, errors: np.ndarray) -> "Smoother":
        """With the span that best predicts each point from the others.

        The noise is at least that of the `errors`, which leave out that of the searches.
        """

        def tried(span: float) -> tuple[float, Smoother]:
            weights = cls(x, y, span).weights(x)
            residuals, rest = y - weights @ y, np.eye(len(x)) - weights
            noise = max((residuals**2).sum() / max((rest**2).sum(), 1), (errors**2).mean())
            loss = ((residuals / rest.diagonal().clip(0.05)) ** 2).sum()
            return loss, cls(x, y, span, noise)

        return min(map(tried, _SPANS), key=lambda pair: pair[0])[1]

    def weights(self, places: np.ndarray) -> np.ndarray:
        """The matrix that gives the smoothed values at these `places` from the y."""
        gaps, count = self.x - places[:, None], len(self.x)
        nearest = min(max(round(self.span * count), _FEWEST), count)
        reach = 1.05 * np.sort(abs(gaps), 1)[:, [nearest - 1]] * max(self.span, 1)
        gaps = gaps / np.where(reach > 0, reach, 1)
        roots = (1 - abs(gaps) ** 3).clip(0) ** 1.5
        return (
            np.linalg.pinv(gaps[..., None] ** np.arange(3) * roots[..., None], 1e-6)[:, 0] * roots
        )

    def grid(self) -> np.ndarray:
        """The points, and several places between each two."""
        count = len(self.x)
        return np.interp(np.arange(8 * count - 7) / 8, np.arange(count), self.x)

    def peak(self) -> np.ndarray:
        """The place of the highest smoothed value, as a vector of one.

        It is sought only at the points, since a fit can overshoot in a wide gap between them.
        """
        return self.x[[(self.weights(self.x) @ self.y).argmax()]]
