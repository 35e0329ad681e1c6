"""The wealth exchange: each minute every agent gives one unit to an agent chosen at random."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .. import batch
from .._core import checks
from .._core.guest import as_guest
from .._core.parameters import numeric, whole
from .._core.pytree import pytree, static
from .._execution import control, plan
from ..generators._state import State, check_state
from ._inequality import count_in_debt, gini, share_above, top_share
from ._stretches import Experiment, Stretches
from ._wealth_runs import Exchanges, minutes_per_uniform
from ._wealth_theory import WealthLaw, wealth_law

# The wealth of so many agents stays in a CPU's nearest cache.
_CACHED_AGENTS = 6400


@pytree
class Wealth:
    """What `wealth` returns.

    Its properties, such as `gini`, have one value for each replica and are computed when they are
    asked for.

    Attributes:
        final: The last wealth, of shape (replicas, agents).
        initial: Each agent's wealth at the start.
        snapshots: The wealth at each of the `times`, of shape (replicas, times, agents), or None.
        times: The minutes of the snapshots, or None.
        steps: The number of minutes.
        debt: Whether wealth could be negative.

    Examples:
        >>> import jaxsim as js
        >>> result = js.experiments.wealth(js.seed(0), steps=500, replicas=2)[1]
        >>> result.final.shape
        (2, 100)
    """

    final: Array
    initial: Array
    snapshots: Array | None
    times: Array | None
    steps: int = static()
    debt: bool = static()

    @property
    @as_guest
    def above_start(self) -> Array:
        """The share of agents who end with more than they had."""
        return share_above(self.final, self.initial)

    @property
    @as_guest
    def top_10(self) -> Array:
        """The share of all wealth that the richest tenth hold."""
        return top_share(self.final, 0.1)

    @property
    @as_guest
    def top_20(self) -> Array:
        """The share of all wealth that the richest fifth hold."""
        return top_share(self.final, 0.2)

    @property
    @as_guest
    def in_debt(self) -> Array:
        """The number of agents below zero."""
        return count_in_debt(self.final)

    @property
    @as_guest
    def gini(self) -> Array:
        """The Gini coefficient."""
        return gini(self.final)

    @property
    @as_guest
    def theory(self) -> WealthLaw:
        """The distribution of an agent's wealth, and the expected figures. It is not for jit."""
        return wealth_law(np.asarray(self.initial), self.steps, self.debt)


def minute(income: Array, paid: Array, chosen: Array, own: Array, gift: Array, debt: bool) -> Array:
    """All at once, each agent gives to the one it has `chosen`; without debt, to itself if broke.

    All pay every minute, so wealth is `income`, the start and the gifts received, less `paid`.
    """
    wealth = income - paid
    recipient = chosen if debt else jnp.where(wealth > 0, chosen, own)
    return control.scatter(income, recipient, gift, "promise_in_bounds", add=True)


def prepare(
    state: State,
    options: batch.Options,
    *,
    agents: int,
    initial: Any,
    steps: int,
    replicas: int,
    debt: bool,
    snapshots: Any,
) -> Experiment:
    """Check the arguments of `wealth`, and choose how to draw its recipients."""
    check_state(state)
    agents = checks.integer("agents", agents, 1, 2**28)
    steps = checks.integer("steps", steps, 0, 2**30 - 1)
    replicas = checks.integer("replicas", replicas, 1, checks.MAX_DRAWS)
    debt, dtype = checks.flag("debt", debt), checks.int_dtype()
    if options.chunk is not None:
        checks.integer("chunk times agents", min(options.chunk, replicas) * agents, 1, 2**28)
    limit = np.iinfo(dtype).max // 2
    name = "initial" if debt else "initial (without debt)"
    amounts, ok = whole(name, numeric("initial", initial), -limit * debt, limit, dtype)
    if amounts.shape not in ((), (agents,)):
        raise ValueError(
            f"initial must be one number or {agents}, one an agent, got shape {amounts.shape}"
        )
    start, times = jnp.broadcast_to(amounts, (agents,)), batch.snapshot_times(snapshots, steps)

    sizes = plan.current()
    exchange = Exchanges(minute, steps, minutes_per_uniform(state, agents), debt)
    history = None if times is None else jax.ShapeDtypeStruct((len(times), agents), dtype)

    def result(values: tuple[Array, Array | None, Array]) -> Wealth:
        final, history, fits = values
        checks.require(fits, f"an agent's wealth overflows {dtype.name}; set JAX_ENABLE_X64=1")
        return Wealth(
            final, start, history, None if times is None else jnp.asarray(times), steps, debt
        )

    length = -(-steps // exchange.per_uniform) * agents
    settings = {"agents": agents, "initial": amounts, "steps": steps, "debt": debt}
    return Experiment(
        Stretches(state, (start, times, jnp.all(ok)), exchange, length),
        replicas,
        options,
        example=(jax.ShapeDtypeStruct((agents,), dtype), history, jax.ShapeDtypeStruct((), bool)),
        result=result,
        chunk=max((_CACHED_AGENTS if sizes.on_cpu else sizes.chunk_elements // 4) // agents, 1),
        draws=agents * steps,
        settings={"run": "wealth", **settings, "snapshots": times},
    )


@plan.follows_mesh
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
    checkpoint: batch.FilePath | None = None,
) -> tuple[State, Wealth]:
    """Run the wealth exchange, in which each agent gives 1 to a random agent every minute.

    All give at once, and an agent may give to itself.

    Args:
        state: The generator's state.
        agents: The number of agents.
        initial: The wealth at the start: a whole number, or one for each agent.
        steps: The number of minutes.
        replicas: How many independent economies to run.
        debt: Whether wealth may be negative. If not, an agent who has nothing at the start of a
            minute gives nothing.
        snapshots: A list of minutes at which to keep the wealth, or how many to space evenly up to
            the end.
        chunk: How many a device runs at a time; see `jaxsim.replicate`.
        mesh: The devices to spread the work over; see `jaxsim.replicate`.
        progress: Whether to show a progress bar.
        checkpoint: A path to save to and resume from; see `jaxsim.replicate`.

    Returns:
        A state that shares nothing with the replicas, and a `Wealth`.

    Raises:
        ValueError: If an argument is outside its range, or the checkpoint is of another run.

    Examples:
        >>> import jaxsim as js
        >>> state, result = js.experiments.wealth(js.seed(0), steps=500, replicas=2)
        >>> result.final.sum(1).tolist()
        [10000, 10000]
    """
    model = {"agents": agents, "initial": initial, "steps": steps, "replicas": replicas}
    options = batch.Options.of(chunk, mesh, progress, checkpoint)
    return prepare(state, options, **model, debt=debt, snapshots=snapshots).run()  # type: ignore[arg-type]
