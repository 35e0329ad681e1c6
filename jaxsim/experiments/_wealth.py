"""The wealth exchange: each minute every agent gives one unit to an agent chosen at random."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .._core import checks, control
from .._core.parameters import numeric, whole
from .._core.pytree import pytree, static
from ..batch import _engine
from ..generators._state import State, check_state
from ._blocks import choices, choices_per_uniform, run_blocks
from ._inequality import count_in_debt, gini, share_above, top_share
from ._wealth_law import WealthLaw, wealth_law

_TILE = 2**15  # uniforms drawn at a time
_GIFTS = 6400  # in one minute of a chunk, so that its wealth stays in the nearest cache


@pytree
class Wealth:
    """`final` is [replicas, agents], and `snapshots` is [replicas, times, agents] or None.

    The figures have one value for each replica, and are worked out when asked for.
    """

    final: Array
    initial: Array
    snapshots: Array | None
    times: Array | None
    steps: int = static()
    debt: bool = static()

    @property
    def above_start(self) -> Array:
        """The share of agents who end with more than they had."""
        return share_above(self.final, self.initial)

    @property
    def top_10(self) -> Array:
        return top_share(self.final, 0.1)

    @property
    def top_20(self) -> Array:
        return top_share(self.final, 0.2)

    @property
    def in_debt(self) -> Array:
        """The number of agents below zero."""
        return count_in_debt(self.final)

    @property
    def gini(self) -> Array:
        return gini(self.final)

    @property
    def theory(self) -> WealthLaw:
        """The law of one agent's wealth, and the figures that it predicts. Not under jit."""
        return wealth_law(np.asarray(self.initial), self.steps, self.debt)


@dataclasses.dataclass(frozen=True)
class _Exchange:
    """An agent's uniform names its recipients for `per_uniform` minutes running."""

    steps: int
    per_uniform: int
    debt: bool

    def __call__(self, states: State, initial: Array, times: Array | None, ok: Array) -> Any:
        agents, size = len(initial), len(states.valid)
        rows = max(min(_TILE // (agents * size), self.steps // 64), 1)
        minutes, width = rows * self.per_uniform, 32 // self.per_uniform
        own = jnp.arange(agents * size, dtype=jnp.int32)
        replica = own % size
        # Ones, which XLA would write anew each minute if it knew them.
        gifts = jnp.tile(states.valid, agents).astype(initial.dtype)

        def stretch(carry: Any) -> Any:
            states, time, wealth, history, fits = carry
            # Drawn outside the loop that scatters, where the cipher would not vectorise.
            states, bits = states.draw_each((rows, agents))
            digits = enumerate(choices(bits, agents, self.per_uniform))
            packed = jnp.asarray(sum(digit << width * i for i, digit in digits))

            # Everyone pays each minute, so `credit` leaves the payments out until the end of the
            # stretch. An agent who must not give pays itself.
            def minute(carry: Any) -> Any:
                paid, credit, history = carry
                row, field = jnp.divmod(paid.astype(jnp.uint32), self.per_uniform)
                chosen = packed[row].ravel() >> field * width & np.uint32(2**width - 1)
                gives = (time + paid < self.steps) & (self.debt or credit > paid)
                recipient = jnp.where(gives, chosen.astype(jnp.int32) * size + replica, own)
                credit = credit.at[recipient].add(
                    gifts, mode="promise_in_bounds", wrap_negative_indices=False
                )
                if times is not None:
                    # The next snapshot is overwritten until its time has come.
                    slot = jnp.searchsorted(times, time + paid, "right", method="scan_unrolled")
                    history = lax.dynamic_update_index_in_dim(history, credit - paid - 1, slot, 0)
                return paid + 1, credit, history

            fits &= wealth <= np.iinfo(wealth.dtype).max - minutes * agents
            _, credit, history = control.repeat(minutes, minute, (zero, wealth, history))
            return states, time + minutes, credit - minutes, history, fits

        zero, start = jnp.zeros((), initial.dtype), jnp.repeat(initial, size)
        history = None if times is None else jnp.tile(start[None], (len(times) + 1, 1))
        carry = (states, zero, start, history, jnp.ones_like(start, bool))
        *_, final, history, fits = control.repeat(-(-self.steps // minutes), stretch, carry)
        fits = fits.reshape(agents, size).all(0)

        def by_replica(x: Array) -> Array:
            x = jnp.moveaxis(x.reshape(*x.shape[:-1], agents, size), -1, 0)
            return checks.mark(x, ok & states.valid & fits)

        return by_replica(final), None if history is None else by_replica(history[:-1]), fits


def _times(snapshots: Any, steps: int) -> np.ndarray | None:
    if snapshots is None:
        return None
    if control.traced(snapshots):
        raise TypeError("snapshots must be concrete, got a traced value; make it static")
    if not np.ndim(snapshots):
        count = checks.integer("snapshots", snapshots, 1, min(max(steps, 1), 2**24))
        return (np.arange(1, count + 1, dtype=np.int64) * steps // count).astype(checks.int_dtype())
    given = numeric("snapshots", snapshots)
    times, _ = whole("each time in snapshots", given, 0, steps, checks.int_dtype())
    if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
        raise ValueError(f"snapshots must be a count, or times that rise, got {snapshots!r}")
    return times


def wealth(
    state: State,
    *,
    agents: int = 100,
    initial: ArrayLike = 100,
    steps: int = 10_000,
    replicas: int = 1,
    debt: bool = True,
    snapshots: int | Sequence[int] | None = None,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: _engine.FilePath | None = None,
) -> tuple[State, Wealth]:
    """Run the exchange for `steps` minutes. An agent may give to itself, and all give at once.

    Without `debt`, an agent who has nothing at the start of a minute gives nothing. `initial` is
    a whole number, or one for each agent. `snapshots` is a list of times, or how many to space
    evenly up to the end. The last four arguments are those of `replicate`.

    >>> import jaxsim as js
    >>> state, result = js.experiments.wealth(js.seed(0), steps=500, replicas=2)
    >>> result.final.sum(1).tolist()
    [10000, 10000]
    """
    check_state(state)
    agents = checks.integer("agents", agents, 1, 2**28)
    steps = checks.integer("steps", steps, 0, 2**30 - 1)
    replicas = checks.integer("replicas", replicas, 1, checks.MAX_DRAWS)
    debt, dtype = checks.flag("debt", debt), checks.int_dtype()
    how = _engine.options(chunk, mesh, progress, checkpoint)
    if how.chunk is not None:
        checks.integer("chunk times agents", min(how.chunk, replicas) * agents, 1, 2**28)
    limit = np.iinfo(dtype).max // 2
    name = "initial" if debt else "initial (without debt)"
    amounts, ok = whole(name, numeric("initial", initial), -limit * debt, limit, dtype)
    if amounts.shape not in ((), (agents,)):
        raise ValueError(
            f"initial must be one number or {agents}, one an agent, got shape {amounts.shape}"
        )
    start, times = jnp.broadcast_to(amounts, (agents,)), _times(snapshots, steps)

    fields = min(32 // max((agents - 1).bit_length(), 1), 4)  # recipients that fit in a word
    exchange = _Exchange(steps, choices_per_uniform(state, agents, fields), debt)
    history = None if times is None else jax.ShapeDtypeStruct((len(times), agents), dtype)
    state, (final, history, fits) = run_blocks(
        state,
        exchange,
        (start, times, jnp.all(ok)),
        replicas,
        how,
        length=-(-steps // exchange.per_uniform) * agents,
        example=(jax.ShapeDtypeStruct((agents,), dtype), history, jax.ShapeDtypeStruct((), bool)),
        chunk=max(min(_GIFTS, 2**29 // (steps + 1)) // agents, 1),
        settings={
            "run": "wealth",
            "agents": agents,
            "initial": amounts,
            "steps": steps,
            "debt": debt,
            "snapshots": times,
        },
    )
    checks.require(fits, f"an agent's wealth overflows {dtype.name}; set JAX_ENABLE_X64=1")
    return state, Wealth(
        final, start, history, None if times is None else jnp.asarray(times), steps, debt
    )
