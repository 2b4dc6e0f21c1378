"""How a column changes through time, which tells sensors that never share a time from a column that describes rows."""

from typing import Literal

import numpy as np

from glskf_dist.io.tables.detect.dates import calendar_parts
from glskf_dist.io.tables.detect.sample import FEW_ROWS, Sample
from glskf_dist.io.tables.stamps import DAY, month_of, weekday_of
from glskf_dist.io.tables.table import fold

CALENDAR_WORDS = {"weekday", "weekend", "spring", "summer", "autumn", "fall", "winter"}

Pattern = Literal["constant", "calendar", "visits", "runs", "rounds", "interleaved", "restless"]


def is_regular(times: np.ndarray) -> bool:
    """Whether the times, which are in order, could be those of one sensor with some gaps."""
    spacings = np.diff(times)
    spacings = spacings[spacings > 0]
    if not len(spacings):
        return True
    steps = spacings / np.quantile(spacings, 0.25, method="lower")
    return bool(np.mean(np.abs(steps - np.maximum(1, np.round(steps))) < 0.15) > 0.9)


def pattern_of(sample: Sample, column: int, rows: np.ndarray, times: np.ndarray, shortest: int) -> Pattern:
    """How the column changes over `rows`, which are in the order of their `times`.

    It has "runs" if each value comes once and lasts for about `shortest` rows or more, and "rounds" if the values come
    again in the same order. The runs are "visits" if the record breaks off between them, as when a counter is moved,
    or if the file has them out of their order in time.
    """
    codes = sample.codes(column)[rows]
    changes = np.diff(codes) != 0
    if not changes.any():
        return "constant"
    count = len(np.unique(codes))
    lengths = np.diff(np.flatnonzero(np.r_[True, changes, True]))
    spacings = np.diff(times)
    if np.median(lengths) < shortest or not spacings[changes].all():
        return _without_runs(codes, times)
    if _is_calendar(sample, column, rows, times):
        return "calendar"
    pause = np.median(spacings[changes])
    breaks_off = pause > 1.5 * np.median(spacings[spacings > 0])
    breaks_off = breaks_off and 2 * np.count_nonzero(spacings[~changes] >= pause) <= changes.sum()
    is_grouped = np.count_nonzero(np.diff(sample.codes(column)[np.sort(rows)])) == count - 1
    if breaks_off or (is_grouped and len(lengths) > count):
        return "visits"
    if len(lengths) == count:
        return "runs"
    successions = set(zip(codes[:-1][changes], codes[1:][changes], strict=True))
    return "rounds" if len(successions) == count > 2 else _without_runs(codes, times)


def _without_runs(codes: np.ndarray, times: np.ndarray) -> Pattern:
    by_code = np.argsort(codes, kind="stable")
    spacings = np.diff(times[by_code])[np.diff(codes[by_code]) == 0]
    if len(spacings) < FEW_ROWS:
        return "restless"
    usual = np.median(spacings)
    if usual > 1.5 * np.median(np.diff(times)) and np.mean(np.abs(spacings - usual) <= usual / 4) > 0.6:
        return "calendar" if usual in (DAY, 7 * DAY) else "interleaved"
    return "restless"


def _is_calendar(sample: Sample, column: int, rows: np.ndarray, times: np.ndarray) -> bool:
    """Whether the column names or numbers a part of the date, or comes round with the day, the week or the year."""
    if all(
        month_of(cell) or weekday_of(cell) or cell in CALENDAR_WORDS
        for cell in (fold(cell).rstrip(".") for cell in sample.cells(column))
    ):
        return True
    if any((sample.numbers(column)[rows] == part).all() for part in calendar_parts(times)):
        return True
    codes = sample.codes(column)[rows]
    durations = np.diff(times[1:][np.diff(codes) != 0])
    if len(durations) > 1 and (np.abs(durations - 91 * DAY) < 5 * DAY).all():  # seasons
        return True
    months = times.view("M8[us]").astype("M8[M]").view(np.int64)
    for steps, cycle in ((times, DAY), (times // DAY, 7), (months, 12)):
        phases = steps % cycle
        count = len(np.unique(phases))
        if len(np.unique(steps)) > 1.2 * count and len(np.unique(phases * len(codes) + codes)) == count:
            return True
    return False
