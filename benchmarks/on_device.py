"""Check both back ends on a GPU, then time them there beside plain JAX and CUDA kernels.

Compiling takes far longer than running, so several processes compile at once. They then take turns
to time their rows, while the others wait.
"""

import argparse
import ctypes
import faulthandler
import fcntl
import functools
import importlib.util
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

HERE = Path(__file__).resolve().parent
_FILES = (
    "batch/test_pallas",
    "laws/test_on_pallas",
    "programs/test_threads",
    "programs/test_products",
)
CHECKS = {
    "The pinned results": ["tests/released/test_seeded_results.py"],
    "The tests of both back ends": ["-m", "on_any_device", *(f"tests/{x}.py" for x in _FILES)],
}
COLUMNS = ["Pallas", "XLA", "Pallas, no jit", "XLA, no jit", "plain JAX", "CUDA", "pypomp"]
# A process that spends this many seconds on one call is taken to hang.
PATIENCE = 100


def rows(kernels, replicas):
    """Each row's name, and a function that gives its contenders."""
    import filters
    import gpu_work
    import jax
    from backends import on_backend
    from timing import OURS, jitted

    def contenders(work, backends):
        found, state = {}, work.state()
        for name in backends:
            ours = on_backend(work.ours, name.lower())
            found[name] = jitted(ours, state, *work.given)
            if len(backends) > 1:
                found[f"{name}, no jit"] = functools.partial(ours, state, *work.given)
        if work.plain:
            found["plain JAX"] = jitted(work.plain, jax.random.key(0), *work.given)
        if work.compared:
            found = {k: lambda f=f: work.compared(jax.device_get(f())) for k, f in found.items()}
        if work.cuda and kernels.exists():
            kernel = getattr(ctypes.CDLL(kernels), f"mean_of_{work.cuda}")
            kernel.restype = ctypes.c_double
            found["CUDA"] = lambda: kernel(replicas)
        return found

    def measles(particles):
        both = filters.measles(particles)
        return {"XLA, no jit": both[OURS], "pypomp": both["pypomp"]}

    gpu_work.REPLICAS = replicas
    found = {x.name: functools.partial(contenders, x, ["Pallas", "XLA"]) for x in gpu_work.models()}
    if importlib.util.find_spec("pypomp"):
        found |= {f"measles, {n:,} particles": functools.partial(measles, n) for n in (2000, 2**17)}
    return found | {x.name: functools.partial(contenders, x, ["XLA"]) for x in gpu_work.all_work()}


def work(flags, folder):
    """Compile every `jobs`th row, and then time them. Each figure is a line of JSON."""
    import jax

    def watched(function):
        """The seconds that a call takes, and the leaves of its result."""
        faulthandler.dump_traceback_later(PATIENCE, exit=True)
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        took = time.perf_counter() - start
        faulthandler.cancel_dump_traceback_later()
        return took, jax.tree.leaves(result)

    def first_call(function):
        took, leaves = watched(function)
        mean = {"mean": float(jax.numpy.mean(leaves[0]))} if len(leaves) == 1 else {}
        return {"first": took} | mean

    warnings.simplefilter("ignore", RuntimeWarning)
    every = rows(folder / "kernels.so", flags.replicas).items()
    wanted = [x for x in every if any(word in x[0] for word in flags.only)]
    with open(folder / "lock", "a") as lock, open(folder / "figures", "a", 1) as figures:
        fcntl.flock(lock, fcntl.LOCK_SH)
        ready = []
        for place, (row, make) in list(enumerate(wanted))[flags.worker :: flags.jobs]:
            for name, function in make().items():
                try:
                    figure = {"place": place, "row": row, "name": name} | first_call(function)
                    ready.append((figure, function))
                except Exception:
                    print(f"{row}, {name} failed:", traceback.format_exc(-5), file=sys.stderr)
        fcntl.flock(lock, fcntl.LOCK_UN)
        fcntl.flock(lock, fcntl.LOCK_EX)
        time.sleep(1)  # the device stalls while the process before this one ends
        for figure, function in ready:
            times = []
            while len(times) < 2 or (len(times) < 9 and sum(times) < 0.3):
                times.append(watched(function)[0])
            figure["seconds"] = statistics.median_low(times)
            print(json.dumps(figure), file=figures)


def print_table(figures, field, form):
    table = {}
    for x in sorted(figures, key=lambda x: x["place"]):
        if field in x:
            table.setdefault(x["row"], {})[x["name"]] = form(x[field])
    print("| work |", " | ".join(COLUMNS), "|\n|---|" + "--:|" * len(COLUMNS))
    for row, cells in table.items():
        print("|", row, "|", " | ".join(cells.get(x, "") for x in COLUMNS), "|")


def time_all(flags, folder):
    nvcc = ["nvcc", "-O3", "-arch=native", "-shared", "-Xcompiler", "-fPIC", "-o"]
    if flags.cuda:
        subprocess.run([*nvcc, folder / "kernels.so", HERE / "cuda_loops.cu"], check=True)
    own = [sys.executable, __file__, *sys.argv[1:], "--folder", folder, "--worker"]
    workers = [subprocess.Popen([*own, str(i)]) for i in range(flags.jobs)]
    has_failed = any([x.wait() for x in workers])  # noqa: C419, since each must be waited for
    figures = list(map(json.loads, (folder / "figures").read_text().splitlines()))
    print("\nThe mean of the result, which should agree across a row:\n")
    print_table(figures, "mean", "{:.5g}".format)
    print("\nSeconds for the first call, while the other processes compile:\n")
    print_table(figures, "first", "{:.1f}".format)
    print("\nMilliseconds for a later call:\n")
    print_table(figures, "seconds", lambda x: f"{float(f'{1000 * x:.3g}'):,g}")
    return has_failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", default=[""], help="the rows whose names hold these")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes at once")
    parser.add_argument("--replicas", type=int, default=2**20, help="a multiple of 64")
    parser.add_argument("--cuda", action="store_true", help="time the CUDA kernels; needs nvcc")
    parser.add_argument("--no-checks", action="store_true", help="only time")
    parser.add_argument("--worker", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    # By default each process would take most of the device's memory.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if flags.worker is not None:
        return work(flags, flags.folder)
    # The plug-in pytest-benchmark warns beside xdist, and the tests make errors of warnings.
    pytest = [sys.executable, "-m", "pytest", "-q", "-p", "no:benchmark", "--tb=short", "-n"]
    codes = {
        name: subprocess.run([*pytest, str(flags.jobs), *tests], cwd=HERE.parent).returncode
        for name, tests in ({} if flags.no_checks else CHECKS).items()
    }
    with tempfile.TemporaryDirectory() as folder:
        has_failed = time_all(flags, Path(folder))
    for name, code in codes.items():
        print(name, "did NOT all pass." if code else "hold.")
    return has_failed or any(codes.values())


if __name__ == "__main__":
    sys.exit(main())
