"""The tiles of the canvas that the automatic search learns from, and their way to the estimator and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glskf_dist.automatic import tuning
from glskf_dist.automatic.dictionary import Dictionary, dictionary
from glskf_dist.automatic.structure import Structure
from glskf_dist.config import Config
from glskf_dist.correction.features import View
from glskf_dist.kernels.axis import Axis
from glskf_dist.linalg.windows import moving_mean
from glskf_dist.seasonal.baseline import Baseline
from glskf_dist.solver.problem import Standardisation
from glskf_dist.tensor.folding import Folding
from glskf_dist.validation.holdout import hold_out, hold_out_tracks


class CanvasTiles(NamedTuple):
    """Tiles of one shape, stacked on a first axis, in the data's units with NaN in the gaps."""

    values: np.ndarray
    wanted: np.ndarray  # the gaps that the user wants filled

    @classmethod
    def stack(cls, count: int, *tiles: np.ndarray) -> "CanvasTiles":
        """`tiles` are `count` of the values, and then those of the mask if there is one."""
        values = np.array(tiles[:count])
        gaps = np.isnan(values)
        return cls(values, gaps & (np.array(tiles[count:]) > 0) if tiles[count:] else gaps)

    def standardised(self, baselines: Sequence[Baseline]) -> np.ndarray:
        pairs = zip(baselines, self.values, strict=True)
        return np.array([baseline.standardise(tile) for baseline, tile in pairs], dtype=np.float32)


@dataclass(frozen=True)
class SearchContext:
    """What a search on one sample needs to know beside the values.

    Attributes:
        axes: The tensor's modes in the sample's window.
        whole: For each, whether the window holds all of the mode, or all of a group of the coupled mode.
        order: Their places among the canvas's modes, after the `folding`.
        variables: The variable of each entry of each tile. It broadcasts against the stack of tiles.
        merged: How many variables each sensor has along the first mode of a tile, or 0.
        roots: The variables whose values are square roots of the readings.
    """

    axes: Sequence[Axis]
    whole: Sequence[bool]
    structure: Structure
    units: Standardisation
    config: Config
    order: tuple[int, ...]
    folding: Folding | None
    view: View
    variables: np.ndarray
    merged: int
    roots: tuple[int, ...] = ()

    @property
    def modes(self) -> list[int]:
        """The axes of a stack of tensor tiles in the estimator's order: the coupled mode, the stack, the rest."""
        first = self.structure.coupled + 1
        return [first, *(axis for axis in range(len(self.axes) + 1) if axis != first)]

    def to_tensor(self, stack: np.ndarray, beyond: float = np.nan) -> np.ndarray:
        folded = self.folding.fold(stack, beyond) if self.folding else stack
        return folded.transpose(0, *(place + 1 for place in self.order))

    def to_canvas(self, stack: np.ndarray) -> np.ndarray:
        folded = stack.transpose(0, *(np.argsort(self.order) + 1))
        return self.folding.unfold(folded) if self.folding else folded

    def to_estimator(self, stack: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(stack.transpose(self.modes))

    def from_estimator(self, array: np.ndarray) -> np.ndarray:
        return array.transpose(np.argsort(self.modes))

    def dictionary(self, place: int) -> Dictionary:
        structure = self.structure
        others = [axis for at, axis in enumerate(self.axes) if at not in (*structure.smooth, structure.coupled)]
        # A rough mode beside the coupled one repeats the smooth ones, as days repeat the time of day.
        cycles = any(axis.role != "block" and axis.size > 1 for axis in others)
        cycles |= any(axis.role == "time_of_day" for axis in self.axes)
        is_smooth = place in structure.smooth
        found = dictionary(self.axes[place], is_smooth, place == structure.coupled, self.whole[place], cycles)
        # A field's kernels stay stationary: a free matrix would learn where the gaps are, not what fills them.
        return replace(found, may_be_free=False) if is_smooth and len(structure.smooth) > 1 else found

    def some_tracks(self, tiles: CanvasTiles, share: float, rng: np.random.Generator) -> np.ndarray | None:
        """Whole tracks to hide, if the readings lie on thin tracks across a field."""
        along = [axis + 1 for axis in self.view.along]
        return hold_out_tracks(~np.isnan(tiles.values), along, share, rng) if len(along) > 1 else None

    def hold_out(self, tiles: CanvasTiles, fold_number: int) -> np.ndarray:
        """Readings to hide, under gaps like the real ones. A variable with no gap is a covariate, and stays."""
        rng = np.random.default_rng([self.config.solver.seed, fold_number])
        observed = ~np.isnan(tiles.values)
        share = tuning.HELD_OUT[fold_number]
        tracks = self.some_tracks(tiles, share, rng)
        if tracks is not None:
            return tracks
        masks = [observed, tiles.wanted]
        if self.folding:  # end to end, so that a gap may be longer than a tile
            masks = [np.concatenate(list(mask), axis=-1)[None] for mask in masks]
        shape = masks[0].shape
        by_variable = (shape[0], -1, self.merged, shape[-1]) if self.merged else shape
        seen, gaps = (mask.reshape(by_variable) for mask in masks)
        held = hold_out(seen, gaps, share, rng, self.view.across).reshape(shape)
        if self.folding:
            held = np.array(np.split(held[0], len(observed), axis=-1))
        variables = np.broadcast_to(self.variables, observed.shape)
        has_gaps = np.bincount(variables[tiles.wanted], minlength=variables.max() + 1) > 0
        return held & (has_gaps[variables] | ~has_gaps.any())

    def first_guess(self, stack: np.ndarray) -> np.ndarray:
        """`stack` with its gaps roughly filled. From zeros, the first steps would learn the jumps at the gaps."""
        along = [axis + 1 for axis in self.view.along]
        if self.folding or len(along) == 1:
            return _lines(stack, along[0])
        return _blurred(stack, along) if along else np.nan_to_num(stack)


def _lines(values: np.ndarray, axis: int) -> np.ndarray:
    filled = np.moveaxis(values, axis, -1).copy()
    steps = np.arange(filled.shape[-1])
    for row in filled.reshape(-1, len(steps)):
        gaps = np.isnan(row)
        row[gaps] = 0 if gaps.all() else np.interp(steps[gaps], steps[~gaps], row[~gaps])
    return np.moveaxis(filled, -1, axis)


def _box_mean(array: np.ndarray, axes: Sequence[int], width: int) -> np.ndarray:
    for axis in axes:
        array = moving_mean(array, axis, width, "reflect")
    return array


def _blurred(values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Means of the readings in ever smaller windows, each of which counts as far as it holds readings."""
    seen = (~np.isnan(values)).astype(np.float32)
    readings = np.nan_to_num(values)
    guess = np.zeros_like(readings)
    for width in (81, 27, 9, 3):
        sums, shares = (_box_mean(array, axes, width) for array in (readings, seen))
        prior = 0.05 / width
        guess = _box_mean((sums + prior * guess) / (shares.clip(0) + prior), axes, width)
    return np.where(seen > 0, values, guess)
