"""Print how often 1.96 errors cover each exact answer: `python -m tests.rare.coverage 200`."""

import sys
import time
import warnings

import numpy as np

import jaxsim as js
from tests.rare.problems import PROBLEMS


def main(count, *words):
    warnings.simplefilter("ignore", js.JaxsimWarning)
    for name, (run, truth) in PROBLEMS.items():
        if words and not any(word in name for word in words):
            continue
        times, results = [time.perf_counter()], []
        for seed in range(int(count)):
            results.append(run(js.seed(seed)))
            times.append(time.perf_counter())
        values, errors = np.array([(x.value, x.stderr) for x in results]).T / truth
        print(
            f"{name:18} covered {np.mean(abs(values - 1) <= 1.96 * errors):4.0%}, mean "
            f"{values.mean():.3f}, spread {values.std():.3f}, error {errors.mean():.3f}, warned "
            f"{np.mean([x.problems > 0 for x in results]):.0%}, {len(results[0].levels)} levels, "
            f"{np.mean([x.repeats for x in results]):.0f} repeats, {times[1] - times[0]:.1f} s and "
            f"then {np.median(np.diff(times)):.2f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
