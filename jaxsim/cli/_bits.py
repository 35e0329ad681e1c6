"""Write 32-bit little-endian words to standard output, for outside test batteries."""

import argparse
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import checks, signals
from .._execution.compiling import compiled
from ..generators._mt19937 import MT19937
from ..generators._operations import split
from ..generators._pcg64 import PCG64
from ..generators._splitmix import SplitMix
from ..generators._state import State
from . import _flags

_BLOCK = 2**18


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--count", type=_flags.whole, metavar="N", help="words; endless unless given"
    )
    parser.add_argument(
        "--streams", type=_flags.whole, metavar="N", help="interleave N streams, word by word"
    )
    _flags.add_generator(parser, positional=True)


def _words(state: State, count: int) -> tuple[State, Array]:
    """Outputs that fill whole words as they are; otherwise the top 32 bits of each uniform."""
    if isinstance(state, MT19937 | PCG64 | SplitMix):
        after, outputs = state.outputs(count)
        return after, jnp.stack(outputs, 1).ravel()
    state, bits = state.draw((count,))
    return state, bits.high


@compiled("count")
def _block(states: State, count: int) -> tuple[State, Array]:
    return jax.vmap(lambda state: _words(state, count), out_axes=(0, 1))(states)


def run(flags: argparse.Namespace) -> None:
    left = math.inf if flags.count is None else checks.integer("--count", flags.count)
    if sys.stdout.isatty():
        raise ValueError("bits writes binary data: send it to a pipe or a file")
    state, _ = _flags.make_state(flags)
    if flags.streams is None:
        states = jax.tree.map(lambda leaf: leaf[None], state)
    else:
        states = split(state, checks.integer("--streams", flags.streams, 1, _BLOCK))
    while left:
        states, block = _block(states, _BLOCK // (flags.streams or 1))
        words = np.asarray(block, "<u4").ravel()[: int(min(left, block.size))]
        sys.stdout.buffer.write(words.data)
        left -= len(words)
        signals.stop_if_terminated()
