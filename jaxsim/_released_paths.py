"""Private modules that pickles of release 0.1 name, and that have since moved."""

import functools
import importlib.machinery
import importlib.util
import sys
from typing import Any

# The public package that holds what each of them held.
_MOVED = {
    "jaxsim.batch._replicate": "jaxsim",
    "jaxsim.samplers": "jaxsim",
    "jaxsim.samplers._continuous": "jaxsim",
    "jaxsim.samplers._counts": "jaxsim",
    "jaxsim.samplers._discrete": "jaxsim",
    "jaxsim.samplers._gamma_family": "jaxsim",
    "jaxsim.samplers._inverse": "jaxsim",
    "jaxsim.samplers._multivariate_normal": "jaxsim",
    "jaxsim.samplers._rejection": "jaxsim",
    "jaxsim.samplers._uniform": "jaxsim",
    "jaxsim.transforms._quantiles": "jaxsim.transforms",
    "jaxsim.transforms._simple": "jaxsim.transforms",
    "jaxsim.experiments._wealth_law": "jaxsim.experiments",
}


def _look_up(old: str, name: str) -> Any:
    public = sys.modules[_MOVED[old]]
    if name not in public.__all__:
        raise AttributeError(f"module {old!r} has no attribute {name!r}")
    return getattr(public, name)


def install() -> None:
    for old in _MOVED:
        spec = importlib.machinery.ModuleSpec(old, None, is_package=old == "jaxsim.samplers")
        sys.modules[old] = importlib.util.module_from_spec(spec)
        vars(sys.modules[old])["__getattr__"] = functools.partial(_look_up, old)
    # This module still stands, but has lost a function to the power law's file.
    transforms = vars(sys.modules["jaxsim.transforms"])
    vars(sys.modules["jaxsim.transforms._textbook"])["power"] = transforms["power"]
