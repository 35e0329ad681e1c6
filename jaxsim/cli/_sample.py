"""Draw from a law and compare the draws with theory."""

import argparse
import functools
import math
import warnings
from typing import Any

import numpy as np

from .. import diagnostics, plot
from .._core import checks
from .._core.resources import check_memory
from ..plot._style import counted
from . import _flags, _output
from ._named_laws import Offer, offers
from ._output import Average, Row

# The most memory that a run takes for each float32 number that it draws.
BYTES = 64


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "laws:\n" + "\n".join(f"  {offer.usage()}" for offer in offers().values())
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


def _rows(x: np.ndarray, law: Any) -> dict[str, Row]:
    rows = {
        "mean": Average.of(x).row("mean", law.mean()),
        "variance": Average.of((x - x.mean()) ** 2)
        .row("variance", law.var())
        ._replace(deviation=math.nan),
    }
    for level in (0.01, 0.5, 0.99):
        # The order statistics one standard error either side give that of the quantile.
        reach = math.sqrt(level * (1 - level) / len(x))
        levels = np.clip([level - reach, level, level + reach], 0, 1)
        low, value, high = np.quantile(x, levels, method="inverted_cdf")
        label = f"{level:.0%} quantile"
        rows[f"quantile_{level}"] = Row(label, value, (high - low) / 2, math.nan, law.ppf(level))
    return rows


def _reference(offer: Offer, arguments: dict[str, Any], stats: Any) -> Any:
    """At a limit of its parameters SciPy may have no law, and then every figure is NaN."""
    try:
        return offer.reference(stats, **arguments)
    except ZeroDivisionError:
        return stats.norm(np.nan)


def run(flags: argparse.Namespace) -> None:
    from scipy import stats

    offer = offers()[checks.choice("LAW", flags.law, offers())]
    parameters = offer.parse(flags.parameters)
    arguments, width = offer.arguments(parameters), offer.width(parameters)
    _output.check_paths(flags)
    numbers = checks.integer("dim", width, 1) * checks.integer("--draws", flags.draws, 1)
    check_memory("this run", BYTES * numbers * checks.float_dtype().itemsize // 8)
    state, source = _flags.make_state(flags)
    parameters = {name: value for name, value in parameters.items() if value is not None}
    draw = functools.partial(offer.sampler, state, **arguments, shape=flags.draws)
    with _flags.suggesting_x64(draw):
        draws = np.asarray(draw()[1])
    draws = draws.astype(np.int8) if draws.dtype == bool else draws
    columns = draws.reshape(len(draws), -1).T

    rows, fits = {}, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # moments that do not exist, or overflow
        laws = _reference(offer, arguments, stats)
        laws = laws if isinstance(laws, list) else [laws]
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
    title = f"{counted(flags.draws, 'draw')} of {title}"
    _output.report(flags, title, settings, rows, note, fit=[fit._asdict() for fit in fits])


def _fit(x: np.ndarray, law: Any) -> diagnostics.Fit:
    if np.isnan(law.cdf(x[0])) or np.isinf(x[0]):
        return diagnostics.Fit("no", math.nan, math.nan)
    if x.dtype.kind == "i" and np.ptp(x.astype(float)) < 10_000:
        return diagnostics.goodness_of_fit(x, pmf=lambda k: law.cdf(k) - law.cdf(k - 1))
    return diagnostics.goodness_of_fit(x, cdf=law.cdf)
