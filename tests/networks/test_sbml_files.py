"""Files as other tools save them, and files that are damaged or would do harm."""

import gzip
import re
import sys

import pytest

import jaxsim as js
from tests.networks.sbml import DECAY, document, reaction, rule, species

NOTES = '<notes><p xmlns="http://www.w3.org/1999/xhtml">Schrödinger, 5 µM</p></notes>'
NOTED = DECAY.replace("<model >", "<model >" + NOTES)
ENTITY = '<!DOCTYPE sbml [<!ENTITY k SYSTEM "rate.txt">]>'
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true" '


def declared(encoding):
    return f'<?xml version="1.0" encoding="{encoding}"?>\n{NOTED}'


def with_law(math):
    return re.sub("(<math[^>]*>).*(</math>)", lambda x: x[1] + math + x[2], DECAY, flags=re.S)


def calling(law, **options):
    return document([species("A", 1)], [reaction("r", {"A": 1}, {}, law)], **options)


SAVED = {
    "a byte order mark": declared("UTF-8").encode("utf-8-sig"),
    "UTF-16": declared("UTF-16").encode("utf-16"),
    "UTF-16 without a mark": declared("UTF-16").encode("utf-16-be"),
    "UTF-32": declared("UTF-32").encode("utf-32"),
    "Latin-1": declared("ISO-8859-1").encode("latin-1"),
    "a wrong declaration": declared("UTF-8").encode("cp1252"),
    "CR LF": declared("UTF-8").replace("\n", "\r\n").encode(),
    "CR": declared("UTF-8").replace("\n", "\r").encode(),
    "a blank line first": b"\n" + declared("UTF-8").encode(),
    "no declaration": NOTED.encode(),
    "a long sum": with_law("<apply><plus/>" + "<ci>A</ci>" * 3000 + "</apply>").encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_is_read_however_it_was_saved(how, tmp_path):
    (path := tmp_path / "modèle 1.xml").write_bytes(SAVED[how])
    network, x, params = js.read_sbml(path)
    assert (x, params) == ({"A": 100}, {"cell": 1, "k": 0.1}) and "decay: A ->" in repr(network)


DOUBLING = {f"f{i}": f"lambda(a, f{i - 1}(a) + f{i - 1}(a))" for i in range(1, 40)}
CHAIN = [rule("assignment", f"p{i + 1} * sin(p{i + 1})", variable=f"p{i}") for i in range(40)]
BAD = {
    "not valid XML": DECAY[:-40],
    "no element found": "",
    "outermost element is <html>": "<html></html>",
    "compressed": gzip.compress(DECAY.encode()),
    "too large, at over 32 MB": lambda: DECAY + " " * 32_000_000,
    "DOCTYPE, whose entities are never read": ENTITY + DECAY.replace("0.1", "&k;"),
    "nested too deeply, by over 1,000": with_law("<apply><abs/>" * 10**5),
    "nested too deeply, by over 100 ": with_law("<apply><abs/>" * 200 + "<pi/>" + "</apply>" * 200),
    "a formula that is too large": with_law("<apply><plus/>" + "<pi/>" * 10**5 + "</apply>"),
    "too large once expanded": calling("f39(A)", functions=DOUBLING | {"f0": "lambda(a, a)"}),
    "formulas that are too large": calling(
        "p0", rules=CHAIN, params={f"p{i}": 1 for i in range(41)}
    ),
    "'f' in a circle": calling("f(A)", functions={"f": "lambda(a, f(a))"}),
    "does not define that function": calling("f(A)"),
    "wrong number of arguments": calling("f(A, A)", functions={"f": "lambda(a, a)"}),
    "must be a double": DECAY.replace('"0.1"', '"0,1"'),
    "not valid SBML": with_law("<apply><__import__/><ci>os</ci></apply>"),
    "several elements have the id 'A'": DECAY.replace('id="k"', 'id="A"'),
    "packages that change the model's meaning: comp": DECAY.replace("<sbml ", "<sbml " + COMP),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_is_refused_with_its_cause(message, tmp_path):
    content = BAD[message]() if callable(BAD[message]) else BAD[message]
    (path := tmp_path / "bad.xml").write_bytes(
        content if type(content) is bytes else content.encode()
    )
    with pytest.raises(ValueError, match=re.escape(message)) as caught:
        js.read_sbml(path)
    assert "bad.xml" in str(caught.value)


def test_a_missing_file_or_library_is_named(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        js.read_sbml(path := tmp_path / "model.xml")
    with pytest.raises(TypeError, match="StringIO"):
        js.read_sbml(DECAY)
    path.write_text(DECAY)
    monkeypatch.setitem(sys.modules, "jaxsim.networks._sbml.reading", None)
    with pytest.raises(ImportError, match=re.escape("jaxsim-sampler[sbml]")):
        js.read_sbml(path)
