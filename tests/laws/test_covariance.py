import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js
from jaxsim._execution.structure import equations
from tests.oracles import replay, same

pytestmark = pytest.mark.usefixtures("quick_compiler")
X = np.linspace(0, 1, 100)
KERNEL = np.exp(-((X[:, None] - X) ** 2) / 0.1)
AT = [10, 50, 90]
SINGLE = KERNEL.astype(np.float32)
SEMIDEFINITE = {
    "ones": np.ones((2, 2)),
    "zeros": np.zeros((2, 2)),
    "a constant": np.diag([2.0, 0, 1]),
    "far scales": np.array([[1e8, 1e8, 0], [1e8, 1e8, 0], [0, 0, 1e-8]]),
    "kernel": KERNEL,
    "posterior": SINGLE - SINGLE[:, AT] @ np.linalg.solve(SINGLE[AT][:, AT], SINGLE[AT]),
}


def factor(cov):
    """The draws that unit vectors of normals give."""
    size, one = cov.shape[-1], int(0.8413447460685429 * 2**64)
    state = replay([one if i == j else 2**63 for i in range(size) for j in range(size)])
    return js.multivariate_normal(state, np.zeros(size), cov, shape=size)[1].T


@pytest.mark.parametrize("name", SEMIDEFINITE)
@pytest.mark.usually("float32-ones", "float32-zeros", "float32-far scales", "float64-kernel")
def test_a_semidefinite_covariance_is_reproduced(name, dtype):
    cov = SEMIDEFINITE[name]
    scale = np.sqrt(np.outer(*[np.diag(cov).clip(0.1 if name == "posterior" else 0)] * 2))
    for call in (factor, jax.jit(factor)):
        root = np.asarray(call(cov), float)
        assert (abs(root @ root.T - cov) <= 5e-5 * scale).all()


def test_a_definite_matrix_keeps_its_draws_and_gradient_beside_a_singular_one():
    def draws(x):
        cov = jnp.stack([x**2, x, x, jnp.array([1.0, 2.0])], -1).reshape(2, 2, 2)
        return js.multivariate_normal(js.seed(0), np.zeros(2), cov, shape=(9, 2))[1]

    x, slope = jax.jit(lambda x: jax.jvp(draws, (x,), (jnp.ones(2),)))(jnp.array([2.0, 2.0]))
    z = js.normal(js.seed(0), shape=(9, 2, 2))[1][:, 1]
    same(x[:, 1], z @ np.linalg.cholesky(np.float32([[4, 2], [2, 2]])).T)
    same(x[:, 0, 0], 2 * x[:, 0, 1])
    same(slope, np.asarray(x) * [0.5, 0])
    same(x, draws(np.array([2.0, 2.0])))
    assert np.isfinite(jax.grad(lambda x: draws(x).sum())(jnp.array([2.0, 2.0]))).all()


def test_a_correlation_that_rounds_to_one_keeps_its_spread():
    root = np.asarray(factor(np.array([[1, 1 - 1e-9], [1 - 1e-9, 1]])), float)
    assert ((root[0] - root[1]) ** 2).sum() == pytest.approx(2e-9, rel=1e-3)


@pytest.mark.parametrize(
    "cov", [[[1, 2], [2, 1]], [[1, 1.001], [1.001, 1]], [[1, 0], [0, -1e-3]], [[0, 1], [1, 0]]]
)
def test_an_indefinite_matrix_is_loud(cov):
    with pytest.raises(ValueError, match="negative eigenvalue"):
        factor(np.array(cov))
    assert np.isnan(jax.jit(factor)(np.array(cov, float))).all()


def by_key(state, mean, cov):
    return None, js.random.multivariate_normal(jax.random.key(0), mean, cov)


@pytest.mark.parametrize("sampler", [js.multivariate_normal, by_key])
def test_every_matrix_product_in_a_derivative_is_at_full_precision(sampler):
    """At the default precision a GPU keeps only 10 bits of each float32."""
    hessian = jax.hessian(lambda cov: jnp.sin(sampler(js.seed(0), jnp.zeros(2), cov)[1]).sum())
    found = equations(jax.make_jaxpr(hessian)(jnp.eye(2)).jaxpr)
    precisions = {x.params["precision"] for x in found if x.primitive.name == "dot_general"}
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}
