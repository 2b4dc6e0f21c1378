"""Dates that are written as plain numbers: packed into one column, or spread over several."""

from itertools import chain, permutations, product

import numpy as np
import pandas as pd

from glskf_dist.errors import InputError
from glskf_dist.io.record import Habits
from glskf_dist.io.tables import vocabulary
from glskf_dist.io.tables.detect.sample import Sample
from glskf_dist.io.tables.numbers import is_number
from glskf_dist.io.tables.stamps import DAY, MINUTE, NONE, month_of
from glskf_dist.io.tables.table import fold
from glskf_dist.io.tables.times import UNITS, TimeColumns, numeric_form, packed_width

RANGES = {"year": (0, 2261), "month": (1, 12), "day": (1, 31), "day of year": (1, 366)}
# The patterns of packed digits, by the --date-order that each agrees with. Those of `stamps.COMPACT` need none.
PACKED = {
    "ymd": ("%Y%j", "%y%m%d", "%y%m%d%H", "%y%m%d%H%M", "%y%m%d%H%M%S"),
    "dmy": ("%d%m%y", "%d%m%Y", "%d%m%Y%H", "%d%m%Y%H%M"),
    "mdy": ("%m%d%y", "%m%d%Y", "%m%d%Y%H", "%m%d%Y%H%M"),
}
MONTHS = "%Y%m"
EARLIEST = np.datetime64("1800", "us").astype(np.int64)
LATEST = np.datetime64("2100", "us").astype(np.int64)
MANY_TIMES = 20  # so many are not even by chance
MAX_CANDIDATES = 4  # for each part of a date


def evenness(times: np.ndarray) -> float:
    """The share of the span that the times cover in steps of their usual length. Dates of installation cover little."""
    spacings = np.diff(np.unique(times[times != NONE]))
    if len(spacings) < 3:  # so few are even by chance, unless they are close together
        return 0 if not len(spacings) else 1 if spacings.max() <= DAY else 0.25
    usual = np.quantile(spacings, 0.5, method="lower")
    return float(spacings[np.abs(spacings - usual) <= usual / 4].sum() / spacings.sum())


def form_of(sample: Sample, column: int, habits: Habits, asking: bool = True) -> str | None:
    """How a single column tells the time, as `TimeColumns.form`. Unless `asking`, one that is in doubt only counts."""
    if sample.kind(column) != "number":
        return None
    form = numeric_form(sample.cells(column))
    if vocabulary.words(sample.names[column])[-1:] in (["t"], ["step"], ["timestep"]) and form in ("count", "serial"):
        return "count"
    if not sample.is_whole(column) or (form is None and evenness(sample.times(TimeColumns((column,)))) > 0.5):
        return form
    possible = _packed_readings(sample, column)
    if habits.time_format in possible:
        return habits.time_format
    if form not in ("count", "serial"):  # it is a time already, so another reading must be plainly better
        values = sample.values(column)
        own = evenness(sample.times(TimeColumns((column,), form)))
        possible = {pattern: score for pattern, score in possible.items() if len(values) > 3 and score > 2 * own}
    best = _likeliest(sample, column, possible, sample.reading.date_order or habits.date_order)
    if len(best) > 1 and asking:
        orders = [order for order, patterns in PACKED.items() if set(patterns) & set(best)]
        cures = [f"--date-order {' or '.join(orders)}"] + [f'--time-format "{MONTHS}"'] * (MONTHS in best)
        raise InputError(
            f'"{sample.cells(column)[0]}" in "{sample.names[column]}" of {sample.table.source} is a date in several '
            f"ways; pass {', or '.join(cures)}"
        )
    return best[0] if len(best) == 1 else form


def _likeliest(sample: Sample, column: int, possible: dict[str, float], order: str | None) -> list[str]:
    """The patterns that agree with `order` and give even times. Days that follow each other may also read as years."""

    def is_yearly(pattern: str) -> bool:
        times = sample.times(TimeColumns((column,), pattern))
        spacings = np.diff(np.unique(times[times != NONE]))
        return bool(len(spacings) and spacings.mean() > 100 * DAY)

    best = [pattern for pattern in possible if pattern in PACKED.get(order or "", ())] or list(possible)
    best = [pattern for pattern in best if not is_yearly(pattern)] or best
    if MONTHS in best and all(possible[MONTHS] > possible[other] for other in best if other != MONTHS):
        return [MONTHS]
    return [pattern for pattern in best if 2 * possible[pattern] >= max(possible[other] for other in best)]


def _packed_readings(sample: Sample, column: int) -> dict[str, float]:
    """The patterns by which the column's digits are times, each with the evenness of those times."""
    width = max(len(cell.removesuffix(".0")) for cell in sample.cells(column))
    found = {}
    for pattern in chain([MONTHS], *PACKED.values()):
        if packed_width(pattern) == width:
            times = sample.times(TimeColumns((column,), pattern))[~np.isnan(sample.numbers(column))]
            if np.mean((times > EARLIEST) & (times < LATEST)) > 0.98:
                found[pattern] = evenness(times)
    return found


def holds_stamps(sample: Sample, column: int) -> bool:
    """Whether the numbers are such as 2024031108, and follow each other as times do, whatever their name."""
    if vocabulary.id_rank(sample.names[column]) or not sample.is_whole(column):
        return False
    if min(map(len, sample.cells(column))) < 8 or numeric_form(sample.cells(column)) is not None:
        return False
    return evenness(sample.times(TimeColumns((column,)))) > 0.5


def holds_part(sample: Sample, column: int, part: str) -> bool:
    """Whether the column could be this part of a date. A row of units or of totals may lie among its cells."""
    if part == "month" and sample.kind(column) == "text":
        return bool(np.mean([month_of(fold(cell)) > 0 for cell in sample.cells(column)]) > 0.9)
    least, most = RANGES[part]
    numbers = (cell.removesuffix(".0") for cell in sample.cells(column) if is_number(cell))
    return sample.is_whole(column) and all(cell.isdecimal() and least <= int(cell) <= most for cell in numbers)


def holds_bare_times(sample: Sample, column: int, habits: Habits) -> bool:
    """Whether numbers with no telling name are days such as 240130 in a run, or seconds since 1970 in even steps."""
    if vocabulary.id_rank(sample.names[column]) or not sample.is_whole(column) or sample.distinct([column]) < 3:
        return False
    time = TimeColumns((column,), form_of(sample, column, habits, asking=False))
    if time.form not in UNITS:
        return "%" in str(time.form) and 2 * sample.distinct([column]) <= sample.rows and has_run_of_days(sample, time)
    times = np.unique(sample.times(time))
    return len(times) > MANY_TIMES and np.median(np.diff(times)) % MINUTE == 0 and evenness(times) > 0.5


def named_parts(sample: Sample, free: list[int]) -> TimeColumns | None:
    """The columns of the year, month and day, by names that may be short. A column "Day" may hold the weekday."""
    named: list[int] = []
    for part in ("year", "month", "day"):
        columns = [c for c in free if c not in named and vocabulary.abbreviates(sample.names[c], part)]
        columns.sort(key=lambda column: fold(sample.names[column]) != part)
        named += [c for c in columns if holds_part(sample, c, part) or fold(sample.names[c]) == part][:1]
    if len(named) < 3:
        return None
    year, month, day = named
    for other in free if sample.distinct([day]) <= 7 else ():
        time = TimeColumns((year, month, other), "parts")
        if other not in named and holds_part(sample, other, "day") and _is_weekday(sample, day, time):
            return time
    return TimeColumns(tuple(named), "parts")


def _is_weekday(sample: Sample, column: int, time: TimeColumns) -> bool:
    if not _is_calendar(sample, time) or sample.distinct([*time.dates, column]) > sample.distinct(time.dates):
        return False
    is_other = not np.array_equal(sample.numbers(column), sample.numbers(time.dates[2]))
    weekdays = weekday_numbers(sample.times(time))
    return sample.kind(column) == "text" or (is_other and any((sample.numbers(column) == w).all() for w in weekdays))


def weekday_numbers(times: np.ndarray) -> list[np.ndarray]:
    """The day of the week, counted from 0 or 1 and from Monday or Sunday. 1970 began on a Thursday."""
    return [(times // DAY + thursday) % 7 + first for thursday in (3, 4) for first in (0, 1)]


def calendar_parts(times: np.ndarray) -> list[np.ndarray]:
    """The ways in which a column may number a part of these times."""
    index = pd.DatetimeIndex(times.view("M8[us]"))
    parts = [index.year, index.quarter, index.month, index.isocalendar()["week"], index.day_of_year, index.day]
    parts += [index.hour, index.hour + 1, index.minute]
    parts += weekday_numbers(times)
    return [np.asarray(part, float) for part in parts]


def date_parts(sample: Sample, free: list[int], loosely: bool) -> TimeColumns | None:
    """The columns of the year, month and day: by their names, or else by the calendar that they make.

    `loosely` is for a table with no other date. It admits years of two digits, days of the year, and whole months.
    """
    if named := named_parts(sample, free):
        return named
    free = [column for column in free if vocabulary.id_rank(sample.names[column]) < 2]
    free = [column for column in free if not vocabulary.names_hour(sample.names[column])]
    holders = {part: [column for column in free if holds_part(sample, column, part)] for part in RANGES}
    years = [column for column in holders["year"] if _holds_years(sample, column)][:MAX_CANDIDATES]
    found = _side_by_side(sample, years, holders) or _far_apart(sample, years, holders)
    if found or not loosely:
        return found
    short_years = [column for column in holders["year"] if _holds_short_years(sample, column)][:MAX_CANDIDATES]
    return _side_by_side(sample, short_years, holders) or _in_two_parts(sample, years, holders)


def _holds_years(sample: Sample, column: int) -> bool:
    """Readings may be as large as a year, but they change far oftener."""
    years = sample.values(column)
    return bool(len(years)) and 1800 <= years[0] <= years[-1] < 2100 and 2 * len(years) <= max(2, sample.rows)


def _holds_short_years(sample: Sample, column: int) -> bool:
    return all(len(cell) == 2 for cell in sample.cells(column)) and 12 * sample.distinct([column]) <= sample.rows


def _side_by_side(sample: Sample, years: list[int], holders: dict[str, list[int]]) -> TimeColumns | None:
    """A year with the month and the day after it or before it, in the one order that makes a run of days."""
    for year, side in product(years, (1, -1)):
        ways = [(year, year + month, year + day) for month, day in permutations((side, 2 * side))]
        times = [TimeColumns(way, "parts") for way in ways if way[1] in holders["month"] and way[2] in holders["day"]]
        if times and times[0].dates == (year, year + 1, year + 2) and sample.values(year)[0] > 99:
            is_monthly = sample.values(year + 2).tolist() in ([1], [15], [16])
            if is_monthly or sample.distinct(times[0].dates) == 1:
                return times[0]
        if len(runs := [time for time in times if _is_calendar(sample, time)]) == 1:
            return runs[0]
    return None


def _far_apart(sample: Sample, years: list[int], holders: dict[str, list[int]]) -> TimeColumns | None:
    """With other columns between them, the month must show itself by its name, or by the days running on into it."""
    months = [c for c in holders["month"] if years and (sample.distinct([c]) > 1 or _names_month(sample, c))]
    ways = product(years, months[:MAX_CANDIDATES], holders["day"][: 2 * MAX_CANDIDATES])
    times = [TimeColumns(way, "parts") for way in ways if len(set(way)) == 3 and sample.values(way[2]).max() > 12]
    times = [time for time in times if _is_calendar(sample, time) and evenness(sample.times(time)) > 0.8]
    return times[0] if len(times) == 1 else None


def _names_month(sample: Sample, column: int) -> bool:
    return vocabulary.abbreviates(sample.names[column], "month") and len(sample.names[column]) > 1


def _in_two_parts(sample: Sample, years: list[int], holders: dict[str, list[int]]) -> TimeColumns | None:
    """A year, with the day of the year or with the month."""
    for year in years:
        for day in holders["day of year"]:
            time = TimeColumns((year, day), "%Y %j")
            is_named = vocabulary.names_day_of_year(sample.names[day])
            is_likely = day == year + 1 and sample.distinct([day]) > 53  # more than a year has weeks
            if is_named or (is_likely and _is_calendar(sample, time) and evenness(sample.times(time)) > 0.8):
                return time
        for month in holders["month"]:
            time = TimeColumns((year, month), "parts")
            is_likely = abs(month - year) == 1 and (sample.distinct([month]) == 12 or sample.distinct([year]) > 1)
            if _names_month(sample, month) or (is_likely and evenness(sample.times(time)) > 0.9):
                return time
    return None


def _is_calendar(sample: Sample, time: TimeColumns) -> bool:
    return np.mean(sample.times(time) != NONE) > 0.98 and has_run_of_days(sample, time)


def lies_within(sample: Sample, time: TimeColumns, coarse: TimeColumns, unit: str) -> bool:
    """Whether most rows have `time` in the month "M" or the year "Y" that `coarse` gives, and so are dated by it."""
    one, other = (sample.times(each).view("M8[us]").astype(f"M8[{unit}]") for each in (time, coarse))
    return bool(np.mean(one == other) > 0.9)


def has_run_of_days(sample: Sample, time: TimeColumns) -> bool:
    times = sample.times(time)
    days = np.unique(times[times != NONE] // DAY)
    return len(days) > 1 and bool(np.mean(np.diff(days) == 1) > 0.5)
