"""Spark's hash, Murmur3 with seed 42, of whole numbers."""

import numpy as np

from flockcast.core.arrays import Array

SEED = np.uint32(42)


def murmur(values: Array, seeds: Array | np.uint32 = SEED) -> Array:
    """Return the uint32 hash of each 32-bit or 64-bit value. Spark chains columns through `seeds`."""
    state = seeds
    for word in np.ascontiguousarray(values).view(np.uint32).reshape(len(values), -1).T:
        word = word * np.uint32(0xCC9E2D51)
        state = ((word << 15) | (word >> 17)) * np.uint32(0x1B873593) ^ state
        state = ((state << 13) | (state >> 19)) * np.uint32(5) + np.uint32(0xE6546B64)
    state = state ^ np.uint32(values.itemsize)
    state = (state ^ (state >> 16)) * np.uint32(0x85EBCA6B)
    state = (state ^ (state >> 13)) * np.uint32(0xC2B2AE35)
    return np.asarray(state ^ (state >> 16))
