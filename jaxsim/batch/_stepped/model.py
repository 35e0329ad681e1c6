"""A traced model: what `start`, `step`, `until` and `observe` do to a single replica."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._core.pytree import pytree, static
from ..._execution import control
from ..._programs.failures import either, possible_causes, run_noting_failures
from ..._programs.program import Program
from ...generators._state import State


class Replica(NamedTuple):
    """`x` is a flat list of arrays. `failures` is None if no draw of the model can fail."""

    state: State
    x: list[Array]
    failures: Array | None


def as_carried(state: State, x: list[Array], dtypes: tuple[Any, ...]) -> tuple[State, list[Array]]:
    """What `start` or `step` gave, in the types that the programs were traced for."""
    x = list(map(lax.convert_element_type, x, dtypes))
    return control.vary_like((state, x), state)


class Programs(NamedTuple):
    start: Program
    step: Program
    until: Program | None
    observe: Program


@pytree
class Model:
    """`dtypes` are those of x. `causes` lists what can fail in any of the programs."""

    programs: Programs
    dtypes: tuple[Any, ...] = static()
    causes: tuple[str, ...] = static()

    @property
    def stops(self) -> bool:
        return self.programs.until is not None

    def _after(self, program: Program, failures: Array | None, *arguments: Any) -> Replica:
        (state, x), own = run_noting_failures(program, self.causes, *arguments)
        state, x = as_carried(state, x, self.dtypes)
        if (until := self.programs.until) is not None and possible_causes(until):
            own = either(own, run_noting_failures(until, self.causes, x)[1])
        return Replica(state, x, either(failures, own))

    def start(self, state: State) -> Replica:
        return self._after(self.programs.start, jnp.uint32(0) if self.causes else None, state)

    def step(self, replica: Replica) -> Replica:
        return self._after(self.programs.step, replica.failures, replica.state, replica.x)

    def until(self, x: list[Array]) -> Array:
        return jnp.asarray(False) if self.programs.until is None else self.programs.until(x)

    def observe(self, x: list[Array]) -> tuple[Any, Array | None]:
        """The result, and the failures of any draws that `observe` makes."""
        return run_noting_failures(self.programs.observe, self.causes, x)

    def plain_loop(self, state: State, steps: int) -> tuple[Any, Array, list[Array]]:
        """What `observe` and `until` give after some steps, and x. It is simple, and not fast."""

        def step(replica: Replica) -> Replica:
            new = self.step(replica)
            return new._replace(x=control.where_rows(self.until(replica.x), replica.x, new.x))

        replica = self.start(state)
        x = (control.repeat(steps, step, replica) if steps else replica).x
        return self.observe(x)[0], self.until(x), x
