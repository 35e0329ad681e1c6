"""A file as text that libSBML can safely be given.

libSBML recurses without a limit, so a deep file would crash the process. Python's own XML parser
looks at the file first.
"""

import os
import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

MOST_BYTES = 32 * 10**6
# libSBML makes a chain of a long sum, so the size of a formula bounds its depth too.
MOST_TERMS = 10_000
_DEEPEST = 1000
_STARTS = {
    "utf-32": (b"\xff\xfe\0\0", b"\0\0\xfe\xff"),
    "utf-16": (b"\xff\xfe", b"\xfe\xff"),
    "utf-16-le": (b"<\0",),
    "utf-16-be": (b"\0<",),
}
_DECLARATION = re.compile(r"\A(\s*)<\?xml\s[^>]*\?>")


def _decoded(content: bytes | str) -> str:
    """Ids and numbers are ASCII. So the declared encoding, which may be wrong, does not matter."""
    if isinstance(content, bytes):
        encoding = next((x for x in _STARTS if content.startswith(_STARTS[x])), "utf-8")
        content = content.decode(encoding, "replace")
    return _DECLARATION.sub(r"\1", content.lstrip("\ufeff")).rstrip("\0\x1a")


class _Limits:
    """Handlers for the parser, which raise at the first element that passes a limit."""

    def __init__(self, name: str) -> None:
        self.name, self.depth, self.terms = name, 0, 0
        # The depth at which the formula that is being read began.
        self.formula: int | None = None

    def start(self, tag: str, attributes: Any) -> None:
        tag = tag.rpartition(":")[2]
        if not self.depth and tag != "sbml":
            raise ValueError(f"{self.name} is not SBML: its outermost element is <{tag[:40]}>")
        if self.formula is None and tag == "math":
            self.formula, self.terms = self.depth, 0
        self.depth, self.terms = self.depth + 1, self.terms + (self.formula is not None)
        if self.depth > _DEEPEST:
            raise ValueError(f"{self.name} is nested too deeply, by over {_DEEPEST:,} elements")
        if self.terms > MOST_TERMS:
            raise ValueError(
                f"{self.name} has a formula that is too large, of over {MOST_TERMS:,} terms"
            )

    def end(self, tag: str) -> None:
        self.depth -= 1
        self.formula = None if self.formula == self.depth else self.formula

    def doctype(self, root: str, system: Any, public: Any, has_subset: bool) -> None:
        if root.rpartition(":")[2] != "sbml":
            raise ValueError(f"{self.name} is not SBML: its DOCTYPE is {root[:40]}")
        if system or has_subset:
            raise ValueError(
                f"{self.name} has a DOCTYPE, whose entities are never read. SBML needs none, so "
                "remove it"
            )


def checked_text(path: Any) -> tuple[str, str]:
    """What messages call the file, and its well-formed XML."""
    if hasattr(path, "read"):
        name, content = str(getattr(path, "name", "the file")), path.read(MOST_BYTES + 1)
    elif not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a path or an open file, got {type(path).__name__}")
    elif isinstance(path, str) and path.lstrip("\ufeff \r\n").startswith("<"):
        raise TypeError("path must name a file. To read SBML from text, pass io.StringIO(text)")
    else:
        with Path(path).expanduser().open("rb") as file:
            name, content = os.fsdecode(path), file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ValueError(f"{name} is too large, at over {MOST_BYTES // 10**6} MB")
    if content[:2] in (b"\x1f\x8b", b"PK", b"BZ"):
        raise ValueError(f"{name} is not SBML but a compressed file. Unpack it first")
    text, limits, parser = _decoded(content), _Limits(name), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = limits.start, limits.end
    parser.StartDoctypeDeclHandler = limits.doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(
            f"{name} is damaged or is not SBML, since it is not valid XML: {error}"
        ) from None
    return name, text
