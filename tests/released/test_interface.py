"""A call that worked in a release still binds its arguments in the same way.

`python -m tests.released.test_interface FILE` writes the signatures of a new release.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import pytest

from tests.released.stored import public

METHODS = {
    "Network": ["__init__", "simulate", "advance", "leap", "hitting_probability"],
    "Posterior": ["to_xarray"],
    "StateSpaceModel": ["__init__", "evaluate", "fit", "interval", "posterior", "paths"],
    "Summary": ["estimate", "to_xarray"],
}

# A default that is written otherwise, and means what it did. Rows share their numbers with either.
NEW_DEFAULTS = {("common", "True"): "None"}


def interface():
    found = public()
    return found | {
        f"jaxsim.{owner}.{name}": getattr(found[f"jaxsim.{owner}"], name)
        for owner, names in METHODS.items()
        for name in names
    }


def outline(thing):
    """A function's parameters as [name, kind, default], or a class's fields as [name]."""
    if dataclasses.is_dataclass(thing):
        return [[field.name] for field in dataclasses.fields(thing)]
    if inspect.isclass(thing):
        return [[name] for name in getattr(thing, "_fields", ())]
    parameters = inspect.signature(thing).parameters.values()
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)] for x in parameters
    ]


def keeps(old, new):
    positional = [x for x in old if "POSITIONAL_OR_KEYWORD" in x]
    added_are_optional = all(x[-1] is not None for x in new if x not in old)
    return (
        new[: len(positional)] == positional and all(x in new for x in old) and added_are_optional
    )


@pytest.mark.parametrize(
    "file", sorted(Path(__file__).parent.glob("interface_*.json")), ids=lambda x: x.stem
)
def test_released_signatures_and_fields_are_kept(file):
    today = interface()
    for name, old in json.loads(file.read_text()).items():
        old = [
            [*x[:2], NEW_DEFAULTS[x[0], x[2]]] if (x[0], x[-1]) in NEW_DEFAULTS else x for x in old
        ]
        assert keeps(old, outline(today[name])), name


def test_a_break_would_be_noticed():
    old = outline(lambda a, b=1, *, c=2: None)
    assert keeps(old, outline(lambda a, b=1, d=0, *, e=0, c=2: None))
    for broken in (
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=3, *, c=2: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        assert not keeps(old, outline(broken))


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(outline(x))}" for name, x in interface().items())
    with open(sys.argv[1], "x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
