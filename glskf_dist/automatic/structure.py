"""What each mode is: smooth, a repetition, or the one whose covariance is learned in full."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glskf_dist.automatic import tuning
from glskf_dist.kernels.axis import Axis
from glskf_dist.kernels.partition import split_graph
from glskf_dist.linalg.bases import EIGEN_LIMIT
from glskf_dist.selection.sample import MAX_TILES, Sample, Window, place_windows, shrink
from glskf_dist.solver.scan import Summary

SHORTEST_SMOOTH = 8
SHORTEST_WINDOW = 14  # of a repeated mode: two weeks, where it counts days
SHORTEST_SERIES = 288  # steps of the only smooth mode: twice its longest kernel
SHORTEST_SIDE = 32  # cells of a field
# How many indices of a repeated mode share a covariance, if the mode is long: four weeks, or about so many blocks.
RELATED = 28
RELATED_BLOCKS = 4
GROUP_SIZES = (128, 256)
SMALLEST_BLOCK = 32
STORED_ENTRIES = 2**20  # of one term's matrix on the coupled mode: more sensors get smaller groups
CYCLE_SHARE = 0.1


@dataclass(frozen=True)
class Structure:
    smooth: tuple[int, ...]  # modes along which neighbours are alike
    coupled: int  # sensors or channels, as a rule


def has_daily_cycle(sample: Sample, axes: Sequence[Axis]) -> bool:
    """Whether a series' mean day explains a fair share of its variance, judged between odd and even days."""
    roles = [axis.role for axis in axes]
    days = np.moveaxis(sample.values, [roles.index("day") + 1, roles.index("time_of_day") + 1], [-2, -1])
    observed, days = ~np.isnan(days), np.nan_to_num(days).astype(float)
    means = days.sum(axis=(-2, -1), keepdims=True) / np.maximum(observed.sum(axis=(-2, -1), keepdims=True), 1)
    days = (days - means) * observed

    def agreement(values: np.ndarray, seen: np.ndarray, axes: tuple[int, ...]) -> float:
        pairs = (seen[..., ::2, :].sum(axis=axes) * seen[..., 1::2, :].sum(axis=axes)).sum()
        return (values[..., ::2, :].sum(axis=axes) * values[..., 1::2, :].sum(axis=axes)).sum() / max(pairs, 1)

    # Days that are alike at any two times show a slow drift, not a cycle.
    cycle = agreement(days, observed, (-2,)) - agreement(days, observed, (-2, -1))
    return bool(cycle > CYCLE_SHARE * (days**2).sum() / max(observed.sum(), 1))


def _smoothness(values: np.ndarray, place: int, axis: Axis) -> float:
    """1 if neighbours along the axis are equal, and 0 if they differ as much as any two entries of a fibre."""
    if axis.categorical or axis.size < 3:
        return 0.0
    rows = np.moveaxis(values, place, 0)[np.argsort(axis.points, kind="stable")].reshape(axis.size, -1)
    counts = (~np.isnan(rows)).sum(axis=0)
    deviations = rows - np.nansum(rows, axis=0) / np.maximum(counts, 1)
    variance = np.nansum(deviations**2) / max((counts - 1).clip(0).sum(), 1)
    for lag in range(1, min(axis.size, 5)):
        steps = (rows[lag:] - rows[:-lag]) ** 2
        if (pairs := np.count_nonzero(~np.isnan(steps))) >= 5 and variance > 0:
            return float(1 - np.nansum(steps) / pairs / (2 * variance))
    return 0.0


def find_structure(sample: Sample | None, axes: Sequence[Axis], sizes: Sequence[int]) -> Structure:
    """`axes` describe the sample's window, and `sizes` are the full lengths. With no sample, what can be smooth is."""
    scores = [_smoothness(sample.values, place + 1, axis) if sample else 1.0 for place, axis in enumerate(axes)]
    places = range(len(axes))
    free = [place for place in places if not axes[place].graph and not axes[place].counts_blocks]
    long = [place for place in free if sizes[place] >= SHORTEST_SMOOTH and not axes[place].categorical]
    best = max((scores[place] for place in long), default=0.0)
    smooth = {place for place in long if scores[place] >= max(0.8 * best, 0.1)}
    timed = [place for place in free if axes[place].step_seconds and sizes[place] >= 2 * SHORTEST_SMOOTH]
    if timed:
        smooth.add(min(timed, key=lambda place: axes[place].step_seconds or 0))
    smooth |= {place for place in places if axes[place].is_within_block}
    # One mode beside time lists sensors, even if they lie along a road. Two or more may span a field.
    untimed = [place for place in places if not axes[place].step_seconds and sizes[place] > 1]
    if len(untimed) == 1 and smooth - set(untimed):
        smooth -= set(untimed)

    def claim(place: int) -> tuple[object, ...]:
        axis, rough = axes[place], place not in smooth
        return (
            not axis.counts_blocks,
            rough,
            axis.graph is not None,
            axis.role is None,
            sizes[place] if rough else -sizes[place],
        )

    return Structure(tuple(sorted(smooth)), max(places, key=claim))


def blocks_of(axis: Axis) -> list[np.ndarray]:
    """The runs of a repeated mode within which its indices are correlated."""
    length = RELATED_BLOCKS if axis.role == "block" else RELATED
    return np.array_split(np.arange(axis.size), max(1, round(axis.size / length)))


def coupled_groups(axis: Axis, is_smooth: bool) -> list[np.ndarray]:
    """The indices of the coupled mode, in groups small enough for a dense covariance. Neighbours stay together."""
    if axis.size <= EIGEN_LIMIT or is_smooth:
        return [np.arange(axis.size)]
    count = math.ceil(axis.size / np.clip(STORED_ENTRIES // axis.size, *GROUP_SIZES))
    return _split(axis, np.arange(axis.size), count)


def stored_blocks(axis: Axis, group: np.ndarray) -> list[np.ndarray]:
    """Positions in `group`. On a very long mode only these blocks of its matrices are kept."""
    return _split(axis, group, max(1, round(len(group) / max(STORED_ENTRIES // axis.size, SMALLEST_BLOCK))))


def _split(axis: Axis, indices: np.ndarray, count: int) -> list[np.ndarray]:
    if axis.graph and count > 1:
        return split_graph(axis.graph.edges[indices][:, indices], count)
    return np.array_split(np.arange(len(indices)), count)


def learning_windows(
    axes: Sequence[Axis], structure: Structure, group: np.ndarray, summary: Summary, entries: int
) -> list[Window]:
    """The tiles to learn from: the whole tensor if it fits in `entries`, with the coupled mode cut to `group`."""
    coupled, rough = structure.coupled, structure.coupled not in structure.smooth
    shape, least = [], []
    for place, axis in enumerate(axes):
        # A long mode needs the cosine basis, which suits even steps only.
        cosine = place in structure.smooth and axis.positions is None and place != coupled
        shape.append(len(group) if place == coupled and rough else axis.size if cosine else min(axis.size, EIGEN_LIMIT))
        if axis.counts_blocks and place != coupled:
            shape[-1] = len(blocks_of(axis)[-1])
        if (place == coupled and rough) or axis.is_within_block:
            least.append(shape[-1])
        elif place in structure.smooth:
            least.append(min(shape[-1], SHORTEST_SERIES if len(structure.smooth) == 1 else SHORTEST_SIDE))
        else:
            least.append(min(shape[-1], SHORTEST_WINDOW))
    is_folded = any(axis.counts_blocks for axis in axes)
    if is_folded and rough:
        entries = min(entries, max(tuning.MIN_SAMPLE, tuning.SAMPLED_STEPS * len(group)))
    lengths = shape if math.prod(shape) <= entries else shrink(shape, least, entries // MAX_TILES)
    counts = [counts[group] if place == coupled and rough else counts for place, counts in enumerate(summary.counts)]
    count = np.clip(entries // math.prod(lengths), 1, tuning.MAX_BLOCK_TILES if is_folded else MAX_TILES)
    placed = place_windows(summary._replace(counts=counts), lengths, int(count))
    windows = list({tuple(indices[0] for indices in window): window for window in placed}.values())
    for window in windows if rough else []:
        window[coupled] = group
    return windows
