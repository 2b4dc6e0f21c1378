"""Tables with a row for each hour, week, month or year, and a column for each of its minutes, days or months."""

import re
from typing import NamedTuple

import numpy as np

from glskf_dist.errors import InputError
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.detect.dates import (
    date_parts,
    evenness,
    holds_part,
    lies_within,
    named_parts,
    weekday_numbers,
)
from glskf_dist.io.tables.detect.sample import FEW_VALUES, Sample
from glskf_dist.io.tables.detect.slots import Slots, numbered_names, of_readings
from glskf_dist.io.tables.stamps import DAY, HOUR, MINUTE, NONE, month_of, weekday_of
from glskf_dist.io.tables.table import fold
from glskf_dist.io.tables.times import TimeColumns

PARTS = {
    "hours": "minute",
    "weeks": "day",
    "months": "day",
    "years": "month",
}  # what the columns are, in each of these layouts
SHORTEST_MONTH = 28
FEW_NAMES = 5  # of months or weekdays; fewer may be those of sensors by chance
IN_ORDER = ""  # the pattern of columns whose names say nothing


class Parts(NamedTuple):
    """Columns whose names could be the parts of the period that `layout` has in each row.

    Attributes:
        runs: For each pattern of names, the start of each column within its row. It counts months for years, and
            microseconds otherwise.
    """

    layout: str
    runs: dict[str, Slots]

    @property
    def columns(self) -> set[int]:
        return {column for run in self.runs.values() for column in run}

    def are_named(self, sample: Sample) -> bool:
        """Whether the names say what the columns are, as "Jan" and "day 1" do, and "D1" does not."""
        words = vocabulary.words(sample.names[min(self.columns)])
        return PARTS[self.layout] in words or not any(map(str.isdecimal, words))


def find_parts(sample: Sample, columns: list[int], layout: str | None) -> Parts | None:
    """What the header suggests. If `layout` is given, any columns of `--value` will do, in their order."""
    groups = numbered_names(sample, columns)
    for each in [layout] if layout else PARTS:
        runs = {pattern: run for pattern, numbers in groups.items() if (run := _numbered(numbers, each))}
        if runs := runs | _named(sample, columns, each):
            return Parts(each, runs)
    if layout and sample.reading.value:
        length = {"hours": HOUR // len(columns), "weeks": DAY, "months": DAY, "years": 1}[layout]
        return Parts(layout, {IN_ORDER: {column: number * length for number, column in enumerate(columns)}})
    return None


def _numbered(numbers: dict[int, list[int]], layout: str) -> Slots:
    """The names count the days or months from 1, or the minutes in even steps, as "0-14", "15-29" and so on do."""
    count = len(numbers)
    if layout == "weeks":
        return {}
    if layout == "hours":
        step = 60 // count
        starts = {0: 0, 1: 1, step: 0} if 1 < count < 60 else {0: 0, 1: 1}  # the first number -> that of minute 0
        unit, fits = MINUTE, count > 1 and 60 % count == 0
    else:
        step, starts = 1, {1: 1}
        unit, fits = (DAY, SHORTEST_MONTH <= count <= 31) if layout == "months" else (1, count == 12)
    for counted in zip(*numbers.values(), strict=False) if fits else ():
        first = min(counted)
        if first in starts and sorted(counted) == list(range(first, first + count * step, step)):
            return {column: (number - starts[first]) * unit for column, number in zip(numbers, counted, strict=True)}
    return {}


def _named(sample: Sample, columns: list[int], layout: str) -> dict[str, Slots]:
    """The names such as "Jan" or "rain_mon", each of another month of the year or day of the week."""
    if layout not in ("years", "weeks"):
        return {}
    number_of = month_of if layout == "years" else weekday_of
    runs: dict[str, Slots] = {}
    for column in columns:
        name = fold(sample.names[column])
        for word in re.findall(r"[^\W\d_]{2,}", name):
            if number := number_of(word):
                runs.setdefault(name.replace(word, "*").rstrip("."), {})[column] = number - 1
    runs = {pattern: run for pattern, run in runs.items() if FEW_NAMES <= len(run) == len(set(run.values()))}
    if layout == "weeks":
        return {pattern: {column: number * DAY for column, number in run.items()} for pattern, run in runs.items()}
    return runs


def coarse_dates(sample: Sample, columns: list[int], layout: str) -> TimeColumns | None:
    """The columns of the year, or of the year and the month, if the rows have no finer date.

    Under a header of months, the rows may be the days of each. They are read as those of January.
    """
    whole = [column for column in columns if sample.is_whole(column) and vocabulary.id_rank(sample.names[column]) < 2]
    years = [c for c in whole if all(re.fullmatch(r"(1[6-9]|2[0-2])\d\d(\.0)?", cell) for cell in sample.cells(c))]
    if not years or layout not in ("months", "years"):
        return None
    # A site's number or the year of its opening may look the same, but the years of the readings change more.
    year = max(years, key=lambda c: (vocabulary.abbreviates(sample.names[c], "year"), sample.distinct([c])))
    finer = date_parts(sample, columns, loosely=True)
    if layout == "months":
        time = TimeColumns((year, year + 1), "parts")
        is_plain = not finer or (len(finer.dates) == 3 and sample.distinct(finer.dates[2:]) <= FEW_VALUES)
        is_plain = is_plain and not named_parts(sample, columns) and not (finer and finer.dates[:2] == time.dates)
        is_plain = is_plain and year + 1 in whole and holds_part(sample, year + 1, "month")
    else:
        days = [c for c in whole if holds_part(sample, c, "day") and sample.values(c).tolist() == list(range(1, 32))]
        time = TimeColumns((year, days[0]), "%Y %j") if days else TimeColumns((year,), "%Y")
        is_plain = not finer or finer.dates == time.dates or sample.distinct(finer.dates[-1:]) <= FEW_VALUES
        is_plain = is_plain and not named_parts(sample, columns)
    stamps = [TimeColumns((column,)) for column in columns if sample.kind(column) == "stamp"]
    if not is_plain or any(lies_within(sample, s, time, "Y") and sample.distinct(s.dates) > 1 for s in stamps):
        return None
    return None if any(evenness(sample.times(each)) > 0.5 for each in stamps) else time


def starts_periods(sample: Sample, time: TimeColumns, layout: str) -> bool:
    """Whether each row's time could be the start of the period that `layout` has in a row."""
    times = np.unique(sample.times(time))
    times = times[times != NONE]
    if not len(times):
        return False
    if layout == "hours":
        return len(times) > 1 and np.diff(times).min() == HOUR
    if layout == "weeks":
        return not (np.diff(times) % (7 * DAY)).any()
    starts = times.view("M8[us]").astype("M8[M]" if layout == "months" else "M8[Y]")
    since = times - starts.astype("M8[us]").view(np.int64)
    return not since.any() or (since.max() < DAY and (starts[0] < starts[-1] or len(time.dates) == 2))


def slots_of(sample: Sample, parts: Parts, time: TimeColumns, is_asked: bool) -> Slots:
    """The slots, or none if the columns are sensors. Of the names and the readings, one must speak for slots."""
    slots = of_readings(sample, parts.runs, asking=True)
    source = sample.table.source
    part = PARTS[parts.layout]
    names = [fold(sample.names[column]) for column in slots]
    stem = re.sub(r"[\W\d_]+", " ", names[0]).strip()
    if parts.layout == "weeks" and IN_ORDER not in parts.runs:
        return _in_week(sample, slots, time)
    if is_asked:
        return slots
    if vocabulary.id_rank(stem):
        return {}
    is_spelled = not any(map(str.isdecimal, names[0]))
    first, *_, last = slots.values()
    if is_spelled and last < first and set(np.diff(list(slots.values())) % 12) == {1}:
        raise InputError(
            f"the months of {source} start with month {first + 1}, so a row may span two years; give a row for each "
            "time, or pass --layout years if all lie in the year of their row"
        )
    is_named = is_spelled or ":" in names[0] or any(vocabulary.abbreviates(word, part) for word in stem.split())
    if parts.layout == "months" and len(beyond := _beyond_months(sample, slots, time)):
        is_shown = len(np.unique(beyond)) <= 2  # gaps, or a code for them
        is_sure = is_shown
    else:
        is_shown = _are_alike(sample, list(slots))
        is_sure = is_named or (is_shown and not stem)
    if is_sure:
        return slots
    if stem and not is_named and not is_shown and parts.layout == "hours":  # such as the depths "0 cm" to "50 cm"
        return {}
    raise InputError(
        f"the {len(slots)} numbered columns of {source} could be sensors or the {part}s of each row; "
        f"pass --layout wide or --layout {parts.layout}"
    )


def _in_week(sample: Sample, slots: Slots, time: TimeColumns) -> Slots:
    """Count the weekdays from the rows' date, which must be the day of the first column or of the last."""
    times = sample.times(time)
    (own,) = weekday_numbers(times[times != NONE][:1])[0] * DAY
    first, *_, last = slots.values()
    if own not in (first, last):
        raise InputError(
            f"the dates of {sample.table.source} neither start nor end the weeks of its columns; correct them, "
            "or pass --layout wide if each column is a sensor"
        )
    start = 0 if own == first else -((last - first) % (7 * DAY))
    return {column: start + (weekday - first) % (7 * DAY) for column, weekday in slots.items()}


def _beyond_months(sample: Sample, slots: Slots, time: TimeColumns) -> np.ndarray:
    """The numbers under the days that their month lacks."""
    known = sample.times(time) != NONE
    times = sample.times(time)[known]
    return np.concatenate(
        [sample.numbers(c)[known][moved(times, start, "months") == NONE] for c, start in slots.items()]
    )


def _are_alike(sample: Sample, columns: list[int]) -> bool:
    """Whether the columns have one level and one spread, as the parts of one series do and sensors seldom do."""
    numbers = np.ma.masked_invalid([sample.numbers(column) for column in columns])
    rows = int(numbers.count(axis=1).min())
    if rows < 4:
        return False
    spreads = numbers.std(axis=1)
    allowed = (0.1 + 5 / np.sqrt(rows)) * spreads.mean()
    return bool(np.ptp(numbers.mean(axis=1)) <= allowed and np.ptp(spreads) <= allowed)


def moved(times: np.ndarray, starts: np.ndarray | int, layout: str) -> np.ndarray:
    """The times of the slots in rows that begin at `times`. NONE stands for a day such as 30 February."""
    if layout in ("hours", "weeks"):
        return times + starts
    months = times.view("M8[us]").astype("M8[M]")
    since = times - months.astype("M8[us]").view(np.int64)
    if layout == "years":
        months = months + starts
    else:
        since = since + starts
    first, following = (each.astype("M8[us]").view(np.int64) for each in (months, months + 1))
    return np.where(first + since < following, first + since, NONE)
