"""Random numbers that are a function of a seed and a place, whatever else is drawn, and when."""

import zlib

import numpy as np


def bits(seed: np.ndarray, purpose: str, *place: np.ndarray | int) -> np.ndarray:
    """64 bits for each element of the broadcast arguments, by the mixer of SplitMix64."""
    state = seed ^ np.uint64(zlib.crc32(purpose.encode()))
    for number in place:
        step = np.atleast_1d(number).astype(np.uint64) + np.uint64(1)
        state = state + step * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return state


def uniform(seed: np.ndarray, purpose: str, *place: np.ndarray | int) -> np.ndarray:
    """Strictly between 0 and 1."""
    return ((bits(seed, purpose, *place) >> np.uint64(12)) + 0.5) / 2**52


def key_data(seed: np.ndarray, purpose: str, *place: np.ndarray | int) -> np.ndarray:
    """The words of JAX keys, for `keys.as_key`, on a new last axis."""
    return bits(seed, purpose, *place).astype(np.uint32)[..., None]


def pick(weight: np.ndarray, u: np.ndarray) -> np.ndarray:
    """An index into the last axis of `weight`, for each uniform. It is 0 if all weights are."""
    total = np.moveaxis(weight, -1, 0).astype(float, order="C")
    for index in range(1, len(total)):  # far faster than `cumsum` along a short axis
        total[index] += total[index - 1]
    level = u * total[-1]
    return sum((one < level for one in total), np.zeros(level.shape, int))
