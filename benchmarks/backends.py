"""Running the benchmark's own models on either back end."""

import functools
from unittest import mock

import jaxsim as js


def on_backend(function, backend):
    """`function`, in which `simulate`, `replicate` and networks have this `backend`."""
    both = {
        name: functools.partial(getattr(js, name), backend=backend)
        for name in ("simulate", "replicate")
    }
    method = functools.partialmethod(js.Network.simulate, backend=backend)

    def call(*arguments):
        with mock.patch.multiple(js, **both), mock.patch.object(js.Network, "simulate", method):
            return function(*arguments)

    return call
