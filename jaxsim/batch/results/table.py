"""A result as a short table of text."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ..._core.guest import as_guest
from .axes import Axes, estimates_of, name_of

_MOST_LINES = 48


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The error with two digits, and the value to the same place."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.7g}", f"{error:.2g}"
    place = math.floor(math.log10(error)) - 1
    if place >= -9 and abs(value) < 1e12:
        return f"{value:.{max(-place, 0)}f}", f"{error:.{max(-place, 0)}f}"
    digits = min(max(math.floor(math.log10(abs(value) or error)) - place, 1), 15)
    return f"{value:.{digits}e}", f"{error:.1e}"


def _entries(result: Any, axes: Axes) -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    """The name of each estimate and of its leaf, its values and their errors.

    Those with a line for each level come last, so that they cannot crowd out the others.
    """
    printed = (x for x in estimates_of(result) if x.printed_as is not None)
    for listed in sorted(printed, key=lambda x: x.per_level):
        name = f"{listed.printed_as} {'' if listed.key is None else listed.key}".strip()
        for (at, value), error in zip(
            jax.tree.leaves_with_path(listed.value), jax.tree.leaves(listed.stderr), strict=True
        ):
            value, error = np.asarray(value), np.asarray(error)
            if listed.per_level and axes.levels is not None:
                for i, level in enumerate(axes.levels):
                    yield f"{name} {level:g}", name_of(at), value[..., i], error[..., i]
            else:
                yield name, name_of(at), value, error


def _place(index: tuple[int, ...], axes: Axes, label: Callable[[int], str]) -> str:
    parts = []
    for name, i in zip(axes.names, index, strict=False):
        if name == "time" and axes.times is not None:
            parts.append(
                f"{'time' if axes.times.dtype.kind == 'f' else 'step'} {axes.times[i]:.10g}"
            )
        else:
            parts.append(label(i) if name == "sweep" else f"member {i}")
    return ", ".join(parts)


def _lines(
    entry: tuple[str, str, np.ndarray, np.ndarray],
    axes: Axes,
    label: Callable[[int], str],
    most: int,
) -> list[list[str]]:
    """Up to `most` elements from the start and the end. Of long rows, only the last is shown."""
    name, leaf, values, errors = entry
    rows = math.prod(values.shape[: len(axes.leading)])
    stride = values.size // rows if rows > 1 and values.size > most else 1
    size, head = values.size // stride, most // 2
    chosen = range(size) if size <= most else [*range(head), None, *range(size - most + head, size)]
    lines = []
    for flat in chosen:
        if flat is None:
            lines += [["...", "", "", "", ""]] * bool(head)
            continue
        index = tuple(map(int, np.unravel_index((flat + 1) * stride - 1, values.shape)))
        if name == "difference" and axes.sweep and rows > 1 and not index[axes.batch]:
            continue  # row 0 less itself
        own = str(list(index[len(axes.names) :])) if len(index) > len(axes.names) else ""
        numbers = _rounded(values[index].item(), errors[index].item())
        lines.append([name, leaf + own, _place(index, axes, label), *numbers])
    return lines


def aligned(lines: Sequence[Sequence[str]], texts: int) -> list[str]:
    """A table whose first columns are `texts`. A column with only a title is left out."""
    columns = [(i, x) for i, x in enumerate(zip(*lines, strict=True)) if any(x[1:])]
    cells = [[(y.ljust if i < texts else y.rjust)(max(map(len, x))) for y in x] for i, x in columns]
    return ["  ".join(line).rstrip() for line in zip(*cells, strict=True)]


@as_guest
def table_of(result: Any) -> str:
    kind, leaves = type(result).__name__, jax.tree.leaves(result)
    concrete = (np.ndarray, np.generic, int, float, jax.Array)
    if not jax.tree.leaves(result.mean) or any(
        isinstance(x, jax.core.Tracer) or not isinstance(x, concrete) for x in leaves
    ):
        fields = (f"{x.name}={getattr(result, x.name)!r}" for x in dataclasses.fields(result))
        return f"{kind}({', '.join(fields)})"
    axes = Axes.of(result)
    entries, label = list(_entries(result, axes)), axes.row_labels()
    most = min(max(_MOST_LINES // len(entries), 1), 10)
    lines = [["estimate", "of", "at", "value", "stderr"]]
    lines += [line for entry in entries[:_MOST_LINES] for line in _lines(entry, axes, label, most)]

    title = f"{kind} of {result.count:,} replica{'s' * (result.count != 1)}"
    if axes.sweep:
        title += f" in each of {len(next(iter(axes.sweep.values()))):,} rows"
    counts = {name: getattr(result, name, None) for name in ("selected", "unfinished", "failed")}
    counts["invalid"] = max(np.max(x, initial=0) for x in jax.tree.leaves(result.invalid))
    footer = ", ".join(f"{name} {int(np.sum(x)):,}" for name, x in counts.items() if x is not None)
    more = [f"and {len(entries) - _MOST_LINES:,} more"] if len(entries) > _MOST_LINES else []
    if hidden := [x.field for x in estimates_of(result) if x.printed_as is None]:
        more.append(f"not shown: {', '.join(hidden)}")
    if kinds := [x.kind for x in result.findings]:
        footer += f"\nfindings: {', '.join(kinds)}"
    return "\n".join([title, *aligned(lines, 3), *more, footer])
