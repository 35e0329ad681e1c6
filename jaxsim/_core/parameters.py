"""What a law's parameters may be, and their conversion to arrays."""

import datetime
import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import checks, frames
from .resources import check_memory
from .tracing import traced


class Rule(NamedTuple):
    """A test written with operators alone, so that it runs on NumPy and JAX arrays alike.

    `safe` replaces a traced value that fails, so the code after it never meets NaN.
    """

    allowed: str
    test: Callable[[Any], Any]
    safe: float = 1


FINITE = Rule("finite", lambda x: abs(x) < np.inf)
NOT_NAN = Rule("a number", lambda x: x == x)
POSITIVE = Rule("positive and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Rule("non-negative and finite", lambda x: (x >= 0) & (x < np.inf))
NON_NEGATIVE_OR_INFINITE = Rule("non-negative", lambda x: x >= 0)
POSITIVE_OR_INFINITE = Rule("positive", lambda x: x > 0)
PROBABILITY = Rule("in [0, 1]", lambda x: (x >= 0) & (x <= 1), 0.5)
POSITIVE_PROBABILITY = Rule("in (0, 1]", lambda x: (x > 0) & (x <= 1), 0.5)


# Rounding a number this near to 1 costs its complement four bits or more.
_NEAR_ONE = 1 / 16


def _as_numpy(value: Any) -> np.ndarray:
    """`np.asarray`, without its rounding of a list of integers that int64 cannot hold."""
    array = np.asarray(value)
    if isinstance(value, list | tuple) and array.dtype == float and (abs(array) >= 2**53).any():
        exact = np.array(value, object)
        if all(isinstance(x, numbers.Integral) for x in exact.flat):
            exact = np.vectorize(int, [object])(exact)
            return exact.astype(np.uint64) if exact.min() >= 0 else exact
    return array


def _has_masked_entries(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_has_masked_entries(x) for x in value if type(x) not in (int, float))
    return bool(np.ma.is_masked(value))


def refuse_times(name: str, value: Any) -> None:
    """Refuse dates and durations. NumPy would turn them into integers, and drop their unit."""
    while isinstance(value, list | tuple) and value:
        value = value[0]
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind == "O" and isinstance(value, np.ndarray) and value.size:
        value = value.flat[0]
    if kind in ("m", "M") or isinstance(value, datetime.timedelta | datetime.date):
        raise TypeError(
            f"{name} holds durations or dates, whose unit JAX cannot keep. Give plain numbers: "
            "subtract a start from dates, and divide by a unit such as np.timedelta64(1, 'D')"
        )


def numeric(name: str, value: Any) -> Any:
    """`value` as a JAX array if traced and a NumPy array if not, of real numbers."""
    if isinstance(value, range) and max(abs(value.start), abs(value.stop)) < 2**62:
        check_memory(f"the range given as {name}", 8 * len(value))
        return np.arange(value.start, value.stop, value.step)  # np.asarray would make a list first
    given, value = value, frames.as_numpy(value)
    if _has_masked_entries(value):
        raise ValueError(
            f"{name} has masked entries; leave them out with compressed(), or fill them"
        )
    try:
        array = jnp.asarray(value) if traced(value) else _as_numpy(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a real number or array, got {given!r}") from error
    refuse_times(name, array)
    if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.ravel()):
        array = _as_numpy(array.tolist())
    huge = array.dtype == object and all(isinstance(x, int) for x in array.ravel())
    kinds = (jnp.floating, jnp.integer, jnp.bool_)
    if not (huge or any(jnp.issubdtype(array.dtype, kind) for kind in kinds)):
        raise TypeError(f"{name} must be a real number or array, got {given!r}")
    return array


def as_written(values: Any) -> np.ndarray:
    """In float64. A narrower float becomes the shortest decimal that rounds to it, such as 0.05."""
    values = np.asarray(values)
    if not checks.is_float(values.dtype) or values.dtype.itemsize >= 8:
        return values.astype(np.float64)

    def decimal(x: Any) -> float:
        shortened = (float(f"{float(x):.{digits}g}") for digits in range(1, 10))
        return next((y for y in shortened if values.dtype.type(y) == x), float(x))

    with np.errstate(over="ignore"):
        return np.array([decimal(x) for x in values.flat], np.float64).reshape(values.shape)


def _rounded(given: np.ndarray, dtype: np.dtype) -> np.ndarray:
    with np.errstate(over="ignore"):
        value = np.array(given, dtype)
    value[abs(value) < np.finfo(dtype).tiny] = 0  # XLA flushes subnormal numbers
    return value


def _real(name: str, given: Any, rule: Rule, dtype: np.dtype) -> tuple[Any, Any]:
    message = f"{name} must be {rule.allowed}"
    if traced(given):
        value = given.astype(dtype)
        ok = checks.require(rule.test(value), message + ", got {value}", value=value)
        return jnp.where(ok, value, rule.safe), ok
    value = _rounded(given, dtype)
    ok = rule.test(value)
    if not ok.all():
        checks.require(rule.test(given.astype(float)), message + ", got {value}", value=given)
        checks.require(ok, f"{message} when rounded to {dtype.name}, got {{value}}", value=given)
    return value, True


def whole(name: str, given: Any, low: int, high: int, dtype: np.dtype) -> tuple[Any, Any]:
    """Whole numbers from `low` to `high` in `dtype`, and where they were so."""
    message = f"{name} must be a whole number from {low} to {high}, got {{value}}"
    xp = jnp if traced(given) else np
    if jnp.issubdtype(given.dtype, jnp.floating):
        given = given.astype(np.float32) if given.dtype.itemsize < 4 else given
        ok = (given == xp.floor(given)) & (given >= float(low)) & (given < float(high + 1))
    elif given.dtype == object:
        ok = np.asarray((given >= low) & (given <= high))
    else:
        given = given.astype(np.uint8) if given.dtype == bool else given
        limits = np.iinfo(given.dtype)
        ends = np.array([max(low, limits.min), min(high, limits.max)], given.dtype)
        ok = (given >= ends[0]) & (given <= ends[1])
    ok = checks.require(ok, message, value=given)
    value = given.astype(dtype)
    return (jnp.where(ok, value, np.array(low, dtype)) if traced(given) else value), ok


class Parameters:
    """Collects the checked parameters of one call, and where all of them are valid."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype
        self.values: dict[str, Any] = {}
        # The real parameters as they were given, before rounding.
        self.given: dict[str, Any] = {}
        self.shape: tuple[int, ...] = ()
        # The shape of one draw.
        self.event: tuple[int, ...] = ()
        self.ok: Any = True
        self._shapes: dict[str, tuple[int, ...]] = {}

    def real(self, name: str, value: Any, rule: Rule, axes: int = 0) -> Any:
        """Add a real parameter whose last `axes` axes belong to a single draw."""
        given = numeric(name, value)
        if given.ndim < axes or 0 in given.shape[given.ndim - axes :]:
            kind = "a vector" if axes == 1 else "a matrix"
            raise ValueError(f"{name} must be {kind} that is not empty, got shape {given.shape}")
        self.given[name] = given
        array, ok = _real(name, given, rule, self.dtype)
        if isinstance(value, jax.Array) and not traced(value) and value.dtype == self.dtype:
            self.add(name, value, ok, axes)  # already on the device
        else:
            self.add(name, array, ok, axes)
        return array

    def exact(self, name: str) -> Any:
        """A concrete parameter in float64, for differences; a traced one as it is used."""
        value = self.values[name]
        return value if traced(value) else self.given[name].astype(np.float64)

    def complement(self, name: str) -> Any:
        """1 - a parameter in [0, 1], taken before rounding where the parameter is near 1."""
        value, exact = self.values[name], 1 - self.exact(name)
        if traced(value):
            return exact
        near = _rounded(np.maximum(exact, 0), self.dtype)
        return np.where(exact < _NEAR_ONE, near, 1 - np.asarray(value))

    def chance(self, p: Any, logits: Any, rule: Rule = PROBABILITY) -> None:
        """Add `p` and `q` = 1 - p, each as accurate as the other, from one of `p` and `logits`."""
        if checks.one_of(p=p, logits=logits) == "p":
            self.real("p", p, rule)
            self.add("q", self.complement("p"))
            return
        self.real("logits", logits, NOT_NAN)
        x = self.exact("logits")
        q: Any
        del self.values["logits"]
        if traced(x):
            p, q = jax.nn.sigmoid(x), jax.nn.sigmoid(-x)
        else:
            p = _rounded(np.exp(-np.logaddexp(0, -x)), self.dtype)
            q = _rounded(np.exp(-np.logaddexp(0, x)), self.dtype)
        message = f"logits must give a chance {rule.allowed}, got {{value}}"
        self.add("p", p, checks.require(rule.test(p), message, value=x))
        self.add("q", q)

    def scalar(self, name: str, value: Any, rule: Rule) -> Any:
        """Add a real parameter that must be one number."""
        array = self.real(name, value, rule)
        if array.ndim:
            raise ValueError(
                f"{name} must be one number, got shape {array.shape}; use vmap for many"
            )
        return array

    def whole(self, name: str, value: Any, low: int, high: int, dtype: np.dtype) -> Any:
        array, ok = whole(name, numeric(name, value), low, high, dtype)
        self.add(name, array, ok)
        return array

    def add(self, name: str, array: Any, ok: Any = True, axes: int = 0) -> None:
        """Add a parameter that is checked already."""
        self.values[name] = array
        self._shapes[name] = array.shape[: array.ndim - axes]
        if self._shapes[name]:
            try:
                self.shape = np.broadcast_shapes(self.shape, self._shapes[name])
            except ValueError:
                shapes = ", ".join(f"{key} {shape}" for key, shape in self._shapes.items())
                raise ValueError(f"parameter shapes do not broadcast: {shapes}") from None
        self.insist(ok if ok is True else jnp.all(ok, tuple(range(-axes, 0))))

    def insist(self, ok: Any) -> None:
        """Mark the draws where a check of the parameters has failed."""
        if ok is not True:
            self.ok = jnp.logical_and(*jnp.broadcast_arrays(self.ok, ok))

    def require(self, test: Callable[..., Any], message: str, **safe: Any) -> None:
        """Insist on a relation between the parameters named in `safe`, which `test` takes in order.

        Where traced values break it they are replaced by those in `safe`.
        """
        given = [self.values[name] for name in safe]
        xp = jnp if traced(given) else np
        values = dict(zip(safe, xp.broadcast_arrays(*given), strict=True))
        with np.errstate(all="ignore"):
            ok = checks.require(test(*values.values()), message, **values)
        if ok is not True:
            for name, value in values.items():
                self.add(name, jnp.where(ok, value, safe[name]), ok)

    def ordered(self, message: str, **safe: Any) -> None:
        """Insist that the parameters named in `safe` do not fall, before rounding or after."""

        def rising(*values: Any) -> Any:
            return functools.reduce(operator.and_, map(operator.le, values, values[1:]))

        if not traced(exact := {name: self.exact(name) for name in safe}):
            checks.require(rising(*exact.values()), message, **exact)
        self.require(rising, message, **safe)

    def aligned(self, rank: int) -> tuple[dict[str, Any], Any]:
        """The values and the validity mask with `rank` batch axes, as strict promotion needs."""

        def pad(array: Any, have: int) -> Any:
            return array[(None,) * (rank - have)] if array.ndim and have < rank else array

        values = {name: pad(array, len(self._shapes[name])) for name, array in self.values.items()}
        return values, self.ok if self.ok is True else pad(self.ok, self.ok.ndim)
