"""Small SBML files, written from formulas as text."""

import io

import libsbml

import jaxsim as js


def _math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text[text.index("<math") :]


def _element(tag, inside="", **attributes):
    pairs = (f'{k}="{str(v).lower() if isinstance(v, bool) else v}"' for k, v in attributes.items())
    return f"<{tag} {' '.join(pairs)}>{inside}</{tag}>"


def _list(name, items):
    return _element(f"listOf{name}", "\n".join(items)) if items else ""


def species(name, amount=None, **attributes):
    usual = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    usual |= {} if amount is None else {"initialAmount": amount}
    return _element("species", id=name, **{"compartment": "cell"} | usual | attributes)


def reaction(name, reactants, products, law, reversible=False, local=None):
    def side(tag, counts):
        own = (
            _element("speciesReference", species=x, stoichiometry=n, constant=True)
            for x, n in counts.items()
        )
        return _list(tag, list(own))

    own = [_element("localParameter", id=k, value=v) for k, v in (local or {}).items()]
    law = _element("kineticLaw", _math(law) + _list("LocalParameters", own)) if law else ""
    inside = side("Reactants", reactants) + side("Products", products) + law
    return _element("reaction", inside, id=name, reversible=reversible)


def event(name, trigger, changes, *, early=True, persistent=True, initial=True, **formulas):
    inside = _element("trigger", _math(trigger), initialValue=initial, persistent=persistent)
    inside += "".join(_element(tag, _math(x)) for tag, x in formulas.items())
    own = [_element("eventAssignment", _math(x), variable=k) for k, x in changes.items()]
    inside += _list("EventAssignments", own)
    return _element("event", inside, id=name, useValuesFromTriggerTime=early)


def rule(kind, formula, **attributes):
    return _element(f"{kind}Rule", _math(formula), **attributes)


def document(
    species, reactions, *, size=1, params=(), rules=(), events=(), initial=(), functions=()
):
    """Level 3, version 2."""
    parts = {
        "FunctionDefinitions": [
            _element("functionDefinition", _math(x), id=k) for k, x in dict(functions).items()
        ],
        "Compartments": [_element("compartment", id="cell", size=size, constant=False)],
        "Species": species,
        "Parameters": [
            _element("parameter", id=k, constant=False, **{} if v is None else {"value": v})
            for k, v in dict(params).items()
        ],
        "InitialAssignments": [
            _element("initialAssignment", _math(x), symbol=k) for k, x in dict(initial).items()
        ],
        "Rules": rules,
        "Reactions": reactions,
        "Events": events,
    }
    model = _element("model", "\n".join(_list(*x) for x in parts.items()))
    where = "http://www.sbml.org/sbml/level3/version2/core"
    return _element("sbml", model, xmlns=where, level=3, version=2)


def read(*args, **kwargs):
    return js.read_sbml(io.StringIO(document(*args, **kwargs)))


DECAY = document([species("A", 100)], [reaction("decay", {"A": 1}, {}, "k * A")], params={"k": 0.1})
