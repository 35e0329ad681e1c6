"""The plan changes the program and never the result."""

import jax
import numpy as np
import pytest

import jaxsim as js
from jaxsim._execution import plan
from jaxsim.experiments import walk, wealth
from tests.oracles import same

pytestmark = pytest.mark.usefixtures("quick_compiler")

OTHER = plan.Plan(
    compiler_options=(), stores_shared=False, cuts_stages=False, flattens=False, selects=False,
    sequential=False,
    retry_group=None, rare_retry_group=64, recurrence_block=48, twister_jump=10, merge_run=5,
    rejection_block=100, tile=2**9, walk_chunk=100, wealth_chunk=20, unsliced_draws=2**9,
    brief_operations=2**10, stepped_chunk=16, lanes=2, queue=8, queue_elements=2**9, short_leg=0,
    chunk_elements=2**5, least_chunk=2, round_operations=2**20,
    round_chunks=2, few_bins=0,
)  # fmt: skip

RUNS = {
    "gamma": lambda s: js.gamma(s, [0.5, 1.0, 9.0], shape=(300, 3))[1],
    "poisson": lambda s: js.poisson(s, [4.0, 21.0], shape=(3000, 2))[1],
    "minstd": lambda s: js.raw(js.generators.minstd(1), 1500)[1],
    "discrete": lambda s: js.discrete(s, js.discrete_table(np.arange(50.0)), shape=500)[1],
    "rejection": lambda s: js.rejection(s, abs, (-1, 1), 1, shape=500)[1],
    "walk": lambda s: walk(s, walkers=30, steps=700, dim=2)[1].maximum,
    "twister": lambda s: walk(js.generators.mt19937(1), walkers=3, steps=20)[1].final,
    "wealth": lambda s: wealth(s, agents=7, initial=2, steps=300, replicas=5, debt=False)[1].final,
    "replicate": lambda s: (
        js.replicate(s, lambda s: js.uniform(s)[1], 300, histogram=[0, 0.3, 1])[1].histogram
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_another_plan_gives_the_same(name):
    def run():
        lowered = jax.jit(RUNS[name]).lower(js.seed(0))
        return lowered.as_text(), lowered.compile()(js.seed(0))

    program, expected = run()
    with plan.using(OTHER):
        other_program, found = run()
    assert other_program != program
    same(found, expected)


def test_the_cuts_can_be_turned_off():
    def cuts():
        text = jax.jit(lambda s: js.beta(s, 2.0, 3.0, shape=99)).lower(js.seed(0)).as_text()
        return text.count("optimization_barrier"), text.count("scatter")

    assert all(cuts())
    with plan.using(OTHER):
        assert not any(cuts())
