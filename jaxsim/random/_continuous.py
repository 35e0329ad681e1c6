"""Continuous laws that jaxsim draws by its own methods. A bad parameter gives NaN."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._special.rounding import narrow
from ..laws._beta import BETA, DIRICHLET
from ..laws._definition import Law
from ..laws._f import F
from ..laws._gamma import CHI_SQUARE, GAMMA, LOGGAMMA
from ..laws._generalized_normal import GENERALIZED_NORMAL
from ..laws._geometry import BALL
from ..laws._rayleigh import MAXWELL
from ..laws._student_t import STUDENT_T
from ..laws._wald import WALD
from ._call import Call
from ._standing_in import stands_in


def _draw(call: Call, law: Law, ok: Any, **values: Any) -> Array:
    """The law's draws where `ok`. Elsewhere its parameters are 1, and the result NaN."""
    assert law.from_bits is not None
    safe = {
        name: jnp.asarray(x, call.real) if isinstance(x, int) else jnp.where(ok, x, 1)
        for name, x in values.items()
    }
    draws = law.from_bits(call.bits(), call.real, **safe)
    return jnp.where(ok, narrow(draws, call.dtype, *law.support(**safe)), np.nan)


def _is_shape(x: Array) -> Array:
    return (x >= 0) & (x < np.inf)


def _unbounded(draws: Array, shape: Array) -> Array:
    return jnp.where(shape == np.inf, np.inf, draws)


@stands_in("a")
def gamma(call: Call, a: Any) -> Array:
    (a,) = call.floats(a)
    return _unbounded(_draw(call, GAMMA, _is_shape(a), concentration=a, rate=1), a)


@stands_in("a")
def loggamma(call: Call, a: Any) -> Array:
    (a,) = call.floats(a)
    return _unbounded(_draw(call, LOGGAMMA, _is_shape(a), concentration=a, rate=1), a)


@stands_in("df")
def chisquare(call: Call, df: Any) -> Array:
    (df,) = call.floats(df)
    return _unbounded(_draw(call, CHI_SQUARE, _is_shape(df), df=df), df)


@stands_in("a", "b")
def beta(call: Call, a: Any, b: Any) -> Array:
    a, b = call.floats(a, b)
    return _draw(call, BETA, _is_shape(a) & _is_shape(b) & (a + b > 0), a=a, b=b)


@stands_in("df")
def t(call: Call, df: Any) -> Array:
    (df,) = call.floats(df)
    return _draw(call, STUDENT_T, df > 0, df=df, loc=0, scale=1)


@stands_in("dfnum", "dfden")
def f(call: Call, dfnum: Any, dfden: Any) -> Array:
    dfnum, dfden = call.floats(dfnum, dfden)
    return _draw(call, F, (dfnum > 0) & (dfden > 0), df1=dfnum, df2=dfden)


@stands_in("mean")
def wald(call: Call, mean: Any) -> Array:
    (mean,) = call.floats(mean)
    return _draw(call, WALD, _is_shape(mean) & (mean > 0), mean=mean, concentration=1)


@stands_in("p")
def generalized_normal(call: Call, p: Any) -> Array:
    (p,) = call.floats(p)
    return _draw(call, GENERALIZED_NORMAL, p > 0, concentration=p, loc=0, scale=1)


@stands_in("alpha")
def dirichlet(call: Call, alpha: Any) -> Array | None:
    if not call.shape[-1]:
        return None
    (alpha,) = call.floats(alpha)
    ok = _is_shape(alpha).all(-1, keepdims=True) & (alpha > 0).any(-1, keepdims=True)
    return _draw(call, DIRICHLET, ok, concentration=alpha)


@stands_in("p")
def ball(call: Call, d: int, p: Any = 2) -> Array | None:
    if np.ndim(p) or not d:
        return None
    (p,) = call.floats(p)
    return _draw(call, BALL, p > 0, p=p)


@stands_in()
def maxwell(call: Call) -> Array:
    return _draw(call, MAXWELL, True, scale=1)


@stands_in("loc", "scale")
def double_sided_maxwell(call: Call, loc: Any, scale: Any) -> Array:
    loc, scale = call.floats(loc, scale)
    size = maxwell(call._replace(dtype=call.real))
    return loc + scale * jnp.where(call.bits().low & 1 == 1, size, -size)
