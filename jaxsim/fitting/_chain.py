"""The compiled chain of particle marginal Metropolis-Hastings (Andrieu and others, 2010).

A chain keeps the likelihood that one filter gave when its point was accepted. Since that estimate
is unbiased, the chain has the exact posterior with any number of particles. The points are float64
whatever the model's dtype, since bounds that lie far apart leave float32 too few values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import checks
from .._execution import control
from .._execution.executables import compiled_per_program
from .._programs.program import Program
from ..batch import OneFilter, called_as, one_number, with_values
from ..generators._operations import stream_at
from ..generators._state import State
from ..laws._uniform import uniform
from ._checkpoint import Arrays
from ._free import Free, Scale, cut_into
from ._likelihood import Likelihood
from ._proposal import Mixture, Proposal
from ._work import Randomness

# One call takes up to so many iterations, and their x have up to about so many elements.
_BLOCK, _ELEMENTS = 256, 2**18


@compiled_per_program()
def _prior_at(prior: Program, values: list[Any]) -> Array:
    return prior(values)


class Prior(NamedTuple):
    """Its `program` takes a list of the free parameters, and gives the log density."""

    free: Free
    program: Program

    @classmethod
    def of(cls, free: Free, function: Callable[[Any], Any] | None) -> "Prior":
        if function is None and len(open := np.flatnonzero(np.isinf(free.high - free.low))):
            raise ValueError(
                f"without log_prior the prior is flat, so the bounds of {free.labels[open[0]]} "
                "must be finite"
            )
        call = called_as("log_prior", (lambda _: 0.0) if function is None else function, "params")

        def flat(values: list[Array]) -> Array:
            params = with_values(free.params, dict(zip(free.shapes, values, strict=True)))
            return one_number("log_prior", call(params), "Add up its terms with sum()")

        real = checks.float_dtype()
        types = [jax.ShapeDtypeStruct(x, real, weak_type=not x) for x in free.shapes.values()]
        own = cls(free, Program.trace("log_prior", flat, types))
        if own.at(free.first) == -np.inf:
            raise ValueError("log_prior is -inf at params, so give a guess that the prior allows")
        return own

    def refuse(self, point: np.ndarray) -> ValueError:
        pairs = zip(self.free.labels, self.free.values(point), strict=True)
        return ValueError(
            f"log_prior is NaN or +inf at {', '.join(f'{x} = {y:.6g}' for x, y in pairs)}. Give "
            "-inf where the prior is 0, or narrow the bounds"
        )

    def at(self, point: np.ndarray) -> float:
        """The log density on the unbounded scale."""
        values = self.free.by_name(self.free.values(point).astype(checks.float_dtype()))
        if not (found := float(_prior_at(self.program, list(values.values())))) < np.inf:
            raise self.refuse(point)
        return found + np.log(self.free.scale.slopes(point, np)).sum()


class _Link(NamedTuple):
    """Where a chain is. Before its first filter, its `log` likelihood is NaN."""

    point: Any
    log: Any
    prior: Any
    x: list[Any]


@compiled_per_program("x64", "room")
def _iterations(
    given: tuple[OneFilter, Program, Scale, Proposal],
    first: _Link,
    parent: State,
    numbers: np.ndarray,
    x64: bool,
    room: int,
) -> tuple[_Link, Arrays]:
    """The records of the iterations from one of the `numbers` up to the other.

    With a third number that is not 0, each only runs a new filter at the same point.
    """
    (one_filter, log_prior, scale, proposal), (begin, end, stays) = given, numbers

    def iterate(old: _Link, number: Array) -> tuple[_Link, Arrays]:
        state = stream_at(parent, (number.astype(np.uint32), jnp.uint32(0)), jnp.uint32(0))
        state, point, ratio, is_fresh = proposal.move(state, old.point)
        state, u = uniform(state)
        is_first = jnp.isnan(old.log) | (stays != 0)
        point = jnp.where(is_first, old.point, point)
        values = scale.values(point, jnp).astype(np.float64 if x64 else np.float32)
        values = cut_into(values, [x.aval.shape for x in log_prior.jaxpr.invars])

        def filtered() -> tuple[Array, list[Array], Array]:
            with jax.enable_x64(x64):
                found = one_filter(state, values)
            has_failed, log = found.at_rows.failed.max() > 0, found.at_rows.term.astype(float).sum()
            return jnp.where(has_failed, -np.inf, log), found.last, has_failed

        with jax.enable_x64(x64):
            prior = log_prior(values)
        prior, is_sound = prior.astype(float), prior < np.inf
        log, x, has_failed = control.branch(
            jnp.isfinite(prior), filtered, lambda: (jnp.float64(-np.inf), old.x, jnp.array(False))
        )
        prior += jnp.log(scale.slopes(point, jnp)).sum()
        has_moved = is_first | (log + prior + ratio > old.log + old.prior + jnp.log(u))
        flags = {"fresh": is_fresh, "moved": has_moved, "failed": has_failed, "sound": is_sound}
        new = control.where_rows(has_moved, _Link(point, log, prior, x), old)
        return new, flags | {"proposed": point}

    def into_records(i: Array, old: tuple[_Link, Any]) -> tuple[_Link, Any]:
        found = iterate(old[0], begin + i)
        return found[0], jax.tree.map(
            lambda x, new: lax.dynamic_update_index_in_dim(x, new, i, 0), old[1], found
        )

    flags = dict.fromkeys(("fresh", "moved", "failed", "sound"), jnp.array(False))
    one = first, flags | {"proposed": first.point}
    blank = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), one)
    return control.fori(end - begin, into_records, (first, blank))[1]


def _as_arrays(link: _Link) -> Arrays:
    return {"point": link.point, "log": link.log, "prior": link.prior} | {
        f"x{i}": leaf for i, leaf in enumerate(link.x)
    }


class Sampler(NamedTuple):
    likelihood: Likelihood
    prior: Prior
    mixture: Mixture
    particles: int

    def unscored(self, point: np.ndarray) -> Arrays:
        """What a chain carries before its first filter."""
        x = [np.zeros(x.shape, x.dtype) for x in self.likelihood.filters.x_types]
        return _as_arrays(_Link(point, np.nan, -np.inf, x))

    def x_in(self, arrays: Arrays) -> list[np.ndarray]:
        return [arrays[f"x{i}"] for i in range(len(self.likelihood.filters.x_types))]

    def iterations(self, stays: bool = False) -> Callable[..., tuple[Arrays, Arrays]]:
        """As a stage of `Work` takes them. A chain that `stays` only repeats its filter."""
        filters, proposal, x64 = self.likelihood.filters, self.mixture.proposal(), checks.x64()
        room = int(np.clip(_ELEMENTS // max(sum(x.size for x in filters.x_types), 1), 1, _BLOCK))
        filters.check_room(self.particles)

        def run(old: Arrays, random: Randomness, done: int, count: int) -> tuple[Arrays, Arrays]:
            given = filters.one(self.particles), self.prior.program, self.prior.free.scale, proposal
            first = _Link(
                old["point"], np.array(old["log"]), np.array(old["prior"]), self.x_in(old)
            )
            numbers = np.array([done, done + (count := min(count, room)), stays], np.int32)
            with jax.enable_x64():
                found = _iterations(given, first, random.state, numbers, x64, room)
            links, flags = jax.tree.map(lambda x: np.asarray(x)[:count], found)
            for point in flags.pop("proposed")[~flags.pop("sound")]:
                raise self.prior.refuse(point)
            records = _as_arrays(links)
            return {name: x[-1] for name, x in records.items()}, records | flags

        return run
