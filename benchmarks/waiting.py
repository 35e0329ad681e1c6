"""How long a user waits: each sampler's first call beside its reference's, and the command line."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

import jax
from jax import random
from timing import seconds

import jaxsim as js

# Each law with a reference in `jax.random`, and its parameters.
LAWS = {
    "uniform": (), "normal": (), "exponential": (), "gumbel": (), "laplace": (), "cauchy": (),
    "bernoulli": (0.3,), "gamma": (2.5,), "beta": (2.0, 3.0), "poisson": (5.0,),
    "binomial": (100, 0.3),
}  # fmt: skip
BARE = "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()"


def ready(draw, source, parameters, size):
    """Seconds to trace and compile."""
    jax.clear_caches()
    jitted = jax.jit(lambda *given: draw(*given, shape=(size,)))
    return seconds(lambda: jitted.lower(source, *parameters).compile() and None)


def samplers(laws, rounds, sizes=(1000, 2**20)):
    print("| law |", *(f"{size:,} draws |" for size in sizes))
    print("|---|" + "--:|" * len(sizes))
    for name in laws:
        parameters = LAWS[name]
        pair = (getattr(js, name), js.seed(0)), (getattr(random, name), random.key(0))
        cells = []
        for size in sizes:
            times = [[ready(*one, parameters, size) for one in pair] for _ in range(rounds)]
            ours, theirs = map(statistics.median, zip(*times, strict=True))
            cell = f"{ours:.2f} / {theirs:.2f} s"
            cells.append(f"**{cell}**" if ours > theirs else cell)
        print(f"| {name} |", *(f"{cell} |" for cell in cells), flush=True)


def command_line(rounds):
    with tempfile.TemporaryDirectory() as cache:

        def run(*arguments):
            start, settings = time.perf_counter(), os.environ | {"XDG_CACHE_HOME": cache}
            subprocess.run(
                [sys.executable, *arguments], env=settings, check=True, stdout=subprocess.PIPE
            )
            return time.perf_counter() - start

        first = run("-m", "jaxsim", "wealth")
        times = [(run("-m", "jaxsim", "wealth"), run("-c", BARE)) for _ in range(rounds)]
    later, bare = map(statistics.median, zip(*times, strict=True))
    print(f"\njaxsim wealth: {first:.1f} s, then {later:.1f} s, or {later / bare:.2f} bare starts")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=list(LAWS))
    flags = parser.parse_args()
    samplers(flags.laws, flags.rounds)
    command_line(flags.rounds)
