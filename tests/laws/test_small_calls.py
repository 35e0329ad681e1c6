"""A call outside jit remembers its checked parameters, and must never take one for another."""

import jax
import numpy as np
import pytest

import jaxsim as js
from tests.oracles import compilations


def test_repeats_give_what_the_first_call_and_jit_give():
    def draw(state):
        return js.normal(state, 1.0, 2.0, shape=(3,))

    expected = jax.jit(draw)(js.seed(0))
    draw(js.seed(0))
    with compilations() as compiled:
        for _ in range(3):
            jax.tree.map(np.testing.assert_allclose, draw(js.seed(0)), expected)
        js.normal(js.seed(0), np.array(5, np.float32), 3, shape=(3,))
    assert not compiled


def test_equal_keys_of_other_types_and_modes_are_told_apart(mesh):
    for _ in range(2):
        assert js.uniform(js.seed(0), 0, 2, shape=1)[1].dtype == np.float32
        with jax.enable_x64():
            assert js.uniform(js.seed(0), 0, 2, shape=1)[1].dtype == np.float64
        for shape in (True, 1.0):
            with pytest.raises(TypeError, match="shape"):
                js.uniform(js.seed(0), 0, 2, shape=shape)
        with jax.set_mesh(mesh(2)):
            js.uniform(js.seed(0), 0, 3)
        with jax.default_device(jax.devices()[1]):
            assert js.uniform(js.seed(0), 0, 3)[1].devices() == {jax.devices()[1]}
        assert js.uniform(js.seed(0), 0, 3)[1].devices() == {jax.devices()[0]}
