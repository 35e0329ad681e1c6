"""Finding the swept columns and the input series that a model never reads, as when misspelt."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..._core.findings import Kind, report
from ..._core.tracing import traced
from ..._programs.dataflow import inputs_reaching
from ..._programs.program import Program
from ..arguments.params import Params


def _only_numbers_rows(column: Any) -> bool:
    """Whether it is constant, or counts as a `range` does. In a grid its values repeat."""
    if (
        traced(column)
        or not isinstance(column, np.ndarray | jax.Array)
        or column.dtype.kind not in "iuf"
    ):
        return False
    values = np.unique(np.asarray(column))
    counts = column.dtype.kind != "f" or (len(values) > 2 and values[0] in (0, 1))
    return len(values) == 1 or (column.ndim == 1 and counts and bool((np.diff(values) == 1).all()))


def report_unread(
    option: str,
    columns: Mapping[Any, Any],
    read: Collection[Any],
    others: Collection[Any],
    is_table: bool,
) -> None:
    """For the `columns` of this `option`, of which some are `read`, as are some `others` of params.

    A table often has columns for other uses, so there only a likely misspelling is reported.
    """
    for name in (x for x in columns if x not in read):
        close = difflib.get_close_matches(
            str(name).lower(), [str(x).lower() for x in others], 1, 0.75
        )
        is_spare = _only_numbers_rows(columns[name]) or (is_table and bool(read))
        if close or not is_spare:
            meant = (x for x in others if [str(x).lower()] == close)
            hint = f"Did you mean {next(meant)!r}?" if close else "Check its name, or leave it out"
            report(
                Kind.DOUBTFUL_ARGUMENT,
                f"the model never reads {option}[{name!r}], so it changes nothing. {hint}",
            )


def last_inputs_read(programs: Sequence[Program | None], count: int, skip: int = 0) -> list[bool]:
    """Whether any of the `programs` reads each of its last `count` inputs, before `skip` others."""
    masks = (inputs_reaching(x)[::-1][skip : skip + count][::-1] for x in programs if x is not None)
    return list(map(any, zip(*masks, strict=True)))


def _names_read(params: Params, programs: Sequence[Program | None]) -> set[Any]:
    pairs = zip(params.leaves, last_inputs_read(programs, len(params.leaves)), strict=True)
    return {leaf.name for leaf, is_read in pairs if is_read} - {None}


def report_unread_sweep(params: Params, programs: Sequence[Program | None]) -> None:
    """Each of the `programs` takes the `params` last."""
    if params.is_swept:
        read = _names_read(params, programs)
        report_unread(
            "sweep", params.swept, read & {*params.swept}, read - {*params.swept}, params.is_table
        )


def report_unread_inputs(
    inputs: Any, params: Params, step: Program, programs: Sequence[Program | None]
) -> None:
    """`step` takes a row of the `Inputs`, and then the params."""
    if isinstance(columns := inputs.arrays and inputs.unflatten(inputs.arrays)[0], Mapping):
        are_read = last_inputs_read([step], len(inputs.arrays), len(params.leaves))
        flags = inputs.unflatten(are_read)[0]
        read = {
            name for name, x in flags.items() if any(jax.tree.leaves(x)) or not jax.tree.leaves(x)
        }
        report_unread("inputs", columns, read, _names_read(params, programs), inputs.is_table)
