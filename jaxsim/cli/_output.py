"""Tables, JSON, data files and figures."""

import argparse
import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from .._core.files import check_writable, replacing
from ..plot._style import counted

_ENDINGS = {"plot": (".png", ".svg", ".pdf", ".jpg", ".jpeg"), "out": (".npz", ".csv")}
_ROWS = 2**16


class Row(NamedTuple):
    """A simulated figure beside its theory. NaN stands for what is not known."""

    label: str
    value: float
    stderr: float
    deviation: float
    theory: float
    percent: bool = False


class Average(NamedTuple):
    """The mean and standard deviation of `size` values."""

    size: int
    mean: float
    deviation: float

    @classmethod
    def of(cls, values: Any) -> "Average":
        x = np.asarray(values, float)
        return cls(x.size, x.mean(), x.std(ddof=1) if x.size > 1 else math.nan)

    def row(self, label: str, theory: float, percent: bool = False) -> Row:
        stderr = self.deviation / self.size**0.5
        return Row(label, self.mean, stderr, self.deviation, theory, percent)


def add_flags(parser: argparse.ArgumentParser, data: bool = True) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print JSON in place of the table")
    group.add_argument(
        "--plot", type=Path, metavar="FILE", help="a figure: .png, .svg, .pdf or .jpg"
    )
    if data:
        group.add_argument("--out", type=Path, metavar="FILE", help="the results: .npz or .csv")


def check_paths(flags: argparse.Namespace) -> None:
    checkpoint = getattr(flags, "checkpoint", None)
    for name, endings in _ENDINGS.items():
        if (path := getattr(flags, name, None)) is None:
            continue
        if path.suffix.lower() not in endings:
            raise ValueError(f"--{name} must end in one of {' '.join(endings)}, got {path}")
        if checkpoint is not None and path.resolve() == checkpoint.resolve():
            raise ValueError(f"--{name} and --checkpoint must be different files, got {path}")
        check_writable(f"--{name}", path)


def _plain(value: Any) -> Any:
    """As JSON can hold it: it has no NaN."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(_plain(document), indent=2))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for label, *others in rows:
        right = (cell.rjust(width + 3) for cell, width in zip(others, widths[1:], strict=True))
        print((label.ljust(widths[0]) + "".join(right)).rstrip())


def cells(row: Row) -> list[str]:
    """The numbers of a row, to two digits of its standard error."""
    scale, unit = (100, "%") if row.percent else (1, "")
    error = row.stderr * scale
    known = 1e-9 < error < 1e9
    style = f",.{max(1 - math.floor(math.log10(error)), 0)}f" if known else ",.6g"
    numbers = (row.value, row.stderr, row.deviation, row.theory)
    return [f"{x * scale:{style}}{unit}" if not math.isnan(x) else "-" for x in numbers]


def report(
    flags: argparse.Namespace,
    title: str,
    settings: dict[str, Any],
    rows: dict[str, Row],
    note: str,
    mesh: Mesh | None = None,
    **extra: Any,
) -> None:
    devices = [x.device_kind for x in (jax.local_devices()[:1] if mesh is None else mesh.devices)]
    if flags.json:
        names = ("value", "stderr", "deviation", "theory")
        figures = {key: {x: float(getattr(row, x)) for x in names} for key, row in rows.items()}
        print_json({"settings": settings, "figures": figures, "devices": devices, **extra})
        return
    print(f"{title}\n{settings['generator']}, seed {settings['seed']}\n")
    header = ["", "simulated", "std. error", "deviation", "theory"]
    print_table([header, *([row.label, *cells(row)] for row in rows.values())])
    kinds = (counted(devices.count(kind), f"{kind} device") for kind in dict.fromkeys(devices))
    print(f"\n{note}\nRan on {' and '.join(kinds)}.")


def save_figure(path: Path | None, draw: Callable[[], Any]) -> None:
    if path is not None:
        with replacing(path) as file:
            draw().savefig(file, format=path.suffix[1:].lower())


def save_data(
    path: Path | None, arrays: dict[str, Any], axes: Sequence[str], **columns: Any
) -> None:
    """`arrays` to .npz, or `columns` to .csv with a row for each element.

    The columns have one shape. `axes` names its axes, whose indices start each row.
    """
    if path is None:
        return
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, **{name: x for name, x in arrays.items() if x is not None})
            return
        tables = np.broadcast_arrays(*columns.values())
        file.write(",".join([name for name in axes if name] + list(columns)).encode() + b"\n")
        for start in range(0, tables[0].size, _ROWS):
            at = np.unravel_index(
                np.arange(start, min(start + _ROWS, tables[0].size)), tables[0].shape
            )
            indices = [index for name, index in zip(axes, at, strict=True) if name]
            fields = (x.astype(str).tolist() for x in [*indices, *(table[at] for table in tables)])
            file.write("".join(",".join(row) + "\n" for row in zip(*fields, strict=True)).encode())
