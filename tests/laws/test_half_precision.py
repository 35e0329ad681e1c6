import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim.laws._catalogue import catalogue
from tests.laws.cases import SAMPLERS, typical
from tests.oracles import replay

pytestmark = pytest.mark.usefixtures("quick_compiler")
halves = pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
WORDS = [0, 1, 2**32, 2**50, 2**62, 2**63, 3 * 2**62, 2**64 - 2**50, 2**64 - 2**32, 2**64 - 1]
REAL = [name for name, (law, _) in catalogue().items() if law.continuous]
REAL += ["inverse", "inverse of a function"]


@halves
@pytest.mark.parametrize("name", typical(REAL))
def test_a_draw_is_the_float32_one_rounded_within_the_support(name, half):
    case, info = SAMPLERS[name], jnp.finfo(half)
    draws, single = (
        case.draw(replay(WORDS), np.float32(case.good), shape=len(WORDS), dtype=dtype)[1]
        for dtype in (half, np.float32)
    )
    x, expected = np.asarray(draws, float), np.clip(single, float(info.min), float(info.max))
    assert draws.dtype == half and case.support[0] <= x.min() and x.max() <= case.support[1]
    np.testing.assert_allclose(x, expected, float(info.eps), max(float(info.tiny), 1e-30))


@halves
@pytest.mark.parametrize(
    "draw",
    [
        lambda s, **x: js.uniform(s, 0.1001, 0.3003, **x),
        lambda s, **x: js.truncated_normal(s, 0.1001, 0.3003, **x),
        lambda s, **x: js.triangular(s, 0.1001, 0.3003, 0.3003, **x),
        lambda s, **x: js.rejection(js.seed(0), jnp.cos, (0.1001, 0.3003), 1, **x),
        lambda s, **x: js.inverse(s, lambda u: 0.1001 + 0.2002 * u, **x),
        lambda s, dtype, **x: js.inverse(
            s, js.inverse_table(pdf=jnp.cos, support=(0.1001, 0.3003), dtype=dtype), **x
        ),
    ],
)
@pytest.mark.usually("*-bfloat16")
def test_ends_that_the_dtype_cannot_hold_are_kept(draw, half):
    draws = jax.jit(lambda state: draw(state, shape=20_000, dtype=half)[1])(replay(WORDS))
    x = np.asarray(draws, float)
    assert draws.dtype == half and 0.1001 <= x.min() < 0.101 and 0.298 < x.max() <= 0.3003


@halves
def test_gradients_and_coins(half):
    def mean(high):
        return js.uniform(js.seed(0), 0, high, shape=4000, dtype=half)[1].astype(float).sum()

    assert jax.grad(mean)(2.0) == pytest.approx(2000, rel=0.04)
    assert set(js.bernoulli(js.seed(0), shape=50, dtype=half)[1].tolist()) == {0, 1}
    assert set(js.rademacher(js.seed(0), shape=50, dtype=half)[1].tolist()) == {-1, 1}


def test_a_law_that_float16_cannot_hold_is_loud():
    def draw(loc):
        return js.normal(js.seed(0), loc, dtype=jnp.float16)[1]

    with pytest.raises(ValueError, match="65504"):
        draw(1e5)
    assert np.isnan(jax.jit(draw)(np.array([1e5, 0]))).tolist() == [True, False]


@halves
def test_probabilities_sum_to_one_within_their_own_rounding(half):
    def draw(p):
        return js.multinomial(js.seed(0), 10**6, p)[1]

    p = jnp.full(7, 1 / 7, half)
    assert abs(np.asarray(p, float).sum() - 1) > 1e-4
    for call in (draw, jax.jit(draw)):
        assert call(p).sum() == 10**6 and abs(call(p) - 10**6 // 7).max() < 1600
    with pytest.raises(ValueError, match="sum to 1"):
        draw(p[:6])
