"""Dispatch to a subcommand, and turn every expected failure into one line."""

import argparse
import gc
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from .._core.signals import unwinding_on_sigterm
from .._core.version import __version__
from . import _bits, _inspect, _network, _sample, _walk, _wealth
from ._cache import kept_programs

_COMMANDS = {
    "wealth": _wealth,
    "walk": _walk,
    "network": _network,
    "sample": _sample,
    "inspect": _inspect,
    "bits": _bits,
}
_NEGATIVE = re.compile(r"-(?:\.?\d[\d_.e*^+-]*|inf(?:inity)?|nan)(?:,[\w.*^+-]*)*", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _parser() -> _Parser:
    parser = _Parser(prog="jaxsim", description="Random simulation with JAX.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_flags(command)
        command.add_argument("--x64", action="store_true", help="use float64 and int64")
        command.set_defaults(run=module.run)
    return parser


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    # A space in front keeps argparse from taking -1e-3 or -5,5 for a flag.
    words = [f" {word}" if _NEGATIVE.fullmatch(word) else word for word in arguments]
    parser = _parser()
    flags, rest = parser.parse_known_args(words)
    # A distribution's parameters may follow the flags.
    if "parameters" in flags:
        flags.parameters = [*flags.parameters, *(word for word in rest if word[:1] != "-")]
        rest = [word for word in rest if word[:1] == "-" and word != "--"]
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return flags


def _in_terms_of_flags(error: Exception) -> str:
    text = re.sub("set JAX_ENABLE_X64=1|use dtype=int64 in x64 mode", "use --x64", str(error))
    return text.replace("settings: x64 was", "settings: --x64 was")


def _fail(message: object, code: int) -> int:
    print("jaxsim:", *str(message).split(), file=sys.stderr)
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit code: 2 for bad input, 1 for a failed write."""
    if arguments is None:
        # The process is ours. Collecting would go through all of JAX's objects, and again at exit.
        gc.freeze()
    try:
        flags = _parse(sys.argv[1:] if arguments is None else arguments)
        with (
            unwinding_on_sigterm(),
            kept_programs(),
            jax.enable_x64(flags.x64 or jax.config.read("jax_enable_x64")),
        ):
            flags.run(flags)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes again at exit, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, TypeError) as error:
        return _fail(f"error: {_in_terms_of_flags(error)}", 2)
    except (OSError, MemoryError) as error:
        return _fail(f"error: {error}", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    return 0
