"""Draw from a law and compare the draws with theory."""

import argparse
import contextlib
import inspect
import math
import warnings
from typing import Any

import numpy as np

from .. import diagnostics, plot
from .._core import checks
from .._core.resources import check_memory
from . import _flags, _output
from ._laws import LAWS, VECTORS
from ._output import Row, averaged

_REQUIRED = inspect.Parameter.empty


def _defaults(law: str) -> dict[str, Any]:
    parameters = inspect.signature(LAWS[law][0]).parameters
    return {k: v.default for k, v in parameters.items() if k not in ("state", "shape", "dtype")}


def _usage(law: str) -> str:
    parts = (k if v is _REQUIRED else f"[{k}={v}]" for k, v in _defaults(law).items())
    return " ".join([law, *parts])


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "laws:\n" + "\n".join(f"  {_usage(law)}" for law in LAWS)
    parser.add_argument("law", type=lambda name: name.lower().replace("-", "_"), metavar="LAW")
    parser.add_argument(
        "parameters",
        nargs="*",
        default=[],
        metavar="[NAME=]VALUE",
        help="the law's parameters, in order or by name; a vector has commas",
    )
    _flags.add_number(parser, "--draws", 100_000, "how many")
    _flags.add_generator(parser)
    _output.add_flags(parser)


def _number(name: str, text: str) -> float:
    with contextlib.suppress(argparse.ArgumentTypeError):
        if abs(number := _flags.whole(text)) < 2**63:
            return number
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number, got {text!r}") from None


def _parameters(law: str, words: list[str]) -> dict[str, Any]:
    values, given = _defaults(law), set()
    for position, word in enumerate(words):
        name, _, text = word.rpartition("=")
        name = name or [*values, ""][min(position, len(values))]
        if name not in values or name in given:
            raise ValueError(f"unexpected parameter {word!r}; the form is: {_usage(law)}")
        given.add(name)
        if name in VECTORS.get(law, ()):
            values[name] = [_number(name, part) for part in text.split(",")]
        else:
            values[name] = text if name == "count" else _number(name, text)
    if missing := [name for name, value in values.items() if value is _REQUIRED]:
        raise ValueError(f"{missing[0]} is missing; the form is: {_usage(law)}")
    return values


def _rows(x: np.ndarray, law: Any) -> dict[str, Row]:
    rows = {
        "mean": averaged("mean", x, law.mean()),
        "variance": averaged("variance", (x - x.mean()) ** 2, law.var())._replace(
            deviation=math.nan
        ),
    }
    for level in (0.01, 0.5, 0.99):
        # The order statistics one standard error either side give that of the quantile.
        reach = math.sqrt(level * (1 - level) / len(x))
        levels = np.clip([level - reach, level, level + reach], 0, 1)
        low, value, high = np.quantile(x, levels, method="inverted_cdf")
        label = f"{level:.0%} quantile"
        rows[f"quantile_{level}"] = Row(label, value, (high - low) / 2, math.nan, law.ppf(level))
    return rows


def run(flags: argparse.Namespace) -> None:
    from scipy import stats

    sampler, theory = LAWS[checks.choice("LAW", flags.law, LAWS)]
    parameters = _parameters(flags.law, flags.parameters)
    _output.check_paths(flags)
    width = max([1, *(np.size(parameters[name]) for name in VECTORS.get(flags.law, ()))])
    check_memory("this run", 32 * width * checks.integer("--draws", flags.draws, 1))
    state, source = _flags.make_state(flags)
    draws = np.asarray(sampler(state, **parameters, shape=flags.draws)[1])
    draws = draws.astype(np.int8) if draws.dtype == bool else draws
    columns = draws.reshape(len(draws), -1).T

    rows, fits = {}, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # moments that do not exist, or overflow
        laws = np.atleast_1d(theory(stats, *parameters.values()))
        for i, (x, law) in enumerate(zip(columns, laws, strict=True)):
            tag = f" [{i}]" if draws.ndim > 1 else ""
            for key, row in _rows(x.astype(float), law).items():
                rows[key + tag.strip()] = row._replace(label=row.label + tag)
            fits.append(_fit(x, law))
        title = f"{flags.law}({', '.join(f'{k}={v}' for k, v in parameters.items())})"
        caption = title + (", first component" if draws.ndim > 1 else "")
        _output.save_figure(
            flags.plot, lambda: plot.histogram(columns[0], cdf=laws[0].cdf, title=caption)
        )
    _output.save_data(flags.out, {"draws": draws}, ("draw", "component")[: draws.ndim], value=draws)
    settings = {"law": flags.law, "parameters": parameters, "draws": flags.draws} | source
    note = f"{fits[0].test} test: p = {', '.join(f'{fit.p_value:.3g}' for fit in fits)}"
    title = f"{flags.draws:,} draws of {title}"
    _output.report(flags, title, settings, rows, note, fit=[fit._asdict() for fit in fits])


def _fit(x: np.ndarray, law: Any) -> diagnostics.Fit:
    if np.isnan(law.cdf(x[0])):  # SciPy has no law of scale 0
        return diagnostics.Fit("no", math.nan, math.nan)
    if x.dtype.kind == "i" and np.ptp(x.astype(float)) < 10_000:
        return diagnostics.goodness_of_fit(x, pmf=lambda k: law.cdf(k) - law.cdf(k - 1))
    return diagnostics.goodness_of_fit(x, cdf=law.cdf)
