"""Fitting the calendar patterns of a block of series, by penalised backfitting.

Each pattern is a row that all series share plus each series' own departure from it. The prior variance of a band of
basis functions is what the two halves of the readings agree on, so a band that only one half shows is left out.

Arrays here have time, or the bins of a cycle, first and the series last. All but the penalties are on the device of
the values.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from glskf_dist.linalg.backend import Array, asarray_like, csr_like, from_device, namespace
from glskf_dist.seasonal.patterns import Calendar

CG_STEPS = 5  # the preconditioner is exact for evenly spread readings, and later rounds go on from here
INDEPENDENT_SERIES = 4  # series share their weather, so many of them count as no more than this
MIN_PENALTY = 0.5  # readings' worth; it keeps the fit tame in bins that have none
MAX_LOG_STEP = 1.5


def _penalties(estimates: Array, readings: Array, bands: np.ndarray) -> np.ndarray:
    """Noise over signal for each function, from two halves' estimates. Both arguments are (2, functions, series)."""
    weights = readings[0] * readings[1] / namespace(readings).maximum(readings.sum(axis=0), 1e-9)

    def by_band(values: Array) -> np.ndarray:
        return np.bincount(bands, from_device(values.sum(axis=1)))[bands]

    weight = np.maximum(by_band(weights), 1e-9)
    squared_differences = by_band(weights * (estimates[0] - estimates[1]) ** 2)
    noise = squared_differences / np.maximum(by_band(weights > 0), 1)
    agreement = by_band(weights * estimates[0] * estimates[1]) / weight
    samples = np.bincount(bands)[bands] * min(estimates.shape[2], INDEPENDENT_SERIES)
    signal = agreement - squared_differences / (2 * weight) / np.sqrt(samples)  # less one standard error
    return np.where(signal > 1e-12, np.maximum(noise / np.maximum(signal, 1e-12), MIN_PENALTY), np.inf)


def _ridge(functions: Array, counts: Array, residuals: Array, penalties: np.ndarray, start: Array) -> Array:
    """The coefficients of each series, by one CG a series. `residuals` are those of the coefficients `start`."""
    xp = namespace(start)
    is_kept = np.isfinite(penalties)
    kept, dropped = (xp.asarray(np.flatnonzero(mask)) for mask in (is_kept, ~is_kept))
    residuals = residuals + functions[:, dropped] @ start[dropped]
    functions = functions[:, kept]
    penalty = asarray_like(penalties[is_kept, None], start)
    solution = start[kept]
    gradient = functions.T @ (counts * residuals) - penalty * solution
    diagonal = (functions**2).T @ counts + penalty
    direction = xp.zeros_like(solution)
    energy = xp.ones(solution.shape[1], dtype=np.float32)
    for _ in range(CG_STEPS):
        search = gradient / diagonal
        previous, energy = energy, (gradient * search).sum(axis=0)
        direction = search + direction * (energy / (previous + 1e-30))
        product = functions.T @ (counts * (functions @ direction)) + penalty * direction
        step = energy / ((direction * product).sum(axis=0) + 1e-30)
        solution += step * direction
        gradient -= step * product
    coefficients = xp.zeros_like(start)
    coefficients[kept] = solution
    return coefficients


class _Pattern:
    """One pattern's coefficients, and the sums over its bins that never change."""

    def __init__(self, calendar: Calendar, name: str, days: np.ndarray, values: Array, seen: Array) -> None:
        xp = namespace(values)
        functions, self.bands = calendar.basis(name)
        bins = calendar.bins(name, days)
        self.functions = xp.asarray(functions)
        self.bins = xp.asarray(bins)
        count = len(functions)
        rows = bins + count * calendar.halves(name, days)
        entries = (np.ones(len(days), np.float32), (rows, np.arange(len(days))))
        summing = scipy.sparse.csr_array(entries, shape=(2 * count, len(days)))
        self._summing = csr_like(summing.data, summing.indices, summing.indptr, values, columns=len(days))
        self.totals = self.sums(values)
        self.counts = self.sums(seen)
        self.readings = (self.functions**2).T @ self.counts
        self.shared = xp.zeros((len(self.bands), 1), dtype=np.float32)
        self.own = xp.zeros((len(self.bands), values.shape[1]), dtype=np.float32)

    def sums(self, values: Array) -> Array:
        """(2, bins, series): the sums over each bin in each half."""
        return (self._summing @ values).reshape(2, -1, values.shape[1])

    def refit(self, by_half: Array, residuals: Array) -> Array:
        """Take in the mean residual of each bin, in each half and in both. Returns the change in each bin."""
        xp = namespace(residuals)
        functions = self.functions
        bands = self.bands
        before = self.shared + self.own
        estimates = before + functions.T @ (self.counts * by_half) / xp.maximum(self.readings, 1e-9)
        pooled = self.readings.sum(axis=2, keepdims=True)
        common = (estimates * self.readings).sum(axis=2, keepdims=True) / xp.maximum(pooled, 1e-9)

        counts = self.counts.sum(axis=0)
        all_counts = counts.sum(axis=1, keepdims=True)
        beside_shared = (counts * (residuals + functions @ self.own)).sum(axis=1, keepdims=True)
        beside_shared /= xp.maximum(all_counts, 1)
        shared = _ridge(functions, all_counts, beside_shared, _penalties(common, pooled, bands), self.shared)
        residuals = residuals - functions @ (shared - self.shared)
        self.shared = shared
        self.own = _ridge(functions, counts, residuals, _penalties(estimates - common, self.readings, bands), self.own)
        return functions @ (self.shared + self.own - before)


def _residuals(totals: Array, fitted: Array, counts: Array, multiplies: bool, far: bool) -> Array:
    """What the fit lacks in each bin. Unless it is `far` off, a ratio is taken linearly, to keep sums unbiased."""
    xp = namespace(totals)
    if not multiplies:
        return (totals - fitted) / xp.maximum(counts, 1)
    ratios = (totals + 1e-9) / (fitted + 1e-9)
    return xp.log(ratios) if far else xp.minimum(ratios - 1, MAX_LOG_STEP)


def backfit(
    values: Array, days: np.ndarray, calendar: Calendar, names: Sequence[str], multiplies: bool, rounds: int
) -> np.ndarray:
    """Fit a level and the patterns `names` to each series.

    Args:
        values: (steps, series) in float32, near 1 in size, with NaN in the gaps.
        multiplies: Whether the mean is the exponential of the patterns' sum. The values must then be positive.

    Returns:
        (series, calendar.width) coefficients, which `calendar.evaluate` reads.
    """
    xp = namespace(values)
    observed = ~xp.isnan(values)
    seen = observed.astype(np.float32)
    values = xp.where(observed, values, np.float32(0))
    fitted = seen.copy() if multiplies else xp.zeros_like(seen)  # zero in the gaps, like the values
    patterns = {name: _Pattern(calendar, name, days, values, seen) for name in names}
    coefficients = xp.zeros((values.shape[1], calendar.width), dtype=np.float32)
    totals = values.sum(axis=0, dtype=float)
    counts = observed.sum(axis=0)

    def level_step(sums: Array) -> Array:
        change = _residuals(totals, sums, counts, multiplies, far=True).astype(np.float32)
        coefficients[:, 0] += change
        return change

    first = level_step(counts * float(multiplies))
    fitted += (xp.expm1(first) if multiplies else first) * seen
    for number in range(rounds):
        for pattern in patterns.values():
            sums = pattern.sums(fitted)
            by_half = _residuals(pattern.totals, sums, pattern.counts, multiplies, far=number == 0)
            sums, in_bins = sums.sum(axis=0), pattern.counts.sum(axis=0)
            both = _residuals(pattern.totals.sum(axis=0), sums, in_bins, multiplies, far=number == 0)
            change = pattern.refit(by_half, both)
            if multiplies:
                change += level_step((sums * xp.exp(change)).sum(axis=0, dtype=float))
                fitted *= xp.exp(change)[pattern.bins]
            else:
                change += level_step((sums + change * in_bins).sum(axis=0, dtype=float))
                fitted += change[pattern.bins] * seen
    for name, pattern in patterns.items():
        coefficients[:, calendar.columns()[name]] = (pattern.shared + pattern.own).T
    return from_device(coefficients)
