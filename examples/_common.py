"""What the examples share: `--small` for a quick run, and `--out` for where figures go."""

import argparse
from pathlib import Path

_parser = argparse.ArgumentParser()
_parser.add_argument("--small", action="store_true", help="a quick run")
_parser.add_argument("--out", type=Path, default=Path("figures"), help="where figures go")
_flags = _parser.parse_args()


def size(full, small):
    return small if _flags.small else full


def save(figure, name):
    _flags.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(_flags.out / f"{name}.png")
    print(f"wrote {_flags.out / name}.png")
