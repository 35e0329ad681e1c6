"""The entries of `_alias.build`, to the bit, by NumPy: concrete weights then compile nothing."""

import numpy as np

# A category needs 100 bytes here. Past so many, compiling costs little beside the work.
MOST_CATEGORIES = 2**20
_DIGIT = 16


def _cumulative(weights: np.ndarray) -> np.ndarray:
    """`_weights.cumulative`, in digits so short that their running sums and products fit."""
    scaled = np.ldexp(weights.astype(np.float64), 64 - np.frexp(weights.max())[1]).astype("<u8")
    sums = np.cumsum(scaled.view("<u2").reshape(-1, 4).T, axis=1, dtype=np.uint64)
    total = sum(int(x) << _DIGIT * i for i, x in enumerate(sums[:, -1]))
    reciprocal = np.frombuffer((2**191 // total + 1).to_bytes(18, "little"), "<u2")[:, None]
    product = np.zeros((12, len(weights)), np.uint64)
    for place, row in enumerate(sums):
        product[place : place + len(reciprocal)] += reciprocal * row
    for place in range(8):
        product[place + 1] += product[place] >> _DIGIT
    return product[8] + (product[9] << 16) + (product[10] << 32) + (product[11] << 48)


def build(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The low and high words of the entries for one vector of weights."""
    depth = max((len(weights) - 1).bit_length(), 1)
    size, capacity = 2**depth, np.uint64(2 ** (63 - depth))
    mass = np.zeros(size, np.uint64)
    mass[: len(weights)] = cdf = _cumulative(weights)
    mass[1 : len(weights)] -= cdf[:-1]
    light, heavy = np.flatnonzero(mass < capacity), np.flatnonzero(mass > capacity)
    excess = np.cumsum(mass[heavy] - capacity)
    deficit = np.zeros(len(light) + 1, np.uint64)
    np.cumsum(capacity - mass[light], out=deficit[1:])

    alias, kept = np.arange(size, dtype=np.uint64), np.zeros(size, np.uint64)
    alias[light], kept[light] = heavy[np.searchsorted(excess, deficit[:-1], "right")], mass[light]
    overshoot = deficit[np.searchsorted(deficit, excess)] - excess
    topped = np.flatnonzero(overshoot)
    alias[heavy[topped]], kept[heavy[topped]] = heavy[topped + 1], capacity - overshoot[topped]
    entries = kept << 1 | alias << 64 - depth
    return entries.astype(np.uint32), (entries >> 32).astype(np.uint32)
