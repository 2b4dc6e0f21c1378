"""One pass over the data before any work: is it usable, and what are its units?"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np

from glskf_dist.engine.graph import call, chunks_of, tree_sum
from glskf_dist.engine.runner import Runner
from glskf_dist.errors import InputError
from glskf_dist.linalg.arrays import Array, namespace, to_host
from glskf_dist.model.problem import Units


class Summary(NamedTuple):
    units: Units
    counts: list[np.ndarray]  # the number of observed values at each index of each mode


class _Moments:
    """Count, mean and squared deviations, which merge without the cancellation of raw sums of squares."""

    def __init__(self, block: Array) -> None:
        xp = namespace(block)
        values = block[~xp.isnan(block)].astype(xp.float64)
        self.count = int(values.size)
        self.low, self.high = (float(values.min()), float(values.max())) if self.count else (np.inf, -np.inf)
        usable = np.isfinite([self.low, self.high]).all()
        self.mean = float(values.mean()) if usable else 0.0
        self.squares = float(((values - self.mean) ** 2).sum()) if usable else 0.0

    def __add__(self, other: "_Moments") -> "_Moments":
        merged = _Moments(np.empty(0))
        merged.count = self.count + other.count
        merged.low, merged.high = min(self.low, other.low), max(self.high, other.high)
        step, share = other.mean - self.mean, other.count / max(merged.count, 1)
        merged.mean = self.mean + step * share
        merged.squares = self.squares + other.squares + step**2 * self.count * share
        return merged


def _counts(block: Array, starts: Sequence[int], shape: Sequence[int]) -> np.ndarray:
    """The block's observed counts along every mode, placed in one vector over all modes."""
    observed = ~namespace(block).isnan(block)
    counts = [np.zeros(size) for size in shape]
    for axis, start in enumerate(starts):
        others = tuple(other for other in range(block.ndim) if other != axis)
        counts[axis][start : start + block.shape[axis]] = to_host(observed.sum(axis=others))
    return np.concatenate(counts)


def scan(values: da.Array, runner: Runner) -> Summary:
    blocks, edges = chunks_of(values)[0], [np.cumsum([0, *chunks]) for chunks in values.chunks]
    moments, counts = [], []
    for block, index in zip(blocks, np.ndindex(values.numblocks), strict=True):
        starts = [int(edge[position]) for edge, position in zip(edges, index, strict=True)]
        moments.append(call(_Moments, block))
        counts.append(call(_counts, block, starts, values.shape))
    total, counted = runner.compute(tree_sum(moments), tree_sum(counts))
    if not total.count:
        raise InputError("the data has no observed value: every entry is NaN; check the variable and its fill value")
    if not np.isfinite([total.low, total.high]).all():
        raise InputError("the data holds infinite values, and only NaN marks a gap; replace them with NaN")
    flat = total.low == total.high
    units = Units(total.low, 1.0) if flat else Units(total.mean, (total.squares / total.count) ** 0.5)
    if not 0 < units.scale < np.inf:
        raise InputError("the variance of the data is beyond the range of float64; change its unit")
    return Summary(units, np.split(counted, np.cumsum(values.shape)[:-1]))


def _digest(block: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(block).reshape(-1).view(np.uint8).data).digest()


def fingerprint(values: da.Array, runner: Runner) -> bytes:
    """A hash of every value. It depends on the chunks too."""
    digests = runner.compute(*(call(_digest, block) for block in chunks_of(values)[0]), doing="reading")
    return hashlib.sha256(b"".join(digests)).digest()
