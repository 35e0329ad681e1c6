"""Reading a network from SBML. libSBML is an extra, so only a call of `read_sbml` imports it."""

import os
from typing import IO, Any

from .._network import Network
from .text import checked_text


def read_sbml(
    path: str | os.PathLike[str] | IO[Any],
) -> tuple[Network, dict[str, Any], dict[str, float]]:
    """Read a reaction network from a file of SBML, level 2 or 3. It needs the extra `sbml`.

    One unit of a species' amount is taken as one molecule, whatever units the file declares. A
    reversible reaction becomes two. See [SBML](../networks.md#sbml).

    Args:
        path: The file's path, or the open file.

    Returns:
        The `Network`, its x at time 0, and its params. x holds amounts, never concentrations. It
        also has the parameters that events change, and the values of assignment rules that do not
        read the time. A local parameter `k` of the reaction `R` is `params["R_k"]`.

    Raises:
        ValueError: If the file is damaged, not SBML or over 32 MB. Also if the model has no exact
            stochastic meaning, and then the message lists every cause with the elements' ids.
        ImportError: If python-libsbml is not installed.

    Examples:
        >>> import io, jaxsim as js
        >>> file = io.StringIO('''
        ... <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
        ...   <listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
        ...   <listOfSpecies>
        ...     <species id="A" compartment="cell" initialConcentration="50"/>
        ...   </listOfSpecies>
        ...   <listOfReactions><reaction id="decay">
        ...     <listOfReactants><speciesReference species="A"/></listOfReactants>
        ...     <kineticLaw>
        ...       <math xmlns="http://www.w3.org/1998/Math/MathML"><ci>A</ci></math>
        ...     </kineticLaw>
        ...   </reaction></listOfReactions>
        ... </model></sbml>''')
        >>> network, x, params = js.read_sbml(file)
        >>> x, params
        ({'A': 100}, {'cell': 2.0})
    """
    name, text = checked_text(path)
    try:
        from .reading import definition_of
    except ModuleNotFoundError as error:
        raise ImportError("read_sbml needs python-libsbml: install jaxsim-sampler[sbml]") from error
    definition, x, params = definition_of(name, text)
    return Network(definition), x, params
