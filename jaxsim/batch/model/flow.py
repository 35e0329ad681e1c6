"""What reaches each leaf of a replica's result, for a single function as for a stepped model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from ..._core.checks import is_float
from ..._programs.dataflow import NO_LABELS, Labels, passed_on
from ..._programs.digest import digest_of_derivatives
from ..._programs.program import Program

# The label of the replica's state. That of a parameter is its place in the flat list of `params`,
# and the input series are numbered on from there.
STATE = "state"
# Gives the labels of a program's outputs from those of its inputs.
Through = Callable[[Program, list[Labels]], list[Labels]]


class Traced(Protocol):
    """The user's functions as programs."""

    @property
    def programs(self) -> Sequence[Program | None]: ...

    def labels(self, through: Through) -> list[Labels]:
        """The labels of each leaf of the result."""


def numbered(start: int, count: int) -> list[Labels]:
    return [frozenset([i]) for i in range(start, start + count)]


def state_labels(program: Program, others: int) -> list[Labels]:
    """For the state of a `program` that takes so many `others` after it.

    A state's only boolean says whether it is valid, which is not random.
    """
    leaves = program.jaxpr.invars[: len(program.jaxpr.invars) - others]
    return [NO_LABELS if x.aval.dtype == bool else NO_LABELS | {STATE} for x in leaves]


class Function(NamedTuple):
    """The function of `replicate`, which takes a state and so many `params`, and its `where`."""

    program: Program
    params: int
    where: Program | None

    @property
    def programs(self) -> Sequence[Program]:
        return [self.program] if self.where is None else [self.program, self.where]

    def labels(self, through: Through) -> list[Labels]:
        state = state_labels(self.program, self.params)
        return through(self.program, state + numbered(0, self.params))


def derivative_digest(traced: Traced, places: Sequence[int]) -> str:
    """A hash of the pathwise derivatives in the parameters at these `places`."""
    moving: dict[Program, list[bool]] = {}

    def through(program: Program, inputs: list[Labels]) -> list[Labels]:
        pairs = zip(program.jaxpr.invars, inputs, strict=True)
        moving[program] = [
            is_float(x.aval.dtype) and not own.isdisjoint(places) for x, own in pairs
        ]
        return passed_on(program, inputs)

    traced.labels(through)
    return digest_of_derivatives(list(moving), list(moving.values()))
