"""The flags that subcommands share: generators, and how to run."""

import argparse
import contextlib
import decimal
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .. import generators
from .._core import checks
from .._execution.cores import ask_for_devices
from ..generators._mt19937 import TOOLS
from ..generators._state import State

# The function, its usual seed, and its own flags.
_GENERATORS: dict[str, tuple[Callable[..., State], int, tuple[str, ...]]] = {
    "threefry": (generators.threefry, 0, ()),
    "splitmix": (generators.splitmix, 0, ()),
    "pcg64": (generators.pcg64, 0, ()),
    "mrg32k3a": (generators.mrg32k3a, 12345, ()),
    "mt19937": (generators.mt19937, 5489, ("like",)),
    "minstd": (generators.minstd, 1, ("a",)),
    "randu": (generators.randu, 1, ()),
    "lcg": (generators.lcg, 1, ("a", "c", "m")),
    "middle_square": (generators.middle_square, 2014, ("digits",)),
}


def whole(text: str) -> int:
    """A whole number, which may be written 10_000, 1e4 or 2**31-1."""
    if power := re.fullmatch(
        r"(\d{1,3})(?:\*\*|\^)(\d{1,3})([+-]\d{1,99})?", text.replace(" ", "")
    ):
        return int(power[1]) ** int(power[2]) + int(power[3] or 0)
    with contextlib.suppress(ArithmeticError, ValueError):
        number = decimal.Decimal(text)
        if number.adjusted() < 100 and number == int(number):
            return int(number)
    raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a whole number")


def wholes(text: str) -> int | list[int]:
    """One whole number, or several with commas between."""
    return [whole(part) for part in text.split(",") if part] if "," in text else whole(text)


def add_number(parser: argparse.ArgumentParser, flag: str, default: int, meaning: str) -> None:
    parser.add_argument(
        flag, type=whole, default=default, metavar="N", help=f"{meaning} ({default})"
    )


def add_generator(parser: argparse.ArgumentParser, positional: bool = False) -> None:
    group = parser.add_argument_group("generator")
    choice: dict[str, Any] = {
        "type": lambda name: name.lower().replace("-", "_"),
        "choices": list(_GENERATORS),
        "metavar": "GENERATOR",
        "help": f"one of {', '.join(_GENERATORS)}; threefry unless given",
    }
    if positional:
        group.add_argument("named", nargs="?", **choice)
    group.add_argument("--generator", **choice)
    group.add_argument("--seed", type=whole, metavar="N", help="each generator has a fixed default")
    for name, meaning in (("a", "multiplier"), ("c", "increment (0)"), ("m", "modulus")):
        group.add_argument(f"--{name}", f"-{name}", type=whole, metavar="N", help=f"lcg: {meaning}")
    group.add_argument("--digits", type=whole, metavar="N", help="middle_square: digits (4)")
    group.add_argument("--like", choices=TOOLS, help="mt19937: the tool to match (numpy)")


def make_state(flags: argparse.Namespace) -> tuple[State, dict[str, Any]]:
    """The state, and its description for a report."""
    names = {name for name in (vars(flags).get("named"), flags.generator) if name}
    if len(names) > 1:
        raise ValueError(f"give one generator, got {' and '.join(sorted(names))}")
    name = names.pop() if names else "threefry"
    make, seed, own = _GENERATORS[name]
    given = {key: getattr(flags, key) for key in ("a", "c", "m", "digits", "like")}
    given = {key: value for key, value in given.items() if value is not None}
    if stray := [key for key in given if key not in own]:
        raise ValueError(f"--{stray[0]} does not apply to the generator {name}")
    if name == "lcg":
        if not {"a", "m"} <= given.keys():
            raise ValueError("the generator lcg needs --a and --m")
        given.setdefault("c", 0)
    if name == "middle_square" and given.get("digits", 4) in range(2, 19):
        seed = int("201465321789431057"[: given.get("digits", 4)])
    seed = seed if flags.seed is None else flags.seed
    state = make(seed=seed, **given)
    return state, {"generator": state.describe(), "seed": seed}


def add_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    group.add_argument("--devices", type=whole, metavar="N", help="every core or GPU unless given")
    group.add_argument(
        "--chunk", type=whole, metavar="N", help="replicas that a device runs at a time"
    )
    group.add_argument("--checkpoint", type=Path, metavar="FILE", help="save to and resume from")
    group.add_argument(
        "--progress", action=argparse.BooleanOptionalAction, help="a bar; on at a terminal"
    )


def running(flags: argparse.Namespace, replicas: int) -> dict[str, Any]:
    """An experiment's last arguments. Call it before any array is made, to get CPU devices."""
    if flags.devices is not None:
        checks.integer("--devices", flags.devices, 1, 1024)
    if flags.chunk is not None:
        checks.integer("--chunk", flags.chunk, 1)
    ask_for_devices(flags.devices)
    devices = jax.local_devices()
    if (flags.devices or 0) > len(devices):
        raise ValueError(f"--devices is {flags.devices}, but there are only {len(devices)}")
    devices = devices[: flags.devices][: max(replicas, 1)]
    return {
        "chunk": flags.chunk,
        "mesh": Mesh(np.array(devices), "devices") if len(devices) > 1 else None,
        "progress": sys.stderr.isatty() if flags.progress is None else flags.progress,
        "checkpoint": flags.checkpoint,
    }


@contextlib.contextmanager
def suggesting_x64(work: Callable[[], Any]) -> Iterator[None]:
    """Name --x64 in an error, if `work` is refused as it is but not in that mode."""

    def refused(x64: bool) -> bool:
        try:
            with jax.enable_x64(x64):
                jax.eval_shape(lambda: work())
        except ValueError:
            return True
        return False

    try:
        yield
    except ValueError as error:
        if "x64" in str(error).lower() or checks.x64() or not refused(False) or refused(True):
            raise
        raise ValueError(f"{error}; use --x64") from None
