"""JAX drops our checks and marks where it should. Its interface for that differs by version."""

import jax
import jax.numpy as jnp
import pytest

import jaxsim as js
from jaxsim._core import reporting
from jaxsim._core.marks import Mark, mark


def has_sine(function):
    return "sine" in jax.jit(function).lower(1.0).as_text()


@pytest.mark.parametrize("is_kept", [False, True])
@pytest.mark.parametrize("is_used", [False, True])
def test_what_only_a_check_reads_is_lowered_if_the_check_is_kept_or_used(is_kept, is_used):
    def checking(x):
        ok = reporting.report(jnp.sin(x) > 0, "negative", {}, is_kept)
        return ok if is_used else x

    assert has_sine(checking) == (is_kept or is_used)


@pytest.mark.parametrize("place", [0, 1])
def test_what_only_a_mark_reads_is_not_lowered(place):
    assert has_sine(lambda x: (x, *mark(Mark.WORDS, jnp.sin(x)))[place]) == bool(place)


@pytest.mark.parametrize("field", ["mean", "stderr"])
def test_only_the_error_of_a_study_needs_the_trial_of_a_rare_event(field):
    def study(state):
        return getattr(js.replicate(state, lambda state: js.normal(state)[1], 999)[1], field)

    has_trial = "provoked" in jax.jit(study).lower(js.seed(0)).as_text()
    assert has_trial == (field == "stderr")
