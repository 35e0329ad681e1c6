"""The pages' code and links, and the docstrings and reference of the public interface."""

import dataclasses
import inspect
import re

import pytest

import jaxsim as js
from tests.pages import PAGES, ROOT, run_code
from tests.released.stored import public

PUBLIC = public() | {"jaxsim.random.patch": js.random.patch}


@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.parametrize(
    "page", [x for x in PAGES if "```python" in x.read_text()], ids=lambda x: x.name
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = run_code(page)
    assert shown and [got for got, _ in shown] == [text for _, text in shown]
    for figure in tmp_path.glob("*.png"):
        assert f"images/{figure.name})" in page.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def entries(text, heading):
    """The names that a section of a docstring explains."""
    section = re.search(rf"(?ms)^{heading}:\n(.*?)(?:\n\n|\Z)", text)
    return re.findall(r"(?m)^    \**(\w+): \S", section[1]) if section else []


def gaps(thing):
    text = inspect.getdoc(thing) or ""
    missing = [] if "Examples:\n    >>> " in text else ["an example"]
    if inspect.isfunction(thing):
        missing += sorted(set(inspect.signature(thing).parameters) ^ set(entries(text, "Args")))
        missing += [x for x in ("Returns", "Raises") if f"\n{x}:\n    " not in text]
    elif not re.search(r"fields (and methods )?are\s+internal", text):
        explained = [
            x for base in thing.__mro__ for x in entries(inspect.getdoc(base), "Attributes")
        ]
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        names = getattr(thing, "_fields", [field.name for field in fields])
        missing += [name for name in names if name not in explained]
    return missing


def test_every_public_name_is_fully_documented():
    assert {name: gaps(thing) for name, thing in PUBLIC.items() if gaps(thing)} == {}


def test_an_undocumented_argument_would_be_noticed():
    def normal(state, loc, scale, skew, shape, dtype):
        pass

    normal.__doc__ = js.normal.__doc__
    assert gaps(normal) == ["skew"]
    normal.__doc__ = None
    assert len(gaps(normal)) == 9


def test_the_reference_lists_every_public_name_once():
    text = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    assert sorted(re.findall(r"(?m)^::: (.*)", text)) == sorted(PUBLIC)
