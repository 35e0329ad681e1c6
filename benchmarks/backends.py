"""Running the benchmark's own models on Pallas."""

import functools
from unittest import mock

from timing import OURS

import jaxsim as js


def on_pallas(function):
    """`function`, in which `simulate`, `replicate` and networks have backend="pallas"."""
    both = {
        name: functools.partial(getattr(js, name), backend="pallas")
        for name in ("simulate", "replicate")
    }
    method = functools.partialmethod(js.Network.simulate, backend="pallas")

    def call(*arguments):
        with mock.patch.multiple(js, **both), mock.patch.object(js.Network, "simulate", method):
            return function(*arguments)

    return call


def beside_pallas(row):
    """The row with one more contender, unless Pallas refuses its model."""

    def contenders():
        pallas = on_pallas(row.make()[OURS])
        try:
            pallas()
        except ValueError as error:
            print(f"{row.name}: {error}")
            return row.make()
        return row.make() | {"Pallas": pallas}

    return row._replace(make=contenders)
