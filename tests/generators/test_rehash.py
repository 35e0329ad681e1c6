"""No sampler hashes the same bits with one index for two purposes."""

import itertools

import jax
import numpy as np
import pytest

import jaxsim as js
from jaxsim.generators import _rehash
from jaxsim.generators._bits import Bits
from tests.laws.cases import GENERATORS, SAMPLERS

pytestmark = pytest.mark.usefixtures("quick_compiler")


def indices(use):
    return {use.start + use.stride * attempt for attempt in range(1, 1000)}


def collisions(uses):
    return [(a, b) for a, b in itertools.combinations(uses, 2) if indices(a) & indices(b)]


def test_the_uses_within_each_sampler_are_apart(monkeypatch, x64):
    rehash, seen, everywhere = Bits.rehash, set(), set()
    monkeypatch.setattr(
        Bits, "rehash", lambda x, use, *rest: seen.add(use) or rehash(x, use, *rest)
    )
    # A generator of its own, so that nothing traced for another test is used again.
    state = GENERATORS["minstd"]().replace(a=48271, depth=1)
    for name, case in SAMPLERS.items():
        seen.clear()
        # Retries are traced only when the program is lowered.
        jax.jit(lambda case=case: case.draw(state, np.float64(case.good), shape=3)).lower()
        assert not collisions(seen), name
        everywhere |= seen
    seen.clear()
    jax.eval_shape(lambda: js.integers(js.generators.lcg(5, 1, 2**19, 1), 0, 9))
    jax.eval_shape(lambda: js.choice(state, 2, p=[1, 1], replace=False))
    everywhere |= seen
    assert everywhere == {x for x in vars(_rehash).values() if isinstance(x, _rehash.Use)}


@pytest.mark.parametrize("index", [0, 1, 7])
def test_a_collision_would_be_noticed(index):
    gamma = [_rehash.BOOST, _rehash.TEST, _rehash.RETRY_CANDIDATE, _rehash.RETRY_TEST]
    assert len(collisions([*gamma, _rehash.Use("new", index)])) == 1
