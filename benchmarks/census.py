"""Count the kernel launches of jaxsim and of plain JAX on an H100, with its compiler alone.

A loop whose length depends on the data is charged four iterations.
"""

import argparse
import os
import tempfile
from pathlib import Path


def brief(x):
    return f"{x:.2g}".replace("e+0", "e").replace("e+", "e")


def launches(x):
    return f"{x.launches:,}" + f" ({x.host_trips:,})" * bool(x.host_trips)


def seconds(x):
    return f"{x.compile_seconds:.1f}"


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*columns):
    print_row("work", *columns)
    print("|---|" + "--:|" * len(columns))


def beside_plain_jax(is_wanted):
    import jax
    from gpu_compiler import count
    from gpu_work import all_work

    columns = {
        "launches (host trips)": launches,
        "operations": lambda x: brief(x.operations),
        "bytes": lambda x: brief(x.bytes_moved),
        "temporary MB": lambda x: f"{x.temporary_bytes / 1e6:,.0f}",
        "compile, s": seconds,
    }
    print(f"JAX {jax.__version__}. Each cell has jaxsim's count, then plain JAX's.\n")
    print_head(*columns)
    for work in filter(is_wanted, all_work()):
        found = [count(work.ours, work.state(), *work.given)]
        found += [count(work.plain, jax.random.key(0), *work.given)] if work.plain else []
        print_row(work.name, *(" / ".join(map(column, found)) for column in columns.values()))


def both_back_ends(is_wanted, reports):
    import jax
    from backends import on_backend
    from gpu_compiler import count, registers_and_spills
    from gpu_work import models

    print(f"JAX {jax.__version__}. A cell with two counts has Pallas's, then the default's.\n")
    print_head("launches (host trips)", "compile, s", "registers", "bytes spilled")
    for work in filter(is_wanted, models()[:-1]):
        both = (on_backend(work.ours, x) for x in ("pallas", "xla"))
        found = [count(x, work.state(), *work.given) for x in both]
        cells = (" / ".join(map(column, found)) for column in (launches, seconds))
        print_row(work.name, *cells, *registers_and_spills(reports))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="count the rows whose names hold one of these")
    parser.add_argument("--pallas", action="store_true", help="compare the two back ends instead")
    parser.add_argument("--x64", action="store_true", help="float64 and int64")
    flags = parser.parse_args()

    def is_wanted(work):
        return any(word in work.name for word in flags.only or [""])

    with tempfile.TemporaryDirectory() as reports:
        os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": str(flags.x64)}
        os.environ |= {"MOSAIC_GPU_DUMP_TO": reports, "MOSAIC_GPU_DUMP_PTXAS": "1"}
        from gpu_compiler import h100

        try:
            h100()
        except Exception as error:  # what is missing decides its type
            raise SystemExit(f'no compiler for CUDA; pip install ".[census]" ({error})') from None
        if flags.pallas:
            both_back_ends(is_wanted, Path(reports))
        else:
            beside_plain_jax(is_wanted)


if __name__ == "__main__":
    main()
