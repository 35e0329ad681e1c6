"""A run in its own process: `worker.py JOB CHECKPOINT OUT [RANK PORT]`.

JOB is a number of replicas, or the name of a call that runs in slices.
"""

import functools
import os
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from jaxlib import _jax

import jaxsim as js


def model(state):
    state, x = js.exponential(state, shape=2)
    return {"x": x, "die": js.integers(state, 1, 7)[1]}


def run(replicas, fn=model, seed=5, **options):
    options = {"chunk": 50, "keep": True, "histogram": [0, 1, 2, 7]} | options
    return js.replicate(js.seed(seed), fn, replicas, **options)[1]


if __name__ == "__main__":
    from tests.batch.calls import LONG, STUDIES, short_slices

    job, checkpoint, out, *host = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2)
    if host:
        # JAX has no setting for this, and would listen on the address of the host's name.
        gloo = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
        _jax.make_gloo_tcp_collectives = gloo
        address = f"127.0.0.1:{host[1]}"
        jax.distributed.initialize(address, 2, int(host[0]), coordinator_bind_address=address)
    if "DISK_IS_FULL" in os.environ:
        os.fsync = mock.Mock(side_effect=OSError("No space left on device"))
    mesh = jax.make_mesh((jax.device_count(),), ("all",))
    try:
        if job in (calls := LONG | STUDIES):
            with short_slices():
                result = calls[job](mesh=mesh, checkpoint=checkpoint, chunk=3)
        else:
            result = run(int(job), mesh=mesh, checkpoint=checkpoint)
        np.savez(out, *jax.tree.leaves(result))
    except OSError as error:
        Path(out).write_text(str(error))
