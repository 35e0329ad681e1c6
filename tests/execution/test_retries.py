"""A repair reaches each pending element once, wherever it lies, and leaves the others alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim._execution import control, plan, retries

pytestmark = pytest.mark.usefixtures("quick_compiler")

# Counts up to its input, and gives 1,000 more than that.
COUNTING = retries.Search(
    lambda goal: (jnp.zeros_like(goal), goal),
    lambda goal, place: (jnp.minimum(place[0] + 1, goal), goal),
    lambda place: place[0] == place[1],
    lambda place: place[0] + 1000,
)


def attempts(goal, attempt, active):
    return attempt.astype(goal.dtype) + 1000, attempt.astype(goal.dtype) == goal


@pytest.mark.parametrize("way", [plan.CPU, plan.ACCELERATOR], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("solve", [COUNTING, attempts], ids=["search", "attempts"])
def test_pending_elements_are_found_at_every_edge_of_a_window(way, solve):
    rng, shape = np.random.default_rng(0), (3, 37)
    goals = rng.integers(1, 9, shape, np.int32)
    masks = [*np.eye(111, dtype=bool), *(rng.random(111) < p for p in (0, 0.05, 0.5, 1))]
    mend = jax.jit(lambda pending: retries.repair(-goals, pending, goals, solve))
    with plan.using(way._replace(search_window=40)):
        for pending in np.reshape(masks, (-1, *shape)):
            np.testing.assert_array_equal(mend(pending), np.where(pending, goals + 1000, -goals))


def test_least_and_any_member_agree_with_numpy():
    rng = np.random.default_rng(1)
    words = rng.integers(0, 2**32, (20, 7, 11), np.uint32)
    np.testing.assert_array_equal(jax.vmap(control.least)(words), words.min((1, 2)))
    for mask in [np.zeros((7, 11), bool), *np.eye(77, dtype=bool).reshape(-1, 7, 11)]:
        assert jax.jit(control.any_member)(mask) == mask.any()
