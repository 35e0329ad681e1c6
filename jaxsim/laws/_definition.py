"""What a law's file states about its law, and the sampler and transform that follow from it."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from .._core import checks
from .._core.discreteness import mark_discrete
from .._core.parameters import FINITE, NON_NEGATIVE, Parameters, Rule
from .._core.publishing import current_function
from .._core.tracing import inside_program, traced, tracing
from .._execution.compiling import compiled
from .._special.rounding import narrow
from ..generators._bits import Bits
from ..generators._state import State, check_state
from ._drawing import (
    WIDER_DTYPE,
    Drawing,
    Draws,
    Repeated,
    check_fit,
    drawing,
    finish,
    positive,
    saturate,
)
from ._given_uniforms import fold, uniform_dtype

LOCATION_SCALE = {"loc": FINITE, "scale": NON_NEGATIVE}
_PLAIN = {int, float, bool, type(None), np.float64, np.float32, np.int64, np.int32}
_LEAST = float(np.finfo(np.float32).tiny)


def moved_and_scaled(x: Array, loc: Array, scale: Array) -> Array:
    return loc + scale * x


def above_zero(**_: Array) -> tuple[float, float]:
    return _LEAST, np.inf


def between_zero_and_one(**_: Array) -> tuple[float, float]:
    return _LEAST, 1 - 2.0**-24


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Law:
    """A law has a `quantile`, a `from_bits` or both. The sampler uses `from_bits` if it can."""

    # quantile(folded, **parameters), for u below one half and -(1 - u) from there on.
    quantile: Callable[..., Array] | None = None
    # The first part of the quantile, which has no parameters. `quantile` gets its result in place
    # of `folded`. It must meet the conditions of `lockstep.tabulated`.
    standard: Callable[[Array], Array] = lambda folded: folded
    # Whether the quantile can take u = 0.
    takes_zero: bool = False
    # from_bits(bits, dtype, **parameters) gives the draws by any other method.
    from_bits: Callable[..., Array] | None = None
    # Whether the results have the dtype already, and need no saturation or check for overflow.
    bounded: bool = False
    # What to do about a count that does not fit the dtype, or None if the parameters' checks
    # rule that out for any generator's uniforms.
    overflow_advice: str | None = WIDER_DTYPE
    # What each plain real parameter may be.
    rules: Mapping[str, Rule] = dataclasses.field(default_factory=dict)
    # support(**parameters) gives the least and greatest draws, for rounding to half precision.
    support: Callable[..., tuple[Any, Any]] = lambda **_: (-np.inf, np.inf)
    # prepare(parameters, dtype, **the other arguments) adds those, checks any relations, and sets
    # `parameters.event` where static sizes give the shape of a draw.
    prepare: Callable[..., None] | None = None
    # The parameters that are vectors (1) or matrices (2). A draw is as wide as the first.
    axes: Mapping[str, int] = dataclasses.field(default_factory=dict)
    # Keywords that may be given in place of a parameter.
    instead: Mapping[str, str] = dataclasses.field(default_factory=dict)
    # Checks the user's dtype, or gives the default.
    dtypes: Callable[[DTypeLike | None], np.dtype] = checks.float_dtype
    # reference(scipy.stats, **arguments) is SciPy's law, or a list with that of each component.
    # A law of matrices has none.
    reference: Callable[..., Any] | None

    @property
    def continuous(self) -> bool:
        return self.dtypes is checks.float_dtype

    def parameters(self, dtype: np.dtype, **arguments: Any) -> Parameters:
        """The checked parameters for draws in `dtype`."""
        real = checks.working_dtype(dtype) if self.continuous else checks.float_dtype()
        parameters = Parameters(real)
        for name, rule in self.rules.items():
            parameters.real(name, arguments.pop(name), rule, self.axes.get(name, 0))
        if self.prepare is not None:
            self.prepare(parameters, dtype, **arguments)
        for name in list(self.axes)[:1]:
            parameters.event = parameters.values[name].shape[-1:]
        if not self.continuous:
            mark_discrete(parameters.given, arguments)
        return parameters

    def drawing(
        self, shape: checks.Shape | None, dtype: DTypeLike | None, **arguments: Any
    ) -> Drawing:
        dtype = self.dtypes(dtype)
        parameters = self.parameters(dtype, **arguments)
        from_bits = self.from_bits or _Inversion(self, parameters.dtype)
        if self.continuous and dtype != parameters.dtype:
            from_bits = _Rounded(from_bits, self, parameters.dtype)
            if dtype == np.float16:
                _check_range(from_bits, parameters)
            return drawing(from_bits, parameters, shape, dtype, bounded=True)
        call = drawing(from_bits, parameters, shape, dtype, self.bounded)
        return call._replace(overflow_advice=self.overflow_advice)

    def sample(
        self, state: State, shape: checks.Shape | None, dtype: DTypeLike | None, **arguments: Any
    ) -> Draws:
        check_state(state)
        sizes = shape if type(shape) is tuple else (shape,)
        plain = _PLAIN.issuperset(map(type, (*sizes, *arguments.values())))
        if inside_program.value and traced(state):
            tracers = {x: y for x, y in arguments.items() if isinstance(y, jax.core.Tracer)}
            numbers = {x: y for x, y in arguments.items() if x not in tracers}
            if _PLAIN.issuperset(map(type, (*sizes, *numbers.values()))):
                dtype = dtype if dtype is None else self.dtypes(dtype)
                key = current_function(), repr((sizes, numbers))
                return _traced_once(self, shape, dtype, key, **numbers)(state, tracers)
        if not plain or tracing() or not jax.sharding.get_abstract_mesh().empty:
            return self.drawing(shape, dtype, **arguments)(state)
        # Checking the numbers would be most of a small call, so the checked call is remembered. The
        # key has the types of the sizes, since 1 equals True and only one of them is allowed.
        setting: Any = checks.x64(), jax.default_device.value, tuple(map(type, sizes))
        dtype = dtype if dtype is None else self.dtypes(dtype)
        return _remembered(self, shape, dtype, setting, **arguments)(state)

    def transform(self, u: ArrayLike, dtype: DTypeLike | None = None, **arguments: Any) -> Array:
        """The quantile of `u`. A continuous law takes its dtype from `u`."""
        dtype = uniform_dtype(u) if self.continuous else self.dtypes(dtype)
        parameters = self.parameters(dtype, **arguments)
        fold(u, parameters)
        if not self.continuous:
            mark_discrete(u)
        values, ok = parameters.aligned(len(parameters.shape))
        result, fits = _transform(values, ok, self, parameters.shape, dtype)
        return check_fit(result, fits, WIDER_DTYPE)


@functools.lru_cache(maxsize=256, typed=True)
def _remembered(law: Law, shape: Any, dtype: Any, setting: Any, **arguments: Any) -> Repeated:
    return Repeated(law.drawing(shape, dtype, **arguments))


@functools.lru_cache(maxsize=256, typed=True)
def _traced_once(law: Law, shape: Any, dtype: Any, setting: Any, **numbers: Any) -> Any:
    """A model is traced at every run, and the checks of its parameters would be most of that."""

    def draw(state: State, tracers: dict[str, Array]) -> Draws:
        return law.drawing(shape, dtype, **tracers, **numbers)(state)

    return jax.jit(draw, inline=True)


@dataclasses.dataclass(frozen=True)
class _Inversion:
    law: Law
    precision: np.dtype

    def __call__(self, bits: Bits, dtype: np.dtype, **values: Array) -> Array:
        assert self.law.quantile is not None
        folding = Bits.folded if self.law.takes_zero else positive
        x = bits.apply(lambda bits: self.law.standard(folding(bits, self.precision)))
        return self.law.quantile(x, **values)


@dataclasses.dataclass(frozen=True)
class _Rounded:
    """A law's draws in `precision`, rounded to a narrower dtype."""

    from_bits: Callable[..., Array]
    law: Law
    precision: np.dtype

    def __call__(self, bits: Bits, dtype: np.dtype, **values: Array) -> Array:
        draws = self.from_bits(bits, self.precision, **values)
        draws = draws if self.law.bounded else saturate(draws)
        return narrow(draws, dtype, *self.law.support(**values))


@compiled("from_bits", "uniforms")
def _quartiles_fit(
    values: dict[str, Array], from_bits: _Rounded, uniforms: tuple[int, ...]
) -> Array:
    high = lax.broadcast_in_dim(np.array([2**30, 3 * 2**30], np.uint32), uniforms, [0])
    draws = from_bits(Bits(high, jnp.zeros_like(high)), from_bits.precision, **values)
    return ((abs(draws) <= float(np.finfo(np.float16).max)) | jnp.isinf(draws)).all(0)


def _check_range(from_bits: _Rounded, parameters: Parameters) -> None:
    """Refuse a law of which float16 could not hold even the middle half."""
    values, _ = parameters.aligned(len(parameters.shape) + 1)
    uniforms = (2, *parameters.shape, *parameters.event)
    fits = _quartiles_fit(values, from_bits, uniforms)
    fits = fits.all(tuple(range(len(parameters.shape), fits.ndim)))
    message = "these parameters give draws past 65504, the most that float16 holds; use bfloat16"
    parameters.insist(checks.require(fits, message))


@compiled("law", "shape", "dtype")
def _transform(
    values: dict[str, Array], ok: Array, law: Law, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[Array, Array | None]:
    assert law.quantile is not None
    folded = jnp.broadcast_to(values.pop("u"), shape)
    if not law.takes_zero:
        folded = jnp.where(folded == 0, np.finfo(folded.dtype).tiny, folded)
    x = law.quantile(law.standard(folded), **values)
    return (checks.mark(x, ok), None) if law.bounded else finish(x, dtype, ok)
