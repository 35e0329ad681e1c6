"""The options that say how to run. None of them changes what a replica gives."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.sharding import AxisType, Mesh

from ..._core import checks
from ..._core.tracing import tracing
from ..._execution import plan
from ..._programs.backends import BACKENDS, PALLAS, XLA

FilePath = str | os.PathLike[str]
_MAX_ROUND = 2**30


class Options(NamedTuple):
    chunk: int | None = None
    mesh: Mesh | None = None
    progress: bool = False
    checkpoint: Path | None = None
    backend: str = XLA

    @classmethod
    def of(
        cls, chunk: Any, mesh: Any, progress: Any, checkpoint: Any, backend: Any = XLA
    ) -> "Options":
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        if chunk is not None:
            chunk = checks.integer("chunk", chunk, 1, _MAX_ROUND // (mesh.size if mesh else 1))
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {checkpoint!r}")
        if (checks.flag("progress", progress) or checkpoint is not None) and tracing():
            raise ValueError("progress and checkpoint work only outside jit, vmap and grad")
        path = None if checkpoint is None else Path(checkpoint)
        return cls(chunk, mesh, progress, path, checks.choice("backend", backend, BACKENDS))

    @contextlib.contextmanager
    def as_on_devices(self) -> Iterator[None]:
        """A context for tracing the user's functions. A jaxpr records its mesh and its plan."""
        with contextlib.ExitStack() as stack:
            if self.backend == PALLAS:
                stack.enter_context(plan.using(plan.THREAD))
            if self.mesh is not None:
                manual = dict.fromkeys(self.mesh.axis_names, AxisType.Manual)
                inside = self.mesh.abstract_mesh.update_axis_types(manual)
                stack.enter_context(jax.sharding.use_abstract_mesh(inside))
            yield
