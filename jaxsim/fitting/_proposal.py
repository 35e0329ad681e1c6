"""The proposal of the Markov chains, which is fitted to their draws during the warm-up.

It is a mixture with a component for each mode, and several along a curved ridge. A move is either
a fresh draw from the mixture, or a random walk with the covariance of a component that lies near.
Where the mixture fits, fresh draws mix far faster, and they cross between modes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..generators._state import State
from ..laws._normal import normal
from ..laws._uniform import uniform
from ._search import root

# The components are Student's t with so many degrees of freedom, so that their tails are heavy.
_FREEDOM = 5
# There is always room for so many components, so that their number compiles nothing.
_ROOM = 12
# This share of the weight is spread evenly, so that no mode is forgotten.
_EVEN = 0.1
_WIDE = 0.2


class Proposal(NamedTuple):
    """A `Mixture` as the compiled chain takes it. `fresh` is the share of fresh draws."""

    weights: Any
    means: Any
    factors: Any
    inverses: Any
    fresh: Any

    def log_terms(self, points: Any, xp: Any) -> Any:
        """Each component's part of the density, up to a constant. The axes are [points, parts]."""
        gaps = xp.einsum("kij,nkj->nki", self.inverses, points[:, None] - self.means[None])
        heights = xp.log(self.weights) + xp.log(self.inverses.diagonal(0, 1, 2)).sum(1)
        power = (_FREEDOM + points.shape[1]) / 2
        return heights[None] - power * xp.log1p((gaps**2).sum(2) / _FREEDOM)

    def move(self, state: State, point: Array) -> tuple[State, Array, Array, Array]:
        """A new point, the logarithm of Hastings's ratio, and whether it is a fresh draw."""
        state, (kind, choice, length) = uniform(state, shape=3)
        state, normals = normal(state, shape=len(point) + _FREEDOM)
        is_fresh, (here,) = kind < self.fresh, self.log_terms(point[None], jnp)
        sums = jnp.where(is_fresh, self.weights, jax.nn.softmax(here)).cumsum()
        part = (sums < choice * sums[-1]).sum()
        step = self.factors[part] @ normals[_FREEDOM:]
        # Most steps of the walk are near the best length for a noisy likelihood, and some far less.
        walked = point + step * 3 * jnp.sqrt(length / len(point))
        drawn = self.means[part] + step / jnp.sqrt((normals[:_FREEDOM] ** 2).mean())
        new = jnp.where(is_fresh, drawn, walked)
        (there,) = self.log_terms(new[None], jnp)
        # A walk comes back by the same component, whose chance of being chosen there is another.
        ratio = jax.nn.logsumexp(here) - jax.nn.logsumexp(there)
        return state, new, ratio + jnp.where(is_fresh, 0, there[part] - here[part]), is_fresh


class Mixture(NamedTuple):
    """The arrays have the components on their first axis."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    fresh: float = 0.3

    def _factored(self, room: int) -> Proposal:
        places = np.arange(room).clip(max=len(self.weights) - 1)
        factors = np.array(list(map(root, self.covariances)))[places]
        weights = np.where(np.arange(room) == places, self.weights[places], 0)
        arrays = weights, self.means[places], factors, np.linalg.inv(factors)
        return Proposal(*arrays, np.array(self.fresh))

    def proposal(self) -> Proposal:
        """With one more component that is wide. A chain sticks wherever fresh draws seldom fall."""
        gaps = self.means - (mean := self.weights @ self.means)
        whole = np.tensordot(self.weights, self.covariances + gaps[:, None] * gaps[..., None], 1)
        return Mixture(
            np.hstack([(1 - _WIDE) * self.weights, _WIDE]),
            np.vstack([self.means, mean]),
            np.concatenate([self.covariances, [whole * (1 + 8 / len(mean))]]),
            self.fresh,
        )._factored(_ROOM + 1)

    def _split(self) -> "Mixture":
        """With the heaviest component in two halves, one behind the other on its longest axis."""
        part = int(self.weights.argmax())
        variances, axes = np.linalg.eigh(self.covariances[part])
        shift = 0.8 * variances[-1] ** 0.5 * axes[:, -1]
        weights, means, covariances = (np.concatenate([x, x[[part]]]) for x in self[:3])  # type: ignore[index]
        weights[[part, -1]] /= 2
        means[[part, -1]] += [shift, -shift]
        covariances[[part, -1]] -= np.outer(shift, shift)
        return Mixture(weights, means, covariances)

    def _refined(self, points: np.ndarray, has_moved: np.ndarray, old: "Mixture") -> "Mixture":
        """After a step of the EM algorithm. Where few moves have ended, the `old` shape stays."""
        terms = self._factored(len(self.weights)).log_terms(points, np)
        parts = np.exp(terms - np.logaddexp.reduce(terms, 1, keepdims=True)) + 1e-300
        shares, moves = parts / parts.sum(0), has_moved @ parts
        gaps = points[:, None] - (means := shares.T @ points)
        covariances = np.einsum("nk,nki,nkj->kij", shares, gaps, gaps)
        kept = (1 / (1 + moves / (2 * points.shape[1])))[:, None, None]
        # A component in which the chains stand still is too wide.
        narrowing = np.where(moves < parts.sum(0) / 50, 0.2, 1)[:, None, None]
        return Mixture(
            (1 - _EVEN) * parts.mean(0) + _EVEN / len(means),
            kept[:, 0] * old.means + (1 - kept[:, 0]) * means,
            kept * narrowing * old.covariances + (1 - kept) * covariances,
        )

    def fitted(self, points: np.ndarray, is_fresh: np.ndarray, has_moved: np.ndarray) -> "Mixture":
        """To these draws. Each came from a move that `is_fresh` or not, and `has_moved` or not."""
        own, size = self, points.shape[1]
        fresh, walked = ((has_moved[x].sum() + 0.5) / (x.sum() + 1) for x in (is_fresh, ~is_fresh))
        affordable = min(has_moved.sum() // (4 * size * (size + 3)), _ROOM)
        while True:
            old = own
            for _ in range(4):
                own = own._refined(points, has_moved, old)
            if len(own.weights) >= affordable:
                break
            own = own._split()
        # An accepted fresh draw goes about as far as `size` accepted steps of the walk.
        share = (size + 1) * fresh / ((size + 1) * fresh + walked)
        return own._replace(fresh=float(np.clip(share, 0.1, 0.75)))
