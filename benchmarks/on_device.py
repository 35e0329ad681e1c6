"""Check the pinned results on JAX's default device, then print the benchmark there.

Arguments go to run.py. Without any, it runs the main rows at a size that suits a GPU.
"""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MAIN_ROWS = ["uniform", "normal", "gamma(", "Poisson(", "binomial(", "one device", "simulate"]


def python(*arguments):
    """One process at a time, since each takes most of the device's memory."""
    return subprocess.run([sys.executable, *arguments], cwd=ROOT).returncode


if __name__ == "__main__":
    python(
        "-c", "import jax; print('Checking the pinned results on', jax.devices()[0].device_kind)"
    )
    differ = python("-m", "pytest", "-q", "--tb=line", "tests/released/test_seeded_results.py")
    failed = python("benchmarks/run.py", *sys.argv[1:] or [*MAIN_ROWS, "--draws", str(2**22)])
    print("\nThe pinned results did NOT all pass." if differ else "\nThe pinned results hold.")
    sys.exit(differ or failed)
