"""SBML's formulas as trees of our own, and their values in JAX or NumPy."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from ..._core import checks

_SAME = "abs exp floor sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"
# The name in MathML, and that in NumPy.
_OF_ONE = {x: x for x in _SAME.split()} | {"ceiling": "ceil", "ln": "log"}
_OVER = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_RELATIONS = {
    "eq": operator.eq,
    "neq": operator.ne,
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
}
_LOGIC = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}
LOGICAL = {*_RELATIONS, *_LOGIC, "not", "implies"}
# The fewest and the most arguments of each function.
ARGUMENTS: dict[str, tuple[int, float]] = {
    **dict.fromkeys([*_OF_ONE, *_OVER, *(f"arc{x}" for x in _OVER), "not", "factorial"], (1, 1)),
    **dict.fromkeys(("power", "root", "log", "quotient", "rem", "implies"), (2, 2)),
    **dict.fromkeys([*_RELATIONS, "min", "max", "piecewise"], (1, math.inf)),
    **dict.fromkeys(_LOGIC, (0, math.inf)),
}
LEAVES = "number", "x", "params", "time"


@dataclasses.dataclass(frozen=True)
class Formula:
    """An operation and its arguments. One of the `LEAVES` has a number, an id or nothing there.

    A "sum" has terms, which may be "negative", and a "product" has factors, which may be "inverse".
    A "wide" formula is computed in float64. An "amount" is a species' rule, and so not negative.
    """

    operation: str
    arguments: tuple[Any, ...] = ()

    @property
    def parts(self) -> tuple["Formula", ...]:
        return () if self.operation in LEAVES else self.arguments

    @functools.cached_property
    def leaves(self) -> frozenset["Formula"]:
        own = [self] * (self.operation in LEAVES)
        return frozenset(own).union(*(x.leaves for x in self.parts))

    @functools.cached_property
    def size(self) -> int:
        return 1 + sum(x.size for x in self.parts)

    @functools.cached_property
    def depth(self) -> int:
        return 1 + max((x.depth for x in self.parts), default=0)

    @property
    def names(self) -> set[str]:
        """The entries of x and of the params that it reads."""
        return {x.arguments[0] for x in self.leaves if x.operation in ("x", "params")}

    @property
    def entries(self) -> set[str]:
        """Those of x that it reads."""
        return {x.arguments[0] for x in self.leaves if x.operation == "x"}

    @property
    def reads_time(self) -> bool:
        return TIME in self.leaves


TIME = Formula("time")


def number(value: float) -> Formula:
    is_whole = abs(value) < 2**31 and value == int(value)
    return Formula("number", (int(value) if is_whole else float(value),))


def _members(formula: Formula, group: str) -> tuple[Formula, ...]:
    return formula.arguments if formula.operation == group else (formula,)


def _joined(group: str, members: Iterable[Formula], empty: int) -> Formula:
    found = tuple(x for member in members for x in _members(member, group))
    return Formula(group, found) if len(found) > 1 else found[0] if found else number(empty)


def total(terms: Iterable[Formula]) -> Formula:
    return _joined("sum", terms, 0)


def product(factors: Iterable[Formula]) -> Formula:
    return _joined("product", factors, 1)


def terms_of(formula: Formula) -> tuple[Formula, ...]:
    return _members(formula, "sum")


def factors_of(formula: Formula) -> tuple[Formula, ...]:
    return _members(formula, "product")


def _turned(operation: str, formula: Formula) -> Formula:
    return (
        formula.arguments[0] if formula.operation == operation else Formula(operation, (formula,))
    )


def negative(formula: Formula) -> Formula:
    return total(_turned("negative", x) for x in terms_of(formula))


def inverse(formula: Formula) -> Formula:
    return product(_turned("inverse", x) for x in factors_of(formula))


@dataclasses.dataclass
class Values:
    """What the leaves stand for, and the library and the dtype in which to compute."""

    x: Mapping[str, Any]
    params: Any
    time: Any
    xp: Any
    dtype: Any
    # Whether sums and comparisons of counts stay in integers, which is slower but never rounds.
    keeps_counts: bool = False

    def real(self, formula: Formula) -> Any:
        return self.xp.asarray(self.of(formula), self.dtype)

    def truth(self, formula: Formula) -> Any:
        return self.xp.asarray(self.of(formula)).astype(bool)

    def numeric(self, formula: Formula) -> Any:
        return self.real(formula) if formula.operation in LOGICAL else self.of(formula)

    def _product(self, factors: Iterable[Formula]) -> Any:
        """It divides once and last, so that a quotient that is whole comes out so."""
        above = [self.real(x) for x in factors if x.operation != "inverse"] or [1]
        below = [self.real(x.arguments[0]) for x in factors if x.operation == "inverse"]
        top = functools.reduce(operator.mul, above)
        return top / functools.reduce(operator.mul, below) if below else top

    def _wide(self, formula: Formula) -> Any:
        with jax.enable_x64():
            return dataclasses.replace(self, dtype=np.float64).real(formula).astype(self.dtype)

    def _power(self, base: Formula, exponent: Formula) -> Any:
        is_small = exponent.operation == "number" and exponent.arguments[0] in range(-32, 33)
        return self.real(base) ** (self.of(exponent) if is_small else self.real(exponent))

    def _function(self, name: str, *given: Any) -> Any:
        xp, first, last = self.xp, given[0], given[-1]
        if name in _OF_ONE:
            return getattr(xp, _OF_ONE[name])(first)
        if name in _OVER:
            return 1 / getattr(xp, _OVER[name])(first)
        if name.startswith("arc"):
            return getattr(xp, "arc" + _OVER[name[3:]])(1 / first)
        match name:
            case "factorial":
                return xp.round(xp.exp(jax.scipy.special.gammaln(first + 1)))
            case "root":
                return xp.where(
                    (last < 0) & (first % 2 == 1), -((-last) ** (1 / first)), last ** (1 / first)
                )
            case "log":
                return xp.log(last) / xp.log(first)
            case "quotient":
                return xp.round((first - xp.fmod(first, last)) / last)
        return xp.fmod(first, last)

    def of(self, formula: Formula) -> Any:
        xp, name, given = self.xp, formula.operation, formula.arguments
        match name:
            case "number":
                return given[0]
            case "time":
                return self.time
            case "x" | "params":
                value = (self.x if name == "x" else self.params)[given[0]]
                return value if self.keeps_counts else xp.asarray(value, self.dtype)
            case "sum":
                return functools.reduce(operator.add, map(self.numeric, given))
            case "negative":
                return -self.numeric(given[0])
            case "product" | "inverse":
                return self._product(factors_of(formula))
            case "amount":
                return self.numeric(*given)
            case "wide":
                return self._wide(*given)
            case "power":
                return self._power(*given)
            case "min" | "max":
                return functools.reduce(getattr(xp, name + "imum"), map(self.numeric, given))
            case "piecewise":
                found = self.numeric(given[-1]) if len(given) % 2 else np.nan
                for value, condition in reversed([*zip(given[::2], given[1::2], strict=False)]):
                    found = xp.where(self.truth(condition), self.numeric(value), found)
                return found
            case "not":
                return ~self.truth(given[0])
            case "implies":
                return ~self.truth(given[0]) | self.truth(given[1])
        if name in _LOGIC:
            return functools.reduce(_LOGIC[name], map(self.truth, given), xp.asarray(name == "and"))
        if name in _RELATIONS:
            values = list(map(self.numeric, given))
            links = map(_RELATIONS[name], values, values[1:])
            return functools.reduce(operator.and_, links, xp.asarray(True))
        return self._function(name, *map(self.real, given))


def first_value(formula: Formula, values: Mapping[str, float]) -> float:
    """At time 0, in float64."""
    with np.errstate(all="ignore"), jax.enable_x64():
        return float(Values(values, values, 0.0, np, np.float64).real(formula))


@dataclasses.dataclass(frozen=True)
class _Function:
    """`read(values, formulas)` as a function of x and the params."""

    read: Callable[..., Any]
    formulas: Any
    keeps_counts: bool

    def at(self, x: Mapping[str, Any], params: Any, time: Any) -> Any:
        values = Values(x, params, time, jnp, checks.float_dtype(), self.keeps_counts)
        return jax.tree.map(functools.partial(self.read, values), self.formulas)


class _Timeless(_Function):
    def __call__(self, x: Mapping[str, Any], params: Any) -> Any:
        return self.at(x, params, None)


class _Timed(_Function):
    def __call__(self, x: Mapping[str, Any], params: Any, t: Any) -> Any:
        return self.at(x, params, t)


def as_function(formulas: Any, read: Callable[..., Any] = Values.real) -> Callable[..., Any]:
    """For a pytree of formulas. It takes the time only if one of them reads that."""
    kind = _Timed if any(x.reads_time for x in jax.tree.leaves(formulas)) else _Timeless
    return kind(read, formulas, read is not Values.real)
