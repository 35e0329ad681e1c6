"""A user's function evaluated in float64 during set-up, whatever JAX's mode or the function's."""

import abc
import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun, jaxprs_in_params

from .._core import checks
from .._core.tracing import traced
from .._execution import plan

HostFunction = Callable[[np.ndarray], np.ndarray]
# A function that takes more operations than this for each point is evaluated at fewer points.
CHEAP = 250
# What a NumPy function is taken to cost, on an array and on one number at a time.
ON_ARRAYS, ON_NUMBERS = 1000, 10**5
_EDGE = 1e300
_DOMAIN = re.compile("math domain error|expected a .* input")


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """Evaluate on the CPU in float64, with no warning of the overflows that the scan provokes."""
    with (
        jax.core.eval_context(),
        plan.on_the_host(),
        jax.enable_x64(),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
    ):
        yield


def _at_an_edge(values: Any) -> bool:
    size = abs(np.asarray(values, np.float64))
    return bool((((size > _EDGE) & (size < np.inf)) | ((size > 0) & (size < 1 / _EDGE))).any())


class UserFunction(abc.ABC):
    """A function from a number to a number, on NumPy arrays of any shape."""

    cost: int

    def __init__(self, name: str, function: Callable[[Any], Any]) -> None:
        self.name, self.function = name, function

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not x.size:
            return np.zeros(x.shape)
        with _in_float64():
            return self._on_vector(np.array(x, np.float64).ravel()).reshape(x.shape)

    @abc.abstractmethod
    def _on_vector(self, x: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def leaves_the_format(self, inside: float, outside: float) -> bool:
        """Whether a jump between these neighbours comes from overflow or underflow."""

    def _not_a_number(self, result: Any) -> ValueError:
        return ValueError(f"{self.name} must return one number for one point, got {result}")

    def _closes_over_a_tracer(self) -> TypeError:
        return TypeError(
            f"{self.name} depends on a traced value; build the table outside jit and vmap"
        )


def _operations(jaxpr: Any) -> int:
    total = 0
    for call in jaxpr.eqns:
        inner = sum(map(_operations, jaxprs_in_params(call.params)))
        sizes = (getattr(x.aval, "size", 1) for x in (*call.invars, *call.outvars))
        total += inner * call.params.get("length", 1) or max(sizes, default=0)
    return total


def _evaluate(program: Any, arguments: list[Any], terms: list[Any]) -> list[Any]:
    """The program's results. `terms` gains each value that it makes outside loops and branches."""
    jaxpr = getattr(program, "jaxpr", program)
    inputs = [*getattr(program, "consts", ()), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def values(atoms: Any) -> list[Any]:
        return [x.val if isinstance(x, Literal) else known[x] for x in atoms]

    for call in jaxpr.eqns:
        inner = call.params.get("call_jaxpr", call.params.get("jaxpr"))
        if inner is not None and call.primitive.name != "scan":
            results = _evaluate(inner, values(call.invars), terms)
        else:
            results = jax.tree.leaves(call.primitive.bind(*values(call.invars), **call.params))
            terms += [x for x in results if checks.is_float(jax.typeof(x).dtype)]
        known.update(zip(call.outvars, results, strict=True))
    return values(jaxpr.outvars)


class _Compiled(UserFunction):
    def __init__(self, name: str, function: Callable[[Any], Any]) -> None:
        super().__init__(name, function)
        self.program, result = jax.make_jaxpr(lambda x: function(x), return_shape=True)(
            np.float64(0)
        )
        if getattr(result, "shape", None) != ():
            raise self._not_a_number(result)
        if traced(self.program.consts):
            raise self._closes_over_a_tracer()
        self.cost = _operations(self.program.jaxpr)
        self.chunk = 2**14 if self.cost <= CHEAP else 2 ** max(22 - self.cost.bit_length(), 4)
        self.compiled = jax.jit(jax.vmap(lambda x: jaxpr_as_fun(self.program)(x)[0]))

    def _on_vector(self, x: np.ndarray) -> np.ndarray:
        values = np.empty(x.size)
        for start in range(0, x.size, self.chunk):
            part = x[start : start + self.chunk]
            row = part if part.size == self.chunk else np.resize(part, self.chunk)
            values[start : start + part.size] = np.asarray(self.compiled(row))[: part.size]
        return values

    def leaves_the_format(self, inside: float, outside: float) -> bool:
        with _in_float64():
            terms: list[Any] = []
            _evaluate(self.program, [np.float64(inside)], terms)
            return any(map(_at_an_edge, terms))


class _Plain(UserFunction):
    """Python, NumPy or SciPy code. It gets arrays if it treats them as it does their elements."""

    def __init__(self, name: str, function: Callable[[Any], Any], trial: np.ndarray) -> None:
        super().__init__(name, function)
        self.cost, expected = ON_NUMBERS, np.array([self._on_number(x) for x in trial])
        # Any error here means that the function takes only one number at a time.
        with contextlib.suppress(Exception):
            found = np.asarray(function(trial.copy()), np.float64)
            if found.shape == trial.shape and np.allclose(found, expected, 1e-12, 0, True):
                self.cost = ON_ARRAYS

    def _on_number(self, x: np.float64) -> float:
        try:
            result = self.function(x)
        except (jax.errors.JAXTypeError, jax.errors.UnexpectedTracerError):
            raise self._closes_over_a_tracer() from None
        except (ArithmeticError, ValueError) as error:
            # `math` raises these where NumPy gives infinity or NaN.
            if isinstance(error, ValueError) and not _DOMAIN.search(str(error)):
                raise
            return np.nan
        if isinstance(result, float):
            return result
        if traced(result):
            raise self._closes_over_a_tracer()
        if np.shape(result) not in ((), (1,)) or result is None:
            raise self._not_a_number(result)
        return float(np.asarray(result).item())

    def _on_vector(self, x: np.ndarray) -> np.ndarray:
        if self.cost == ON_NUMBERS or x.size == 1:
            return np.fromiter(map(self._on_number, x), np.float64)
        if x.size <= 2**14:
            with contextlib.suppress(ArithmeticError):  # SciPy raises this for one extreme point
                return np.asarray(self.function(x.copy()), np.float64)
        return np.concatenate([self._on_vector(part) for part in np.array_split(x, 2)])

    def leaves_the_format(self, inside: float, outside: float) -> bool:
        def flags(x: float) -> tuple[float, int]:
            raised: list[str] = []
            with np.errstate(over="call", under="call", call=lambda kind, _: raised.append(kind)):
                return self._on_number(np.float64(x)), len(raised)

        with _in_float64():
            (value, before), (beyond, after) = flags(inside), flags(outside)
        return _at_an_edge(value) or after > before or not np.isfinite(beyond)


def on_host(name: str, function: Callable[[Any], Any], trial: np.ndarray) -> UserFunction:
    """`function` for NumPy arrays in float64. `trial` has some points where it is defined."""
    checks.check_function(name, function)
    with _in_float64():
        try:
            return _Compiled(name, function)
        except (TypeError, jax.errors.JAXIndexError):
            pass  # not written for JAX; a fault of its own shows again below
        return _Plain(name, function, trial)
