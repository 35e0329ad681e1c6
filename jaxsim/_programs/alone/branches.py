"""The rule for a branch, which must not copy the large arrays that pass through it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._execution import control
from .memory import Memory, is_large
from .patches import Patched, merged

# A branch gives its writes to be made outside it, if they have at most so many elements.
_FEW = 64


class _Branch(NamedTuple):
    """A traced branch. It gives a result `packed`, or else just its writes to the array `under`."""

    closed: Any
    example: list[Any]
    under: list[Patched | None]
    # For each result, the operand that it has been made from in place, if there is one.
    sources: list[Array | None]

    def results(self, replaced: dict[int, Array]) -> list[Any]:
        """The arrays with these identities are `replaced`."""
        constants = [replaced.get(id(x), x) for x in self.closed.consts]
        found = jax.core.eval_jaxpr(self.closed.jaxpr, constants)
        return jax.tree.unflatten(jax.tree.structure(self.example), found)


def _traced(memory: Memory, run: Callable[[], list[Any]], operands: list[Any]) -> _Branch:
    outer = [Patched.of(x) for x in operands if is_large(x)]
    bases, writes = {id(x.base) for x in outer}, {id(y) for x in outer for y in x.writes}
    under: list[Patched | None] = []
    sources: list[Array | None] = []

    def given(result: Any) -> Any:
        x = Patched.of(result)
        old = tuple(y for y in x.writes if id(y) in writes)
        new = list(x.writes[len(old) :])
        is_patch = id(x.base) in bases and sum(y.runs.size for y in new) <= _FEW
        under.append(dataclasses.replace(x, writes=old) if is_patch else None)
        sources.append(next((y for y in memory.lineage(x) if id(y) in bases), None))
        return new if is_patch else memory.packed([result])[0]

    closed, example = jax.make_jaxpr(lambda: list(map(given, run())), return_shape=True)()
    return _Branch(closed, example, under, sources)


def _zeros(types: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)


def switch(
    memory: Memory,
    index: Array,
    runs: list[Callable[[], list[Any]]],
    operands: list[Any],
    types: list[Any],
) -> list[Any]:
    """`runs[index]()`. Those functions read the `operands`, and give results of these `types`."""
    branches = [_traced(memory, run, operands) for run in runs]
    under = list(zip(*(x.under for x in branches), strict=True))
    # If every branch only patches the same array, the results are the writes of them all.
    are_patched = [all(olds) and len({id(x.base) for x in olds}) == 1 for olds in under]

    def unified(number: int, replaced: dict[int, Array]) -> list[Any]:
        def one(place: int, x: Any) -> Any:
            if are_patched[place]:
                others = [_zeros(branch.example[place]) for branch in branches]
                return [*others[:number], x, *others[number + 1 :]]
            if (old := under[place][number]) is None:
                return x
            old = dataclasses.replace(old, base=replaced.get(id(old.base), old.base))
            return memory.packed([old.then(*x)])[0]

        found = branches[number].results(replaced)
        if any(olds[number] and not are_patched[i] for i, olds in enumerate(under)):
            # The writes that are made here must wait for the branch's reads, which lead to these.
            found = jax.tree.map(lambda x: x if is_large(x) else memory.read(x), found)
        return [one(*x) for x in enumerate(found)]

    # No two results can take over the same array.
    takers = {
        id(x): (place, x)
        for branch in branches
        for place, x in enumerate(branch.sources)
        if x is not None and not are_patched[place]
    }
    sources = dict(takers.values())
    if not sources:
        found = lax.switch(index, [functools.partial(unified, i, {}) for i in range(len(runs))])
    else:
        # XLA copies an array that two branches update. So each is a loop of at most one iteration.
        found = _zeros(jax.eval_shape(functools.partial(unified, 0, {})))
        for place, x in zip(sources, memory.before_loop(list(sources.values())), strict=True):
            found[place] = x
        for number in range(len(runs)):

            def taken(old: list[Any], number: int = number) -> list[Any]:
                return unified(number, {id(x): old[i].reshape(x.shape) for i, x in sources.items()})

            found = control.once_if(index == np.int32(number), taken, found)
    if any(map(is_large, operands)):
        memory.read_by(jax.tree.leaves(found))
    return [
        merged([old.then(*own) for old, own in zip(under[i], x, strict=True)], index)
        if are_patched[i]
        else memory.unpacked([x], [Patched(sources[i], y.shape) if i in sources else y])[0]
        for i, (x, y) in enumerate(zip(found, types, strict=True))
    ]
