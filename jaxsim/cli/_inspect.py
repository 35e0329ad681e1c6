"""Judge a generator by its period, lattice, randomness, speed and repeatability."""

import argparse
import math
import time
from typing import Any

import numpy as np

from .. import diagnostics, plot
from ..generators._congruential import Congruential
from ..generators._state import State
from ..laws._uniform import uniform
from . import _flags, _output

_TIMED = 2**20


def add_flags(parser: argparse.ArgumentParser) -> None:
    _flags.add_generator(parser, positional=True)
    _output.add_flags(parser, data=False)


def _nanoseconds(state: State) -> float:
    times = []
    # The first call includes compiling.
    for _ in range(6):
        start = time.perf_counter()
        uniform(state, shape=_TIMED)[1].block_until_ready()
        times.append(time.perf_counter() - start)
    return min(times) / _TIMED * 1e9


def _examine(state: State, again: State) -> dict[str, Any]:
    found: dict[str, Any] = {"tail": None, "period": None}
    try:
        tail, period = diagnostics.cycle(state)
        # JSON readers choke on the Mersenne Twister's 6,002 digits.
        found = {"tail": tail, "period": period if period < 2**256 else None}
        found["log2_period"] = math.log2(period)
    except ValueError as error:
        found["note"] = str(error)
    if isinstance(state, Congruential):
        found["hull_dobell"] = diagnostics.hull_dobell(state.a, state.c, state.m)._asdict()
        tests = {dim: diagnostics.spectral(state.a, state.m, dim) for dim in range(2, 9)}
        found["spectral"] = [{"dim": dim, **test._asdict()} for dim, test in tests.items()]
    tested = diagnostics.battery(state)
    found["battery"] = {"passed": tested.passed, "failures": tested.failures, **tested._asdict()}
    found["ns_per_uniform"] = _nanoseconds(state)
    first, second = (np.asarray(uniform(one, shape=_TIMED)[1]) for one in (state, again))
    return found | {"repeatable": bool((first == second).all()), "first": first[:4].tolist()}


def _print(found: dict[str, Any]) -> None:
    print(f"{found['generator']}, seed {found['seed']}\n")
    if "note" in found:
        period = found["note"]
    elif found["log2_period"] > 63:
        period = f"2**{found['log2_period']:.6g}"
    else:
        period = f"{found['period']:,}"
    print(
        f"period       {period}" + (f", after {found['tail']:,} outputs" if found["tail"] else "")
    )
    if "hull_dobell" in found:
        verdict = "; ".join(found["hull_dobell"]["failures"]) or "met: every seed has period m"
        print(f"Hull-Dobell  {verdict}")
    print(f"speed        {found['ns_per_uniform']:.1f} ns a uniform")
    first = " ".join(f"{u:.6f}" for u in found["first"])
    print(f"repeatable   {'yes' if found['repeatable'] else 'NO'}: this seed starts {first}\n")
    if "spectral" in found:
        rows = [
            [f"{x['dim']} dimensions", f"{x['nu_squared']:,}", f"{x['merit']:.3f}"]
            for x in found["spectral"]
        ]
        _output.print_table([["spectral test", "nu squared", "merit"], *rows])
        print()
    tested = found["battery"]
    rows = [
        [name, f"{p:.3g}", "FAIL" if name in tested["failures"] else "pass"]
        for name, p in tested["p_values"].items()
    ]
    _output.print_table([["battery", "p-value", "pass" if tested["passed"] else "FAIL"], *rows])


def run(flags: argparse.Namespace) -> None:
    _output.check_paths(flags)
    state, source = _flags.make_state(flags)
    found = source | _examine(state, _flags.make_state(flags)[0])
    _output.save_figure(flags.plot, lambda: plot.lattice(state))
    (_output.print_json if flags.json else _print)(found)
