"""A traced model: what the user's functions do to a single replica."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.checks import is_float
from ..._core.pytree import pytree, static
from ..._execution import control
from ..._programs.failures import BITS, Causes, either, possible_causes, run_noting_failures
from ..._programs.program import Program
from ...generators._state import State
from ..arguments.sweep import Case, row_key, with_case

# The leaves of what `observe` gives, and the failures of any draws that it makes.
Seen = tuple[Any, Array | None]


class Replica(NamedTuple):
    """`x` is a flat list of arrays. `failures` is None if no draw of the model can fail."""

    state: State
    x: list[Array]
    failures: Array | None
    # The parameters that are this replica's own, in a sweep.
    case: Case


def as_carried(
    state: State, x: list[Array], dtypes: tuple[np.dtype, ...]
) -> tuple[State, list[Array]]:
    """What `start` or `step` gave, in the types that the programs were traced for."""
    x = list(map(lax.convert_element_type, x, dtypes))
    return control.vary_like((state, x), state)


def carried_types(start: Program, dtypes: tuple[np.dtype, ...]) -> tuple[State, list[Any]]:
    if control.in_shard_map():
        return jax.eval_shape(functools.partial(as_carried, dtypes=dtypes), *start.example)
    state, x = start.example
    return state, [
        leaf.update(dtype=own, weak_type=False) for leaf, own in zip(x, dtypes, strict=True)
    ]


class Programs(NamedTuple):
    """Each takes the flat list of `params` last. `step` takes that of its inputs before them.

    `start` takes a row of each of the model's `tables` before them. `clock` takes the params only
    if the user's function does.
    """

    start: Program
    step: Program
    until: Program | None
    observe: Program
    clock: Program | None


@pytree
class Model:
    """`dtypes` are those of x. `causes` lists what can fail in any of the programs."""

    programs: Programs
    # It takes x and the params, once the steps are over.
    where: Program | None
    # What the snapshots after the first show of one x, if that differs, as a time average does.
    repeat: Program | None
    params: list[Array]
    inputs: list[Array]
    dtypes: tuple[np.dtype, ...] = static()
    causes: Causes = static()
    # Whether a replica that takes all the steps is unfinished.
    has_cap: bool = static()
    # The lengths of the tables that `start` reads by `starting_from`.
    tables: tuple[int, ...] = static()
    # For each leaf of x, whether it is the low word of a `DoubleWord`.
    low_words: tuple[bool, ...] = static()

    @property
    def stops(self) -> bool:
        """Whether a replica can end before it has taken all the steps."""
        return self.programs.until is not None or self.programs.clock is not None

    @property
    def clock_with_params(self) -> Program | None:
        """The clock if it takes the params after x, and else None."""
        clock = self.programs.clock
        return clock if clock is not None and len(clock.jaxpr.invars) > len(self.dtypes) else None

    @property
    def has_float_clock(self) -> bool:
        return self.programs.clock is not None and is_float(self.programs.clock.example.dtype)

    @property
    def x_types(self) -> list[Any]:
        pairs = zip(self.programs.start.example[1], self.dtypes, strict=True)
        return [jax.ShapeDtypeStruct(leaf.shape, dtype) for leaf, dtype in pairs]

    @property
    def seen_types(self) -> Seen:
        observe = self.programs.observe
        return jax.tree.leaves(observe.example), BITS if possible_causes(observe) else None

    def _after(self, program: Program, failures: Array | None, case: Case, *given: Any) -> Replica:
        params = with_case(self.params, case)
        (state, x), own = run_noting_failures(program, self.causes, *given, params)
        state, x = as_carried(state, x, self.dtypes)
        if (until := self.programs.until) is not None and possible_causes(until):
            own = either(own, run_noting_failures(until, self.causes, x, params)[1])
        return Replica(state, x, either(failures, own), case)

    def start(self, state: State, case: Case) -> Replica:
        """A replica that is only analysed may have no rows in its `case`, and reads the first."""
        rows = [case.get(row_key(length), np.int32(0)) for length in self.tables]
        failures = jnp.uint32(0) if self.causes else None
        return self._after(self.programs.start, failures, case, state, rows)

    def inputs_at(self, time: Array) -> list[Array]:
        return [
            lax.dynamic_index_in_dim(x, time, keepdims=False, allow_negative_indices=False)
            for x in self.inputs
        ]

    def step(self, replica: Replica, inputs: list[Array]) -> Replica:
        state, x, failures, case = replica
        return self._after(self.programs.step, failures, case, state, x, inputs)

    def until(self, x: list[Array], case: Case) -> Array:
        if self.programs.until is None:
            return jnp.asarray(False)
        return self.programs.until(x, with_case(self.params, case))

    def reading(self, x: list[Array], params: list[Array]) -> Any:
        """The clock's time, which is one number or a `DoubleWord`."""
        clock = self.programs.clock
        assert clock is not None
        return clock([*x, *params][: len(clock.jaxpr.invars)])

    def clock(self, x: list[Array], case: Case) -> Any:
        return self.reading(x, with_case(self.params, case))

    def is_selected(self, x: list[Array], case: Case) -> Any:
        return self.where and self.where(x, with_case(self.params, case))

    def observe(self, x: list[Array], case: Case) -> Seen:
        params = with_case(self.params, case)
        values, failures = run_noting_failures(self.programs.observe, self.causes, x, params)
        return jax.tree.leaves(values), failures

    def observe_again(self, x: list[Array], case: Case) -> Any:
        return self.repeat and jax.tree.leaves(self.repeat(x, with_case(self.params, case)))

    def plain_loop(self, state: State, steps: int) -> tuple[Any, ...]:
        """After some steps: what `observe` and `until` give, x, and any clock. It is not fast."""

        def step(replica: Replica, time: Array) -> tuple[Replica, None]:
            new, ended = self.step(replica, self.inputs_at(time)), self.until(replica.x, {})
            if self.programs.clock is not None:  # so that the result is seen to depend on the clock
                ended |= jnp.isnan(self.clock(replica.x, {}).astype(np.float32))
            return new._replace(x=control.where_rows(ended, replica.x, new.x)), None

        replica = self.start(state, {})
        x = (control.scan(step, replica, jnp.arange(steps))[0] if steps else replica).x
        time = self.programs.clock and self.clock(x, {})
        return self.programs.observe(x, self.params), self.until(x, {}), x, time
