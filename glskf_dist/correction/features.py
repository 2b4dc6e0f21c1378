"""What the network is told of a gap: the readings near it, the series most like its own, and its level.

All arrays are blocks of the canvas, standardised by the baseline. No feature looks further than the `reach` of a mode.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from glskf_dist.linalg.backend import Array, along, from_device, namespace, ndimage_of, running_maximum, to_device
from glskf_dist.runtime.side_by_side import side_by_side
from glskf_dist.seasonal.baseline import Baseline, Surfaces

FIRST_REACH = 96  # steps along the first mode, which is time if there is any
OTHER_REACH = 48
MAX_MODES = 3
NARROW = 5  # the lengths of the windows along the first mode
MIDDLE = 17
WIDE = 65
PARTNERS = 4
FEATURES_A_MODE = 12
FEATURES_A_PARTNER = 6
OTHER_FEATURES = 21
# The kinds of gap. No series has a reading at a lost step. A dark series has none at all, so its baseline is borrowed.
KINDS = 3
ORDINARY, LOST_STEP, DARK = range(KINDS)


class Partners(NamedTuple):
    """For each index of the coupled mode, those whose fast residuals go with its own most closely."""

    indices: np.ndarray  # (size, PARTNERS); an index that has too few is its own partner
    correlations: np.ndarray
    deviations: np.ndarray  # (size,): the standard deviation of each index's fast residuals


@dataclass(frozen=True)
class View:
    """The modes of the canvas that the features look along and across."""

    along: tuple[int, ...]
    across: int | None

    def reach(self, axis: int) -> int:
        return 0 if axis not in self.along else FIRST_REACH if axis == self.along[0] else OTHER_REACH

    @property
    def width(self) -> int:
        """The number of features."""
        across = 0 if self.across is None else PARTNERS * FEATURES_A_PARTNER
        return OTHER_FEATURES + FEATURES_A_MODE * len(self.along) + across


class Rows(NamedTuple):
    """Some gaps, as the network takes them."""

    features: Array  # (gaps, view.width), on the device of the `Surroundings`
    scale: np.ndarray  # the standardised size of one unit of the network's output
    floor: np.ndarray  # the least standardised value that a fill may have
    kind: np.ndarray  # ORDINARY, LOST_STEP or DARK


def _at(array: Array, places: Sequence[Array]) -> Array:
    """The entries at `places` of an array that broadcasts against the block, and has all its axes or none."""
    index = namespace(array).zeros_like(places[0])
    for size, place in zip(array.shape, places, strict=False):
        if size > 1:
            index = index * size + place
    return array.take(index)


def _window(array: Array, axes: Sequence[int], length: int) -> Array:
    for axis in axes:
        array = ndimage_of(array).uniform_filter1d(array, length, axis, mode="nearest")
    return array


def _windows(array: Array, axes: Sequence[int], lengths: Sequence[int]) -> list[Array]:
    """The moving means of `array` over boxes of each length."""
    return side_by_side([partial(_window, array, axes, length) for length in lengths])


class Surroundings:
    """The statistics of a block from which the features of its gaps are read. They are held on the `device`."""

    def __init__(
        self,
        values: np.ndarray,
        estimate: np.ndarray,
        baseline: Baseline,
        surfaces: Surfaces,
        view: View,
        partners: Partners | None,
        device: str = "cpu",
    ) -> None:
        """`values` has NaN in the gaps, and `estimate` is the solver's."""

        def moved(array: np.ndarray) -> Array:
            return to_device(np.ascontiguousarray(array), device)

        levels = baseline.levels
        self.device = device
        self.view = view
        self.surfaces = list(map(moved, surfaces))
        self.levels = list(map(moved, (levels.mean, levels.deviation, levels.scale, levels.floor)))
        self.is_dark = moved(baseline.seasons.readings[..., None] == 0 if baseline.seasons else np.zeros(1, bool))
        days = np.zeros(values.shape[-1]) if baseline.days is None else baseline.days
        self.phases = moved((2 * np.pi * (days % 1)).astype(np.float32))
        self.partners = partners and Partners(*map(moved, partners))
        readings = moved(values)
        xp = namespace(readings)
        self.observed = ~xp.isnan(readings)
        self.filled = xp.where(self.observed, readings, moved(estimate)).astype(np.float32, copy=False)
        self.strides = [math.prod(values.shape[axis + 1 :]) for axis in range(values.ndim)]
        nearest = side_by_side([partial(self._nearest_readings, axis) for axis in view.along])
        self.nearest = dict(zip(view.along, nearest, strict=True))
        self.company = moved(np.ones(1, np.float32))
        if view.across is not None:
            self.company = self.observed.mean(axis=view.across, keepdims=True, dtype=np.float32)

        first = view.along[:1]
        seen = self.observed.astype(np.float32)
        self.means = _windows(self.filled, first, (NARROW, MIDDLE, WIDE))
        self.highest = self.lowest = self.filled
        slopes = xp.zeros_like(self.filled)
        for axis in first:
            filters = ndimage_of(seen).maximum_filter1d, ndimage_of(seen).minimum_filter1d
            extremes = [partial(extreme, self.filled, MIDDLE, axis, mode="nearest") for extreme in filters]
            self.highest, self.lowest = side_by_side(extremes)
            slopes = abs(self.filled - self.means[0]) * seen
        self.densities = _windows(seen, view.along, (NARROW, MIDDLE))
        self.roughness = _windows(slopes, view.along, (NARROW, MIDDLE))

    def _nearest_readings(self, axis: int) -> tuple[Array, Array]:
        """The position of the last reading up to each entry, and of the first from it on; or one far outside."""
        xp = namespace(self.filled)
        size = self.filled.shape[axis]
        positions = along(xp.arange(size, dtype=np.int32), axis, self.filled.ndim)
        before = xp.where(self.observed, positions, np.int32(-2 * FIRST_REACH))
        negated = xp.where(self.observed, -positions, np.int32(-size - 2 * FIRST_REACH))
        running_maximum(before, axis)
        running_maximum(xp.flip(negated, axis), axis)
        return before, -negated

    def _moved(self, gaps: Array, position: Array, axis: int, to: Array) -> Array:
        """The flat indices of the entries at position `to` of `axis`, held inside the block."""
        return gaps + (to.clip(0, self.filled.shape[axis] - 1) - position) * self.strides[axis]

    def _along(self, gaps: Array, position: Array, axis: int, here: Array) -> Iterator[Array]:
        """For each side: the distance to the nearest reading, then five values less the estimate."""
        xp = namespace(gaps)
        reach = self.view.reach(axis)
        for side, nearest in zip((-1, 1), self.nearest[axis], strict=True):
            first = nearest.take(gaps)
            second = nearest.take(self._moved(gaps, position, axis, first + side))
            distance = xp.minimum(abs(first - position), reach)
            yield xp.log(xp.maximum(distance, 1).astype(np.float32))
            for reading in (first, second):
                is_near = abs(reading - position) < reach
                yield (self.filled.take(self._moved(gaps, position, axis, reading)) - here) * is_near
            for steps in (1, 2, 4):
                yield self.filled.take(self._moved(gaps, position, axis, position + side * steps)) - here

    def _across(self, gaps: Array, places: Sequence[Array], here: Array, scale: Array) -> Iterator[Array]:
        assert self.partners and self.view.across is not None
        indices, correlations, deviations = self.partners
        own = places[self.view.across]
        shifts = [0, 0]
        for axis in self.view.along[:1]:
            shifts = [self._moved(gaps, places[axis], axis, places[axis] + side) - gaps for side in (-1, 1)]
        for rank in range(PARTNERS):
            correlation = correlations[own, rank]
            partner = indices[own, rank]
            there = gaps + (partner - own) * self.strides[self.view.across]
            slope = correlation * deviations[own] / (deviations[partner] * scale)
            value = self.filled.take(there)
            yield abs(correlation)
            yield self.observed.take(there)
            yield (value - self.means[0].take(there)) * slope
            yield (value - self.means[2].take(there)) * slope
            yield (self.filled.take(there + shifts[1]) - self.filled.take(there + shifts[0])) * slope
            yield (value - here) * correlation / scale

    def rows(self, gaps: np.ndarray, deviation: float) -> Rows:
        """The rows of the flat indices `gaps`. `deviation` is the usual fast residual, where no partners give it."""
        xp = namespace(self.filled)
        gaps = to_device(gaps, self.device)
        places = xp.unravel_index(gaps, self.filled.shape)
        here = self.filled.take(gaps)
        usual_size = xp.full(len(gaps), deviation, np.float32)
        if self.partners and self.view.across is not None:
            usual_size = self.partners.deviations[places[self.view.across]]
        densities = [density.take(gaps) + 0.05 for density in self.densities]
        roughness = [
            (rough.take(gaps) + 0.015 * usual_size) / density
            for rough, density in zip(self.roughness, densities, strict=True)
        ]
        scale = 0.3 * usual_size + roughness[1]
        centre, amplitude, usual = (_at(surface, places) for surface in self.surfaces)
        mean, own_deviation, own_scale, floor = (_at(array, places) for array in self.levels)
        floor = (floor - centre) / amplitude
        is_dark = _at(self.is_dark, places)
        company = _at(self.company, places)
        kind = xp.where(is_dark, DARK, xp.where(company > 0, ORDINARY, LOST_STEP))
        phase = self.phases.take(places[-1])

        by_mode = [list(self._along(gaps, places[axis], axis, here)) for axis in self.view.along]
        distances = [xp.minimum(columns[0], columns[FEATURES_A_MODE // 2]) for columns in by_mode]
        differences = [*(window.take(gaps) for window in (*self.means, self.highest, self.lowest))]
        columns = [
            reduce(xp.minimum, distances) if distances else xp.zeros_like(here),
            here,
            (centre + amplitude * here - mean) / xp.maximum(own_deviation, 1e-3 * own_scale),
            xp.log(xp.maximum(own_deviation / own_scale, 1e-3)),
            xp.log(amplitude / own_scale),
            xp.log(scale),
            xp.log(xp.maximum(roughness[0] / scale, 0.01)),
            xp.log(usual_size / scale),
            *map(xp.log, densities),
            company,
            is_dark,
            xp.sin(phase),
            xp.cos(phase),
            xp.arcsinh(xp.minimum((here - floor) / scale, 30)),
            ((usual - centre) / amplitude - here) / scale,
            *((value - here) / scale for value in differences),
        ]
        for of_mode in by_mode:
            columns += [column if number % 6 == 0 else column / scale for number, column in enumerate(of_mode)]
        if self.view.across is not None:
            columns += self._across(gaps, places, here, scale)
        features = xp.stack([column.astype(np.float32, copy=False) for column in columns]).T
        return Rows(features, *map(from_device, (scale.astype(np.float32), floor.astype(np.float32), kind)))
