"""The simple random walk."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike

from .._core import checks, control
from .._core.parameters import PROBABILITY, Parameters
from .._core.pytree import pytree, static
from ..batch import _engine
from ..generators._bits import Bits
from ..generators._state import State, check_state
from ..samplers._uniform import is_below
from . import _strides
from ._blocks import choices, choices_per_uniform, run_blocks

_TILE = 2**15  # elements worked on at a time


@pytree
class Walk:
    """`final` and `maximum` are [walkers, dim]; `paths` is [walkers, steps + 1, dim] or None.

    `maximum` is the greatest value of each coordinate, the start included.
    """

    final: Array
    maximum: Array
    paths: Array | None
    p: Array
    steps: int = static()


# The final positions, the maxima and the paths.
_Outcome = tuple[Array, Array, Array | None]


@dataclasses.dataclass(frozen=True)
class _Walker:
    """A walk that takes `per_uniform` steps from each uniform. Arrays end in [dim, walker]."""

    steps: int
    dim: int
    per_uniform: int
    paths: bool

    @property
    def uniforms(self) -> int:
        return -(-self.steps // self.per_uniform)

    def _moves(self, bits: Bits, p: Array) -> list[Array]:
        if self.dim == 1:
            return [jnp.where(is_below(bits, p), 1, -1).astype(jnp.int32)]
        # Choice 2j goes up along axis j, and choice 2j + 1 goes down.
        up = 2 * jnp.arange(self.dim, dtype=jnp.uint32)[None, :, None]
        return [
            (choice == up).astype(jnp.int32) - (choice == up + 1).astype(jnp.int32)
            for choice in choices(bits, 2 * self.dim, self.per_uniform)
        ]

    def _strides(self, bits: Bits, left: Array, p: Array) -> Array:
        """One for each uniform, of which `left` steps are still wanted."""
        if self.per_uniform == 64:
            first = _strides.of_word(~bits.high, jnp.clip(left, 0, 32))
            return _strides.follow(first, _strides.of_word(~bits.low, jnp.clip(left - 32, 0, 32)))
        moves = self._moves(bits, p)
        return _strides.of_steps([jnp.where(i < left, move, 0) for i, move in enumerate(moves)])

    def _ends(self, states: State, p: Array) -> tuple[Array, Array]:
        size = len(states.valid)
        wanted = min(max(_TILE // (size * self.dim), 8), _strides.MAX_STEPS // self.per_uniform)
        rows = 1 << min(wanted.bit_length() - 1, (self.uniforms - 1).bit_length())
        taken = self.per_uniform * jnp.arange(rows, dtype=jnp.int32)[:, None, None]

        def stretch(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
            states, left, position, maximum = carry
            states, bits = states.draw_each((rows, 1))
            move, peak = _strides.unpack(_strides.chain(self._strides(bits, left - taken, p)))
            left -= rows * self.per_uniform
            return states, left, position + move, jnp.maximum(maximum, position + peak)

        origin = jnp.zeros((self.dim, size), jnp.int32)
        start = (states, jnp.int32(self.steps), origin, origin)
        return control.repeat(-(-self.uniforms // rows), stretch, start)[2:]

    def _paths(self, states: State, p: Array) -> Array:
        bits = control.stored(lambda: states.draw_each((self.uniforms, 1))[1])
        if self.per_uniform == 64:
            place = jnp.arange(64, dtype=jnp.uint32)[None, :, None, None]
            word = jnp.where(place < 32, bits.high[:, None], bits.low[:, None])
            moves = 1 - 2 * (word << (place & 31) >> 31).astype(jnp.int32)
        else:
            moves = jnp.stack(self._moves(bits, p), 1)
        moves = moves.reshape(-1, *moves.shape[2:])[: self.steps]
        return jnp.cumsum(jnp.pad(moves, ((1, 0), (0, 0), (0, 0))), 0, jnp.int32)

    def walk(self, states: State, p: Array) -> _Outcome:
        if self.paths:
            paths = self._paths(states, p)
            return paths[-1], paths.max(0), paths
        return *self._ends(states, p), None


@dataclasses.dataclass(frozen=True)
class _Simulation:
    """`fair` serves where p is one half and `biased` elsewhere; one that cannot is None."""

    fair: _Walker | None
    biased: _Walker | None

    def __call__(self, states: State, p: Array, ok: Array) -> _Outcome:
        fair, biased = self.fair, self.biased
        if fair and biased:
            walk = control.branch(
                p == 0.5, lambda: fair.walk(states, p), lambda: _blank(fair, states)
            )
            walk = control.branch(
                p != 0.5,
                lambda: jax.tree.map(
                    lambda a, b: jnp.where(p == 0.5, a, b), walk, biased.walk(states, p)
                ),
                lambda: walk,
            )
        else:
            walk = (fair or biased).walk(states, p)  # type: ignore[union-attr]
        return jax.tree.map(
            lambda x: checks.mark(
                jnp.moveaxis(x, -1, 0).astype(checks.int_dtype()), ok & states.valid
            ),
            walk,
        )


def _blank(walker: _Walker, states: State) -> _Outcome:
    ends = jnp.zeros((walker.dim, len(states.valid)), jnp.int32)
    paths = jnp.broadcast_to(ends, (walker.steps + 1, *ends.shape)) if walker.paths else None
    return ends, ends, paths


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
    checkpoint: _engine.FilePath | None = None,
) -> tuple[State, Walk]:
    """Walks from the origin, each step to one of the 2 `dim` neighbours.

    In one dimension a step is +1 with probability `p`, which may be traced. Without `paths`,
    memory does not grow with `steps`. The last four arguments are those of `replicate`.

    >>> import jaxsim as js
    >>> state, result = js.experiments.walk(js.seed(0), walkers=3, steps=10, p=1.0)
    >>> result.final.tolist()
    [[10], [10], [10]]
    """
    check_state(state)
    walkers = checks.integer("walkers", walkers, 1, checks.MAX_DRAWS)
    steps = checks.integer("steps", steps, 0, 2**30)
    dim, paths = checks.integer("dim", dim, 1, 2**20), checks.flag("paths", paths)
    how = _engine.options(chunk, mesh, progress, checkpoint)
    given = Parameters(checks.float_dtype())
    chance = given.scalar("p", p, PROBABILITY)
    ok = given.ok
    if dim > 1:
        ok &= checks.require(chance == 0.5, "p must be 0.5 unless dim is 1, got {p}", p=chance)

    single = _Walker(steps, dim, choices_per_uniform(state, 2 * dim, 16) if dim > 1 else 1, paths)
    simulation = _Simulation(None, single)
    if dim == 1 and state.divisible and (control.traced(chance) or chance == 0.5):
        fair = dataclasses.replace(single, per_uniform=64)
        simulation = _Simulation(fair, single if control.traced(chance) else None)

    ends: Any = jax.ShapeDtypeStruct((dim,), checks.int_dtype())
    path: Any = jax.ShapeDtypeStruct((steps + 1, dim), ends.dtype) if paths else None
    width = dim * (steps + 1 if paths else 8)
    state, outcome = run_blocks(
        state,
        simulation,
        (chance, ok),
        walkers,
        how,
        # The same for every p, so that a traced p gives what a concrete one does.
        length=single.uniforms,
        example=(ends, ends, path),
        chunk=max(min(2**18 // width, 2**31 // (dim * steps + 1)), 1),
        settings={"run": "walk", "steps": steps, "dim": dim, "p": chance},
    )
    return state, Walk(*outcome, jnp.asarray(chance), steps)  # type: ignore[call-arg]
