"""The simple random walk."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .. import batch
from .._core import checks
from .._core.parameters import PROBABILITY, Parameters
from .._core.pytree import pytree, static
from .._core.tracing import traced
from .._execution import plan
from ..generators._bits import Bits
from ..generators._state import State, check_state
from ..laws._bernoulli import is_below
from ._stretches import Experiment, Stretches, choices_per_uniform, draws_in_a_slice
from ._walk_runs import Chances, Walker, Walks


@pytree
class Walk:
    """What `walk` returns.

    Attributes:
        final: The last positions, of shape (walkers, dim).
        maximum: The greatest value of each coordinate, the start included, of the same shape.
        paths: Every position, of shape (walkers, steps + 1, dim), or None.
        p: The probability of a step up.
        steps: The number of steps.

    Examples:
        >>> import jaxsim as js
        >>> js.experiments.walk(js.seed(0), walkers=3, steps=10, p=1.0)[1].maximum.shape
        (3, 1)
    """

    final: Array
    maximum: Array
    paths: Array | None
    p: Array
    steps: int = static()


def step_on_a_line(bits: Bits, chances: Chances) -> Array:
    """+1 or -1, with these chances."""
    return jnp.where(is_below(bits, *chances), 1, -1).astype(jnp.int32)


def step_to_a_neighbour(choice: Array, axis: Array) -> Array:
    """The move along `axis`: choice 2j goes up along axis j, and choice 2j + 1 goes down."""
    return (choice == 2 * axis).astype(jnp.int32) - (choice == 2 * axis + 1).astype(jnp.int32)


def prepare(
    state: State, options: batch.Options, *, walkers: int, steps: int, dim: int, p: Any, paths: bool
) -> Experiment:
    """Check the arguments of `walk`, and choose how to draw its steps."""
    check_state(state)
    walkers = checks.integer("walkers", walkers, 1, checks.MAX_DRAWS)
    steps = checks.integer("steps", steps, 0, 2**30)
    dim, paths = checks.integer("dim", dim, 1, 2**20), checks.flag("paths", paths)
    given = Parameters(checks.float_dtype())
    chance = given.scalar("p", p, PROBABILITY)
    ok = given.ok
    if dim > 1:
        ok &= checks.require(chance == 0.5, "p must be 0.5 unless dim is 1, got {p}", p=chance)

    per_uniform = choices_per_uniform(state, 2 * dim, 16) if dim > 1 else 1
    single = Walker(step_on_a_line, step_to_a_neighbour, steps, dim, per_uniform, paths)
    simulation = Walks(None, single)
    if dim == 1 and state.divisible and (traced(chance) or chance == 0.5):
        fair = dataclasses.replace(single, per_uniform=64)
        simulation = Walks(fair, single if traced(chance) else None)

    ends: Any = jax.ShapeDtypeStruct((dim,), checks.int_dtype())
    path: Any = jax.ShapeDtypeStruct((steps + 1, dim), ends.dtype) if paths else None
    width, sizes = dim * (steps + 1 if paths else 8), plan.current()
    # Some generators are slow to reach each walker's stretch, so long walks start fewer at a time.
    at_once = max(16 * draws_in_a_slice() // (dim * steps + 1), sizes.slots)
    return Experiment(
        # The length is the same for every p, so that a traced p gives what a concrete one does.
        Stretches(state, ((chance, given.complement("p")), ok), simulation, single.uniforms),
        walkers,
        options,
        example=(ends, ends, path),
        result=lambda values: Walk(*values, jnp.asarray(chance), steps),  # type: ignore[call-arg]
        chunk=max(min(sizes.chunk_elements // (2 * width), at_once), 1),
        # Paths are made in one piece, and their memory keeps them short.
        draws=0 if paths else (simulation.fair or single).uniforms * dim * per_uniform,
        settings={"run": "walk", "steps": steps, "dim": dim, "p": chance},
    )


@plan.follows_mesh
def walk(
    state: State,
    *,
    walkers: int,
    steps: int,
    dim: int = 1,
    p: ArrayLike = 0.5,
    paths: bool = False,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: batch.FilePath | None = None,
) -> tuple[State, Walk]:
    """Run simple random walks from the origin of a lattice.

    Each step goes to one of the `2 * dim` neighbours. Without `paths`, memory does not grow with
    the steps.

    Args:
        state: The generator's state.
        walkers: How many independent walks to run.
        steps: The number of steps in each.
        dim: The number of dimensions.
        p: In one dimension, the probability that a step is +1. It may be traced.
        paths: Whether to keep every position. That does not change the walks.
        chunk: How many a device runs at a time; see `jaxsim.replicate`.
        mesh: The devices to spread the work over; see `jaxsim.replicate`.
        progress: Whether to show a progress bar.
        checkpoint: A path to save to and resume from; see `jaxsim.replicate`.

    Returns:
        A state that shares nothing with the walks, and a `Walk`.

    Raises:
        ValueError: If an argument is outside its range, or the checkpoint is of another run.

    Examples:
        >>> import jaxsim as js
        >>> state, result = js.experiments.walk(js.seed(0), walkers=3, steps=10, p=1.0)
        >>> result.final.tolist()
        [[10], [10], [10]]
    """
    options = batch.Options.of(chunk, mesh, progress, checkpoint)
    return prepare(state, options, walkers=walkers, steps=steps, dim=dim, p=p, paths=paths).run()
