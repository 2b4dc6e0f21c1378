"""What the network is told of a gap: the readings near it, the series most like its own, and its level.

All arrays are blocks of the canvas, standardised by the baseline. No feature looks further than the `reach` of a mode.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np

from glskf_dist.linalg import compiled
from glskf_dist.linalg.backend import Array, from_device, namespace, to_device
from glskf_dist.linalg.compiled import Gaps, Mode
from glskf_dist.linalg.windows import moving_extremes, moving_mean, steps_to_readings
from glskf_dist.runtime.side_by_side import side_by_side
from glskf_dist.seasonal.baseline import Baseline, Surfaces

FIRST_REACH = 96  # steps along the first mode, which is time if there is any
OTHER_REACH = 48
MAX_MODES = 3
NARROW = 5  # the lengths of the windows along the first mode
MIDDLE = 17
WIDE = 65
PARTNERS = 4
FEATURES_A_NEIGHBOUR = 6  # which is one side of a mode, or one partner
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
        neighbours = 2 * len(self.along) + (0 if self.across is None else PARTNERS)
        return OTHER_FEATURES + FEATURES_A_NEIGHBOUR * neighbours


class Rows(NamedTuple):
    """Some gaps, as the network takes them."""

    features: Array  # (gaps, view.width), on the device of the `Surroundings`
    scale: np.ndarray  # the standardised size of one unit of the network's output
    floor: np.ndarray  # the least standardised value that a fill may have
    kind: np.ndarray  # ORDINARY, LOST_STEP or DARK


def _at(arrays: Sequence[Array], places: Sequence[Array]) -> list[Array]:
    """The entries at `places` of each array, which broadcasts against the block, and has all its axes or none."""

    @cache
    def flat_index(shape: tuple[int, ...]) -> Array:
        index = namespace(places[0]).zeros_like(places[0])
        for size, place in zip(shape, places, strict=False):
            if size > 1:
                index = index * size + place
        return index

    return [array.take(flat_index(array.shape)) for array in arrays]


def _moved(flat: Array, mode: Mode, to: Array) -> Array:
    """The flat indices of the entries at position `to` of the mode, held inside the block."""
    return flat + (to.clip(0, mode.size - 1) - mode.positions) * mode.stride


def _window(array: Array, axes: Sequence[int], length: int) -> Array:
    for axis in axes:
        array = moving_mean(array, axis, length)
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
        by_series = levels.mean, levels.deviation, levels.scale, levels.floor
        self.levels = [moved(array.astype(surfaces.centre.dtype)) for array in by_series]
        self.is_dark = moved(baseline.seasons.readings[..., None] == 0 if baseline.seasons else np.zeros(1, bool))
        days = np.zeros(values.shape[-1]) if baseline.days is None else baseline.days
        self.phases = moved((2 * np.pi * (days % 1)).astype(np.float32))
        self.partners = partners and Partners(*map(moved, partners))
        readings = moved(values)
        xp = namespace(readings)
        self.observed = ~xp.isnan(readings)
        self.filled = xp.where(self.observed, readings, moved(estimate)).astype(np.float32, copy=False)
        self.strides = [math.prod(values.shape[axis + 1 :]) for axis in range(values.ndim)]
        nearest = side_by_side([partial(steps_to_readings, self.observed, axis) for axis in view.along])
        self.nearest = dict(zip(view.along, nearest, strict=True))
        self.company = moved(np.ones(1, np.float32))
        if view.across is not None:
            self.company = self.observed.mean(axis=view.across, keepdims=True, dtype=np.float32)

        # The windows over all modes come first, so that the later ones can take the place of their temporaries.
        first = view.along[:1]
        self.densities = _windows(self.observed.astype(np.float32), view.along, (NARROW, MIDDLE))
        narrow = _window(self.filled, first, NARROW)
        self.roughness = _windows(self._slopes(narrow), view.along, (NARROW, MIDDLE))
        self.means = [narrow, *_windows(self.filled, first, (MIDDLE, WIDE))]
        self.extremes = moving_extremes(self.filled, first[0], MIDDLE) if first else (self.filled, self.filled)

    def _slopes(self, means: Array) -> Array:
        """How far each reading lies from `means`, and zero in the gaps."""
        slopes = self.filled - means
        namespace(slopes).abs(slopes, out=slopes)
        slopes *= self.observed
        return slopes

    def _places(self, flat: Array) -> list[Array]:
        """The position of each entry on each mode. `unravel_index` is several times slower, and gives strided ones."""
        places = []
        for stride in self.strides:
            places.append(flat // stride)
            flat = flat - places[-1] * stride
        return places

    def _side(self, gaps: Gaps, nearest: Array, mode: Mode, side: int, reach: int, out: Array) -> None:
        """On one side of a mode: the distance to the nearest reading, then five values less the estimate."""
        if compiled.side_features(gaps, self.filled, nearest, mode, side, reach, out):
            return
        xp = namespace(out)
        first = mode.positions + side * nearest.take(gaps.flat).astype(np.int64)
        beyond = (first + side).clip(0, mode.size - 1)
        second = beyond + side * nearest.take(_moved(gaps.flat, mode, beyond)).astype(np.int64)
        distance = xp.minimum(abs(first - mode.positions), reach)
        out[0] = xp.log(xp.maximum(distance, 1).astype(np.float32))
        for row, reading in enumerate((first, second), 1):
            is_near = abs(reading - mode.positions) < reach
            out[row] = (self.filled.take(_moved(gaps.flat, mode, reading)) - gaps.here) * is_near
        for row, steps in enumerate((1, 2, 4), 3):
            out[row] = self.filled.take(_moved(gaps.flat, mode, mode.positions + side * steps)) - gaps.here
        out[1:] /= gaps.scale

    def _partner(self, gaps: Gaps, across: Mode, first: Mode, rank: int, out: Array) -> None:
        """What the partner of this `rank` shows at each gap's own place. `first` is the first smooth mode."""
        assert self.partners
        xp = namespace(out)
        indices, correlations = (xp.ascontiguousarray(each[:, rank]) for each in self.partners[:2])
        slopes = correlations * self.partners.deviations / self.partners.deviations[indices]
        narrow, _, wide = self.means
        block = self.filled, narrow, wide, self.observed
        if compiled.partner_features(gaps, block, across, first, (indices, correlations, slopes), out):
            return
        own = across.positions
        there = _moved(gaps.flat, across, indices[own])
        before, after = (self.filled.take(_moved(there, first, first.positions + side)) for side in (-1, 1))
        slope = slopes[own] / gaps.scale
        value = self.filled.take(there)
        out[0] = abs(correlations[own])
        out[1] = self.observed.take(there)
        out[2] = (value - narrow.take(there)) * slope
        out[3] = (value - wide.take(there)) * slope
        out[4] = (after - before) * slope
        out[5] = (value - gaps.here) * correlations[own] / gaps.scale

    def _neighbours(self, gaps: Gaps, places: Sequence[Array], out: Array) -> None:
        """The features of each side of each mode, and then those of each partner."""
        view = self.view
        parts = (out[row : row + FEATURES_A_NEIGHBOUR] for row in range(0, len(out), FEATURES_A_NEIGHBOUR))
        modes = list(map(Mode, self.filled.shape, self.strides, places))
        for axis in view.along:
            for side, nearest in zip((-1, 1), self.nearest[axis], strict=True):
                self._side(gaps, nearest, modes[axis], side, view.reach(axis), next(parts))
        if view.across is not None:
            across = modes[view.across]
            first = modes[view.along[0]] if view.along else across._replace(stride=0)  # or a step goes nowhere
            for rank in range(PARTNERS):
                self._partner(gaps, across, first, rank, next(parts))

    def rows(self, gaps: np.ndarray, deviation: float) -> Rows:
        """The rows of the flat indices `gaps`. `deviation` is the usual fast residual, where no partners give it."""
        xp = namespace(self.filled)
        gaps = to_device(gaps, self.device)
        places = self._places(gaps)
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
        by_entry = _at([*self.surfaces, *self.levels, self.is_dark, self.company], places)
        centre, amplitude, usual, mean, own_deviation, own_scale, floor, is_dark, company = by_entry
        floor = (floor - centre) / amplitude
        kind = xp.where(is_dark, DARK, xp.where(company > 0, ORDINARY, LOST_STEP))
        phase = self.phases.take(places[-1])

        features = xp.empty((self.view.width, len(gaps)), np.float32)
        neighbours = features[OTHER_FEATURES:]
        self._neighbours(Gaps(gaps, here, scale), places, neighbours)
        distances = [neighbours[side * FEATURES_A_NEIGHBOUR] for side in range(2 * len(self.view.along))]
        differences = [*(window.take(gaps) for window in (*self.means, *self.extremes))]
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
        for row, column in enumerate(columns):
            features[row] = column
        return Rows(features.T, *map(from_device, (scale.astype(np.float32), floor.astype(np.float32), kind)))
