"""SIGTERM is never lost, and the handlers of others stay as they were."""

import faulthandler
import signal
import subprocess
import sys

import pytest

from jaxsim._core.signals import _native_handler
from tests.batch.calls import done_in
from tests.batch.worker import run
from tests.marks import thorough

SCRIPT = """
import gc, os, signal, sys, jax, jaxsim as js, numpy as np
from jaxsim.batch.running.accumulator import Accumulator

def terminate(*_):
    signal.raise_signal(signal.SIGTERM)

class Doomed:
    __del__ = terminate

def in_a_collection():
    gc.callbacks.append(terminate)
    gc.collect()
    gc.callbacks.remove(terminate)

def in_a_callback():
    bool(jax.jit(lambda: jax.pure_callback(lambda: terminate() or False, np.False_))())

def add(self, *given, add=Accumulator.add):
    add(self, *given)
    if self.done == 20:
        {}()

Accumulator.add = add
js.replicate(js.seed(0), lambda s: js.uniform(s)[1], 1000, chunk=10, checkpoint=sys.argv[1])
"""


@pytest.mark.parametrize(
    "where", ["in_a_collection", thorough("Doomed"), thorough("in_a_callback")]
)
def test_a_signal_whose_exception_is_dropped_still_saves_and_ends_the_run(where, tmp_path):
    command = [sys.executable, "-c", SCRIPT.format(where), tmp_path / "run.npz"]
    assert subprocess.run(command, capture_output=True).returncode == -signal.SIGTERM
    assert done_in(tmp_path / "run.npz") == 20


@pytest.mark.parametrize("over_python", [False, True])
def test_a_handler_from_c_outlives_a_checkpointed_run(over_python, tmp_path):
    """Python does not know of faulthandler's handlers, nor of JAX's preemption notifier."""
    before = signal.signal(signal.SIGTERM, (lambda *_: None) if over_python else signal.SIG_DFL)
    with open(tmp_path / "log", "w") as log:
        faulthandler.register(signal.SIGTERM, log)
        try:
            run(100, checkpoint=tmp_path / "run.npz")
            assert _native_handler(signal.SIGTERM)  # or the signal would end the tests
            signal.raise_signal(signal.SIGTERM)
        finally:
            faulthandler.unregister(signal.SIGTERM)
            signal.signal(signal.SIGTERM, before)
    assert __file__ in (tmp_path / "log").read_text()
