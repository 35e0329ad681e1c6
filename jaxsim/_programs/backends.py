"""The values of the option `backend`. Each runs a function with the `Mapper` of its choice."""

from collections.abc import Callable
from typing import Any

from .kernel import with_best_mapper
from .threads.call import with_threads

XLA, PALLAS = "xla", "pallas"
BACKENDS: dict[str, Callable[..., Any]] = {XLA: with_best_mapper, PALLAS: with_threads}
