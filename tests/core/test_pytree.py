"""JAX's caches go by structure, so no two of our classes may share one."""

import itertools

import jax
import pytest

import jaxsim as js
from jaxsim._core.pytree import pytree, static
from tests.laws.cases import GENERATORS


def made(number):
    @pytree
    class Pair:
        x: float
        label: str = static()

    Pair.number = number
    return Pair(1.0, "same")


def test_generators_differ_in_structure():
    structures = [jax.tree.structure(make()) for make in GENERATORS.values()]
    assert all(a != b for a, b in itertools.combinations(structures, 2))


def test_a_traced_program_serves_only_its_own_class(monkeypatch):
    """With equal structures, about one lookup in a hundred would find another's program."""
    monkeypatch.setattr(jax.export, "register_pytree_node_serialization", lambda *_, **__: None)
    size = jax.jit(lambda pair: jax.numpy.zeros(pair.number))
    assert [size.eval_shape(made(n)).size for n in range(300)] == list(range(300))


def test_a_branch_cannot_swap_the_generator():
    with pytest.raises(TypeError, match="structure"):
        jax.lax.cond(True, lambda: js.seed(0), lambda: js.generators.splitmix(0))


def test_fields_keep_their_names_and_values():
    state = js.generators.minstd(7)
    leaves, structure = jax.tree.flatten_with_path(state)
    assert jax.tree_util.keystr(leaves[-1][0]) == ".valid"
    assert vars(structure.unflatten(x for _, x in leaves)) == vars(state)
