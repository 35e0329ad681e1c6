"""A model's matrix products stay in float32 on a GPU, though vmap has made them large."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._execution import plan

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize("precision, expected", [(None, "HIGHEST"), ("high", "HIGH")])
def test_a_product_keeps_its_precision_under_vmap(precision, expected):
    def run(matrix):
        def one(state):
            return jnp.matmul(matrix, js.normal(state, shape=99)[1], precision=precision)

        return js.replicate(js.seed(0), one, 9)[1].mean

    with plan.using(plan.ACCELERATOR):
        text = jax.jit(run).trace(jnp.eye(99)).lower(lowering_platforms=("cuda",)).as_text()
    assert f"precision = [{expected}, {expected}]" in text


@pytest.mark.on_any_device
def test_a_product_is_right_to_float32():
    matrix = np.random.default_rng(0).normal(size=(128, 128)).astype(np.float32)

    def one(state):
        z = js.normal(state, shape=128)[1]
        return z, matrix @ z

    z, found = js.replicate(js.seed(0), one, 256, keep=True)[1].values
    np.testing.assert_allclose(found, np.asarray(z, float) @ matrix.T, atol=1e-4)
