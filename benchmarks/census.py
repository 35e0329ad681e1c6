"""Count the kernel launches of jaxsim and of plain JAX on an H100, with its compiler alone."""

import argparse
import os


def brief(x):
    return f"{x:.2g}".replace("e+0", "e").replace("e+", "e")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="count the rows whose names hold one of these")
    only = parser.parse_args().only
    os.environ["JAX_PLATFORMS"] = "cpu"
    import jax
    from gpu_compiler import count, h100
    from gpu_work import all_work

    try:
        h100()
    except Exception as error:  # what is missing decides its type
        raise SystemExit(f'no compiler for CUDA; pip install ".[census]" ({error})') from None
    columns = {
        "launches (host trips)": lambda x: (
            f"{x.launches:,}" + f" ({x.host_trips})" * bool(x.host_trips)
        ),
        "operations": lambda x: brief(x.operations),
        "bytes": lambda x: brief(x.bytes_moved),
        "temporary MB": lambda x: f"{x.temporary_bytes / 1e6:,.0f}",
        "compile, s": lambda x: f"{x.compile_seconds:.1f}",
    }
    print(f"JAX {jax.__version__}. Each cell has jaxsim's count, then plain JAX's.\n")
    print("| work |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    for work in all_work():
        if only and not any(word in work.name for word in only):
            continue
        found = [count(work.ours, work.state(), *work.given)]
        found += [count(work.plain, jax.random.key(0), *work.given)] if work.plain else []
        cells = (" / ".join(map(column, found)) for column in columns.values())
        print(f"| {work.name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
