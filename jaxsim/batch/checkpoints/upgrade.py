"""Reading the files of formats 1 to 4 as if they had the present one."""

import collections
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._core import checks
from ..._core.parameters import as_written
from ..running.job import Job
from ..statistics.groups import GROUP_SIZES

# A part's number, the name of a statistic or of other content, and the number of a leaf.
Key = tuple[int, str, int]
# These statistics shared one series of entries, in this order.
_TOTALS = ["moments", "histogram", "groups", "unfinished", "bad clock"]
# Older releases lacked these, which then cover only the work after the file is resumed.
_LATER = {"jumps", "failures", "skewness", "infinities", "coarse clock"}


def _edges_agree(header: dict[str, Any], edges: list[Any], job: Job) -> bool:
    """The settings had the edges rounded. Later files have exact ones too, in two other places."""
    settings, real = header["settings"], checks.float_dtype()
    with np.errstate(over="ignore"):
        rounded = [x and np.array(x).astype(real).tolist() for x in edges]
    large = [
        x
        for x, leaf in zip(edges, job.shapes, strict=False)
        if x and not checks.is_float(leaf.dtype)
        if any(2 ** (np.finfo(real).nmant + 1) <= abs(edge) < math.inf for edge in x)
    ]
    return (
        settings.get("histogram", []) == rounded
        and settings.get("the exact edges for integers", []) == large
        and header.get("edges") in (None, edges)
    )


def _settings(header: dict[str, Any], now: dict[str, Any], job: Job) -> dict[str, Any]:
    settings = {"method": "plain"} | header["settings"]
    if _edges_agree(header, now.get("histogram", []), job):
        settings["histogram"] = now.get("histogram")
    elif settings.get("histogram") == now.get("histogram"):
        settings["histogram"] = header.get("edges") or "only roughly recorded"
    for name in ("quantiles", "snapshots"):
        # Release 0.3 kept the rounding of levels and times that were given in float32.
        single = np.array(settings.get(name) or [], np.float32)
        if single.tolist() == settings.get(name) and as_written(single).tolist() == now.get(name):
            settings[name] = now[name]
    return {
        k: x for k, x in settings.items() if k not in ("replicas", "the exact edges for integers")
    }


def upgraded_header(header: dict[str, Any], now: dict[str, Any], job: Job) -> dict[str, Any]:
    """`now` has the settings of this `job`. It raises if the header is damaged."""
    header = {"replicas": None, "whole passes": None, "notes": []} | header
    if header["version"] == 4:
        return header
    settings, parts = _settings(header, now, job), header.get("parts")
    if parts is None:
        if header["done"] > header["settings"].get("replicas", header["done"]):
            raise ValueError("the counts cannot be right")
        unit = GROUP_SIZES[settings["method"]] if settings["run"] == "integrate" else 1
        parts = [[1, header["done"] * unit, header.get("flights", [])]]
    return {"derivative": None, "tiling": None} | header | {"settings": settings, "parts": parts}


def _series(name: str) -> tuple[str, int]:
    """The prefix that a statistic's entries had, and its turn among those with that prefix."""
    if name in _TOTALS:
        return "totals", _TOTALS.index(name)
    if name.startswith("derivative "):
        return "derivative", int(name.split()[1])
    return "clock" if name == "coarse clock" else name.replace("paused ", "flight_"), 0


def name_of(key: Key) -> str:
    """That of an entry in a file of format 4 or later."""
    return "/".join(map(str, key))


def must_be_run_again(name: str) -> bool:
    """Whether older files lack this statistic, and it is of no use without every replica."""
    return name.startswith("starts ")


def older_names(
    entries: dict[Key, np.ndarray], header: dict[str, Any], present: Iterable[str]
) -> dict[Key, str]:
    """The name in an older file of each of the `entries`, except those that it need not have."""
    present, has_parts = set(header.get("entries", present)), "parts" in header
    entries = {
        key: x
        for key, x in entries.items()
        if not (must_be_run_again(key[1]) or key[1].startswith("skewness of "))
    }
    if header["version"] == 4:
        return {key: name_of(key) for key in entries}
    names, counts = {}, collections.Counter[str]()
    for key in sorted(entries, key=lambda key: (_series(key[1]), key[2])):
        part, content, leaf = key
        prefix = f"part_{part}_" * has_parts + _series(content)[0]
        name = f"{prefix}_{counts[prefix]}"
        counts[prefix] += 1
        # An old file may lack the two unsigned words that end a paused replica.
        is_word = content.startswith("paused") and leaf and entries[key].dtype == np.uint32
        if name in present or not (is_word or content in _LATER):
            names[key] = name
    return names
