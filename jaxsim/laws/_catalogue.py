"""Finds the laws: the `Law` called NAME in any file here goes with the sampler called name."""

import functools
import importlib
import pkgutil
from collections.abc import Callable

from ._definition import Law
from ._drawing import Draws


@functools.cache
def catalogue() -> dict[str, tuple[Law, Callable[..., Draws]]]:
    found = {}
    for file in pkgutil.iter_modules(importlib.import_module(__package__).__path__):
        names = vars(importlib.import_module(f".{file.name}", __package__))
        for name, value in names.items():
            if isinstance(value, Law):
                found[name.lower()] = value, names[name.lower()]
    return dict(sorted(found.items()))
