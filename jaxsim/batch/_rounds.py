"""Whole replicas in compiled rounds, each of which gives every device a few chunks."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .._core import checks, limbs
from .._execution import control
from .._execution.compiling import compiled
from ._job import Job, Totals, combine, empty_totals, totals_of
from ._tally import Tally


def devices(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def spans_hosts(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def device_number(mesh: Mesh | None) -> Array:
    number = 0 if mesh is None else jax.lax.axis_index(mesh.axis_names)
    return jnp.asarray(number).astype(jnp.uint32)


class Round(NamedTuple):
    """Each device of `mesh` runs `turns` chunks of `size` replicas, one after another."""

    size: int
    turns: int
    mesh: Mesh | None
    traced: bool = False

    @property
    def share(self) -> int:
        return self.size * self.turns

    @property
    def width(self) -> int:
        return self.share * devices(self.mesh)

    def place(self, first: int, count: int) -> np.ndarray:
        """The limbs of the first replica, then the whole chunks wanted and the remainder."""
        return np.array([*limbs.constant(first), *divmod(count, self.size)], np.uint32)


def _on_device(job: Job, place: Array, rounds: Round) -> Totals:
    real, device = checks.float_dtype(), device_number(rounds.mesh)

    def chunk(turn: Array) -> tuple[Totals, Array]:
        index = device * rounds.turns + turn
        offset = limbs.multiply((index,), limbs.constant(rounds.size, 1), 2)
        used = jnp.select([index < place[2], index == place[2]], [np.uint32(rounds.size), place[3]])
        outcome = job.kernel(limbs.add((place[0], place[1]), offset), rounds.size)
        return totals_of(job, outcome, used.astype(jnp.int32)), used.astype(real)

    # Recomputed for a gradient, which would otherwise store every replica's intermediates.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(carry: tuple[Array, Totals]) -> tuple[tuple[Array, Totals], Any]:
        turn, totals = carry
        new, used = chunk(turn)
        weight = used / jnp.maximum(turn.astype(real) * rounds.size + used, 1)
        return (turn + 1, combine(totals, new, weight, jnp)), (new.values, new.sample)

    if rounds.turns == 1:
        return chunk(jnp.uint32(0))[0]
    start = (jnp.uint32(0), jax.tree.map(jnp.asarray, empty_totals(job, real, checks.int_dtype())))
    (_, totals), (values, sample) = control.scan(
        lambda carry, _: step(carry), start, length=rounds.turns
    )
    return totals._replace(
        values=jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), values),
        sample=jax.tree.map(operator.itemgetter(0), sample),
    )


def on_devices(
    function: Callable[..., Any], mesh: Mesh | None, traced: bool = False
) -> Callable[..., Any]:
    """`function(common, rows) -> (rows, report)`, with rows split and the reports stacked.

    Across hosts or in a `traced` round, every device gets all the reports.
    """
    gather = traced or spans_hosts(mesh)

    def on_device(common: Any, rows: Any) -> Any:
        rows, report = function(common, rows)
        if mesh is not None and gather:
            return rows, jax.lax.all_gather(report, mesh.axis_names)
        return rows, jax.tree.map(lambda leaf: leaf[None], report)

    if mesh is None:
        return on_device
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    out = (split, whole if gather else split)
    # Unchecked, so that a user's loop may start from a constant, as it can under vmap.
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=out, check_vma=False
    )


@compiled("rounds", runs_user_code=True)
def run_round(job: Job, place: Array, rounds: Round) -> Totals:
    """Each device's totals, along a new first axis."""

    def run(common: tuple[Job, Array], _: None) -> Any:
        return None, _on_device(*common, rounds)

    return on_devices(run, rounds.mesh, rounds.traced)((job, place), None)[1]


def in_rounds(job: Job, tally: Tally, end: int, rounds: Round) -> Iterator[None]:
    """Bring `tally` to `end` replicas, pausing after each round. Devices work one round ahead."""

    def launch(start: int) -> Totals | None:
        if start >= end:
            return None
        return run_round(job, rounds.place(start, min(rounds.width, end - start)), rounds)

    ahead = launch(tally.done)
    for start in range(tally.done, end, rounds.width):
        current, ahead = ahead, launch(start + rounds.width)
        tally.add_shares(current, min(rounds.width, end - start), rounds.share)
        yield


def in_one_round(job: Job, count: int, rounds: Round) -> Totals:
    """All the replicas, inside the caller's transformation."""
    if (job.edges or job.stops) and count > np.iinfo(checks.int_dtype()).max:
        what = "a histogram holds" if job.edges else "until works for"
        raise ValueError(f"under jit {what} at most 2**31 - 1 replicas, got {count}")
    checks.integer("the number of chunks under jit", -(-count // rounds.size), 1, 2**31 - 1)
    rounds = rounds._replace(turns=-(-count // (rounds.size * devices(rounds.mesh))), traced=True)
    shares = run_round(job, rounds.place(0, count), rounds)
    totals = jax.tree.map(operator.itemgetter(0), shares)
    for device in range(1, -(-count // rounds.share)):
        done = min((device + 1) * rounds.share, count)
        new = jax.tree.map(operator.itemgetter(device), shares)
        totals = combine(totals, new, 1 - device * rounds.share / done, jnp)
    values = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], shares.values)
    return totals._replace(values=values)
