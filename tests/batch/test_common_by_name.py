"""Rows of a grid that share their random numbers only along some of its names."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js

pytestmark = pytest.mark.usefixtures("quick_compiler")
S, COUNT = js.seed(44), 96
ROWS = js.grid(a=[1.0, 2.0, 3.0], b=np.linspace(1, 2, 7), c=[0.0, 0.5, 1.0])


def draw(state, params):
    u = js.uniform(state)[1]
    return {"u": u, "y": params["a"] * jnp.exp(params["c"] * u) + params["b"]}


def firsts(x, names):
    """For each row of `x`, the first one that differs from it only in these `names`."""
    x = np.reshape(x, (3, 7, 3, *np.shape(x)[1:]))
    own = x[tuple(slice(1 if name in names else None) for name in "abc")]
    return np.broadcast_to(own, x.shape).reshape(63, *x.shape[3:])


@pytest.mark.parametrize("way", ["whole", "blocks", "mesh", "jit", "derivatives"])
@pytest.mark.parametrize("names", [["c"], ["a"], ["a", "c"]], ids="".join)
@pytest.mark.usually(
    "c-blocks", "a-blocks", "ac-whole", "c-mesh", "a-mesh", "a-jit", "c-derivatives"
)
def test_differences_are_from_the_first_row_with_the_same_numbers(names, way, mesh):
    count = 2 if way == "mesh" else COUNT
    options = {"sweep": ROWS, "common": names, "keep": True}
    options |= {"chunk": 8 * COUNT} if way in ("blocks", "derivatives") else {}
    options |= {"mesh": mesh(4)} if way == "mesh" else {}
    options |= {"derivatives": ["a"]} if way == "derivatives" else {}
    run = lambda: js.replicate(S, draw, count, **options)[1]  # noqa: E731
    result = jax.tree.map(np.asarray, jax.jit(run)() if way == "jit" else run())
    u, y = result.values["u"], result.values["y"].astype(float)
    groups = np.unique(firsts(np.arange(63), names), return_inverse=True)[1]
    assert np.array_equal(u, firsts(u, names)) and len(np.unique(u[:, 0])) == groups.max() + 1
    assert u[-1, 1] == js.uniform(js.stream(js.stream(S, int(groups[-1])), 1))[1]
    gaps, found = y - firsts(y, names), result.difference
    assert np.allclose(found.value["y"], gaps.mean(1), atol=1e-5)
    assert np.allclose(found.stderr["y"], gaps.std(1, ddof=1) / count**0.5, atol=1e-5)


def test_it_holds_under_where():
    options = {"sweep": ROWS, "common": "c", "where": lambda x, params: x["u"] < 0.5}
    result = js.replicate(S, draw, 1000, **options)[1]
    mean = result.mean["y"]
    assert np.allclose(result.difference.value["y"], mean - firsts(mean, "c"))
    assert not result.difference.stderr["u"].any() and result.difference.stderr["y"][1] > 0


def test_no_names_or_all_of_them_are_false_or_true():
    for names, flag in ([], False), (["a", "b", "c"], True):
        named, plain = (js.replicate(S, draw, 9, sweep=ROWS, common=x)[1] for x in (names, flag))
        assert np.array_equal(named.mean["y"], plain.mean["y"])


def test_a_checkpoint_knows_the_names(tmp_path):
    options = {"sweep": ROWS, "checkpoint": tmp_path / "run"}
    js.replicate(S, draw, 40, common=["c"], **options)
    longer = js.replicate(S, draw, COUNT, common=["c"], chunk=500, **options)[1]
    fresh = js.replicate(S, draw, COUNT, common=["c"], sweep=ROWS)[1]
    assert np.allclose(longer.difference.stderr["y"], fresh.difference.stderr["y"])
    with pytest.raises(ValueError, match="common"):
        js.replicate(S, draw, COUNT, common=["a"], **options)


def test_names_need_a_grid_that_has_them():
    with pytest.raises(TypeError, match=r"comes from jaxsim\.grid"):
        js.replicate(S, draw, 9, sweep=dict(ROWS), common=["c"])
    with pytest.raises(ValueError, match=r"common names 'd', but the grid has \['a'"):
        js.replicate(S, draw, 9, sweep=ROWS, common=["d"])
