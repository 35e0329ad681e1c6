"""Under jit, a CPU device that ends long after the others does not kill the process."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim as js

# One replica of the two sleeps for longer than XLA is told to wait at a collective.
SCRIPT = """
import sys, time, jax, numpy as np, jaxsim as js
from jaxsim._execution import meeting
if sys.argv[1] == "without":
    meeting._meeting = lambda tree, *_, **__: tree

def slowly(x):
    time.sleep(4 * float(x))
    return x

@jax.custom_vjp
def slow_backwards(a, x):
    return a * x

def backwards(x, g):
    return g * jax.pure_callback(slowly, x, x, vmap_method="sequential"), 0 * x

slow_backwards.defvjp(lambda a, x: (a * x, x), backwards)

def step(state, x, a):
    if sys.argv[2] == "gradient":
        return state, slow_backwards(a, x)
    return state, a * jax.pure_callback(slowly, x, x, vmap_method="sequential")

mesh, start = js.all_devices(), js.starting_from([0.0, 1.0])
mean = lambda a: js.simulate(js.seed(0), start, step, 2, steps=1, params=a, mesh=mesh)[1].mean
print(jax.jit(jax.grad(mean) if sys.argv[2] == "gradient" else mean)(1.0))
"""
# The runs and the last sum do not read each other, so the devices may take them in any order.
UNRELATED = """
import jax, jax.numpy as jnp, jaxsim as js
mesh = js.all_devices()

def fn(state):
    state, z = js.normal(state, shape=3)
    return {"z": z, "w": js.exponential(state)[1]}

@jax.jit
def total(x):
    runs = [js.replicate(js.seed(i), fn, 1000 + 20_000 * i, mesh=mesh)[1] for i in range(3)]
    return sum(run.mean["z"].sum() + run.stderr["w"] for run in runs) + jnp.sin(x).sum()

x = jax.device_put(jnp.ones(2**14), jax.NamedSharding(mesh, jax.P(mesh.axis_names)))
print(len({float(total(x)) for _ in range(300)}))
"""


def run(script, devices, seconds, *arguments):
    """In a process of its own, which XLA aborts after so many `seconds` at a collective."""
    flags = f"--xla_cpu_collective_call_warn_stuck_timeout_seconds={seconds} "
    flags += f"--xla_cpu_collective_call_terminate_timeout_seconds={seconds}"
    settings = os.environ | {"XLA_FLAGS": flags, "JAX_NUM_CPU_DEVICES": str(devices)}
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, env=settings, capture_output=True, text=True, timeout=600)


@pytest.mark.parametrize("way", ["value", "gradient"])
@pytest.mark.parametrize("meeting", ["with", "without"])
@pytest.mark.usually("with-*", "without-value")
def test_a_late_device_is_waited_for(way, meeting):
    done = run(SCRIPT, 2, 1, meeting, way)
    if meeting == "with":
        assert done.stdout == "0.5\n", done.stderr
    elif "Termination timeout" not in done.stderr:
        pytest.fail("XLA no longer aborts, so the meeting may have become needless")


def test_meetings_cannot_deadlock_with_other_collectives():
    done = run(UNRELATED, 4, 20)
    assert done.stdout == "1\n", done.stderr


@pytest.mark.usefixtures("quick_compiler_once")
def test_a_run_on_a_mesh_can_still_be_mapped_differentiated_and_exported(mesh):
    def mean(scale):
        fn = lambda state, scale: js.normal(state, scale, scale)[1] ** 2  # noqa: E731
        return js.replicate(js.seed(0), fn, 99, params=scale, mesh=mesh(2))[1].mean

    unit, scales = mean(1.0), jnp.array([1.0, 3.0])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(mean)))(scales), 2 * unit * scales, 1e-5)
    np.testing.assert_allclose(jax.jit(jax.hessian(mean))(3.0), 2 * unit, 1e-5)
    assert "callback" not in jax.export.export(jax.jit(mean))(1.0).mlir_module()
