"""`jax.random`, faster: the same functions on the same keys.

    from jaxsim import random        # in place of: from jax import random
    with jaxsim.random.patch(): ...  # for code that you do not own

Keys and bits are JAX's own. Draws by inversion agree with JAX's to rounding, and the others have
the same law. What jaxsim cannot better is JAX's function itself.
"""

from typing import TYPE_CHECKING

from . import _choosing, _continuous, _counts, _inversions, _keys  # noqa: F401
from ._patching import patch
from ._standing_in import ORIGINALS, STAND_INS

if TYPE_CHECKING:
    from jax.random import *  # noqa: F403

globals().update(ORIGINALS | STAND_INS)
__all__ = ["patch"]
__all__ += sorted(ORIGINALS)
