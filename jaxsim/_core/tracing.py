"""Whether code runs inside a JAX transformation, and whether a value is traced."""

from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

with jax.core.eval_context():  # the first import may come inside a jitted function
    _TOP_LEVEL = get_opaque_trace_state()
# Whether a user's function is being traced into a `Program`. It is part of the key of jit's cache.
inside_program = jax.make_user_context(False)


def tracing() -> bool:
    """Whether the caller is inside any JAX transformation."""
    return bool(get_opaque_trace_state() != _TOP_LEVEL)


def traced(tree: Any) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
