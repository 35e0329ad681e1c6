"""What a law's file states about its law, and the sampler and transform that follow from it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.parameters import FINITE, NON_NEGATIVE, Parameters, Rule
from .._execution.compiling import compiled
from ..generators._bits import Bits
from ..generators._state import State
from ._drawing import Draws, check_fit, finish, positive, sample
from ._given_uniforms import fold, uniform_dtype

LOCATION_SCALE = {"loc": FINITE, "scale": NON_NEGATIVE}


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Law:
    """A law has a `quantile`, a `kernel` or both. The sampler prefers the kernel."""

    # quantile(folded, **parameters), for u below one half and -(1 - u) from there on.
    quantile: Callable[..., Array] | None = None
    # Whether the quantile can take u = 0.
    takes_zero: bool = False
    # kernel(bits, dtype, **parameters).
    kernel: Callable[..., Array] | None = None
    # Whether the kernel's results have the dtype already, and cannot overflow.
    bounded: bool = False
    # What each plain real parameter may be.
    rules: Mapping[str, Rule] = dataclasses.field(default_factory=dict)
    # prepare(parameters, dtype, **the other arguments) adds those, and checks any relations.
    prepare: Callable[..., None] | None = None
    # The parameters that are vectors (1) or matrices (2). A draw is as wide as the first.
    axes: Mapping[str, int] = dataclasses.field(default_factory=dict)
    # Checks the user's dtype, or gives the default.
    dtypes: Callable[[DTypeLike | None], np.dtype] = checks.float_dtype
    # twin(scipy.stats, **arguments) is SciPy's law, or a list with that of each component.
    twin: Callable[..., Any]

    def parameters(self, dtype: np.dtype, **arguments: Any) -> Parameters:
        """The checked parameters for draws in `dtype`."""
        continuous = self.dtypes is checks.float_dtype
        parameters = Parameters(dtype if continuous else checks.float_dtype())
        for name, rule in self.rules.items():
            parameters.real(name, arguments.pop(name), rule, self.axes.get(name, 0))
        if self.prepare is not None:
            self.prepare(parameters, dtype, **arguments)
        return parameters

    def sample(
        self, state: State, shape: checks.Shape | None, dtype: DTypeLike | None, **arguments: Any
    ) -> Draws:
        dtype = self.dtypes(dtype)
        parameters = self.parameters(dtype, **arguments)
        width = next((parameters.values[name].shape[-1] for name in self.axes), None)
        kernel = self.kernel or _Inversion(self, parameters.dtype)
        return sample(state, kernel, parameters, shape, dtype, width=width, bounded=self.bounded)

    def transform(self, u: ArrayLike, dtype: DTypeLike | None = None, **arguments: Any) -> Array:
        """The quantile of `u`. A continuous law takes its dtype from `u`."""
        dtype = uniform_dtype(u) if self.dtypes is checks.float_dtype else self.dtypes(dtype)
        parameters = self.parameters(dtype, **arguments)
        fold(u, parameters)
        values, ok = parameters.aligned(len(parameters.shape))
        result, fits = _transform(values, ok, self, parameters.shape, dtype)
        check_fit(fits, dtype)
        return result


@dataclasses.dataclass(frozen=True)
class _Inversion:
    law: Law
    precision: np.dtype

    def __call__(self, bits: Bits, dtype: np.dtype, **values: Array) -> Array:
        assert self.law.quantile is not None
        folding = Bits.folded if self.law.takes_zero else positive
        return self.law.quantile(folding(bits, self.precision), **values)


@compiled("law", "shape", "dtype")
def _transform(
    values: dict[str, Array], ok: Array, law: Law, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[Array, Array | None]:
    assert law.quantile is not None
    folded = jnp.broadcast_to(values.pop("u"), shape)
    if not law.takes_zero:
        folded = jnp.where(folded == 0, np.finfo(folded.dtype).tiny, folded)
    return finish(law.quantile(folded, **values), dtype, ok)
