"""Which kernel suits some traced programs: replicas in lanes, each one alone, or neither."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr

from .._execution import control, plan
from .._execution.compiling import explicitly_sharded
from .._execution.structure import equations, has_our_vmap_rule, once_per_jaxpr
from .alone.memory import SMALL
from .alone.work import work_of
from .cost import Cost, cost_of
from .lanes.evaluation import Lanes
from .lanes.shapes import MOST_ELEMENTS
from .mapping import Alone, Kernel
from .program import Program

# Lanes have no rule for these, but can do them before the kernel if they see only parameters.
_OF_PARAMETERS = {"cholesky", "eigh", "platform_index", "sort", "triangular_solve"}
# Fewer replicas than `_FEW` fill the vectors less well than an array longer than `_SHORT` does.
_FEW, _SHORT, _LONG = 16, 64, 1024
# The usual lanes of a kernel.
_LANES = 64
# The estimate favours running alone over lanes by so much, on the models of `benchmarks/agents.py`.
_MARGIN = 1.5


class Choice(NamedTuple):
    """The kernels to try in turn, or else why none is worth a try."""

    mappers: tuple[type[Kernel], ...]
    obstacle: str | None = None

    @property
    def is_alone(self) -> bool:
        return self.mappers == (Alone,)


def _is_known(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "custom_vmap_call":  # a user's rule might not agree with the function
        return has_our_vmap_rule(equation)
    return name in Lanes.rules or name in _OF_PARAMETERS


@once_per_jaxpr
def _unknown_operation(jaxpr: Jaxpr) -> str | None:
    unknown = (x for x in equations(jaxpr) if x.effects or not _is_known(x))
    return next((x.primitive.name for x in unknown), None)


def are_plain(arrays: Sequence[Any]) -> bool:
    """Whether their types say nothing of how they are spread over devices."""
    return not (any(map(control.varies, arrays)) or explicitly_sharded(map(jax.typeof, arrays)))


def _obstacle(programs: Sequence[Program]) -> str | None:
    if not plan.current().lanes:
        return "this device has no such kernels"
    if name := next(filter(None, (_unknown_operation(x.jaxpr) for x in programs)), None):
        return f"a kernel cannot hold the operation {name}"
    if any(any(x.code.embedded) for x in programs):
        return "it closes over a jax.Ref, or an array that is tied to a device"
    return None


def choose(programs: Sequence[Program], replicas: int) -> Choice:
    """How to map the `programs` over so many `replicas` at a time."""
    if (obstacle := _obstacle(programs)) is not None:
        return Choice((), obstacle)
    repeated = [x for x in programs if x.code.is_step] or programs
    (alone, together), largest = work_of(*repeated), cost_of(*repeated).width
    can_be_alone = work_of(*programs).alone < math.inf
    is_few, is_wide = replicas < _FEW, largest * min(replicas, _LANES) > MOST_ELEMENTS
    # A few replicas leave lanes idle. Under vmap, long arrays would fill the vectors all the same.
    idle = max(min(_FEW / replicas, _LONG / largest), 1)
    margin = 1 if is_wide or (is_few and largest > _SHORT) else _MARGIN
    if can_be_alone and largest > SMALL and margin * alone < idle * together:
        return Choice((Alone,))
    if is_few and largest > _SHORT:
        return Choice((), f"its arrays of {largest:,} elements fill the vectors by themselves")
    return Choice((Kernel, Alone) if can_be_alone and alone < together else (Kernel,))


def cost_as_mapped(*programs: Program | None, inputs: int = 1) -> Cost:
    """As `cost_of`. If replicas run alone, a write costs no more for a large array."""
    cost, given = cost_of(*programs, inputs=inputs), [x for x in programs if x is not None]
    is_alone = choose(given, _LANES).is_alone
    return cost._replace(operations=int(work_of(*given).alone) + 1) if is_alone else cost


def programs_in(tree: Any) -> list[Program]:
    nodes = jax.tree.leaves(tree, lambda x: isinstance(x, Program))
    return [x for x in nodes if isinstance(x, Program)]


def choose_for(given: Any, replicas: int) -> Choice:
    """For the programs and the arrays in a pytree."""
    if not are_plain(jax.tree.leaves(given)):
        return Choice((), "its arrays are spread over devices")
    return choose(programs_in(given), replicas)
