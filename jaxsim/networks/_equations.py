"""Reading an equation such as "2 A + B -> C"."""

import collections
import re
from collections.abc import Collection
from typing import Any

_ARROW = re.compile(r"-+>|=+>|[→⟶]")
_BOTH_WAYS = re.compile(r"<-+>|<=+>|[↔⟷⇌⇋⇄⇆]")
_BACKWARDS = re.compile(r"<[-=]|[←⟵]")
_NUMBER = r"(?:([0-9]+)\s*\*?\s*)?"
# After a space or a star, a name may itself begin with a number, as in "2 1O2".
_PLAIN_TERM = re.compile(_NUMBER + r"((?:(?<=[\s*])[0-9]+)?[^\W\d]\w*)")
# Between spaced signs a name may hold nearly anything. It may start as "5-HT" or "3'UTR" do, and a
# plus may stand at its end or inside brackets.
_START = r"(?:(?<=[\s*])[0-9]+)?[^\W\d]|(?<![0-9])[0-9][0-9,]*[-'\u2032]|(?=[\[(])"
_REST = r"\[[^\s\]]*\]|\([^\s)]*\)|\{[^\s}]*\}|[^\s+<>=]"
_ANY_TERM = re.compile(_NUMBER + rf"((?:{_START})(?>{_REST})*\+*)")
_NOTHING = ("", "0", "∅", "Ø")
_LARGEST = 2**31 - 1


def is_joined_term(name: Any) -> bool:
    """Whether a name, such as "1O2", also reads as a number and a species."""
    return isinstance(name, str) and bool(re.fullmatch(r"[0-9]+[^\W\d]\S*", name))


def _terms(equation: str, text: str) -> list[re.Match[str]]:
    plain = [_PLAIN_TERM.fullmatch(x.strip()) for x in text.split("+")]
    if all(plain):
        return list(filter(None, plain))
    found = []
    for term in map(str.strip, re.split(r"(?<!\S)\+(?!\S)", text)):
        if (match := _ANY_TERM.fullmatch(term)) is None:
            # A plus that another name follows is probably meant to part the two.
            spaced = re.sub(r"\s*\+(?=[\w\[(])", " + ", term)
            raise ValueError(
                f"cannot read {term!r} in the reaction {equation!r}. "
                + (
                    f"Put spaces around each + that parts two terms, as in {spaced!r}"
                    if spaced != term
                    else "A term is a name without spaces, which may follow a whole number, as in "
                    "'2 Ca2+ + NF-kB'"
                )
            )
        found.append(match)
    return found


def _side(equation: str, text: str, names: Collection[Any]) -> dict[str, int]:
    counts = collections.Counter[str]()
    for term in () if text.strip() in _NOTHING else _terms(equation, text):
        if term[0] in names and is_joined_term(term[0]):
            counts[term[0]] += 1
        else:
            counts[term[2]] += int(term[1] or 1)
    if max(counts.values(), default=0) > _LARGEST:
        raise ValueError(f"the numbers in the reaction {equation!r} must be below 2**31")
    return {name: count for name, count in counts.items() if count}


def one_way_equations(equation: str) -> list[str]:
    """The equation itself, or its two directions."""
    if len(sides := _BOTH_WAYS.split(equation)) != 2 or _ARROW.search(" ".join(sides)):
        return [equation]
    left, right = map(str.strip, sides)
    return [f"{left} -> {right}".strip(), f"{right} -> {left}".strip()]


def sides_of(equation: str, names: Collection[Any]) -> list[dict[str, int]]:
    """The reactants and the products. A term that is one of the `names` has no number."""
    if len(sides := _ARROW.split(equation)) != 2 or _BACKWARDS.search(equation):
        raise ValueError(
            f"the reaction {equation!r} must have one arrow, as in 'A + B -> C' or 'A + B <-> C'"
        )
    return [_side(equation, side, names) for side in sides]


def check_unambiguous(name: Any, equation: str, species: Collection[str]) -> None:
    """Refuse an equation that seems to hold this key of x, but was read as other `species`."""
    if name in species or not re.search(rf"(?<![^\s+>*]){re.escape(name)}", equation):
        return
    if is_joined_term(name) and name in re.split(r"[^\w*]+", equation):
        raise ValueError(
            f"x has the key {name!r}, but in an equation that reads as a number and a species. "
            f"Write '1 {name}' there if it is the name of a species"
        )
    if name.endswith(("+", "-")) and name.rstrip("+-") in species:
        raise ValueError(
            f"x has the key {name!r}, so the reaction {equation!r} can be read in two ways. Put "
            "spaces around each + that parts two terms, and around the arrow, as in "
            f"'{name} + A -> B'"
        )
