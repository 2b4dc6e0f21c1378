"""Statistics of the entries near each entry of a tensor, along one axis. A window has an odd `length`."""

import math
from typing import Literal

import numpy as np

from glskf_dist.linalg import compiled
from glskf_dist.linalg.backend import Array, along, namespace, ndimage_of, running_maximum

FAR = 255  # the most steps that a byte can count
PAD_MODES: dict[str, Literal["edge", "symmetric"]] = {"nearest": "edge", "reflect": "symmetric"}  # by SciPy's names


def _in_three_axes(array: Array, axis: int) -> Array:
    return array.reshape(math.prod(array.shape[:axis]), array.shape[axis], math.prod(array.shape[axis + 1 :]))


def moving_mean(array: Array, axis: int, length: int, mode: str = "nearest") -> Array:
    """The mean of each window. `mode` says what lies beyond the ends."""
    if compiled.suits(array):
        rows = np.pad(np.arange(array.shape[axis]), length // 2, PAD_MODES[mode])
        if compiled.window_means(_in_three_axes(array, axis), rows, means := np.empty_like(array)):
            return means
    return ndimage_of(array).uniform_filter1d(array, length, axis, mode=mode)


def moving_extremes(array: Array, axis: int, length: int) -> tuple[Array, Array]:
    """The highest and the lowest entry of each window."""
    if compiled.suits(array):
        highest, lowest = np.empty_like(array), np.empty_like(array)
        if compiled.window_extremes(_in_three_axes(array, axis), length // 2, highest, lowest):
            return highest, lowest
    filters = ndimage_of(array)
    return (
        filters.maximum_filter1d(array, length, axis, mode="nearest"),
        filters.minimum_filter1d(array, length, axis, mode="nearest"),
    )


def steps_to_readings(observed: Array, axis: int) -> tuple[Array, Array]:
    """The steps from each entry back to the last reading, and on to the next; or FAR, if none is nearer."""
    found = compiled.nearest_rows(_in_three_axes(observed, axis))
    if found is not None:
        return found[0].reshape(observed.shape), found[1].reshape(observed.shape)
    xp = namespace(observed)
    size = observed.shape[axis]
    positions = along(xp.arange(size, dtype=np.int32), axis, observed.ndim)
    before = xp.where(observed, positions, np.int32(-FAR))
    negated = xp.where(observed, -positions, np.int32(-size - FAR))
    running_maximum(before, axis)
    running_maximum(xp.flip(negated, axis), axis)
    back, on = (xp.minimum(steps, FAR).astype(np.uint8) for steps in (positions - before, -negated - positions))
    return back, on
