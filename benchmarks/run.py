"""Time jaxsim beside its peers and print a Markdown table. It runs on JAX's default device."""

import argparse
import json
import os
import platform
from pathlib import Path


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="run the rows whose names hold one of these")
    parser.add_argument("--x64", action="store_true", help="float64 and int64")
    parser.add_argument("--one-core", action="store_true", help="pin the process (Linux)")
    parser.add_argument("--draws", type=int, default=2**20, help="the experiments scale with it")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--json", type=Path, help="write the figures here too")
    parser.add_argument("--chart", type=Path, help="draw the ratios here")
    return parser.parse_args()


def main():
    flags = parse()
    # These must come before any library starts its threads.
    if flags.one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # or idle rivals would spin on our cores
    os.environ.setdefault("MKL_NUM_THREADS", "1")
    import jax

    jax.config.update("jax_num_cpu_devices", cores)
    jax.config.update("jax_enable_x64", flags.x64)
    import agents
    import catalogue
    import chart
    import choosing
    import draws
    import filters
    import fitting
    import inside
    import jobs
    import rare
    import reactions
    import simulations
    import stand_ins
    import stepped
    import studies
    import user_laws
    from report import table
    from timing import measure, reuse_freed_memory

    reuse_freed_memory()
    groups = (
        stepped.rows,
        studies.rows,
        reactions.rows,
        jobs.rows,
        agents.rows,
        filters.rows,
        fitting.rows,
        rare.rows,
        inside.rows,
        simulations.rows,
        draws.sampler_rows,
        draws.direct_rows,
        catalogue.rows,
        choosing.rows,
        user_laws.rows,
        draws.generator_rows,
        draws.small_rows,
        stand_ins.rows,
    )
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__}, {device}, {platform.machine()}, {cores} cores.")
    print("Under each peer is its time over jaxsim's.")
    results = {}
    for group in groups:
        rows = [x for x in group(flags.draws) if any(word in x.name for word in flags.only or [""])]
        found = {row.name: measure(row, flags.rounds) for row in rows}
        if found:
            print("", *table(found), sep="\n", flush=True)
        results |= found
    if flags.json:
        flags.json.write_text(json.dumps(results, indent=1))
    if flags.chart:
        chart.draw(results).savefig(flags.chart)


if __name__ == "__main__":
    main()
