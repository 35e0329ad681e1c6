"""The counts of many species as one leaf of the result, until the run is over.

The engine compiles its snapshots and its statistics once for each leaf, which for 50 species would
take longer than the events do.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax

from .._core.pytree import replaced
from ..batch import Simulation

_FEW = 16
# These may have an entry for each leaf.
_BY_LEAF = "histogram", "tolerance", "relative_tolerance"


class Stacked(NamedTuple):
    counts: Any
    others: dict[str, Any]


def should_stack(species: Sequence[str], options: Mapping[str, Any]) -> bool:
    return len(species) > _FEW and not any(isinstance(options.get(x), Mapping) for x in _BY_LEAF)


def by_species(result: Simulation, species: Sequence[str]) -> Simulation:
    """`result`, with a dict in the place of each `Stacked`."""

    def split(name: str, field: Any) -> Any:
        # The rows and the snapshots come first. Kept values have an axis of replicas too.
        before = (slice(None),) * (result.times.ndim + (name == "values"))

        def as_dict(node: Any) -> Any:
            if not isinstance(node, Stacked):
                return node
            rows = {name: node.counts[(*before, i)] for i, name in enumerate(species)}
            return dict(sorted((rows | node.others).items()))

        return jax.tree.map(as_dict, field, is_leaf=lambda node: isinstance(node, Stacked))

    fields = {name: x for name, x in vars(result).items() if name != "sweep"}
    return replaced(result, {name: split(name, x) for name, x in fields.items()})
