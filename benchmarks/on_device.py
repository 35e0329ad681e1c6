"""Check both back ends on JAX's default device, then time them there beside plain JAX.

Arguments go to run.py. Without any, it runs the main rows at a size that suits a GPU.
"""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SAMPLERS = ["uniform", "normal", "gamma(", "Poisson(", "binomial(", "one device"]
MODELS = ["simulate", "on a clock", "512 paths", "Heston", "Reed-Frost"]
CHECKS = {
    "The pinned results": ["tests/released/test_seeded_results.py"],
    "Pallas's operations and draws": ["-m", "on_any_device", "tests"],
}


def python(*arguments):
    """One process at a time, since each takes most of the device's memory."""
    return subprocess.run([sys.executable, *arguments], cwd=ROOT).returncode


if __name__ == "__main__":
    python("-c", "import jax; print('Checking on', jax.devices()[0].device_kind)")
    differ = {name: python("-m", "pytest", "-q", "--tb=line", *x) for name, x in CHECKS.items()}
    rows = sys.argv[1:] or [*SAMPLERS, *MODELS, "--draws", str(2**22)]
    failed = python("benchmarks/run.py", "--pallas", *rows)
    print()
    for name, code in differ.items():
        print(name, "did NOT all pass." if code else "hold.")
    sys.exit(any(differ.values()) or failed)
