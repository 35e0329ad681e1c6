"""Pallas kernels in which each thread runs a program of scalars: what one needs of its back end.

The interpreter is here, and the back end for NVIDIA's GPUs is in `mosaic.py`.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .compiling import run_as_one_kernel

# From a thread's number, the references to the inputs and those to the outputs.
Body = Callable[[Array, Sequence[Any], Sequence[Any]], None]


class Target(abc.ABC):
    """Every array is a vector, and the body reads it by indexing its reference with a scalar."""

    @abc.abstractmethod
    def launch(self, body: Body, threads: int, inputs: list[Any], outputs: list[Any]) -> list[Any]:
        """The `outputs` after the threads have run. One that is only a type starts undefined."""

    @abc.abstractmethod
    def store(self, reference: Any, index: Any, value: Any) -> None:
        """`reference[index] = value`."""

    @abc.abstractmethod
    def increment(self, counter: Any) -> Array:
        """Add 1 to the int32 `counter[0]`, atomically, and give what it held before."""

    @abc.abstractmethod
    def function(self, name: str, *scalars: Any) -> Array:
        """The function of this name in `jax.lax`. Its arguments and its result have one dtype."""


def is_given(output: Any) -> bool:
    return not isinstance(output, jax.ShapeDtypeStruct)


class Interpreter(Target):
    """Pallas's interpreter, which runs the threads one after another on a CPU."""

    def __init__(self, as_one_kernel: bool) -> None:
        self.as_one_kernel = as_one_kernel

    def launch(self, body: Body, threads: int, inputs: list[Any], outputs: list[Any]) -> list[Any]:
        from jax.experimental import pallas

        def kernel(*references: Any) -> None:
            read, written = references[: len(inputs)], references[-len(outputs) :]
            lax.fori_loop(
                np.int32(0), np.int32(threads), lambda number, _: body(number, read, written), None
            )

        given = [i for i, x in enumerate(outputs) if is_given(x)]
        call = pallas.pallas_call(
            kernel,
            [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in outputs],
            input_output_aliases={len(inputs) + k: i for k, i in enumerate(given)},
            interpret=True,
        )

        def run() -> list[Any]:
            return list(call(*inputs, *(outputs[i] for i in given)))

        return run_as_one_kernel(run) if self.as_one_kernel else run()

    def store(self, reference: Any, index: Any, value: Any) -> None:
        reference[index] = value

    def increment(self, counter: Any) -> Array:
        before = counter[0]
        counter[0] = before + 1
        return before

    def function(self, name: str, *scalars: Any) -> Array:
        if name == "rint":
            return lax.round(scalars[0], lax.RoundingMethod.TO_NEAREST_EVEN)
        return getattr(lax, name)(*scalars)
