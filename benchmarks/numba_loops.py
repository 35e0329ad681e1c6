"""Hand-tuned rivals on all cores, with SplitMix64 inlined."""

import numba
import numpy as np
from numba import uint64

_STEPS = 2 * (np.arange(256)[:, None] >> np.arange(8) & 1) - 1
_MOVE, _PEAK = _STEPS.sum(1), _STEPS.cumsum(1).max(1)


@numba.njit(inline="always")
def _word(counter):
    z = uint64(counter) * uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> uint64(30)) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> uint64(27)) * uint64(0x94D049BB133111EB)
    return z ^ z >> uint64(31)


@numba.njit(parallel=True)
def walk(walkers, steps):
    """64 steps from a word, eight at a time from a table."""
    ends = np.empty((walkers, 2), np.int32)
    for walker in numba.prange(walkers):
        position = maximum = 0
        for index in range(steps // 64):
            word = _word(uint64(walker) * uint64(steps) + uint64(index + 1))
            for _ in range(8):
                byte = word & uint64(255)
                maximum = max(maximum, position + _PEAK[byte])
                position += _MOVE[byte]
                word >>= uint64(8)
        ends[walker, 0], ends[walker, 1] = position, maximum
    return ends


@numba.njit(parallel=True)
def wealth(replicas, agents, minutes):
    """Two recipients from a word, by multiplying each half; `agents` is even."""
    final = np.empty((replicas, agents), np.int32)
    for replica in numba.prange(replicas):
        own, gives = np.full(agents, 100, np.int32), np.empty(agents, np.int32)
        counter = uint64(replica) << uint64(40)
        for _ in range(minutes):
            for agent in range(agents):
                gives[agent] = own[agent] > 0
                own[agent] -= gives[agent]
            for pair in range(agents // 2):
                counter += uint64(1)
                word = _word(counter)
                own[(word >> uint64(32)) * uint64(agents) >> uint64(32)] += gives[2 * pair]
                own[(word & uint64(2**32 - 1)) * uint64(agents) >> uint64(32)] += gives[
                    2 * pair + 1
                ]
        final[replica] = own
    return final
