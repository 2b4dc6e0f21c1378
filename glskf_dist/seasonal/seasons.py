"""Each series' usual value and usual departure from it, at any time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from glskf_dist.linalg.backend import to_device
from glskf_dist.seasonal.backfit import backfit
from glskf_dist.seasonal.patterns import Calendar

# Each of these is a share of a series' mean, added before a logarithm or a root so that a zero does no harm.
VALUE_SHIFT = 0.1
ROOT_SHIFT = 0.05
SIZE_SHIFT = 0.15
SIZE_PATTERNS = ("day", "year", "week")
SIZE_PRIOR = 10  # readings' worth, which hold a series' size to that of its block
MIN_SIZE = 1e-4  # of a series' unit: what a series that its patterns explain exactly is given
JUDGED_SERIES = 64  # of a block: enough to tell whether it has a weekly pattern
ROUNDS = 3
SIZE_ROUNDS = 2
# How many days of readings the stored fit counts as, at most, when new readings arrive.
LEVEL_MEMORY = 60
PATTERN_MEMORY = 365
ARRAYS = ("offset", "unit", "multiplies", "readings", "shape", "size")


@dataclass(frozen=True)
class Seasons:
    """The seasonal fit of some series. The leading axes of every array are the modes that list the series.

    With eta the sum of the level and the patterns in `shape`, the usual value B is `offset + unit * eta`, or
    `offset + unit * exp(eta)` where the series `multiplies`. The amplitude A is `unit * exp` of the sum in `size`,
    and where the series multiplies it also grows as the root of B, as the spread of a count does.
    """

    calendar: Calendar
    offset: np.ndarray
    unit: np.ndarray
    multiplies: np.ndarray
    readings: np.ndarray  # how many the fit rests on
    shape: np.ndarray  # (*series, calendar.width)
    size: np.ndarray  # likewise

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Seasons":
        """The seasons whose every array is `function` of this one's."""
        return Seasons(self.calendar, *(function(getattr(self, name)) for name in ARRAYS))

    def _relative(self, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(B - offset) / unit and A / unit, as (series, steps)."""
        width = self.calendar.width
        usual = self.calendar.evaluate(self.shape.reshape(-1, width), days)
        amplitude = np.exp(self.calendar.evaluate(self.size.reshape(-1, width), days))
        multiplies = self.multiplies.ravel() > 0.5
        if multiplies.any():
            rows = slice(None) if multiplies.all() else multiplies
            usual[rows] = np.maximum(np.exp(usual[rows]), VALUE_SHIFT)
            amplitude[rows] *= _root(usual[rows])
        return usual, amplitude

    def evaluate(self, days: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """B and A at `days`, each (*series, steps)."""
        usual, amplitude = (array.reshape(*self.unit.shape, -1) for array in self._relative(days))
        unit = self.unit[..., None].astype(dtype)
        return self.offset[..., None].astype(dtype) + unit * usual, unit * amplitude

    def extended(self, values: np.ndarray, days: np.ndarray) -> "Seasons":
        """The seasons after one step of recursive least squares on the new readings `values`, (*series, steps)."""
        calendar = self.calendar
        rows = _in_units(values.reshape(-1, len(days)), self.offset.ravel(), self.unit.ravel())
        usual, amplitude = self._relative(days)
        seen = ~np.isnan(rows)
        errors = np.where(seen, rows - usual, 0)
        counts = seen.sum(axis=1)
        before = self.readings.ravel()
        slopes = np.where(self.multiplies.reshape(-1, 1) > 0.5, usual, 1) * seen  # of the usual value in eta
        shape = self.shape.reshape(len(rows), -1).copy()
        size = self.size.reshape(len(rows), -1).copy()

        def gain(memory: float) -> np.ndarray:
            return counts / np.maximum(counts + np.minimum(before, memory / calendar.step), 1)

        gap = errors.sum(axis=1) / np.maximum(slopes.sum(axis=1), 1e-9)
        multiplied = self.multiplies.ravel() > 0.5
        shape[:, 0] += gain(LEVEL_MEMORY) * np.where(multiplied & (before == 0), np.log1p(gap.clip(-0.999)), gap)
        errors -= gap[:, None] * slopes
        relative = np.clip(errors / np.maximum(slopes * np.where(multiplied, 1 + gap, 1)[:, None], 1e-9), -2, 2)
        for name, columns in calendar.columns().items():
            # A cycle can be learned only from a series that has been through it: else it is confused with the level.
            cycle = {"day": 1.0, "week": 14.0, "year": calendar.year}.get(name, np.inf)
            ready = (before + counts) * calendar.step >= 0.9 * cycle
            functions = calendar.basis(name).functions[calendar.bins(name, days)]
            used = self.shape[..., columns].reshape(len(rows), -1).any(axis=0)
            change = relative @ functions[:, used] / np.maximum(counts, 1)[:, None]
            shape[:, np.arange(calendar.width)[columns][used]] += (ready * gain(PATTERN_MEMORY))[:, None] * change
        sizes = (np.abs(errors) / amplitude).sum(axis=1) / np.maximum(counts, 1) + SIZE_SHIFT / (1 + SIZE_SHIFT)
        size[:, 0] += np.log1p(counts / np.maximum(counts + before, SIZE_PRIOR + counts) * (sizes - 1))
        return replace(
            self,
            readings=self.readings + counts.reshape(self.readings.shape),
            shape=shape.reshape(self.shape.shape),
            size=size.reshape(self.size.shape),
        )


def _root(usual: np.ndarray) -> np.ndarray:
    return np.sqrt(usual + np.float32(ROOT_SHIFT - VALUE_SHIFT))


def _in_units(rows: np.ndarray, offset: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return ((rows - offset[:, None].astype(rows.dtype)) / unit[:, None].astype(rows.dtype)).astype(np.float32)


def _week_is_chance(
    values: np.ndarray, shape: np.ndarray, days: np.ndarray, calendar: Calendar, multiplies: bool
) -> bool:
    """Whether the weekdays' pattern leaves the residuals no smoother than they are without it.

    A few weeks of weather can pass for such a pattern, and its jumps at midnight would then spoil the fill.
    """
    some = slice(None, None, len(values) // JUDGED_SERIES + 1)
    without = shape[some].copy()
    without[:, calendar.columns()["week"]] = 0
    roughness = []
    for coefficients in (shape[some], without):
        usual = calendar.evaluate(coefficients, days)
        residuals = values[some] - (np.exp(usual) if multiplies else usual)
        roughness.append(np.nansum(np.diff(residuals) ** 2, dtype=float))
    return bool(roughness[0] >= roughness[1] > 0)


def fit_series(
    rows: np.ndarray, days: np.ndarray, calendar: Calendar, scales: np.ndarray, multiplies: bool, device: str = "cpu"
) -> Seasons:
    """Fit series of one variable, as (series, steps) with NaN in the gaps. `scales` holds a rough size for each."""
    readings = (~np.isnan(rows)).sum(axis=1)
    means = np.nansum(rows, axis=1, dtype=float) / np.maximum(readings, 1)
    unit = np.where(means > 0, means, MIN_SIZE * scales) if multiplies else scales
    offset = -VALUE_SHIFT * unit if multiplies else means
    values = _in_units(rows, offset, unit)
    by_step = to_device(np.ascontiguousarray(values.T), device)
    names = calendar.names
    shape = backfit(by_step, days, calendar, names, multiplies, ROUNDS)
    if "week" in names and _week_is_chance(values, shape, days, calendar, multiplies):
        names.remove("week")
        shape = backfit(by_step, days, calendar, names, multiplies, ROUNDS)

    usual = calendar.evaluate(shape, days)
    if multiplies:
        usual = np.maximum(np.exp(usual), VALUE_SHIFT)
    errors = np.abs(values - usual)
    if multiplies:
        errors /= _root(usual)
    totals = np.nansum(errors, axis=1, dtype=float)
    typical = np.median(totals[readings > 0] / readings[readings > 0]) if readings.any() else 1.0
    sizes = np.maximum((totals + SIZE_PRIOR * typical) / (readings + SIZE_PRIOR), MIN_SIZE)
    errors /= np.maximum(totals / np.maximum(readings, 1), 1e-12)[:, None].astype(np.float32)
    errors[totals == 0] += 1
    errors += SIZE_SHIFT
    names = [name for name in names if name in SIZE_PATTERNS]
    by_step = to_device(np.ascontiguousarray(errors.T), device)
    size = backfit(by_step, days, calendar, names, multiplies=True, rounds=SIZE_ROUNDS)
    size[:, 0] += np.log(sizes)
    return Seasons(calendar, offset, unit, np.full(len(rows), float(multiplies)), readings.astype(float), shape, size)
